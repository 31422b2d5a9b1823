package test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/server/record"

	"golang.org/x/sys/unix"
)

// writer streams into a file from a process of its own. A descriptor of ours would be flushed at each
// exec, and so would keep plait up waiting for the very server that it is to start.
type writer struct {
	*process
	in io.WriteCloser
}

func startWriter(t *testing.T, path string) writer {
	return feed(t, command(t, "dd", "of="+path, "bs=1M", "iflag=fullblock", "conv=fsync", "status=none"))
}

func feed(t *testing.T, p *process) writer {
	in, err := p.StdinPipe()
	must(t, errors.Join(err, p.Start()))
	return writer{p, in}
}

// finish pours the rest of the stream in the background, and then yields the writer's result.
func (w writer) finish(seed uint64, start, end int) <-chan error {
	result := make(chan error, 1)
	go func() {
		err := errors.Join(pour(w.in, seed, start, end), w.in.Close(), w.Wait())
		if err != nil {
			err = fmt.Errorf("%w: %s", err, &w.stderr)
		}
		result <- err
	}()
	return result
}

// pageCacheIsKnown reports whether an I/O server can prove that a kill -9 lost nothing. See docs/disk.md.
func pageCacheIsKnown() bool {
	var stat unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, "/", 0, unix.STATX_MNT_ID_UNIQUE, &stat) == nil && stat.Mask&unix.STATX_MNT_ID_UNIQUE != 0
}

func (c *cluster) healthy(t *testing.T) bool {
	status := plait(t, "status", "--json", "--config", c.config)
	err := status.Run()
	healthy := strings.Contains(status.stdout.String(), `"healthy": true`)
	if healthy != (err == nil) {
		t.Fatalf("plait status ended with %v, and said:\n%s", err, &status.stdout)
	}
	return healthy
}

func TestWritesGoOnAfterAnyServerIsKilled(t *testing.T) {
	c := newCluster(t)
	second := c.mount(t)
	size := sizes{guest: 12, host: 96, guestSoak: 96, hostSoak: 1536}.pick() * mib
	writeNoise(t, filepath.Join(c.dir, "synced"), 9, 4*mib)
	for i, node := range allNodes {
		seed := uint64(i)
		w := startWriter(t, filepath.Join(c.dir, node))
		must(t, pour(w.in, seed, 0, size/2))
		result := w.finish(seed, size/2, size)
		c.kill(t, node)
		c.up(t)
		err := <-result
		if err != nil && node != "meta1" && !pageCacheIsKnown() && strings.Contains(err.Error(), "Input/output error") {
			continue // told, as it must be, that its writes may be lost
		}
		must(t, err)
		wantNoise(t, filepath.Join(second, node), seed, size)
	}
	wantNoise(t, filepath.Join(second, "synced"), 9, 4*mib)
	wantEqual(t, "healthy", c.healthy(t), true)
}

func TestWhatWasSyncedSurvivesTheDeathOfEveryServer(t *testing.T) {
	c := newCluster(t)
	writeNoise(t, filepath.Join(c.dir, "file"), 1, 5*mib+1)
	must(t, os.Rename(filepath.Join(c.dir, "file"), filepath.Join(c.dir, "renamed")))
	c.kill(t, "io2")
	eventually(t, "plait status misses the server", func() bool { return !c.healthy(t) })
	for _, node := range []string{"io1", "io3", "meta1"} {
		c.kill(t, node)
	}
	c.up(t)
	wantEqual(t, "the names", names(t, c.dir), "renamed")
	wantNoise(t, filepath.Join(c.mount(t), "renamed"), 1, 5*mib+1)
}

// forgetPageCache has a server that was killed take it that its machine went down too.
func (c *cluster) forgetPageCache(t *testing.T, node string) {
	t.Helper()
	db, err := kv.Open(vfs.Default, filepath.Join(c.state, node, "catalog"), 8*mib, slog.New(slog.DiscardHandler))
	must(t, err)
	var stored record.Store
	_, err = kv.Get(db, kv.Key("S"), &stored)
	stored.PageCache = nil
	batch := db.NewBatch()
	must(t, errors.Join(err, kv.Put(batch, kv.Key("S"), &stored), batch.Commit(pebble.Sync), db.Close()))
}

func TestAnFsyncFailsIfAServerMayHaveLostItsWrites(t *testing.T) {
	c := newCluster(t)
	path := filepath.Join(c.dir, "file")
	w := startWriter(t, path)
	must(t, pour(w.in, 1, 0, 6*mib))
	command(t, "dd", "if="+path, "of=/dev/null", "bs=1M", "iflag=direct").succeeds(t) // pushes out buffered writes
	eventually(t, "the server has a write", func() bool { return c.stored(t, "io1") >= mib })
	syncer := startAgent(t)
	writeText(t, filepath.Join(c.dir, "closed"), "")
	plait(t, "layout", "set", "--stripe-size", "4k", filepath.Join(c.dir, "closed")).succeeds(t)
	writeText(t, filepath.Join(c.dir, "closed"), strings.Repeat("x", 3*block))
	c.kill(t, "io1")
	c.forgetPageCache(t, "io1")
	if inGuest { // the kernel forgets the closed file
		must(t, os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0))
	}
	c.up(t)
	if err := <-w.finish(1, 6*mib, 6*mib); err == nil || !strings.Contains(err.Error(), "Input/output error") {
		t.Errorf("the writer ended with %v", err)
	}
	fd := syncer.open(t, filepath.Join(c.dir, "closed"), os.O_WRONLY)
	for range 2 {
		wantError(t, "fsync of a file that was closed meanwhile", syncer.tries(t, unix.SYS_FSYNC, fd), unix.EIO)
	}
	syncer.kill(t)
}

// breakConnections shuts down every connection of one of the cluster's servers.
func breakConnections(t *testing.T, pid int) {
	handle, err := unix.PidfdOpen(pid, 0)
	must(t, err)
	defer func() { must(t, unix.Close(handle)) }()
	descriptors, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	must(t, err)
	for _, descriptor := range descriptors {
		number, _ := strconv.Atoi(descriptor.Name())
		fd, err := unix.PidfdGetfd(handle, number, 0)
		if errors.Is(err, unix.EBADF) { // closed meanwhile
			continue
		}
		must(t, err)
		if _, err := unix.Getpeername(fd); err == nil {
			_ = unix.Shutdown(fd, unix.SHUT_RDWR) // it may have just ended by itself
		}
		must(t, unix.Close(fd))
	}
}

func TestBrokenStrandsAreRedialledAndTheirRequestsSentAgain(t *testing.T) {
	c := newCluster(t)
	size := sizes{guest: 16, host: 256, guestSoak: 128, hostSoak: 2048}.pick() * mib
	writing, reading := c.mount(t, "-o", "mc=4,policy=ttom"), c.mount(t, "-mc", "4")
	w := startWriter(t, filepath.Join(writing, "file"))
	const steps = 8
	for step := range steps {
		must(t, pour(w.in, 1, step*size/steps, (step+1)*size/steps))
		breakConnections(t, c.pid(t, allNodes[step%len(allNodes)]))
	}
	must(t, <-w.finish(1, size, size))

	f := openFile(t, filepath.Join(reading, "file"), os.O_RDONLY)
	got, want := make([]byte, size/steps), make([]byte, size/steps)
	for step := range steps {
		wantBytes(t, "a read", readAt(t, f, got, int64(step*len(got))), noise(want, 1, step*len(got)))
		breakConnections(t, c.pid(t, ioNodes[step%len(ioNodes)])) // with read-ahead under way
	}
	must(t, f.Close())
	var redials uint64
	for _, strand := range statsOf(t, reading).Strands {
		redials += strand.Redials
	}
	if redials == 0 {
		t.Error("no redial was counted")
	}
}

func TestACallThatWaitsForAServerCanBeKilledOrGoesOn(t *testing.T) {
	c := newCluster(t)
	dir := c.mount(t)
	for node, calls := range map[string][][]string{
		"meta1": {{"stat", dir + "/meta1"}, {"mkdir", dir + "/new"}},
		"io1":   {{"cat", dir + "/io1"}, {"dd", "if=/dev/zero", "of=" + dir + "/written", "bs=1M", "count=3", "conv=fsync,notrunc"}},
	} {
		writeNoise(t, filepath.Join(c.dir, node), 1, 3*mib)      // each time anew, since a cached file needs no server
		writeNoise(t, filepath.Join(c.dir, "written"), 2, 3*mib) // a new or small file would avoid the server
		c.kill(t, node)
		if node != "meta1" { // what waits must do so also once the cluster knows
			eventually(t, "the server is missed", func() bool { return strings.Contains(readText(t, c.state+"/meta1/log"), "is down") })
		}
		for _, call := range calls {
			doomed := command(t, call[0], call[1:]...)
			ended := startWaiting(t, doomed)
			must(t, doomed.Process.Kill())
			select {
			case err := <-ended:
				wantEqual(t, "the end of "+call[0], fmt.Sprint(err), "signal: killed")
			case <-time.After(patience / 4):
				t.Fatalf("%s outlives SIGKILL while %s is away", doomed, node)
			}
		}
		patient := startWaiting(t, command(t, "cmp", filepath.Join(dir, node), filepath.Join(c.dir, node)))
		c.up(t)
		must(t, <-patient)
	}
}

// startWaiting starts a command that must not end for now.
func startWaiting(t *testing.T, p *process) <-chan error {
	t.Helper()
	must(t, p.Start())
	ended := make(chan error, 1)
	go func() { ended <- p.Wait() }()
	select {
	case err := <-ended:
		t.Fatalf("%s did not wait for the server: %v\n%s", p, err, &p.stderr)
	case <-time.After(time.Duration(sizes{1500, 500, 3000, 3000}.pick()) * time.Millisecond):
	}
	return ended
}

func TestDamagedDataIsAnErrorAndNeverWrongBytes(t *testing.T) {
	c := newCluster(t)
	for name, spoil := range map[string]func(segment string) error{
		"lost": os.Remove,
		"rotten": func(segment string) error {
			f := openFile(t, segment, os.O_WRONLY)
			writeAt(t, f, []byte("rot"), lstat(t, segment).Size-100*kib)
			return f.Close()
		},
	} {
		path := filepath.Join(c.dir, name)
		writeNoise(t, path, 1, 3*mib)
		inode := fmt.Sprintf("%016x", lstat(t, path).Ino)
		c.down(t)
		for segment := range c.segments(t, "io2") {
			if strings.Contains(segment, inode) {
				must(t, spoil(segment))
			}
		}
		c.up(t)
		got, err := os.ReadFile(path)
		wantError(t, name, err, syscall.EIO)
		wantBytes(t, "what came before the error", got, someNoise(1, len(got)))
	}
}
