package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon"
	jobs "github.com/plaitfs/plait/tools/bench"
)

var deferring = []behaviour{
	{"a tree is made, seen and removed in a few requests", fewRequests},
	{"the shard comes to the client's result", sameResult},
	{"a rush of lookups leaves no stale name", rushOfLookups},
	{"a small file moves out as it grows", smallFileGrows},
	{"records at even distances are read ahead", strides},
}

func TestDeferredChanges(t *testing.T) { checkBehaviours(t, deferring) }

func requestsFor(t *testing.T, dir string, work func()) int {
	before := statsOf(t, dir).MetadataRequests
	work()
	return int(statsOf(t, dir).MetadataRequests - before)
}

// Sending is paced by time, so batches are counted apart.
func fewRequests(t *testing.T, a, b string) {
	dirs, files := sizes{10, 40, 10, 40}.pick(), 20
	each := func(do func(dir, file string)) {
		for i := range dirs * files {
			do(fmt.Sprint("t/", i/files), fmt.Sprint("t/", i/files, "/", i))
		}
	}
	asked := func(what, mount string, work func()) {
		before := statsOf(t, mount).Journal.Batches
		count := requestsFor(t, mount, work) - int(statsOf(t, mount).Journal.Batches-before)
		if sharded := os.Getenv("PLAIT_SHARDS") != ""; count > dirs*files/5 && !sharded {
			t.Errorf("%s %d files took %d requests beside the batches", what, dirs*files, count)
		}
	}
	asked("making", a, func() {
		each(func(dir, file string) {
			must(t, os.MkdirAll(a+dir, 0o755))
			writeText(t, a+file, file)
		})
	})
	asked("looking at", b, func() {
		each(func(_, file string) { wantEqual(t, "a size", lstat(t, b+file).Size, int64(len(file))) })
	})
	wantEqual(t, "a file from the other mount", readText(t, b+"t/0/1"), "t/0/1")
	asked("removing", a, func() { command(t, "rm", "-r", a+"t").succeeds(t) })
	wantEqual(t, "what is left", names(t, b), "")
}

func sameResult(t *testing.T, a, b string) {
	must(t, os.Chmod(a, 0o2775))
	before := statsOf(t, a).Journal.Deferred
	command(t, "sh", "-ec", `cd "$0"; mkdir -p d/e gone; echo text >d/f; ln d/f g; ln -s f d/l; mkfifo p; chown 7:8 g; chmod 4711 d/f
		echo old >d/old; mv g d/old; mv d/e d/moved; rmdir gone; touch -d @1000 p; echo more >>d/old; echo x >h; rm h`, a).succeeds(t)
	must(t, unix.Setxattr(a+"d", "user.key", []byte("value"), 0))
	if deferred := statsOf(t, a).Journal.Deferred - before; deferred < 15 && os.Getenv("PLAIT_SHARDS") == "" {
		t.Errorf("only %d changes were deferred", deferred)
	}
	seen := func(root string) (all string) {
		for _, name := range []string{".", "d", "d/f", "d/old", "d/l", "d/moved", "p"} {
			s := lstat(t, root+name)
			all += fmt.Sprintln(name, s.Ino, s.Mode, s.Nlink, s.Uid, s.Gid, s.Size, s.Blocks, s.Atim, s.Mtim, s.Ctim)
		}
		return all + snapshot(filepath.Clean(root))
	}
	cached := seen(a)
	wantEqual(t, "what the other client sees", seen(b), cached)
}

func rushOfLookups(t *testing.T, a, b string) {
	for round := range (sizes{2, 5, 20, 100}).pick() {
		dir := fmt.Sprint(round, "/")
		must(t, os.MkdirAll(a+dir+"old/below", 0o755))
		rush := func(path string) {
			for range 300 {
				lstat(t, b+dir+path)
			}
		}
		rush("old/below")
		must(t, os.Rename(a+dir+"old", a+dir+"new"))
		wantError(t, "the old name", unix.Lstat(b+dir+"old/below", new(unix.Stat_t)), unix.ENOENT)
		rush("new/below")
		must(t, os.Remove(a+dir+"new/below"))
		wantError(t, "a removed name", unix.Lstat(b+dir+"new/below", new(unix.Stat_t)), unix.ENOENT)
	}
}

func isSmall(t *testing.T, path string) bool {
	var layout struct{ Small bool }
	plait(t, "layout", "get", "--json", path).reports(t, &layout)
	return layout.Small
}

func smallFileGrows(t *testing.T, a, b string) {
	want := someNoise(1, 64*kib)
	ours, theirs := openFile(t, a+"f", os.O_RDWR|os.O_CREATE), openFile(t, b+"f", os.O_RDONLY)
	agree := func(small bool) {
		t.Helper()
		must(t, ours.Sync())
		wantBytes(t, "the other client's read", readAt(t, theirs, make([]byte, mib), 0), want)
		wantEqual(t, "that it is small", isSmall(t, b+"f"), small)
	}
	writeAt(t, ours, want, 0)
	agree(true)
	must(t, ours.Truncate(5000))
	must(t, ours.Truncate(200*kib))
	want = resized(want[:5000], 200*kib)
	agree(true)
	hole, err := theirs.Seek(0, unix.SEEK_HOLE)
	must(t, err)
	wantEqual(t, "its blocks, and its hole", [2]int64{fstat(t, theirs).Blocks * 512, hole}, [2]int64{8 * kib, 8 * kib})
	writeAt(t, ours, noise(want[100*kib:][:10], 2, 0), 100*kib)
	agree(false)
	wantEqual(t, "its blocks on the I/O servers", fstat(t, theirs).Blocks*512, 12*kib)
}

func strides(t *testing.T, a, b string) {
	const record, stride, records = 5000, 70001, 100
	want := someNoise(3, stride*records)
	must(t, os.WriteFile(a+"f", want, 0o644))
	f, before := openFile(t, b+"f", os.O_RDONLY), sent(t, b).data
	for i := range records {
		if i == records/2 { // which is ahead of the reader already
			writeAt(t, openFile(t, a+"f", os.O_WRONLY), noise(want[(i+1)*stride:][:record], 4, 0), int64(i+1)*stride)
		}
		wantBytes(t, "a record", readAt(t, f, make([]byte, record), int64(i*stride)), want[i*stride:][:record])
		if i != records/4 {
			continue
		}
		eventually(t, "more is read than was asked for", func() (ahead bool) {
			var bytes uint64
			for _, s := range statsOf(t, b).Strands {
				bytes += s.BytesRead
			}
			return sent(t, b).data > before && bytes > uint64(i+10)*3*block
		})
	}
}

func TestDirsyncDefersNoName(t *testing.T) {
	c := newCluster(t)
	dir := c.mount(t, "-o", "dirsync")
	must(t, os.MkdirAll(dir+"/a/b/c", 0o755))
	must(t, os.Rename(dir+"/a/b/c", dir+"/a/b/d"))
	wantEqual(t, "deferred changes", statsOf(t, dir).Journal.Deferred, 0)
}

func journalsOf(t *testing.T, mount, suffix string) []string {
	prefix, err := daemon.JournalOf(mount)
	must(t, err)
	paths, err := filepath.Glob(prefix + "*" + suffix)
	must(t, err)
	return paths
}

// unsent runs work on a directory while the metadata server stands still, behind a batch that is on its way.
func unsent(t *testing.T, s *served, dir string, work func()) (resume func()) {
	must(t, os.Mkdir(s.dir+dir, 0o755))
	writeText(t, s.dir+dir+"kept", "old")
	must(t, openFile(t, s.dir+dir, os.O_RDONLY).Sync())
	resume = suspend(t, s.c.pid(t, "meta1"))
	requests := statsOf(t, s.dir).MetadataRequests
	must(t, os.Mkdir(s.dir+dir+"first", 0o755))
	eventually(t, "a batch has left", func() bool { return statsOf(t, s.dir).MetadataRequests > requests })
	work()
	return resume
}

func TestADaemonsJournal(t *testing.T) {
	if os.Getenv("PLAIT_SHARDS") != "" {
		t.Setenv("PLAIT_SHARDS", "") // with which a new directory waits for the servers
	}
	c := newCluster(t, "--client-timeout", "1h")
	s := c.serve(t, frontEnd())
	t.Run("outlives it", func(t *testing.T) {
		resume := unsent(t, s, "/a/", func() {
			must(t, os.Mkdir(s.dir+"/a/dir", 0o755))
			writeText(t, s.dir+"/a/dir/new", "closed")
			must(t, os.Rename(s.dir+"/a/dir/new", s.dir+"/a/kept"))
			killDaemon(t, s.daemon)
		})
		resume()
		s.mountAgain(t)
		wantEqual(t, "the names", names(t, c.dir+"/a"), "dir first kept")
		wantEqual(t, "the file", readText(t, c.dir+"/a/kept"), "closed")
		wantEqual(t, "the journals", len(journalsOf(t, s.dir, "")), 1)
	})
	t.Run("outlives it in the middle of an untar", func(t *testing.T) { untarOutlivesDaemon(t, s) })
	t.Run("is not needed for what was synced", func(t *testing.T) {
		must(t, os.MkdirAll(s.dir+"/b/c/d", 0o755))
		f := openFile(t, s.dir+"/b/c/d/file", os.O_WRONLY|os.O_CREATE)
		writeAt(t, f, []byte("synced"), 0)
		must(t, f.Sync())
		killDaemon(t, s.daemon)
		must(t, os.Remove(journalsOf(t, s.dir, ".journal")[0]))
		s.mountAgain(t)
		must(t, nilIfGone(f.Close()))
		wantEqual(t, "the file", readText(t, c.dir+"/b/c/d/file"), "synced")
	})
}

func nilIfGone(err error) error {
	if (death{victim: caller}).lost(err) {
		return nil
	}
	return err
}

// Through the module tar goes on. Through FUSE it fails, and all that it had closed is there.
func untarOutlivesDaemon(t *testing.T, s *served) {
	source := s.c.newDir(t)
	for i := range (sizes{100, 1000, 1000, 20000}).pick() {
		dir := fmt.Sprint(source, "/tree/", i/10)
		must(t, errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(fmt.Sprint(dir, "/", i), someNoise(uint64(i), 1+i*i%(80*kib)), 0o644)))
	}
	listed := strings.Fields(command(t, "tar", "-cvf", source+"/tar", "-C", source, "tree").succeeds(t))
	packed, tar := []byte(readText(t, source+"/tar")), command(t, "tar", "-x", "-C", s.dir)
	in, err := tar.StdinPipe()
	must(t, errors.Join(err, tar.Start()))
	_, err = in.Write(packed[:len(packed)/2]) // which returns while tar is at work on the last of it
	must(t, err)
	if killDaemon(t, s.daemon); s.client != "fuse" {
		s.mountAgain(t)
		_, err = in.Write(packed[len(packed)/2:])
	}
	if err = errors.Join(err, in.Close(), tar.Wait()); s.client == "fuse" {
		s.mountAgain(t)
	} else {
		must(t, err)
	}
	whole := 0
	for _, name := range listed {
		want, _ := os.ReadFile(source + "/" + name) // a directory has no bytes
		if got, failed := os.ReadFile(s.c.dir + "/" + name); errors.Is(failed, os.ErrNotExist) || string(got) != string(want) {
			break
		}
		whole++
	}
	if (err == nil) != (whole == len(listed)) || whole < len(listed)/4 {
		t.Errorf("tar ended with %v, and the first %d of %d entries are whole", err, whole, len(listed))
	}
	for _, name := range listed[min(whole+1, len(listed)):] {
		wantError(t, "an entry after the one that was cut short", unix.Lstat(s.c.dir+"/"+name, new(unix.Stat_t)), unix.ENOENT)
	}
	s.c.run(t, "fsck").succeeds(t)
}

func TestAnEvictedClientsJournalIsSetAside(t *testing.T) {
	t.Setenv("PLAIT_SHARDS", "")
	c := newCluster(t, "--client-timeout", fmt.Sprint(sizes{10, 3, 10, 3}.pick()*slowdown, "s"))
	s := c.serve(t, frontEnd())
	var dir *os.File
	var wake func()
	resume := unsent(t, s, "/a/", func() {
		dir = openFile(t, s.dir+"/a", os.O_RDONLY)
		writeText(t, s.dir+"/a/lost", "precious")
		must(t, os.Chmod(s.dir+"/a/kept", 0o600))
		wantEqual(t, "the mode in the cache", lstat(t, s.dir+"/a/kept").Mode&0o777, 0o600)
		wake = suspend(t, s.daemon)
	})
	resume()
	writeText(t, c.dir+"/a/lost", "another's") // which waits for the eviction
	wake()
	wantError(t, "syncing the directory", dir.Sync(), unix.EIO)
	wantError(t, "syncing a file whose mode was lost", openFile(t, s.dir+"/a/kept", os.O_RDONLY).Sync(), unix.EIO)
	must(t, openFile(t, s.dir+"/a/kept", os.O_RDONLY).Sync())
	wantEqual(t, "the file", readText(t, s.dir+"/a/lost"), "another's")
	wantEqual(t, "the mode", lstat(t, s.dir+"/a/kept").Mode&0o777, 0o644)
	aside := statsOf(t, s.dir).Journal.SetAside
	wantEqual(t, "the journals that were set aside", fmt.Sprint(journalsOf(t, s.dir, ".evicted")), "["+aside+"]")
	if listing := plait(t, "journal", aside).succeeds(t); !strings.Contains(listing, `"lost"`) || !strings.Contains(listing, "8 bytes at 0") {
		t.Errorf("plait journal printed:\n%s", listing)
	}
	plait(t, "journal", c.config).refuses(t, "not a journal")
	must(t, dir.Close())
	must(t, os.Remove(aside))
}

func TestAnFsyncCoversWhatAnotherClientHasDeferred(t *testing.T) {
	t.Setenv("PLAIT_SHARDS", "")
	c := newCluster(t, "--client-timeout", "1h")
	s := c.serve(t, frontEnd())
	for name, path := range map[string]string{"file": "kept", "directory": ""} {
		dir := "/" + name + "/"
		must(t, os.Mkdir(s.dir+dir, 0o755))
		writeText(t, s.dir+dir+"kept", "old")
		syncer := startAgent(t)
		fd := syncer.open(t, c.dir+dir+path, os.O_RDONLY)
		writer := openFile(t, s.dir+dir+"kept", os.O_WRONLY)
		writeAt(t, writer, []byte("new"), 0)
		must(t, writer.Close())
		eventually(t, "the writer has the directory to itself", func() bool {
			before := statsOf(t, s.dir).Journal.Deferred
			must(t, errors.Join(os.Mkdir(s.dir+dir+"d", 0o755), os.Remove(s.dir+dir+"d")))
			return statsOf(t, s.dir).Journal.Deferred > before
		})
		wake := suspend(t, s.daemon)
		syncer.begin(t, unix.SYS_FSYNC, fd)
		syncer.waits(t)
		wake()
		must(t, syncer.end(t).err())
	}
}

func TestSmallFilesNeedNoIOServerAndKeepTheirPast(t *testing.T) {
	c := newCluster(t, "--io", "1")
	for _, name := range []string{"same", "edited", "grown", "removed"} {
		writeText(t, c.dir+"/"+name, name)
	}
	c.snapshot(t, "then")
	writeText(t, c.dir+"/late", "late")
	backup := filepath.Join(c.root, "backup")
	c.run(t, "meta", "backup", backup).succeeds(t)
	wantEqual(t, "the bytes on the I/O server", c.stored(t, "io1"), 0)
	writeText(t, c.dir+"/edited", "new")
	writeNoise(t, c.dir+"/grown", 1, mib)
	must(t, os.Remove(c.dir+"/removed"))
	past := func(mount string) {
		for _, name := range []string{"same", "edited", "grown", "removed"} {
			wantEqual(t, name, readText(t, mount+"/.snapshots/then/"+name), name)
		}
	}
	other := c.mount(t)
	wantNoise(t, other+"/grown", 1, mib)
	resume := suspend(t, c.pid(t, "io1"))
	past(other)
	wantEqual(t, "the live file", readText(t, other+"/edited"), "new")
	resume()
	unmount(t, other)

	c.down(t)
	must(t, os.RemoveAll(filepath.Join(c.state, "meta1")))
	plait(t, "meta", "restore", backup, "--dir", filepath.Join(c.state, "meta1")).succeeds(t)
	c.up(t)
	past(c.dir)
	wantEqual(t, "what the backup has", readText(t, c.dir+"/edited")+readText(t, c.dir+"/late"), "editedlate")
	wantNoise(t, c.dir+"/grown", 1, mib)
	writeNoise(t, c.dir+"/same", 2, mib)
	wantNoise(t, c.mount(t)+"/same", 2, mib)
	c.run(t, "fsck").succeeds(t)
}

func TestServersAreTimedByBench(t *testing.T) {
	c := newCluster(t)
	var results []struct {
		Job  string
		Rate float64
	}
	plait(t, "bench", "--json", "--size", "8m", "--files", "50", "--other", c.mount(t), c.dir).reports(t, &results)
	for _, r := range results {
		if r.Rate <= 0 {
			t.Errorf("%s has no speed", r.Job)
		}
	}
	wantEqual(t, "the jobs", len(results), jobs.Jobs)
	plait(t, "bench", "--size", "1k", c.dir).refuses(t, "too small")
	plait(t, "bench", c.config).refuses(t, "directory")
	plait(t, "bench", "--size", "8m", "--other", c.root, c.dir).refuses(t, "second mount")
	wantEqual(t, "what is left", names(t, c.dir), "")
}
