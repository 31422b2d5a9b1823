package client

import (
	"context"
	"errors"
	"strings"
	"syscall"
)

const maxSymlinks = 40

// Whether a symbolic link in the last place of a path is followed.
const (
	follow   = true
	noFollow = false
)

// location is where a path leads: a name in a directory, and what stands there.
type location struct {
	dir    uint64
	name   string // empty if the path ends in "." or "..", or is the root
	attr   Attr
	exists bool
}

// locate walks a path from the client's root, which ".." and absolute links cannot leave.
// Only the last name may be missing.
func (c *Client) locate(ctx context.Context, path string, followLast bool) (at location, err error) {
	inodes, trail := c.Inodes(), []uint64{c.root}
	for links := 0; ; {
		dir := trail[len(trail)-1]
		name, rest, wantsDir := strings.Cut(strings.TrimLeft(path, "/"), "/")
		switch path = rest; name {
		case "":
			attr, err := inodes.GetAttr(ctx, dir)
			return location{dir: dir, attr: attr, exists: true}, err
		case "..":
			trail = trail[:max(len(trail)-1, 1)]
			continue
		case ".":
			continue
		}
		last := strings.Trim(rest, "/") == ""
		attr, err := inodes.Lookup(ctx, dir, name)
		switch {
		case last && errors.Is(err, syscall.ENOENT):
			return location{dir: dir, name: name}, nil
		case err != nil:
			return at, err
		case attr.isSymlink() && (!last || followLast):
			if links++; links > maxSymlinks {
				return at, syscall.ELOOP
			}
			if path, err = inodes.Readlink(ctx, attr.Inode); err != nil {
				return at, err
			}
			if strings.HasPrefix(path, "/") {
				trail = trail[:1]
			}
			if wantsDir {
				path += "/" + rest
			}
		case wantsDir && !attr.isDir():
			return at, syscall.ENOTDIR
		case last:
			return location{dir: dir, name: name, attr: attr, exists: true}, nil
		default:
			trail = append(trail, attr.Inode)
		}
	}
}

// resolve returns what stands at a path.
func (c *Client) resolve(ctx context.Context, path string, followLast bool) (Attr, error) {
	at, err := c.locate(ctx, path, followLast)
	if err == nil && !at.exists {
		err = syscall.ENOENT
	}
	return at.attr, err
}

// vacancy returns the place of a path at which nothing stands yet.
func (c *Client) vacancy(ctx context.Context, path string) (location, error) {
	at, err := c.locate(ctx, path, noFollow)
	if err == nil && at.exists {
		err = syscall.EEXIST
	}
	return at, err
}
