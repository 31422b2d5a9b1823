package test

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"
)

// TestPOSIX checks the calls of one mount, and their effects from a second.
func TestPOSIX(t *testing.T) {
	c := newCluster(t)
	checkThrough(t, c.dir, c.mount(t, "-o", "suid,dev"), []behaviour{
		{"owners, modes and supplementary groups", ownersAndGroups},
		{"set-id bits are cleared", setIDBits},
		{"set-id bits follow another client's chmod", setIDBitsOfOpenFiles},
		{"setgid directories", setgidDirectories},
		{"sticky directories", stickyDirectories},
		{"ACLs are enforced and follow chmod", accessACLs},
		{"ACLs are inherited", inheritedACLs},
		{"extended attributes", extendedAttributes},
		{"each call moves the times that it should", timestamps},
		{"devices, FIFOs and sockets work", workingSpecialFiles},
		{"the flags and corners of rename", renameFlags},
		{"the flags of open", openFlags},
		{"O_TMPFILE", temporaryFiles},
		{"a private mapping stays private", privateMappings},
		{"a set-id program runs as its owner", setIDPrograms},
		{"splice, sendfile and copy_file_range", kernelCopies},
		{"fallocate", allocation},
		{"SEEK_DATA and SEEK_HOLE", holes},
		{"st_blocks counts no holes", blocksOfSparseFiles},
		{"posixtest", goFuseSuite},
	})
}

func goFuseSuite(t *testing.T, a, _ string) {
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		switch {
		case name == "FcntlFlockLocksFile":
			continue // it wants a process's fcntl locks to conflict with each other, and so fails on ext4 too
		case name == "OpenSymlinkRace" && inGuest && !soaking:
			continue // its 4,000 changes of names take too long when emulated
		}
		t.Run(name, func(t *testing.T) {
			defer func() {
				if t.Skipped() {
					t.Error("skipped, for want of something that Plait has")
				}
			}()
			must(t, os.Mkdir(a+name, 0o755))
			posixtest.All[name](t, a+name)
		})
	}
}

// awaitLaterTime returns once the kernel's coarse clock has passed a file's ctime.
func awaitLaterTime(t *testing.T, stat unix.Stat_t) {
	eventually(t, "the clock has moved on", func() bool {
		var now unix.Timespec
		must(t, unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &now))
		return now.Nano() > stat.Ctim.Nano()
	})
}

func timestamps(t *testing.T, a, b string) {
	f := openFile(t, a+"f", os.O_RDWR|os.O_CREATE)
	for _, step := range []struct {
		what, of, moves string
		call            func() error
	}{
		{"write", "f", "mc", func() error { _, err := f.WriteString("text"); return err }},
		{"fsync", "f", "", f.Sync},
		{"truncate", "f", "mc", func() error { return f.Truncate(2) }},
		{"punching a hole", "f", "mc", func() error { return unix.Fallocate(int(f.Fd()), punchHole, 0, 1) }},
		{"chmod", "f", "c", func() error { return f.Chmod(0o600) }},
		{"setxattr", "f", "c", func() error { return unix.Setxattr(a+"f", "user.x", nil, 0) }},
		{"link", "f", "c", func() error { return unix.Link(a+"f", a+"g") }},
		{"rename", ".", "mc", func() error { return unix.Rename(a+"g", a+"h") }},
		{"unlink", "f", "c", func() error { return unix.Unlink(a + "h") }},
		{"mkdir", ".", "mc", func() error { return unix.Mkdir(a+"d", 0o755) }},
		{"setting atime alone", "f", "ac", func() error { return os.Chtimes(a+"f", time.Unix(7, 8), time.Time{}) }},
		{"touch", "f", "amc", func() error { return unix.Utimes(a+"f", nil) }},
		{"close", "f", "", f.Close},
	} {
		before := lstat(t, b+step.of)
		awaitLaterTime(t, before)
		must(t, step.call())
		after, moved := lstat(t, b+step.of), ""
		for i, same := range []bool{before.Atim == after.Atim, before.Mtim == after.Mtim, before.Ctim == after.Ctim} {
			if !same {
				moved += "amc"[i : i+1]
			}
		}
		wantEqual(t, "the times that move at "+step.what, moved, step.moves)
	}

	written, stamp := openFile(t, a+"written", os.O_WRONLY|os.O_CREATE), openFile(t, a+"stamp", os.O_WRONLY|os.O_CREATE)
	for range 5 {
		writeAt(t, written, []byte("x"), 0)
		must(t, unix.Futimes(int(stamp.Fd()), nil))
		if older, newer := fstat(t, written).Mtim, fstat(t, stamp).Mtim; newer.Nano() < older.Nano() {
			t.Fatalf("a touch at %v follows a write at %v", newer, older)
		}
	}

	must(t, os.Symlink("f", a+"link"))
	times := []unix.Timespec{{Sec: 1, Nsec: 1}, {Sec: 1 << 33, Nsec: 999_999_999}}
	for _, name := range []string{"link", "d", "f"} {
		must(t, unix.UtimesNanoAt(unix.AT_FDCWD, a+name, times, unix.AT_SYMLINK_NOFOLLOW))
		got := lstat(t, b+name)
		wantEqual(t, "the times of "+name, [2]unix.Timespec{got.Atim, got.Mtim}, [2]unix.Timespec(times))
	}
	readText(t, b+"f")
	wantEqual(t, "atime after a read", lstat(t, b+"f").Atim, times[0])
}

func workingSpecialFiles(t *testing.T, a, b string) {
	must(t, unix.Mknod(a+"zero", unix.S_IFCHR|0o600, int(lstat(t, "/dev/zero").Rdev)))
	wantBytes(t, "the device", readAt(t, openFile(t, b+"zero", os.O_RDONLY), []byte("xx"), 0), make([]byte, 2))
	must(t, unix.Mknod(a+"disk", unix.S_IFBLK|0o600, int(unix.Mkdev(4095, 1<<20-1))))
	disk := lstat(t, b+"disk")
	wantEqual(t, "a block device", [2]uint64{uint64(disk.Mode), disk.Rdev}, [2]uint64{unix.S_IFBLK | 0o600, unix.Mkdev(4095, 1<<20-1)})

	passes := func(what string, in io.WriteCloser, out io.Reader) {
		_, err := io.WriteString(in, what)
		must(t, errors.Join(err, in.Close()))
		got, err := io.ReadAll(out)
		must(t, err)
		wantEqual(t, "what came through", string(got), what)
	}
	must(t, unix.Mkfifo(a+"fifo", 0o600))
	out := openFile(t, b+"fifo", os.O_RDONLY|unix.O_NONBLOCK)
	passes("a FIFO", openFile(t, b+"fifo", os.O_WRONLY), out)

	socket := fmt.Sprintf("/proc/self/fd/%d/socket", openFile(t, a, os.O_RDONLY).Fd()) // an address must be short
	listener, err := net.Listen("unix", socket)
	must(t, err)
	defer listener.Close()
	wantEqual(t, "a socket's type", lstat(t, b+"socket").Mode&unix.S_IFMT, unix.S_IFSOCK)
	caller, err := net.Dial("unix", socket)
	must(t, err)
	called, err := listener.Accept()
	must(t, err)
	defer called.Close()
	passes("a socket", caller, called)

	entries, err := os.ReadDir(b)
	must(t, err)
	wantEqual(t, "the types in a listing", fmt.Sprint(entries), "[D disk p fifo S socket Dc zero]")
}

func rename(from, to string, flags uint) error {
	return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags)
}

func renameFlags(t *testing.T, a, b string) {
	must(t, os.MkdirAll(a+"p/d", 0o755))
	writeText(t, a+"f", "file")
	wantError(t, "an exchange with nothing", rename(a+"f", a+"missing", unix.RENAME_EXCHANGE), unix.ENOENT)
	wantError(t, "an exchange with a parent", rename(a+"p/d", a+"p", unix.RENAME_EXCHANGE), unix.EINVAL)
	wantError(t, "a directory over a file", rename(a+"p", a+"f", 0), unix.ENOTDIR)
	wantEqual(t, "the file before an exchange", readText(t, b+"f"), "file")
	must(t, rename(a+"f", a+"p/d", unix.RENAME_EXCHANGE))
	wantEqual(t, "the file after it", readText(t, b+"p/d"), "file")
	wantEqual(t, "the links of the directory's old parent", lstat(t, b+"p").Nlink, 2)
	wantEqual(t, "the links of its new parent", lstat(t, b).Nlink, 4)

	must(t, rename(a+"p/d", a+"g", unix.RENAME_NOREPLACE))
	must(t, errors.Join(os.Link(a+"g", a+"h"), rename(a+"g", a+"h", 0)))
	wantEqual(t, "the names after a rename between two links of a file", names(t, b), "f g h p")
	must(t, rename(a+"g", a+"p/moved", unix.RENAME_WHITEOUT))
	left := lstat(t, b+"g")
	wantEqual(t, "the whiteout", [2]uint64{uint64(left.Mode), left.Rdev}, [2]uint64{unix.S_IFCHR, 0})
	wantEqual(t, "the file that left it", readText(t, b+"p/moved"), "file")
}

func openFlags(t *testing.T, a, b string) {
	must(t, os.Symlink("f", b+"link"))
	wantError(t, "O_EXCL at a dangling link", createExclusively(a+"link"), unix.EEXIST)
	wantError(t, "O_NOFOLLOW", superuser.opens(t, a+"link", unix.O_NOFOLLOW), unix.ELOOP)
	want := ""
	for _, flag := range []int{unix.O_SYNC, unix.O_DSYNC} {
		writeAt(t, openFile(t, a+"link", os.O_WRONLY|os.O_CREATE|flag), []byte("synced "), int64(len(want)))
		want += "synced "
		wantEqual(t, "the file", readText(t, b+"f"), want)
	}
	wantError(t, "O_DIRECTORY", superuser.opens(t, a+"f", unix.O_DIRECTORY), unix.ENOTDIR)

	appender := openFile(t, a+"f", os.O_WRONLY|os.O_APPEND)
	must(t, os.Truncate(b+"f", 4))
	_, err := appender.WriteString(" appended")
	must(t, err)
	wantEqual(t, "an append after a truncation", readText(t, b+"f"), "sync appended")

	direct, theirs := openFile(t, a+"f", os.O_RDWR|unix.O_DIRECT), openFile(t, b+"f", os.O_RDWR)
	page := noise(aligned(t, block), 1, 0)
	writeAt(t, direct, page, 0)
	wantBytes(t, "a cached read after a direct write", readAt(t, theirs, make([]byte, block), 0), page)
	writeAt(t, theirs, someNoise(2, block), 0)
	wantBytes(t, "a direct read after a buffered write", readAt(t, direct, page, 0), someNoise(2, block))
}

func temporaryFiles(t *testing.T, a, b string) {
	link := func(f *os.File, to string) error {
		return unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", f.Fd()), unix.AT_FDCWD, to, unix.AT_SYMLINK_FOLLOW)
	}
	f := openFile(t, a, os.O_RDWR|unix.O_TMPFILE)
	writeAt(t, f, []byte("text"), 0)
	wantEqual(t, "the names", names(t, b), "")
	wantEqual(t, "the links", fstat(t, f).Nlink, 0)
	must(t, link(f, a+"named"))
	wantEqual(t, "the links once it has a name", fstat(t, f).Nlink, 1)
	must(t, f.Close())
	wantEqual(t, "the file", readText(t, b+"named"), "text")
	wantEqual(t, "its owner and mode", ownership(t, b+"named"), "0:0 644")
	wantError(t, "naming one made with O_EXCL", link(openFile(t, a, os.O_RDWR|unix.O_TMPFILE|os.O_EXCL), a+"never"), unix.ENOENT)
}

func privateMappings(t *testing.T, a, b string) {
	want := someNoise(1, 2*block+10)
	must(t, os.WriteFile(b+"f", want, 0o644))
	mapped, unmap := mapFile(t, openFile(t, a+"f", os.O_RDONLY), 3*block, unix.MAP_PRIVATE)
	wantBytes(t, "the mapping", mapped, resized(slices.Clone(want), 3*block))
	copy(mapped, "private")
	writeAt(t, openFile(t, b+"f", os.O_WRONLY), noise(want[:block], 2, 0), 0)
	wantEqual(t, "the mapping after a write to the file", string(mapped[:7]), "private")
	must(t, unix.Msync(mapped, unix.MS_SYNC))
	unmap()
	wantContent(t, a+"f", want)
	wantContent(t, b+"f", want)
}

func setIDPrograms(t *testing.T, a, b string) {
	writeText(t, a+"id", readText(t, "/usr/bin/id"))
	own(t, a+"id", alice.id, 0, 0o4755)
	wantEqual(t, "the effective user", strings.TrimSpace(command(t, b+"id", "-u").as(nobody).succeeds(t)), "1001")
}

func kernelCopies(t *testing.T, a, b string) {
	var pipe [2]int
	must(t, unix.Pipe2(pipe[:], unix.O_CLOEXEC))
	defer func() { must(t, errors.Join(unix.Close(pipe[0]), unix.Close(pipe[1]))) }()
	source := openFile(t, a+"source", os.O_RDWR|os.O_CREATE)
	changer := openFile(t, b+"source", os.O_WRONLY)
	for name, move := range map[string]func(to int, offset *int64) (int, error){
		"sendfile": func(to int, offset *int64) (int, error) { return unix.Sendfile(to, int(source.Fd()), offset, mib) },
		"copy_file_range": func(to int, offset *int64) (int, error) {
			return unix.CopyFileRange(int(source.Fd()), offset, to, nil, mib, 0)
		},
		"splice": func(to int, offset *int64) (int, error) {
			n, err := unix.Splice(int(source.Fd()), offset, pipe[1], nil, mib, 0)
			if n > 0 {
				n, err = unix.Splice(pipe[0], nil, to, nil, int(n), 0)
			}
			return int(n), err
		},
	} {
		want := someNoise(uint64(len(name)), 150*kib+7)
		writeAt(t, changer, want, 0) // so what the last copy cached is stale
		fstat(t, source)             // the kernel goes by the size that it last saw
		to := openFile(t, a+name, os.O_WRONLY|os.O_CREATE)
		_, err := to.Write(want[:13])
		for offset, n := int64(13), 1; n > 0 && err == nil; {
			n, err = move(int(to.Fd()), &offset)
		}
		must(t, err)
		wantContent(t, b+name, want)
	}
}
