package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/record"
)

func (c *cluster) meddle(m meddler) {
	for _, n := range c.nodes[1:] {
		n.meddleWith(m)
	}
}

// losePower restarts the I/O servers as if their machines had crashed.
func (c *cluster) losePower() {
	for _, n := range c.nodes[1:] {
		n.stop()
	}
	for i := 1; i < len(c.nodes); i++ {
		db, err := kv.Open(vfs.Default, filepath.Join(c.dir, fmt.Sprint(i), "catalog"), 8<<20, slog.New(slog.DiscardHandler))
		check(c.t, err)
		var stored record.Store
		_, err = kv.Get(db, kv.Key("S"), &stored)
		stored.Clean, stored.PageCache = false, nil
		batch := db.NewBatch()
		check(c.t, errors.Join(err, kv.Put(batch, kv.Key("S"), &stored), batch.Commit(pebble.Sync), db.Close()))
		c.start(i)
	}
}

func TestRequestsOnABrokenStrandAreSentAgain(t *testing.T) {
	cluster, data := newCluster(t), random(24<<20, 1)
	var replies atomic.Int64
	cluster.meddle(func(*wire.Reply, []byte) bool { return replies.Add(1)%4 != 0 })
	c := cluster.client()
	file := create(t, c, "f", random(len(data), 2))
	_, err := file.WriteAt(data, 0)
	check(t, errors.Join(err, file.Sync(), file.Close()))
	expectFile(t, c, "f", data)
	if total(c, func(s client.StrandStats) uint64 { return s.Redials }) == 0 {
		t.Error("no strand was redialled")
	}
}

func TestAWriteThatIsRetriedDoesNotOvertakeALaterOne(t *testing.T) {
	cluster, older, newer := newCluster(t), random(1<<20, 1), random(1<<20, 2)
	var replies atomic.Int64
	cluster.meddle(func(reply *wire.Reply, _ []byte) bool {
		if replies.Add(1) == 1 {
			reply.Status = wire.Again
			time.Sleep(200 * time.Millisecond)
		}
		return true
	})
	file := create(t, cluster.connect(client.Config{Strands: 2, Policy: client.TtoM}), "f", older)
	_, err := file.WriteAt(newer, 0)
	check(t, errors.Join(err, file.Flush()))
	expectContent(t, file, newer)
}

func TestSyncKeepsFailingWhenAServerMayHaveLostConfirmedWrites(t *testing.T) {
	cluster := newCluster(t)
	c := cluster.client()
	synced, open, rewritten := create(t, c, "synced", []byte("x")), create(t, c, "open", []byte("x")), create(t, c, "rewritten", []byte("x"))
	check(t, errors.Join(synced.Sync(), open.Flush(), rewritten.Flush(), create(t, c, "closed", []byte("x")).Close()))
	cluster.losePower()
	_, err := rewritten.WriteAt([]byte("y"), 1)
	check(t, errors.Join(err, synced.Sync()))
	reopened, err := c.Open(t.Context(), "closed")
	check(t, err)
	for name, file := range map[string]*client.File{"open": open, "rewritten": rewritten, "reopened": reopened} {
		if first, second := file.Sync(), file.Sync(); !errors.Is(first, syscall.EIO) || !errors.Is(second, syscall.EIO) {
			t.Errorf("the %s file: %v, then %v", name, first, second)
		}
	}
	told, err := c.Open(t.Context(), "open")
	check(t, errors.Join(err, told.Sync())) // a loss that has been reported is not the next descriptor's
}

func TestAFailedWriteIsReportedAndDoesNotGrowTheFile(t *testing.T) {
	cluster := newCluster(t)
	cluster.meddle(func(reply *wire.Reply, _ []byte) bool {
		if reply.Op == wire.OpWrite {
			reply.Status = wire.Status(syscall.ENOSPC)
		}
		return true
	})
	c := cluster.client()
	if err := create(t, c, "closed", []byte("x")).Close(); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("close: %v", err)
	}
	expectFile(t, c, "closed", nil)
	check(t, create(t, c, "released", []byte("x")).Release())
	if err := c.Close(t.Context()); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("nobody was told of the released file: %v", err)
	}
}

func TestAReadNeverReturnsBytesThatFailTheirChecksum(t *testing.T) {
	cluster, data := newCluster(t), random(10_000, 1)
	file := create(t, cluster.client(), "f", data)
	check(t, file.Flush())
	var flips atomic.Int64
	cluster.meddle(func(_ *wire.Reply, payload []byte) bool {
		if len(payload) > 0 && flips.Add(-1) >= 0 {
			payload[len(payload)-1] ^= 1
		}
		return true
	})
	flips.Store(1)
	expectContent(t, file, data)
	flips.Store(100)
	if n, err := file.ReadAt(make([]byte, len(data)), 0); n != 0 || !errors.Is(err, syscall.EIO) {
		t.Errorf("read %d bytes: %v", n, err)
	}
}

func TestACancelledReadLeavesItsBufferAlone(t *testing.T) {
	cluster, data := newCluster(t), random(10_000, 1)
	file := create(t, cluster.connect(client.Config{Strands: 1}), "f", data)
	check(t, file.Flush())
	ctx, cancel := context.WithCancel(t.Context())
	returned := make(chan struct{})
	cluster.meddle(func(*wire.Reply, []byte) bool {
		cancel()
		<-returned
		return true
	})
	buf := make([]byte, len(data))
	_, err := file.WithContext(ctx).ReadAt(buf, 0)
	close(returned)
	expectContent(t, file, data) // behind the late reply, on the same strand
	if !errors.Is(err, context.Canceled) || !bytes.Equal(buf, make([]byte, len(data))) {
		t.Errorf("the late reply reached the buffer, or the error is wrong: %v", err)
	}
}

func TestCallsWaitForServersAndGoOnWhenTheyAreBack(t *testing.T) {
	cluster, data := newCluster(t), random(4<<20, 1)
	c := cluster.client()
	file := create(t, c, "f", nil)
	for _, n := range cluster.nodes {
		n.stop()
	}
	_, err := file.Write(data)
	check(t, err)
	impatient, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := file.WithContext(impatient).Sync(); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("sync with no server: %v", err)
	}
	done := make(chan error)
	go func() { done <- errors.Join(file.Sync(), c.Rename(t.Context(), "f", "g")) }()
	for i := range cluster.nodes {
		cluster.start(i)
	}
	check(t, <-done)
	expectFile(t, cluster.client(), "g", data)
}

func TestClosingTheClientFreesCallsThatWait(t *testing.T) {
	cluster := newCluster(t)
	c := cluster.client()
	cluster.nodes[metaNode].stop()
	done := make(chan error)
	go func() { done <- c.Mkdir(t.Context(), "d", 0o755) }()
	check(t, c.Close(t.Context()))
	if err := <-done; !errors.Is(err, net.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestAChangeWhoseReplyIsLostIsMadeOnce(t *testing.T) {
	cluster := newCluster(t)
	c := cluster.client()
	check(t, create(t, c, "f", []byte("x")).Close())
	cluster.nodes[metaNode].mute()
	done := make(chan error)
	root := c.Inodes().Root()
	go func() {
		done <- c.Inodes().Rename(t.Context(), client.Rename{FromDir: root, FromName: "f", ToDir: root, ToName: "g"})
	}()
	witness := cluster.connect(client.Config{Meta: []string{cluster.nodes[metaNode].target}})
	eventually(t, "the rename was applied", func() bool {
		entries, err := witness.Inodes().ReadDir(t.Context(), root, 0, 10)
		check(t, err)
		return entries[len(entries)-1].Name == "g"
	})
	check(t, witness.Close(t.Context()))
	cluster.restart(metaNode)
	check(t, <-done)
}

func TestARemovedFileLastsWhileItIsOpenEvenAcrossARestart(t *testing.T) {
	cluster, data := newCluster(t), random(3<<20, 1)
	holder, remover := cluster.client(), cluster.client()
	file := create(t, holder, "held", data)
	check(t, errors.Join(file.Flush(), remover.Remove(t.Context(), "held")))
	cluster.restart(metaNode)
	check(t, errors.Join(create(t, remover, "unheld", data).Close(), remover.Remove(t.Context(), "unheld")))
	eventually(t, "the file that nobody holds was freed", func() bool { return cluster.segments() <= ioServers })
	expectContent(t, file, data)
	check(t, file.Close())
	eventually(t, "the closed file was freed", func() bool { return cluster.segments() == 0 })
}

func TestATruncationIsFinishedAfterACrashAndBeforeTheNextOpen(t *testing.T) {
	cluster, data := newCluster(t), random(3<<20, 1)
	c := cluster.client()
	check(t, create(t, c, "f", data).Close())
	cluster.nodes[2].stop()
	ctx, giveUp := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- c.Truncate(ctx, "f", 0) }()
	eventually(t, "the truncation has reached the other servers", func() bool { return cluster.segments() == 1 })
	giveUp()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("the truncation did not wait for its server: %v", err)
	}
	cluster.restart(metaNode)
	go func() { done <- c.Truncate(t.Context(), "f", int64(len(data))) }()
	cluster.start(2)
	check(t, <-done)
	expectFile(t, c, "f", make([]byte, len(data)))
}

func TestAWrongKeyOrRootIsRefusedAtOnce(t *testing.T) {
	cluster := newCluster(t)
	if _, err := client.Connect(t.Context(), client.Config{File: cluster.config, Root: "/missing"}); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing root: %v", err)
	}
	foreign, err := settings.Create(t.TempDir(), settings.File{Meta: []string{cluster.nodes[metaNode].address}})
	check(t, err)
	if _, err := client.Connect(t.Context(), client.Config{File: foreign}); !errors.Is(err, wire.Refused) {
		t.Errorf("another cluster's key: %v", err)
	}
}

func TestNeitherAWriteNorAFlushUsesUpTheErrorThatSyncOwes(t *testing.T) {
	cluster := newCluster(t)
	file := create(t, cluster.client(), "f", []byte("x"))
	check(t, file.Flush())
	cluster.losePower()
	_, err := file.Write([]byte("y"))
	check(t, err)
	first := file.Flush()
	_, stopped := file.Write([]byte("z"))
	_, err = file.Write([]byte("z"))
	check(t, err)
	for i, err := range []error{first, stopped, file.Flush(), file.Sync()} {
		if !errors.Is(err, syscall.EIO) {
			t.Errorf("call %d: %v", i, err)
		}
	}
	check(t, file.Close())
}

func TestANewLayoutIsNotTakenForARestart(t *testing.T) {
	cluster, ctx := newClusterOf(t, 1), t.Context()
	c, names := cluster.client(), []string{"a", "b", "c", "d"}
	for _, name := range names {
		check(t, errors.Join(create(t, c, name, []byte("x")).Close(), c.Truncate(ctx, name, 0)))
	}
	cluster.start(2)
	cluster.start(3)
	for _, name := range names {
		check(t, c.SetLayout(ctx, name, client.Layout{Width: ioServers}))
		file := create(t, c, name, []byte("y"))
		check(t, errors.Join(file.Sync(), file.Close()))
	}
}

func TestOverwritesGatherWhileAServerIsSlow(t *testing.T) {
	cluster, want := newCluster(t), random(64<<10, 1)
	c := cluster.client()
	file := create(t, c, "f", want)
	check(t, file.Flush())
	var writes atomic.Int64
	resume := make(chan struct{})
	cluster.meddle(func(reply *wire.Reply, _ []byte) bool {
		if reply.Op == wire.OpWrite && writes.Add(1) == 1 {
			<-resume
		}
		return true
	})
	_, err := file.WriteAt(want, 0)
	check(t, err)
	eventually(t, "the first write is on its way", func() bool { return writes.Load() == 1 })
	for i := range 10 {
		_, err := file.WriteAt(random(5000, byte(i)), int64(i*3000))
		check(t, err)
		copy(want[i*3000:], random(5000, byte(i)))
		time.Sleep(25 * time.Millisecond) // after which a write would leave by itself
	}
	close(resume)
	check(t, file.Close())
	if got := writes.Load(); got > 3 { // the commit of each second may end one
		t.Errorf("11 writes took %d requests", got)
	}
	expectFile(t, cluster.client(), "f", want)
}
