package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

type takeReport struct {
	Epoch   time.Time
	Servers []struct{ Time time.Time }
	Seconds float64
	Held    float64 `json:"held_seconds"`
	Retries int
}

func (r takeReport) wantLaterThanAll(t *testing.T, last time.Time) {
	for _, server := range r.Servers {
		if !r.Epoch.After(server.Time) || !r.Epoch.After(last) {
			t.Errorf("the epoch %v follows %v, with a clock at %v", r.Epoch, last, server.Time)
		}
	}
}

func (r takeReport) spread() (most time.Duration) {
	for _, server := range r.Servers {
		most = max(most, server.Time.Sub(r.Servers[0].Time).Abs())
	}
	return most
}

type snapshotList struct {
	Snapshots []struct {
		Name string
		Own  int `json:"own_bytes"`
	}
	Total int `json:"total_bytes"`
}

func (c *cluster) snapshot(t *testing.T, name string, args ...string) (report takeReport) {
	t.Helper()
	c.run(t, append([]string{"snapshot", "create", name, "--json"}, args...)...).reports(t, &report)
	return report
}

func (c *cluster) snapshots(t *testing.T) (list snapshotList) {
	t.Helper()
	c.run(t, "snapshot", "list", "--json").reports(t, &list)
	return list
}

// deleteAll waits until their space is back.
func (c *cluster) deleteAll(t *testing.T) {
	t.Helper()
	c.run(t, append([]string{"snapshot", "delete"}, strings.Fields(names(t, c.dir+"/.snapshots"))...)...).succeeds(t)
	eventually(t, "no past is left", func() bool {
		pasts, _ := filepath.Glob(c.state + "/io*/data/*/*/*@*")
		return len(pasts) == 0
	})
	c.wantSound(t)
}

// past is a test's directory, now and in snapshots.
type past struct {
	*cluster
	name, live, other string
}

func (p past) in(snapshot string) string {
	return filepath.Join(p.other, "..", ".snapshots", snapshot, p.name) + "/"
}

func TestSnapshots(t *testing.T) {
	c := newCluster(t, "--shards", "2", "--copies", "2")
	other := c.mount(t)
	for _, check := range []struct {
		name string
		run  func(*testing.T, past)
	}{
		{"contents", keepContents}, {"permissions", keepPermissions}, {"mounts", mountSnapshots}, {"modes", waitForQuietOrClosed},
		{"restore", restoreAndCompare}, {"chain", cutAChain},
	} {
		t.Run(check.name, func(t *testing.T) {
			rewindWatchdog()
			p := past{c, check.name, filepath.Join(c.dir, check.name) + "/", filepath.Join(other, check.name) + "/"}
			must(t, os.Mkdir(p.live, 0o755))
			check.run(t, p)
		})
	}
	c.deleteAll(t)
}

func keepContents(t *testing.T, p past) {
	writeNoise(t, p.live+"big", 1, 2*mib)
	must(t, errors.Join(os.Mkdir(p.live+"dir", 0o755), os.Symlink("big", p.live+"link")))
	unflushed := openFile(t, p.live+"dir/open", os.O_RDWR|os.O_CREATE)
	writeAt(t, unflushed, []byte("buffered"), mib)
	_, err := os.Stat(p.in("contents"))
	wantError(t, "a snapshot before it is taken", err, unix.ENOENT)
	report := p.snapshot(t, "contents")
	report.wantLaterThanAll(t, time.Time{})
	wantEqual(t, "the servers that told their time", len(report.Servers), 4)

	writeAt(t, unflushed, []byte("replaced"), mib)
	writeAt(t, unflushed, []byte("in a hole"), 0)
	must(t, errors.Join(unflushed.Close(), os.Remove(p.live+"link"), os.Rename(p.live+"dir", p.live+"moved"), os.Truncate(p.live+"big", 5000)))
	then := p.in("contents")
	wantEqual(t, "the old names", names(t, then), "big dir link")
	wantNoise(t, then+"link", 1, 2*mib)
	wantContent(t, then+"dir/open", append(make([]byte, mib), "buffered"...))
	reader := openFile(t, then+"dir/open", os.O_RDONLY)
	data, err := reader.Seek(0, unix.SEEK_DATA)
	must(t, errors.Join(err, reader.Sync()))
	wantEqual(t, "where its data began", data, mib)
	wantEqual(t, "the root's listing", names(t, p.dir), "contents")

	for what, err := range map[string]error{
		"write": superuser.opens(t, then+"big", os.O_WRONLY), "create": superuser.opens(t, then+"new", os.O_CREATE), "remove": os.Remove(then + "big"),
		"truncate": os.Truncate(then+"big", 0), "chmod": os.Chmod(then+"big", 0), "rename": os.Rename(then+"big", p.other+"out"),
		"setxattr": unix.Setxattr(then+"big", "user.a", nil, 0), "mkdir": os.Mkdir(p.dir+"/.snapshots/mine", 0o755), "rmdir": unix.Rmdir(p.dir + "/.snapshots"),
	} {
		wantError(t, what, err, unix.EROFS)
	}
	wantEqual(t, "the bytes that it holds, in two copies", p.snapshots(t).Snapshots[0].Own, 2*2*mib)
	p.run(t, "snapshot", "delete", "contents").succeeds(t)
	_, err = reader.ReadAt(make([]byte, 1), mib)
	wantError(t, "a read after the deletion", err, unix.ESTALE)
	wantEqual(t, "the snapshots that are left", names(t, p.other+"../.snapshots"), "")
}

func keepPermissions(t *testing.T, p past) {
	for name, mode := range map[string]os.FileMode{"private": 0o600, "public": 0o644} {
		must(t, os.WriteFile(p.live+name, []byte("text"), mode))
	}
	p.snapshot(t, "permissions")
	must(t, errors.Join(os.Chmod(p.live+"private", 0o644), os.Chmod(p.live+"public", 0o600)))
	wantError(t, "a file that was private", alice.opens(t, p.in("permissions")+"private", os.O_RDONLY), unix.EACCES)
	wantError(t, "a file that was public", alice.opens(t, p.in("permissions")+"public", os.O_RDONLY), nil)
}

func mountSnapshots(t *testing.T, p past) {
	var epochs []time.Time
	for _, text := range []string{"first", "second"} {
		writeText(t, p.live+"file", text)
		epochs = append(epochs, p.snapshot(t, text).Epoch)
	}
	byName := p.mount(t, "-o", "snapshot=second")
	wantEqual(t, "by name", readText(t, byName+"/mounts/file"), "second")
	wantError(t, "a write", os.WriteFile(byName+"/new", nil, 0o644), unix.EROFS)
	byTime := p.mount(t, "-o", "at="+epochs[1].Add(-time.Millisecond).Format(time.RFC3339Nano), ":/mounts")
	wantEqual(t, "just before the second", readText(t, byTime+"/file"), "first")
	if frontEnd() == "kernel" {
		plait(t, "mount", "--config", p.config, "--replace", byTime).succeeds(t)
	}
	p.run(t, "snapshot", "delete", "first").refuses(t, "is mounted", byTime)
	unmount(t, byTime)
	p.run(t, "snapshot", "delete", "first").succeeds(t)
}

func waitForQuietOrClosed(t *testing.T, p past) {
	giveUp := func(mode ...string) {
		create := p.run(t, append([]string{"snapshot", "create", "never", "--timeout", "1s"}, mode...)...)
		create.fails(t, "no snapshot within 1s")
		if said := create.stderr.String() + create.stdout.String(); !strings.Contains(said, "/modes/busy, on ") || !strings.Contains(said, filepath.Dir(filepath.Clean(p.other))) {
			t.Errorf("%v does not name the file and its client: %s", mode, said)
		}
	}
	writeText(t, p.live+"busy", "")
	idle := openFile(t, p.other+"busy", os.O_WRONLY) // with no write, and so no lease to show for it
	giveUp("--closed")
	waiting := p.run(t, "snapshot", "create", "closed", "--closed", "--quiet", "1s")
	must(t, waiting.Start())
	writeAt(t, idle, []byte("last words"), 0)
	must(t, errors.Join(idle.Close(), waiting.Wait()))
	wantEqual(t, "what was written before the close", readText(t, p.in("closed")+"busy"), "last words")
	writeText(t, p.other+"busy", "more")
	giveUp("--quiet", "1h")
}

func restoreAndCompare(t *testing.T, p past) {
	home := p.live + "home/"
	must(t, errors.Join(os.MkdirAll(home+"sub", 0o750), os.Symlink("kept", home+"link")))
	for _, name := range []string{"kept", "edited", "moved", "sub/lost"} {
		writeText(t, home+name, name)
	}
	must(t, errors.Join(os.Link(home+"sub/lost", home+"sub/twin"), os.Truncate(home+"sub/lost", 1<<40), unix.Setxattr(home+"edited", "user.note", []byte("n"), 0)))
	command(t, "chown", "-hR", "1001:1001", home).succeeds(t)
	p.snapshot(t, "before")
	writeText(t, home+"edited", "a mistake")
	writeText(t, home+"new", "new")
	must(t, errors.Join(os.RemoveAll(home+"sub"), os.Rename(home+"moved", home+"there"), os.Remove(home+"link")))
	p.snapshot(t, "after")
	wantEqual(t, "the differences", strings.Join(strings.Fields(strings.ReplaceAll(p.run(t, "snapshot", "diff", "before", "after").succeeds(t), "/restore/home/", "")), " "),
		"modified edited removed link added new removed sub/ removed sub/lost removed sub/twin renamed moved -> there")

	binary := filepath.Join(p.root, "plait") // the checkout may be out of her reach
	command(t, "cp", plaitBinary, binary).succeeds(t)
	restoreAs := func(u user, args ...string) *process {
		restore := command(t, binary, append([]string{"snapshot", "restore", "before"}, args...)...)
		restore.Dir, restore.SysProcAttr = p.root, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(u.id), Gid: uint32(u.id)}}
		return restore
	}
	restoreAs(bob, home+"edited").fails(t, "permission denied")
	kept := lstat(t, home+"kept").Ino
	restoreAs(alice, home).succeeds(t)
	wantEqual(t, "the names", names(t, home), "edited kept link moved new sub there")
	wantEqual(t, "the text", readText(t, home+"edited")+readText(t, home+"link"), "editedkept")
	wantEqual(t, "an unchanged file's inode", lstat(t, home+"kept").Ino, kept)
	for _, name := range []string{"edited", "sub", "sub/lost", "link"} {
		now, then := lstat(t, home+name), lstat(t, p.in("before")+"home/"+name)
		wantEqual(t, name, fmt.Sprint(now.Mode, now.Uid, now.Size, now.Nlink, now.Mtim, now.Blocks), fmt.Sprint(then.Mode, then.Uid, then.Size, then.Nlink, then.Mtim, then.Blocks))
	}
	_, err := unix.Getxattr(home+"edited", "user.note", nil)
	must(t, err)
	p.run(t, "snapshot", "restore", "after", "/restore/home/edited", "--to", "/restore/mistake").succeeds(t)
	wantEqual(t, "a file that root has put elsewhere", fmt.Sprint(readText(t, p.live+"mistake"), lstat(t, p.live+"mistake").Uid), "a mistake1001")
}

func cutAChain(t *testing.T, p past) {
	c := newChain(t, p.live, p.other, 2)
	var cuts []*cut
	during(t, func(t *testing.T) {
		for i := range (sizes{3, 20, 20, 100}).pick() {
			cuts = append(cuts, c.snapshot(t, fmt.Sprint("chain", i), func(name string) { p.snapshot(t, name) }))
		}
	}, c.extend)
	c.close(t)
	wantPrefixes(t, p.in, cuts)
}
