package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestServersRefuseBadSnapshotCommands(t *testing.T) {
	c := newCluster(t)
	const odd = "a b,\n\x1b[31m\xff"
	c.snapshot(t, odd)
	c.snapshot(t, "taken")
	if listed := c.run(t, "snapshot", "list").succeeds(t); strings.Count(listed, "\n") != 4 || strings.Contains(listed, "\x1b") {
		t.Errorf("a name is not kept as text: %q", listed)
	}
	wantEqual(t, "the names", names(t, c.dir+"/.snapshots"), odd+" taken")
	for words, args := range map[string][]string{
		"already": {"create", "taken"}, "empty": {"create", ""}, "too long": {"create", strings.Repeat("n", 256)}, "no slash": {"create", "a/b"},
		"neither . nor ..": {"create", ".."}, "--quiet is": {"create", "x", "--quiet", "soon"}, `no snapshot "x"`: {"delete", "taken", "x"},
		`no snapshot "y"`: {"diff", "taken", "y"}, "has no /gone": {"restore", "taken", c.dir + "/gone"}, `no snapshot "z"`: {"restore", "z", c.dir},
		"among the snapshots": {"restore", "taken", c.dir + "/.snapshots/taken"}, "--keep is": {"schedule", "set", "s", "--every", "1h", "--keep", "0"},
		`"every" not set`: {"schedule", "set", "s", "--keep", "1"}, "no schedule": {"schedule", "remove", "s"},
	} {
		c.run(t, append([]string{"snapshot"}, args...)...).refuses(t, words)
	}
	for words, options := range map[string]string{
		"no snapshot is as old": "at=2001-01-01", "write a time": "at=soon", `no snapshot "x"`: "snapshot=x", "give one": "snapshot=taken,at=now",
	} {
		c.run(t, "mount", "-o", options, c.newDir(t)).refuses(t, words)
	}
	wantEqual(t, "the snapshots after all that", len(c.snapshots(t).Snapshots), 2)
}

func TestServersKeepAScheduleThroughAFailover(t *testing.T) {
	c := newCluster(t, "--meta", "3")
	c.snapshot(t, "tick-by-hand")
	c.run(t, "snapshot", "schedule", "set", "tick", "--every", "1s", "--keep", "2").succeeds(t)
	var mounted string
	eventually(t, "it has taken one", func() bool {
		all := c.snapshots(t).Snapshots
		mounted = all[len(all)-1].Name
		return len(all) > 1
	})
	dir := c.mount(t, "-o", "snapshot="+mounted)
	c.kill(t, c.memberAs(t, "leader").Name)
	seen := map[string]bool{}
	awaitOnly := func(count int) {
		eventually(t, "older ones have gone", func() bool {
			all := c.snapshots(t).Snapshots
			for _, s := range all {
				seen[s.Name] = true
			}
			return len(seen) > 5 && len(all) == count && all[0].Name == "tick-by-hand" && (all[1].Name == mounted) == (count == 4)
		})
	}
	awaitOnly(4)
	unmount(t, dir)
	awaitOnly(3)
	c.run(t, "snapshot", "schedule", "list").succeeds(t)
	c.run(t, "snapshot", "schedule", "remove", "tick").succeeds(t)
}

func TestServersThatAreDeadHoldASnapshotUpOnlyWithALastCopy(t *testing.T) {
	c := newCluster(t, "--copies", "2")
	writeNoise(t, c.dir+"/twice", 1, 3*mib)
	c.kill(t, "io1")
	wantEqual(t, "the servers that told their time", len(c.snapshot(t, "without").Servers), 3)
	writeNoise(t, c.dir+"/twice", 2, 3*mib)
	c.up(t)
	awaitCopies(t, c.dir+"/twice")

	plait(t, "layout", "set", "--copies", "1", c.dir).succeeds(t)
	writeNoise(t, c.dir+"/once", 3, 3*mib)
	c.kill(t, "io2")
	c.run(t, "snapshot", "create", "never", "--timeout", "1s").fails(t, "/once: I/O server")
	wantNoise(t, c.mount(t)+"/.snapshots/without/twice", 1, 3*mib) // in part from what io1 has caught up with
	c.up(t)
}

func TestServersScrubAndCheckWhatOnlySnapshotsHave(t *testing.T) {
	c := newCluster(t, "--io", "2", "--copies", "2")
	writeNoise(t, c.dir+"/file", 1, mib)
	awaitCopies(t, c.dir+"/file")
	c.snapshot(t, "then")
	must(t, os.Remove(c.dir+"/file"))
	var pasts []string
	eventually(t, "its data has moved to pasts", func() bool {
		pasts, _ = filepath.Glob(c.state + "/io*/data/*/*/*@*")
		return len(pasts) == 2
	})
	c.wantSound(t)
	must(t, os.Remove(pasts[0]))
	check := c.run(t, "fsck")
	if check.fails(t, "1 problem"); !strings.Contains(check.stdout.String(), "/.snapshots/then/file: I/O server") {
		t.Errorf("fsck says %s", &check.stdout)
	}
	c.run(t, "scrub").succeeds(t)
	rot(t, pasts[1], 100)
	c.run(t, "scrub").succeeds(t)
	wantContent(t, pasts[1], []byte(readText(t, pasts[0])))
	wantNoise(t, c.dir+"/.snapshots/then/file", 1, mib)

	rot(t, pasts[0], 100)
	rot(t, pasts[1], 100)
	_ = c.run(t, "scrub").Run() // whose failure the status shows too
	wantEqual(t, "the damaged files", fmt.Sprint(c.status(t).Damaged), "[/.snapshots/then/file]")
	c.deleteAll(t)
	c.awaitHealth(t)
}

func TestServersDropTheSnapshotsOfABackupThatWereDeletedSince(t *testing.T) {
	c := newCluster(t, noSmallFiles...)
	backup, dir := filepath.Join(c.root, "backup"), filepath.Join(c.state, "meta1")
	for seed, name := range []string{"kept", "deleted"} {
		writeNoise(t, c.dir+"/file", uint64(seed), 2*mib)
		c.snapshot(t, name)
	}
	writeText(t, c.dir+"/removed", "text")
	writeText(t, c.dir+"/edited", "AAAA")
	c.snapshot(t, "last")
	c.run(t, "meta", "backup", backup).succeeds(t)
	edited := openFile(t, c.dir+"/edited", os.O_WRONLY)
	writeAt(t, edited, []byte("BBBB"), 0)
	removed := fmt.Sprintf("%s/io*/data/*/%016x/*@*", c.state, lstat(t, c.dir+"/removed").Ino)
	must(t, errors.Join(edited.Close(), os.Remove(c.dir+"/removed")))
	eventually(t, "the removed file is a ghost", func() bool { pasts, _ := filepath.Glob(removed); return len(pasts) > 0 })
	c.run(t, "snapshot", "delete", "deleted").succeeds(t)
	writeNoise(t, c.dir+"/file", 2, mib)
	c.snapshot(t, "later")
	for seed := uint64(2); seed < 4; seed++ { // the second time, the I/O servers know of epochs beyond the leap
		c.down(t)
		must(t, os.RemoveAll(dir))
		plait(t, "meta", "restore", backup, "--dir", dir).succeeds(t)
		c.up(t)
		wantEqual(t, "the snapshots", names(t, c.dir+"/.snapshots"), "kept last")
		c.snapshot(t, "new")
		writeNoise(t, c.dir+"/file", seed+1, mib)
		wantNoise(t, c.dir+"/.snapshots/kept/file", 0, 2*mib)
		wantNoise(t, c.dir+"/.snapshots/new/file", seed, mib)
	}
	_, err := os.ReadFile(c.dir + "/removed")
	wantError(t, "a file that was removed since the backup", err, unix.EIO)
	wantEqual(t, "the damaged files", fmt.Sprint(c.status(t).Damaged), "[/removed]")
	for name, want := range map[string]string{"/removed": "text", "/edited": "AAAA"} {
		c.run(t, "snapshot", "restore", "last", c.dir+name).succeeds(t)
		wantEqual(t, name, readText(t, c.dir+name), want)
	}
	c.deleteAll(t)
}

func TestServersNameASilentClientInASnapshotsWayAndOutlastIt(t *testing.T) {
	c := newCluster(t, "--client-timeout", "4s")
	for what, use := range map[string]func(dir string){
		"has yet to forget": func(dir string) { names(t, dir+"/.snapshots") },
		"have yet to reach": func(dir string) {
			writeText(t, dir+"/file", "text")
			must(t, openFile(t, dir, os.O_RDONLY).Sync())
		},
	} {
		dir := c.mount(t)
		use(dir)
		resume := suspend(t, statsOf(t, dir).PID)
		c.run(t, "snapshot", "create", "never", "--timeout", "0.5s").refuses(t, what, dir)
		c.snapshot(t, what)
		resume()
	}
	wantEqual(t, "what the evicted client had closed", readText(t, c.dir+"/.snapshots/have yet to reach/file"), "text")
}

// placeOnDisk returns where the first byte of a segment's data is.
func placeOnDisk(t *testing.T, segment string) uint64 {
	const fiemap, sync, table = 0xc020660b, 1, 256 * kib
	request := struct {
		start, length           uint64
		flags, mapped, count, _ uint32
		logical, physical       uint64
		_                       [5]uint64
	}{start: table, length: 1, flags: sync, count: 1}
	f := openFile(t, segment, os.O_RDONLY)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, f.Fd(), fiemap, uintptr(unsafe.Pointer(&request)))
	wantEqual(t, "FIEMAP", fmt.Sprint(errno == 0, request.mapped), "true 1")
	must(t, f.Close())
	return request.physical + table - request.logical
}

func TestServersOnXFSKeepOldBlocksWhereTheyAre(t *testing.T) {
	needTool(t, "mkfs.xfs")
	need(t, "loop devices", loopDevices())
	c := newCluster(t, "--io", "1")
	image, dir := filepath.Join(c.root, "xfs.img"), filepath.Join(c.state, "io2")
	must(t, errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(image, nil, 0o600), os.Truncate(image, 512*mib)))
	command(t, "mkfs.xfs", "-q", "-mreflink=1", image).succeeds(t)
	command(t, "mount", "-o", "loop", image, dir).succeeds(t)
	c.options = []string{"--io", "2", "--copies", "2"}
	c.up(t)
	plait(t, "layout", "set", "--width", "1", c.dir).succeeds(t)
	writeNoise(t, c.dir+"/file", 1, 8*mib)
	c.snapshot(t, "then")
	segment := c.segmentsOf(t, "io2", c.dir+"/file")[0]
	before := placeOnDisk(t, segment)
	f := openFile(t, c.dir+"/file", os.O_WRONLY)
	writeAt(t, f, someNoise(2, 64*kib), 0)
	must(t, f.Close())
	wantEqual(t, "the place of the old blocks", placeOnDisk(t, c.segmentsOf(t, "io2", c.dir+"/file")[1]), before)
	for _, node := range []string{"io1", "io2"} {
		if taken := c.segments(t, node)[c.segmentsOf(t, node, c.dir+"/file")[1]]; taken > 80*kib {
			t.Errorf("on %s, an overwrite of 64 KiB has a past of %d bytes", node, taken)
		}
	}
	wantNoise(t, c.dir+"/.snapshots/then/file", 1, 8*mib)
}
