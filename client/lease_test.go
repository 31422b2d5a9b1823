package client_test

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// frontEnd notes what a client tells the cache above it.
type frontEnd struct {
	mu      sync.Mutex
	term    client.Term
	recalls []client.Recall
}

func serve(c *client.Client) *frontEnd {
	f := &frontEnd{}
	c.Inodes().Serve(f)
	return f
}

func (f *frontEnd) Recall(_ context.Context, r client.Recall) {
	f.mu.Lock()
	defer f.mu.Unlock()
	r.Last = nil
	f.recalls = append(f.recalls, r)
}

func (f *frontEnd) Renewed(term client.Term) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.term = term
}

func (f *frontEnd) told() (client.Term, []client.Recall) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.term, slices.Clone(f.recalls)
}

func inodeOf(t *testing.T, c *client.Client, name string) uint64 {
	t.Helper()
	info, err := c.Lstat(t.Context(), name)
	check(t, err)
	return info.Sys().(client.Attr).Inode
}

func wholeFile(kind lock.Kind) lock.Lock {
	return lock.Lock{Holder: lock.Holder{Owner: 1, Family: lock.Process}, Kind: kind, Last: math.MaxInt64}
}

func TestWhatWasSeenOnceIsNotAskedForAgain(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	writer, reader := cluster.client(), cluster.client()
	check(t, errors.Join(writer.Mkdir(ctx, "d", 0o755), create(t, writer, "d/f", []byte("x")).Close(), writer.Symlink(ctx, "f", "d/l")))
	look := func() {
		_, statErr := reader.Stat(ctx, "d/l")
		_, listErr := reader.ReadDir(ctx, "d")
		check(t, errors.Join(statErr, listErr))
		if _, err := reader.Stat(ctx, "d/missing"); !errors.Is(err, fs.ErrNotExist) {
			t.Fatal(err)
		}
		expectFile(t, reader, "d/f", []byte("x"))
	}
	look()
	before := reader.MetadataRequests()
	if look(); reader.MetadataRequests() != before {
		t.Errorf("a second look made %d requests", reader.MetadataRequests()-before)
	}
	check(t, errors.Join(create(t, writer, "d/missing", nil).Close(), writer.Chmod(ctx, "d/f", 0o600)))
	expectFile(t, reader, "d/missing", nil)
	if info, err := reader.Stat(ctx, "d/f"); err != nil || info.Mode() != 0o600 {
		t.Errorf("after a change of mode: %v, %v", info, err)
	}
}

func TestAReaderRecallsWhatAWriterHasBuffered(t *testing.T) {
	cluster := newCluster(t)
	writer := cluster.client()
	front := serve(writer)
	create(t, writer, "f", []byte("buffered"))
	expectFile(t, cluster.client(), "f", []byte("buffered"))
	_, recalls := front.told()
	if want := (client.Recall{Inode: inodeOf(t, writer, "f"), Held: lease.Alone, Keep: lease.Read}); !slices.Contains(recalls, want) {
		t.Errorf("the front end was told %+v, and not %+v", recalls, want)
	}
}

func TestARecallWaitsForTheUseOfItsLease(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	holder, changer := cluster.client(), cluster.client()
	check(t, create(t, holder, "f", nil).Close())
	use, err := holder.Inodes().Use(ctx, inodeOf(t, holder, "f"), lease.NeedRead)
	check(t, err)
	done := make(chan error, 1)
	go func() { done <- changer.Chmod(ctx, "f", 0o600) }()
	select {
	case err := <-done:
		t.Fatalf("the change did not wait: %v", err)
	case <-time.After(200 * time.Millisecond):
	}
	use.End()
	check(t, <-done)
}

func TestTwoWritersOfAFileComeToShareIt(t *testing.T) {
	cluster := newCluster(t)
	clients := []*client.Client{cluster.client(), cluster.client()}
	files, want := []*client.File{create(t, clients[0], "f", nil), create(t, clients[1], "f", nil)}, random(20_000, 1)
	for at := 0; at < len(want); at += 1000 {
		_, err := files[at/1000%2].WriteAt(want[at:at+1000], int64(at))
		check(t, err)
	}
	for _, c := range clients {
		use, err := c.Inodes().Use(t.Context(), inodeOf(t, c, "f"), lease.NeedWrite)
		check(t, err)
		if use.End(); use.Mode != lease.Shared {
			t.Errorf("a writer holds the lease %v", use.Mode)
		}
	}
	expectFile(t, cluster.client(), "f", want)
}

// evictAll has a run of the metadata server, which no client can reach, end every session.
func (c *cluster) evictAll() {
	c.nodes[metaNode].stop()
	c.clientTimeout = 2 * time.Second
	key, err := keys.Load(filepath.Join(c.dir, "keys", keys.ClientFile))
	check(c.t, err)
	witness, err := rpc.Dial(c.t.Context(), c.run(metaNode), key)
	check(c.t, err)
	defer witness.Close()
	eventually(c.t, "the sessions were evicted", func() bool {
		reply, err := rpc.Call(c.t.Context(), witness, wire.Cluster, &pb.ClusterRequest{})
		return err == nil && reply.Sessions == 0
	})
	c.clientTimeout = 0
	c.restart(metaNode)
}

func TestAnEvictionEndsOnlyTheDescriptorsThatLostSomething(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	c := cluster.client()
	synced, unsynced, locked := create(t, c, "synced", []byte("a")), create(t, c, "unsynced", []byte("a")), create(t, c, "locked", nil)
	check(t, errors.Join(synced.Sync(), unsynced.Flush(), c.Inodes().SetLock(ctx, inodeOf(t, c, "locked"), wholeFile(lock.Exclusive))))
	cluster.evictAll()
	check(t, c.Mkdir(ctx, "d", 0o755))

	_, err := synced.Write([]byte("b"))
	check(t, errors.Join(err, synced.Close()))
	other := cluster.client()
	expectFile(t, other, "synced", []byte("ab"))
	for name, file := range map[string]*client.File{"unsynced": unsynced, "locked": locked} {
		if _, err := file.Write([]byte("b")); !errors.Is(err, syscall.EIO) || !errors.Is(file.Sync(), syscall.EIO) {
			t.Errorf("the %s file: %v", name, err)
		}
		_, cutErr := c.Inodes().SetAttr(file.Guard(ctx), inodeOf(t, c, name), client.AttrChange{Size: new(int64)})
		lockErr := c.Inodes().SetLock(file.Guard(ctx), inodeOf(t, c, name), wholeFile(lock.Exclusive))
		if !errors.Is(cutErr, syscall.EIO) || !errors.Is(lockErr, syscall.EIO) {
			t.Errorf("cutting the %s file: %v; locking it: %v", name, cutErr, lockErr)
		}
	}
	check(t, other.Inodes().SetLock(ctx, inodeOf(t, other, "locked"), wholeFile(lock.Exclusive)))
}

func TestLocksOutlastTheServerAndEndWithTheirClient(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	holder, waiter := cluster.client(), cluster.client()
	create(t, holder, "f", nil)
	inode, wanted := inodeOf(t, holder, "f"), wholeFile(lock.Exclusive)
	check(t, holder.Inodes().SetLock(ctx, inode, wholeFile(lock.Shared)))
	cluster.restart(metaNode)
	if err := waiter.Inodes().SetLock(ctx, inode, wanted); !errors.Is(err, syscall.EAGAIN) {
		t.Fatalf("after a restart: %v", err)
	}
	if found, err := waiter.Inodes().TestLock(ctx, inode, wanted); err != nil || found.Kind != lock.Shared {
		t.Fatalf("found %+v in the way: %v", found, err)
	}
	freed := make(chan error)
	go func() { freed <- waiter.Inodes().AwaitLock(ctx, inode, wanted) }()
	check(t, errors.Join(holder.Close(ctx), <-freed, waiter.Inodes().SetLock(ctx, inode, wanted)))
}

func TestAnHeirDoesNotMakeAnUnansweredChangeTwice(t *testing.T) {
	const key = 42
	cluster := newCluster(t)
	line := newProxy(t)
	line.pointAt(cluster.nodes[metaNode].address)
	first := cluster.connect(client.Config{Meta: []string{line.address}})
	term, _ := serve(first).told()
	unanswered, _ := first.Inodes().Once(t.Context(), key)
	root, dir := first.Inodes().Root(), client.NewInode{Mode: syscall.S_IFDIR | 0o755}
	made, err := first.Inodes().Make(unanswered, root, "d", dir)
	check(t, err)
	line.pointAt("")

	heir := cluster.connect(client.Config{Inherit: &client.Inheritance{Session: term.Session, Self: term.Self, Incarnation: 1, Calls: []uint64{key}}})
	serve(heir)
	again, answered := heir.Inodes().Once(t.Context(), key)
	if attr, err := heir.Inodes().Make(again, root, "d", dir); err != nil || attr.Inode != made.Inode {
		t.Errorf("the same call made inode %d, after %d: %v", attr.Inode, made.Inode, err)
	}
	answered()
	if _, err := heir.Inodes().Make(t.Context(), root, "d", dir); !errors.Is(err, fs.ErrExist) {
		t.Errorf("another call: %v", err)
	}
}
