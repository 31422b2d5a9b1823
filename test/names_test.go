package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestNamesAndAttributes(t *testing.T) {
	checkBehaviours(t, []behaviour{
		{"a name comes and goes at once", namesComeAndGo},
		{"any bytes make a name", oddNames},
		{"directories", directories},
		{"a long directory is listed once while it shrinks", longDirectory},
		{"hard links", hardLinks},
		{"symbolic links and special files", specialFiles},
		{"rename", renames},
		{"attributes", attributes},
		{"statfs", fileSystemSpace},
	})
}

func names(t *testing.T, dir string) string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	var found []string
	for _, entry := range entries {
		found = append(found, entry.Name())
	}
	return strings.Join(found, " ")
}

func namesComeAndGo(t *testing.T, a, b string) {
	for range 2 {
		wantError(t, "a missing name", unix.Access(b+"f", unix.F_OK), syscall.ENOENT)
		writeText(t, a+"f", "text")
		wantEqual(t, "the new file", readText(t, b+"f"), "text")
		_, err := os.OpenFile(b+"f", os.O_CREATE|os.O_EXCL, 0o644)
		wantError(t, "an exclusive create", err, syscall.EEXIST)
		must(t, os.Remove(a+"f"))
	}
}

func oddNames(t *testing.T, a, b string) {
	odd := []string{"\x01\n", " ", "...", "A", "a", "e\u0301", strings.Repeat("n", 255), "\u00e9", "日本語", "\xff\xfe"}
	for _, name := range odd {
		writeText(t, a+name, name)
		wantEqual(t, "the file", readText(t, b+name), name)
	}
	wantEqual(t, "the names", names(t, b), strings.Join(odd, " "))
	wantError(t, "a name of 256 bytes", os.Mkdir(a+strings.Repeat("n", 256), 0o755), syscall.ENAMETOOLONG)
}

func directories(t *testing.T, a, b string) {
	must(t, os.MkdirAll(a+"d/e", 0o750))
	wantEqual(t, "the mode", lstat(t, b+"d").Mode, unix.S_IFDIR|0o750)
	wantEqual(t, "the links of a parent", lstat(t, b+"d").Nlink, 3)
	wantError(t, "mkdir again", os.Mkdir(b+"d", 0o755), syscall.EEXIST)
	wantError(t, "rmdir of a parent", unix.Rmdir(b+"d"), syscall.ENOTEMPTY)
	wantError(t, "unlink of a directory", unix.Unlink(b+"d/e"), syscall.EISDIR)
	must(t, unix.Rmdir(b+"d/e"))
	wantEqual(t, "the links of an empty directory", lstat(t, a+"d").Nlink, 2)
	must(t, unix.Rmdir(a+"d"))
	wantEqual(t, "the names", names(t, b), "")
}

func longDirectory(t *testing.T, a, b string) {
	want := make([]string, sizes{guest: 100, host: 1500, guestSoak: 2500, hostSoak: 50000}.pick())
	for i := range want {
		want[i] = fmt.Sprintf("%0200d", i)
		must(t, unix.Mknod(a+want[i], unix.S_IFREG|0o644, 0))
	}
	dir := openFile(t, b, os.O_RDONLY)
	var got []string
	for batch, _ := dir.Readdirnames(50); len(batch) > 0; batch, _ = dir.Readdirnames(50) {
		got = append(got, batch...)
		must(t, os.Remove(a+batch[0]))
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("listed %d names, which are not the %d that were made", len(got), len(want))
	}
}

func hardLinks(t *testing.T, a, b string) {
	writeText(t, a+"f", "one")
	must(t, os.Link(a+"f", a+"g"))
	wantEqual(t, "the inode", lstat(t, b+"g").Ino, lstat(t, a+"f").Ino)
	wantEqual(t, "the links", lstat(t, b+"f").Nlink, 2)
	writeText(t, b+"g", "other")
	must(t, os.Remove(b+"g"))
	wantEqual(t, "the links after a removal", lstat(t, a+"f").Nlink, 1)
	wantEqual(t, "the file", readText(t, a+"f"), "other")
}

func specialFiles(t *testing.T, a, b string) {
	for i, target := range []string{"f", strings.Repeat("x/", 2047) + "x"} {
		must(t, os.Symlink(target, fmt.Sprint(a, i)))
		got, err := os.Readlink(fmt.Sprint(b, i))
		must(t, err)
		wantEqual(t, "the target", got, target)
		wantEqual(t, "a link's size", lstat(t, fmt.Sprint(b, i)).Size, int64(len(target)))
	}
	writeText(t, a+"0", "through the link")
	wantEqual(t, "the target's text", readText(t, b+"f"), "through the link")
	must(t, unix.Mkfifo(a+"fifo", 0o600))
	wantEqual(t, "a pipe's mode", lstat(t, b+"fifo").Mode, unix.S_IFIFO|0o600)
	must(t, unix.Mknod(a+"device", unix.S_IFCHR|0o600, int(unix.Mkdev(300, 70000))))
	wantEqual(t, "a device's number", lstat(t, b+"device").Rdev, unix.Mkdev(300, 70000))
}

func renames(t *testing.T, a, b string) {
	must(t, os.MkdirAll(a+"d/e", 0o755))
	must(t, os.Mkdir(a+"empty", 0o755))
	writeText(t, a+"new", "new")
	writeText(t, a+"d/old", "old")
	wantEqual(t, "before", readText(t, b+"d/old"), "old")
	wantError(t, "no replacing", unix.Renameat2(unix.AT_FDCWD, a+"new", unix.AT_FDCWD, a+"d/old", unix.RENAME_NOREPLACE), syscall.EEXIST)
	must(t, unix.Rename(a+"new", a+"d/old"))
	wantEqual(t, "after", readText(t, b+"d/old"), "new")

	wantError(t, "into itself", unix.Rename(a+"d", a+"d/e/d"), syscall.EINVAL)
	wantError(t, "over a parent", unix.Rename(a+"empty", a+"d"), syscall.ENOTEMPTY)
	wantError(t, "a file over a directory", unix.Rename(a+"d/old", a+"empty"), syscall.EISDIR)
	must(t, unix.Rename(a+"d", a+"empty"))
	wantEqual(t, "the names", names(t, b), "empty")
	wantEqual(t, "the names that moved", names(t, b+"empty"), "e old")
	must(t, unix.Rename(b+"empty/e", b+"e"))
	wantEqual(t, "the links of the new parent", lstat(t, a).Nlink, 4)
}

func attributes(t *testing.T, a, b string) {
	writeText(t, a+"f", "text")
	before := lstat(t, b+"f")
	atime, mtime := time.Unix(-1000, 1), time.Unix(5_000_000_000, 999_999_999)
	must(t, os.Chown(a+"f", 1234, 5678))
	must(t, unix.Chmod(a+"f", 0o4751))
	must(t, os.Chtimes(a+"f", atime, mtime))
	got := lstat(t, b+"f")
	wantEqual(t, "owner and mode", [3]uint32{got.Uid, got.Gid, got.Mode}, [3]uint32{1234, 5678, unix.S_IFREG | 0o4751})
	wantEqual(t, "atime", got.Atim.Nano(), atime.UnixNano())
	wantEqual(t, "mtime", got.Mtim.Nano(), mtime.UnixNano())
	if got.Ctim.Nano() <= before.Ctim.Nano() {
		t.Error("ctime did not advance")
	}

	f := openFile(t, a+"f", os.O_WRONLY)
	writeAt(t, f, []byte("more"), 4)
	wantEqual(t, "the size that the writer sees", lstat(t, a+"f").Size, 8)
	must(t, f.Close())
	if written := time.Unix(0, new(lstat(t, b+"f").Mtim).Nano()); time.Since(written).Abs() > time.Hour {
		t.Errorf("a write left mtime at %v", written)
	}

	f = openFile(t, a+"f", os.O_WRONLY) // as cp -p and tar do it
	writeAt(t, f, []byte("last"), 8)
	must(t, os.Chtimes(a+"f", atime, mtime))
	must(t, f.Close())
	wantEqual(t, "an mtime that was set between a write and its close", new(lstat(t, b+"f").Mtim).Nano(), mtime.UnixNano())
}

func fileSystemSpace(t *testing.T, a, _ string) {
	var ours, disk unix.Statfs_t
	must(t, unix.Statfs(a, &ours))
	must(t, unix.Statfs(filepath.Join(a, "..", ".."), &disk))
	// The three servers share that disk, and it counts once.
	wantEqual(t, "the size in MiB", ours.Blocks*uint64(ours.Frsize)/mib, disk.Blocks*uint64(disk.Frsize)/mib)
	wantEqual(t, "the longest name", ours.Namelen, 255)
	if ours.Bavail == 0 || ours.Bavail > ours.Bfree || ours.Bfree > ours.Blocks {
		t.Errorf("the free space makes no sense: %+v", ours)
	}
}
