package client

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
)

// owned describes a new inode of this process's user. No umask applies.
func owned(mode uint32) NewInode {
	return NewInode{Mode: mode, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
}

// Open opens a regular file for reading.
func (c *Client) Open(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDONLY, 0)
}

// Create makes or empties a file, with mode 0644 if it is new, and opens it for reading and writing.
func (c *Client) Create(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o644)
}

// OpenFile opens a regular file, with the flags of os.OpenFile. No umask applies to perm.
func (c *Client) OpenFile(ctx context.Context, name string, flag int, perm fs.FileMode) (*File, error) {
	for {
		file, raced, err := c.openOnce(ctx, name, flag, perm)
		if raced {
			continue
		}
		if err != nil {
			return nil, pathError("open", name, err)
		}
		file.name, file.unreadable = name, flag&syscall.O_ACCMODE == os.O_WRONLY
		file.appends, file.syncs = flag&os.O_APPEND != 0, flag&os.O_SYNC != 0
		return file, nil
	}
}

// openOnce reports a race if another client made or removed the file between its two requests.
func (c *Client) openOnce(ctx context.Context, name string, flag int, perm fs.FileMode) (file *File, raced bool, err error) {
	options := OpenOptions{Write: flag&syscall.O_ACCMODE != os.O_RDONLY, Truncate: flag&os.O_TRUNC != 0, Thread: c.pathOpens.Add(1)}
	exclusive := flag&os.O_CREATE != 0 && flag&os.O_EXCL != 0
	at, err := c.locate(ctx, name, !exclusive)
	switch {
	case err != nil:
		return nil, false, err
	case at.exists && exclusive:
		return nil, false, syscall.EEXIST
	case at.exists:
		file, _, err = c.Inodes().Open(ctx, at.attr.Inode, options)
		return file, errors.Is(err, syscall.ESTALE), err
	case flag&os.O_CREATE == 0:
		return nil, false, syscall.ENOENT
	case strings.HasSuffix(name, "/"):
		return nil, false, syscall.EISDIR
	}
	file, _, err = c.Inodes().Create(ctx, at.dir, at.name, owned(permissions(perm)), options)
	return file, !exclusive && errors.Is(err, syscall.EEXIST), err
}

// Stat describes a file, following a symbolic link.
func (c *Client) Stat(ctx context.Context, name string) (fs.FileInfo, error) {
	return c.stat(ctx, "stat", name, follow)
}

// Lstat describes a file, or the symbolic link itself.
func (c *Client) Lstat(ctx context.Context, name string) (fs.FileInfo, error) {
	return c.stat(ctx, "lstat", name, noFollow)
}

func (c *Client) stat(ctx context.Context, op, name string, followLast bool) (fs.FileInfo, error) {
	attr, err := c.resolve(ctx, name, followLast)
	if err != nil {
		return nil, pathError(op, name, err)
	}
	return fileInfo{path.Base(name), attr}, nil
}

// ReadDir lists a directory, sorted by name.
func (c *Client) ReadDir(ctx context.Context, name string) ([]fs.DirEntry, error) {
	attr, err := c.resolve(ctx, name, follow)
	if err != nil {
		return nil, pathError("readdir", name, err)
	}
	entries, err := (&dirFile{ctx: ctx, client: c, name: name, attr: attr}).ReadDir(0)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

func (c *Client) make(ctx context.Context, name string, what NewInode) error {
	at, err := c.vacancy(ctx, name)
	if err == nil {
		_, err = c.Inodes().Make(ctx, at.dir, at.name, what)
	}
	return err
}

// Mkdir makes a directory.
func (c *Client) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return pathError("mkdir", name, c.make(ctx, name, owned(syscall.S_IFDIR|permissions(perm))))
}

// MkdirAll makes a directory and its parents, where they are missing.
func (c *Client) MkdirAll(ctx context.Context, name string, perm fs.FileMode) error {
	err := c.Mkdir(ctx, name, perm)
	if parent, _ := path.Split(strings.TrimRight(name, "/")); errors.Is(err, syscall.ENOENT) && parent != "" {
		if err := c.MkdirAll(ctx, parent, perm); err != nil {
			return err
		}
		err = c.Mkdir(ctx, name, perm)
	}
	if errors.Is(err, syscall.EEXIST) {
		if attr, statErr := c.resolve(ctx, name, follow); statErr == nil && attr.isDir() {
			return nil
		}
	}
	return err
}

// Symlink makes name a symbolic link to target.
func (c *Client) Symlink(ctx context.Context, target, name string) error {
	what := owned(syscall.S_IFLNK | 0o777)
	what.Target = target[:min(len(target), wire.MaxTarget+1)] // enough to be refused
	return linkError("symlink", target, name, c.make(ctx, name, what))
}

// Readlink returns the target of a symbolic link.
func (c *Client) Readlink(ctx context.Context, name string) (target string, err error) {
	attr, err := c.resolve(ctx, name, noFollow)
	if err == nil {
		target, err = c.Inodes().Readlink(ctx, attr.Inode)
	}
	return target, pathError("readlink", name, err)
}

// Link gives the file at oldName the further name newName.
func (c *Client) Link(ctx context.Context, oldName, newName string) error {
	attr, err := c.resolve(ctx, oldName, noFollow)
	var at location
	if err == nil {
		at, err = c.vacancy(ctx, newName)
	}
	if err == nil {
		_, err = c.Inodes().Link(ctx, attr.Inode, at.dir, at.name)
	}
	return linkError("link", oldName, newName, err)
}

// Rename moves a file or a directory atomically, and replaces what stands at newName.
func (c *Client) Rename(ctx context.Context, oldName, newName string) error {
	from, err := c.locate(ctx, oldName, noFollow)
	var to location
	if err == nil {
		to, err = c.locate(ctx, newName, noFollow)
	}
	if err == nil {
		err = c.Inodes().Rename(ctx, Rename{FromDir: from.dir, FromName: from.name, ToDir: to.dir, ToName: to.name})
	}
	return linkError("rename", oldName, newName, err)
}

func linkError(op, oldName, newName string, err error) error {
	if err == nil {
		return nil
	}
	return &os.LinkError{Op: op, Old: oldName, New: newName, Err: err}
}

// Remove removes a file or an empty directory.
func (c *Client) Remove(ctx context.Context, name string) error {
	at, err := c.locate(ctx, name, noFollow)
	switch {
	case err != nil:
	case at.attr.isDir():
		err = c.Inodes().Rmdir(ctx, at.dir, at.name)
	default:
		err = c.Inodes().Unlink(ctx, at.dir, at.name)
	}
	return pathError("remove", name, err)
}

func (c *Client) setAttr(ctx context.Context, op, name string, change AttrChange) error {
	attr, err := c.resolve(ctx, name, follow)
	if err == nil {
		_, err = c.Inodes().SetAttr(ctx, attr.Inode, change)
	}
	return pathError(op, name, err)
}

// Truncate sets a file's size.
func (c *Client) Truncate(ctx context.Context, name string, size int64) error {
	return c.setAttr(ctx, "truncate", name, AttrChange{Size: &size})
}

// Chmod sets a file's permissions.
func (c *Client) Chmod(ctx context.Context, name string, mode fs.FileMode) error {
	return c.setAttr(ctx, "chmod", name, AttrChange{Mode: new(permissions(mode))})
}

// Chown sets a file's owner and group. A value of -1 leaves one as it is.
func (c *Client) Chown(ctx context.Context, name string, uid, gid int) error {
	var change AttrChange
	if uid != -1 {
		change.UID = new(uint32(uid))
	}
	if gid != -1 {
		change.GID = new(uint32(gid))
	}
	return c.setAttr(ctx, "chown", name, change)
}

// Chtimes sets a file's times. A zero time leaves one as it is.
func (c *Client) Chtimes(ctx context.Context, name string, atime, mtime time.Time) error {
	var change AttrChange
	if !atime.IsZero() {
		change.Atime = &atime
	}
	if !mtime.IsZero() {
		change.Mtime = &mtime
	}
	return c.setAttr(ctx, "chtimes", name, change)
}
