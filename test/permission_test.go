package test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// user has a group of the same number, and perhaps others.
type user struct {
	id     int
	groups []int
}

const staff = 2000

var alice, bob, superuser = user{id: 1001}, user{1002, []int{1999, staff}}, user{}

// does runs call as the user. Linux keeps credentials by thread, so that needs no other process.
func (u user) does(t *testing.T, call func() error) error {
	t.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	set := func(number uintptr, id int) error { // and keep 0 as the saved id, to come back by
		_, _, errno := unix.RawSyscall(number, uintptr(id), uintptr(id), 0)
		return callResult{Errno: errno}.err()
	}
	groups, err := unix.Getgroups()
	must(t, err)
	defer func() {
		must(t, errors.Join(set(unix.SYS_SETRESUID, 0), set(unix.SYS_SETRESGID, 0), unix.Setgroups(groups)))
	}()
	must(t, errors.Join(unix.Setgroups(u.groups), set(unix.SYS_SETRESGID, u.id), set(unix.SYS_SETRESUID, u.id)))
	return call()
}

func (u user) opens(t *testing.T, path string, flags int) error {
	t.Helper()
	return u.does(t, func() error {
		fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o666)
		if err != nil {
			return err
		}
		return unix.Close(fd)
	})
}

// ownership reads as "uid:gid mode".
func ownership(t *testing.T, path string) string {
	t.Helper()
	stat := lstat(t, path)
	return fmt.Sprintf("%d:%d %o", stat.Uid, stat.Gid, stat.Mode&0o7777)
}

func own(t *testing.T, path string, uid, gid int, mode uint32) {
	t.Helper()
	must(t, errors.Join(unix.Chown(path, uid, gid), unix.Chmod(path, mode)))
}

func ownersAndGroups(t *testing.T, a, b string) {
	wantError(t, "a create in root's directory", alice.opens(t, a+"f", os.O_CREATE), unix.EACCES)
	own(t, a, 0, staff, 0o775)
	must(t, bob.opens(t, a+"f", os.O_CREATE))
	wantEqual(t, "a file made through a supplementary group", ownership(t, b+"f"), "1002:1002 644")
	wantError(t, "giving it away", bob.does(t, func() error { return unix.Chown(a+"f", alice.id, -1) }), unix.EPERM)
	wantError(t, "chgrp to a strange group", bob.does(t, func() error { return unix.Chown(a+"f", -1, alice.id) }), unix.EPERM)
	must(t, bob.does(t, func() error { return unix.Chown(a+"f", -1, staff) }))
	wantError(t, "chmod by another", alice.does(t, func() error { return unix.Chmod(b+"f", 0o777) }), unix.EPERM)
	wantError(t, "a touch by a reader", alice.does(t, func() error { return unix.Utimes(b+"f", nil) }), unix.EACCES)

	own(t, a+"f", alice.id, staff, 0o064)
	wantError(t, "the owner, who has no rights", alice.opens(t, b+"f", os.O_RDONLY), unix.EACCES)
	must(t, bob.opens(t, b+"f", os.O_RDWR))
	must(t, bob.does(t, func() error { return unix.Utimes(b+"f", nil) }))
	wantError(t, "a chosen time from a writer", bob.does(t, func() error { return unix.Utimes(b+"f", make([]unix.Timeval, 2)) }), unix.EPERM)
	own(t, a, 0, staff, 0o774)
	wantError(t, "a path without search permission", alice.does(t, func() error { return unix.Lstat(b+"f", new(unix.Stat_t)) }), unix.EACCES)

	must(t, bob.does(t, func() error { // as git writes its objects
		fd, err := unix.Open(a+"readonly", unix.O_WRONLY|unix.O_CREAT|unix.O_CLOEXEC, 0o444)
		if err != nil {
			return err
		}
		_, err = unix.Write(fd, []byte("text"))
		return errors.Join(err, unix.Ftruncate(fd, 3), unix.Close(fd))
	}))
	wantEqual(t, "a file that was born read-only", readText(t, b+"readonly"), "tex")
}

func setIDBits(t *testing.T, a, b string) {
	through := func(flags int, call func(fd int) error) func() error {
		return func() error {
			fd, err := unix.Open(a+"f", flags|unix.O_CLOEXEC, 0)
			if err != nil {
				return err
			}
			return errors.Join(call(fd), unix.Close(fd))
		}
	}
	write := through(unix.O_WRONLY, func(fd int) error { _, err := unix.Write(fd, []byte("new")); return err })
	writeText(t, a+"f", "text")
	for _, change := range []struct {
		what string
		by   user
		call func() error
		want string
	}{
		{"a write", bob, write, "777"},
		{"a write by root", superuser, write, "6777"},
		{"truncate", bob, func() error { return unix.Truncate(a+"f", 2) }, "777"},
		{"O_TRUNC", bob, through(unix.O_WRONLY|unix.O_TRUNC, func(int) error { return nil }), "777"},
		{"fallocate", bob, through(unix.O_WRONLY, func(fd int) error { return unix.Fallocate(fd, 0, 0, 100) }), "777"},
		{"chown", superuser, func() error { return unix.Chown(a+"f", alice.id, staff) }, "777"},
		{"chmod from outside the group", alice, func() error { return unix.Chmod(a+"f", 0o6755) }, "4755"},
	} {
		own(t, b+"f", alice.id, staff, 0o6777)
		must(t, change.by.does(t, change.call))
		for _, dir := range []string{a, b} {
			wantEqual(t, "after "+change.what, ownership(t, dir+"f"), "1001:2000 "+change.want)
		}
	}
}

func setgidDirectories(t *testing.T, a, b string) {
	own(t, b, 0, staff, 0o2777)
	for name, maker := range map[string]user{"outsider": alice, "member": bob} {
		must(t, maker.does(t, func() error { return unix.Mknod(a+name, unix.S_IFREG|0o2755, 0) }))
	}
	must(t, alice.does(t, func() error { return errors.Join(unix.Mkdir(a+"d", 0o777), unix.Symlink("d", a+"link")) }))
	for name, want := range map[string]string{
		"outsider": "1001:2000 755", "member": "1002:2000 2755", "d": "1001:2000 2755", "link": "1001:2000 777",
	} {
		wantEqual(t, name, ownership(t, b+name), want)
	}
}

func stickyDirectories(t *testing.T, a, b string) {
	own(t, a, 0, 0, 0o1777)
	must(t, errors.Join(alice.opens(t, a+"hers", os.O_CREATE), bob.opens(t, b+"his", os.O_CREATE)))
	wantError(t, "removing another's", bob.does(t, func() error { return unix.Unlink(b + "hers") }), unix.EPERM)
	wantError(t, "renaming another's", bob.does(t, func() error { return unix.Rename(b+"hers", b+"taken") }), unix.EPERM)
	wantError(t, "replacing another's", bob.does(t, func() error { return unix.Rename(b+"his", b+"hers") }), unix.EPERM)
	must(t, bob.does(t, func() error { return unix.Rename(b+"his", b+"still his") }))
	own(t, a, bob.id, 0, 0o1777)
	must(t, bob.does(t, func() error { return unix.Unlink(b + "hers") }))
	wantEqual(t, "the names", names(t, a), "still his")
}

const accessACL, defaultACL = "system.posix_acl_access", "system.posix_acl_default"

// acl encodes the rights of the owner, of alice, of the group, of the mask and of others, as the kernel does.
func acl(owner, named, group, mask, others uint16) string {
	const version, noID = 2, 1<<32 - 1
	encoded := binary.LittleEndian.AppendUint32(nil, version)
	for _, entry := range []struct {
		tag, rights uint16
		id          uint32
	}{{0x01, owner, noID}, {0x02, named, uint32(alice.id)}, {0x04, group, noID}, {0x10, mask, noID}, {0x20, others, noID}} {
		encoded = binary.LittleEndian.AppendUint16(encoded, entry.tag)
		encoded = binary.LittleEndian.AppendUint16(encoded, entry.rights)
		encoded = binary.LittleEndian.AppendUint32(encoded, entry.id)
	}
	return string(encoded)
}

func accessACLs(t *testing.T, a, b string) {
	writeText(t, a+"f", "text")
	own(t, a+"f", 0, staff, 0o600)
	wantError(t, "without an ACL", alice.opens(t, b+"f", os.O_RDONLY), unix.EACCES)
	must(t, unix.Setxattr(a+"f", accessACL, []byte(acl(6, 6, 0, 6, 0)), 0))
	for _, dir := range []string{a, b} {
		must(t, alice.opens(t, dir+"f", os.O_RDWR))
		wantError(t, "the group, whose bits show the mask", bob.opens(t, dir+"f", os.O_RDONLY), unix.EACCES)
		wantEqual(t, "the mode that the ACL sets", ownership(t, dir+"f"), "0:2000 660")
	}
	wantError(t, "a change by another", alice.does(t, func() error { return unix.Removexattr(b+"f", accessACL) }), unix.EPERM)

	must(t, unix.Chmod(a+"f", 0o740))
	for _, dir := range []string{a, b} {
		wantError(t, "a write that the mask forbids", alice.opens(t, dir+"f", os.O_WRONLY), unix.EACCES)
		must(t, alice.opens(t, dir+"f", os.O_RDONLY))
		wantEqual[any](t, "the ACL after chmod", xattrOf(dir+"f", accessACL), acl(7, 6, 0, 4, 0))
	}
	must(t, unix.Removexattr(a+"f", accessACL))
	wantError(t, "after the ACL's removal", alice.opens(t, b+"f", os.O_RDONLY), unix.EACCES)
}

func inheritedACLs(t *testing.T, a, b string) {
	inherited := acl(7, 7, 5, 7, 0)
	must(t, unix.Setxattr(b, defaultACL, []byte(inherited), 0))
	must(t, errors.Join(superuser.opens(t, a+"f", os.O_CREATE), unix.Mkdir(a+"d", 0o777), unix.Mkfifo(a+"d/fifo", 0o640)))
	wantEqual(t, "a file's mode, with no umask applied", ownership(t, b+"f"), "0:0 660")
	wantEqual[any](t, "a file's ACL", xattrOf(b+"f", accessACL), acl(6, 7, 5, 6, 0))
	wantEqual[any](t, "a directory's ACL", xattrOf(b+"d", accessACL), inherited)
	wantEqual[any](t, "a directory's default", xattrOf(b+"d", defaultACL), inherited)
	wantEqual[any](t, "the ACL two levels down", xattrOf(b+"d/fifo", accessACL), acl(6, 7, 5, 4, 0))
	must(t, errors.Join(alice.opens(t, b+"f", os.O_RDWR), alice.opens(t, b+"d/hers", os.O_CREATE)))
	wantError(t, "a default on a file", unix.Setxattr(a+"f", defaultACL, []byte(inherited), 0), unix.EACCES)

	must(t, errors.Join(unix.Removexattr(b, defaultACL), superuser.opens(t, a+"plain", os.O_CREATE)))
	wantEqual(t, "the mode with no default", ownership(t, b+"plain"), "0:0 644")
	wantEqual[any](t, "the ACL with no default", xattrOf(b+"plain", accessACL), unix.ENODATA)
}

func sharedACL(t *testing.T, a, b string) {
	bothWays(t, a, b, func(a, b string) {
		files := []*os.File{openFile(t, a+"f", os.O_WRONLY|os.O_CREATE), openFile(t, b+"f", os.O_WRONLY)}
		for _, want := range []string{acl(6, 6, 0, 6, 0), acl(6, 4, 0, 6, 0)} {
			must(t, unix.Fsetxattr(int(files[1].Fd()), accessACL, []byte(want), 0))
			for _, f := range slices.Concat(files, files) {
				writeAt(t, f, []byte("x"), 0)
			}
			got := make([]byte, len(want))
			_, err := unix.Fgetxattr(int(files[0].Fd()), accessACL, got)
			must(t, err)
			wantEqual(t, "the ACL", string(got), want)
		}
	})
}

func setIDBitsOfOpenFiles(t *testing.T, a, b string) {
	f := openFile(t, a+"f", os.O_RDWR|os.O_CREATE)
	chown, cut := func() error { return f.Chown(alice.id, staff) }, func() error { return f.Truncate(1) }
	for _, change := range []struct {
		seen, set uint32
		by        user
		call      func() error
		want      string
	}{
		{0o4777, 0o600, superuser, chown, "600"},
		{0o755, 0o4755, superuser, chown, "755"},
		{0o777, 0o6777, bob, cut, "777"},
	} {
		own(t, b+"f", alice.id, staff, change.seen)
		fstat(t, f)
		must(t, unix.Chmod(b+"f", change.set))
		must(t, change.by.does(t, change.call))
		wantEqual(t, fmt.Sprintf("what was %o and then %o", change.seen, change.set), ownership(t, b+"f"), "1001:2000 "+change.want)
	}
	writeText(t, b+"closed", "")
	own(t, b+"closed", 0, 0, 0o4755)
	wantError(t, "a stranger's chown to nobody new", bob.does(t, func() error { return unix.Chown(a+"closed", -1, -1) }), unix.EPERM)
}
