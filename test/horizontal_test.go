package test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// asOneMount is what any lower file system of these tests gives a single mount.
var asOneMount = []behaviour{
	{"what one mount has written, any reads", writtenThroughOneReadThroughAny},
	{"sizes and times follow a file that is being written", attributesFollowWrites},
	{"a file that was replaced is not read from a cache", replacedFiles},
	{"a file that is replaced again and again can always be opened", opensOutrunReplacements},
	{"a mapping keeps its file at home", mappingKeepsFileAtHome},
	{"a new file can be written whatever its mode", unwritableNewFiles},
	{"who may only read cannot truncate", readersCannotTruncate},
	{"a directory that is closed hides the names in it", closedDirectoriesHideTheirNames},
	{"appends", appends},
	{"truncate", truncation},
	{"O_TRUNC moves the time of an empty file", emptyFilesAreStamped},
	{"a removed file lives while it is open", removedWhileSpread},
	{"a program runs from the mount", programs},
	{"hard links", hardLinks},
	{"locks belong to their owners", locksHaveOwners},
	{"a wait for a lock is woken", lockWaitIsWoken},
	{"a lock that is granted after a close is freed", lockGrantedAfterClose},
}

func newGlusterSite(t *testing.T) (s *site, brick string, volumes []string) {
	needTool(t, "glusterfsd")
	needTool(t, "fio")
	s = newSite(t, workspace(t))
	brick = s.newDir()
	volumes, _ = s.serveGluster(brick, 24010)
	return s, brick, volumes
}

// clientsOf returns the GlusterFS daemons that mount a volume file, in the tests' own process namespace.
func clientsOf(volumes ...string) (pids []int) {
	lines, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range lines {
		line, _ := os.ReadFile(path)
		if slices.ContainsFunc(volumes, func(volume string) bool {
			return bytes.HasPrefix(line, []byte("glusterfs\x00--volfile="+volume+"\x00"))
		}) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			pids = append(pids, pid)
		}
	}
	return pids
}

func wantNoLowerMounts(t *testing.T, volumes ...string) {
	t.Helper()
	eventually(t, "the lower mounts' daemons have ended", func() bool { return len(clientsOf(volumes...)) == 0 })
	left, _ := filepath.Glob("/run/plait/lower*")
	wantEqual(t, "what is left", fmt.Sprint(left, mountsBelow("/run/plait")), "[] []")
}

func TestHorizontalMountsOfGlusterBehaveAsOne(t *testing.T) {
	s, _, volumes := newGlusterSite(t)
	policies := []string{"ttom", "auto", "ttos"}
	if inGuest && !soaking {
		policies = policies[:1]
	}
	for _, policy := range policies {
		t.Run(policy, func(t *testing.T) {
			s := &site{t, s.Rails, s.root}
			dir := s.mount(s.glusterArgs(volumes, "-mc", "4", "-o", "policy="+policy)...)
			wantEqual(t, "the front end", statsOf(t, dir).FrontEnd, frontEnd())
			wantEqual(t, "mounts in sight", len(mountsBelow(s.root))+len(mountsBelow("/run/plait")), 1)
			checkSpread(t, s, dir, policy)
			s.verify(dir, sizes{1, 8, 8, 256}.pick()*mib)
			checkThrough(t, dir, dir, asOneMount)
			checkThrough(t, dir, dir, []behaviour{{"an ACL hides a directory's names", aclsHideNames}})
			if frontEnd() == "fuse" {
				checkFlockEndsWithItsFile(t, dir)
			}
			other := s.mount(s.glusterArgs(volumes[:1], "-mc", "1")...)
			checkThrough(t, dir, other, betweenMachines)
			unmount(t, other)
			unmount(t, dir)
			wantNoLowerMounts(t, volumes...)
		})
	}
	t.Run("a lower mount dies", func(t *testing.T) {
		s := &site{t, s.Rails, s.root}
		dir := s.mount(s.glusterArgs(volumes, "-mc", "4")...)
		checkDeaths(t, dir, volumes)
		unmount(t, dir)
		wantNoLowerMounts(t, volumes...)
	})
}

// checkSpread counts the links that carry each kind of I/O.
func checkSpread(t *testing.T, s *site, dir, policy string) {
	const size = railCount * mib
	want := func(what string, got int, spreads bool) {
		t.Helper()
		wantEqual(t, "links that carry "+what, got, map[bool]int{false: 1, true: railCount}[spreads])
	}
	out, _ := s.carrying(mib/2, func() { writeNoise(t, dir+"/one", 1, size) })
	want("the writes of one file", out, false)
	out, _ = s.carrying(mib/2, func() {
		var files []*os.File
		for i := range railCount {
			files = append(files, openFile(t, fmt.Sprint(dir, "/each", i), os.O_WRONLY|os.O_CREATE))
		}
		for _, f := range files {
			writeAt(t, f, someNoise(1, mib), 0)
			must(t, f.Close())
		}
	})
	want("the writes of several files", out, true)

	f, buffer := openFile(t, dir+"/one", os.O_RDWR|syscall.O_DIRECT), aligned(t, mib/4)
	out, in := s.carrying(mib/2, func() {
		for offset := 0; offset < size; offset += len(buffer) {
			writeAt(t, f, noise(buffer, 2, offset), int64(offset))
		}
		for offset := 0; offset < size; offset += len(buffer) {
			readAt(t, f, buffer, int64(offset))
		}
	})
	must(t, f.Close())
	want("direct writes", out, policy == "ttom")
	want("direct reads", in, policy != "ttos")
	_, in = s.carrying(mib/2, func() { wantNoise(t, dir+"/one", 2, size) })
	want("buffered reads", in, policy != "ttos")
}

// checkFlockEndsWithItsFile keeps the daemon's descriptors of a file alive, as a lower mount does that hears of their close late.
func checkFlockEndsWithItsFile(t *testing.T, dir string) {
	holder, next := openFile(t, dir+"/flocked", os.O_RDWR|os.O_CREATE), openFile(t, dir+"/flocked", os.O_RDWR)
	must(t, unix.Flock(int(holder.Fd()), unix.LOCK_EX))
	pid := statsOf(t, dir).PID
	daemon, err := unix.PidfdOpen(pid, 0)
	must(t, err)
	kept := []int{daemon}
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	for _, link := range links {
		if path, _ := os.Readlink(link); filepath.Base(path) == "flocked" {
			number, _ := strconv.Atoi(filepath.Base(link))
			fd, err := unix.PidfdGetfd(daemon, number, 0)
			must(t, err)
			kept = append(kept, fd)
		}
	}
	wantEqual(t, "the daemon has the file open", len(kept) > 1, true)
	must(t, holder.Close())
	eventually(t, "the lock is free", func() bool { return unix.Flock(int(next.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil })
	for _, fd := range kept {
		must(t, unix.Close(fd))
	}
	must(t, next.Close())
}

// checkDeaths kills the mount that has the names, under files that are at home on each.
func checkDeaths(t *testing.T, dir string, volumes []string) {
	rewindWatchdog()
	must(t, os.MkdirAll(dir+"/deep/down", 0o755))
	writeNoise(t, dir+"/deep/down/read", 3, railCount*mib)
	eventually(t, "every file is closed", func() bool { return homesOf(t, dir) == "[0 0 0 0]" })
	var files []*os.File
	for i := range railCount {
		files = append(files, openFile(t, fmt.Sprint(dir, "/deep/down/", i), os.O_RDWR|os.O_CREATE))
		writeAt(t, files[i], []byte("before"), 0)
		wantEqual(t, "homes on the names mount", statsOf(t, dir).Lowers[0].Homes, (i+1)/railCount)
	}
	wantEqual(t, "the homes", homesOf(t, dir), "[1 1 1 1]")
	pid := clientsOf(volumes[0])[0]
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	awaitEnd(t, pid)

	failed := 0
	for _, f := range files {
		if _, err := f.WriteAt([]byte("after!"), 0); err != nil {
			wantError(t, "a write at a dead home", err, unix.ENOTCONN)
			failed++
			_ = f.Close()
			continue
		}
		must(t, f.Close())
		wantEqual(t, "a file with a live home", readText(t, f.Name()), "after!")
	}
	wantEqual(t, "files that failed", failed, 1)
	wantNoise(t, dir+"/deep/down/read", 3, railCount*mib)
	must(t, os.Rename(dir+"/deep", dir+"/moved"))
	for i := range railCount {
		writeText(t, fmt.Sprint(dir, "/moved/down/new", i), "new")
	}
	must(t, os.RemoveAll(dir+"/moved"))
	if lowers := statsOf(t, dir).Lowers; lowers[0].Alive || lowers[0].Names || !lowers[1].Names {
		t.Errorf("the mounts are described as %+v", lowers)
	}
}

func homesOf(t *testing.T, dir string) string {
	var homes []int
	for _, lower := range statsOf(t, dir).Lowers {
		homes = append(homes, lower.Homes)
	}
	return fmt.Sprint(homes)
}

func TestHorizontalMountsSpanTwoDaemonsOfOneDirectory(t *testing.T) {
	s, brick, volumes := newGlusterSite(t)
	second, _ := s.serveGluster(brick, 24011)
	for _, policy := range []string{"ttos", "ttom"} {
		dir := s.mount(s.glusterArgs([]string{volumes[0], second[1]}, "-mc", "4", "-o", "policy="+policy)...)
		wantEqual(t, "mounts of each daemon", fmt.Sprint(len(clientsOf(volumes[0])), len(clientsOf(second[1]))), "2 2")
		s.verify(dir, sizes{1, 4, 8, 256}.pick()*mib)
		checkThrough(t, dir, dir, asOneMount[:4])
		unmount(t, dir)
		wantNoLowerMounts(t, volumes[0], second[1])
	}
}

func TestHorizontalMountsThatCannotWorkLeaveNothing(t *testing.T) {
	s, _, volumes := newGlusterSite(t)
	other, _ := s.serveGluster(s.newDir(), 24011)
	dir := s.newDir()
	for _, bad := range []struct {
		args  []string
		words string
	}{
		{s.glusterArgs([]string{volumes[0], other[1]}), "do not show the same directory"},
		{s.glusterArgs([]string{volumes[0], other[1]}, "-o", "ro"), "do not show the same directory"},
		{s.glusterArgs([]string{volumes[0], volumes[1], s.root + "/missing.vol"}), "name a volume file"},
		{s.glusterArgs([]string{volumes[0], volumes[1], s.Address(0) + ":/none"}), "mount 3 of"},
		{s.glusterArgs(volumes, "-mc", "2"), "too few"},
		{[]string{"-t", "tmpfs", "-mc", "2", "none"}, "do not show the same directory"},
		{[]string{"-t", "none", "-o", "bind", "-mc", "2", s.newDir()}, "share one connection"},
		{[]string{"-t", "nosuchfs", "source"}, "no file system of the type"},
		{[]string{"-t", "nfs"}, "a source is missing"},
		{[]string{"-t", "nfs", "-md", "a,b", "c"}, "both -md and a source"},
	} {
		plait(t, slices.Concat([]string{"mount"}, bad.args, []string{dir})...).refuses(t, bad.words)
		wantEqual(t, "mounts", len(mountsBelow(s.root)), 0)
		wantNoLowerMounts(t, slices.Concat(volumes, other)...)
	}
}

// A managed volume has caches in its daemon, which the hand-written ones lack.
func TestHorizontalMountsOfAManagedVolumeBehaveAsOne(t *testing.T) {
	needTool(t, "glusterd")
	s := newSite(t, workspace(t))
	const script = `mount -t tmpfs none /var/lib/glusterd && mount -t tmpfs none /var/log && mount -t tmpfs none /run && mkdir /var/log/glusterfs &&
		glusterd && gluster --mode=script volume create v "$0" force && gluster volume start v && touch "$1" && exec sleep infinity`
	ready := s.root + "/ready"
	s.serve(24007, "unshare", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c", script, s.Address(0)+":"+s.newDir(), ready)
	eventually(t, "the volume has started", func() bool { return unix.Access(ready, unix.F_OK) == nil })
	dir := s.mount(s.glusterArgs([]string{s.Address(0) + ":/v"}, "-mc", "3", "-o", "policy=ttom")...)
	checkThrough(t, dir, dir, []behaviour{{"a small file that was changed is not read from a cache", smallFilesAreNotKept}})
	checkThrough(t, dir, dir, asOneMount)
}

// serveNFS exports a directory from the guest's kernel, on loopback.
func serveNFS(t *testing.T, s *site) {
	const script = `modprobe -a nfsd nfsv4 && mount -t tmpfs none /var/lib/nfs && mkdir /var/lib/nfs/v4recovery && touch /var/lib/nfs/etab /var/lib/nfs/rmtab &&
		mount -t nfsd nfsd /proc/fs/nfsd && exportfs -i -o rw,fsid=0,insecure,no_root_squash,no_subtree_check "127.0.0.1:$0" &&
		rpc.nfsd -N 3 --grace-time 10 4`
	s.run("sh", "-c", script, s.newDir())
	mountd := command(t, "rpc.mountd", "--foreground", "-N", "3")
	must(t, mountd.Start())
	t.Cleanup(func() {
		s.run("sh", "-c", "rpc.nfsd 0 && exportfs -ua && exportfs -f")
		_, _ = mountd.Process.Kill(), mountd.Wait()
		must(t, unix.Unmount("/proc/fs/nfsd", 0))
		must(t, unix.Unmount("/var/lib/nfs", 0))
	})
}

func nfsConnections(t *testing.T) (count int) {
	for line := range strings.Lines(readText(t, "/proc/net/tcp")) {
		if fields := strings.Fields(line); fields[2] == "0100007F:0801" && fields[3] == "01" {
			count++
		}
	}
	return count
}

func TestModuleMountsNFSHorizontally(t *testing.T) {
	needModule(t)
	s := newSite(t, workspace(t))
	serveNFS(t, s)
	plait(t, "mount", "-t", "nfs4", "-o", "vers=4.0", "127.0.0.1:/", s.newDir()).refuses(t, "delegations")
	for _, client := range []string{"kernel", "fuse"}[:sizes{guest: 1, guestSoak: 2}.pick()] {
		t.Run(client, func(t *testing.T) {
			s := &site{t, s.Rails, s.root}
			dir := s.mount("-t", "nfs4", "-mc", "4", "-o", "policy=ttom,client="+client, "127.0.0.1:/")
			s.verify(dir, sizes{guest: 1, guestSoak: 8}.pick()*mib)
			wantEqual(t, "connections", nfsConnections(t), 4)
			checkThrough(t, dir, dir, asOneMount)
			other := s.mount("-t", "nfs4", "-mc", "1", "127.0.0.1:/")
			checkThrough(t, dir, other, betweenMachines)
			unmount(t, other)
			held := openFile(t, dir+"/held", os.O_RDWR|os.O_CREATE)
			if states := string(s.run("sh", "-c", "cat /proc/fs/nfsd/clients/*/states")); !strings.Contains(states, "type: open") || strings.Contains(states, "deleg") {
				t.Errorf("want an open file and no delegation, got:\n%s", states)
			}
			must(t, held.Close())
			plait(t, "mount", "-t", "nfs4", "-mc", "8", "127.0.0.1:/", s.newDir()).refuses(t, "nconnect=8")
			unmount(t, dir)
			eventually(t, "the connections have ended", func() bool { return nfsConnections(t) == 0 })
		})
	}
}
