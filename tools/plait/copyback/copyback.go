// Package copyback copies a tree from a snapshot over the live one, through a mount, so that the kernel checks permissions.
//
// Each name is reached from its directory's descriptor and never through a link, since root may be at work in a directory
// that its owner changes meanwhile. Nothing is removed, and a file is replaced only by one that is whole and synced.
package copyback

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/wire"
)

// Result counts all but directories as files.
type Result struct {
	Files     int      `json:"files"`
	Bytes     uint64   `json:"bytes"`
	Unchanged int      `json:"unchanged"`
	Failures  []string `json:"failures"`
}

// place is a name in a directory.
type place struct {
	dir  int
	name string
	path string // from the root
}

func (p place) open(flags int) (int, error) {
	return unix.Openat(p.dir, p.name, flags|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
}

func (p place) stat() (stat unix.Stat_t, err error) {
	err = unix.Fstatat(p.dir, p.name, &stat, unix.AT_SYMLINK_NOFOLLOW)
	return stat, err
}

func closeAll(fds ...int) {
	for _, fd := range fds {
		_ = unix.Close(fd) // what was written has been synced
	}
}

type copier struct {
	Result
	ctx    context.Context
	root   int                   // of the live tree
	linked map[uint64]linkedFile // the files with several names that are back, by their inodes in the snapshot
}

type linkedFile struct {
	path  string
	inode uint64
}

// Run copies what is at from below the directory past to the path to below live. Both paths are clean and begin with a slash.
func Run(ctx context.Context, past, from, live, to string) Result {
	c := &copier{Result: Result{Failures: []string{}}, ctx: ctx, linked: map[uint64]linkedFile{}}
	pastRoot, pastErr := unix.Open(past, unix.O_PATH|unix.O_CLOEXEC, 0)
	liveRoot, liveErr := unix.Open(live, unix.O_PATH|unix.O_CLOEXEC, 0)
	defer closeAll(pastRoot, liveRoot)
	c.root = liveRoot
	c.note(to, cmp.Or(pastErr, liveErr))
	switch {
	case len(c.Failures) > 0:
	case from == to:
		c.note(to, c.copy(place{pastRoot, ".", "/"}, place{liveRoot, ".", "/"}, names(from)))
	default:
		c.note(to, reach(pastRoot, from, func(source place) error {
			return reach(liveRoot, to, func(target place) error { return c.copy(source, target, nil) })
		}))
	}
	return c.Result
}

func names(path string) []string {
	return strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
}

// reach runs work on the place of a path.
func reach(root int, path string, work func(place) error) error {
	at := place{root, ".", path}
	for _, name := range names(path) {
		dir, err := at.open(unix.O_PATH | unix.O_DIRECTORY)
		if err != nil {
			return err
		}
		defer closeAll(dir)
		at.dir, at.name = dir, name
	}
	return work(at)
}

func (c *copier) note(path string, err error) {
	if err != nil && c.ctx.Err() == nil {
		c.Failures = append(c.Failures, fmt.Sprintf("%s: %v", path, err))
	}
}

var errInTheWay = errors.New("only one of the old and the new is a directory: move the new one aside, or name a path that is free with --to")

// copy brings back all that is at a place, or only what lies along a way below it.
func (c *copier) copy(source, target place, way []string) error {
	old, err := source.stat()
	if err != nil {
		return err
	}
	now, err := target.stat()
	exists := err == nil
	switch isDir := old.Mode&unix.S_IFMT == unix.S_IFDIR; {
	case !exists && !errors.Is(err, unix.ENOENT):
		return err
	case exists && isDir != (now.Mode&unix.S_IFMT == unix.S_IFDIR):
		return errInTheWay
	case isDir:
		return c.copyDir(source, target, &old, exists, way)
	case len(way) > 0:
		return unix.ENOTDIR
	case exists && wire.Live(old.Ino) == now.Ino && old.Ctim == now.Ctim && old.Mtim == now.Mtim && old.Size == now.Size:
		c.Unchanged++
		return nil
	}
	return c.replace(source, target, &old)
}

func (c *copier) copyDir(source, target place, old *unix.Stat_t, exists bool, way []string) error {
	if !exists {
		if err := unix.Mkdirat(target.dir, target.name, 0o700); err != nil {
			return err
		}
	}
	from, fromErr := source.open(unix.O_PATH | unix.O_DIRECTORY)
	into, intoErr := target.open(unix.O_PATH | unix.O_DIRECTORY)
	defer closeAll(from, into)
	inside, err := way[:min(len(way), 1)], cmp.Or(fromErr, intoErr)
	if err == nil && len(way) == 0 {
		inside, err = list(from)
	}
	if err != nil {
		return err
	}
	for _, name := range inside {
		if child := path.Join(target.path, name); c.ctx.Err() == nil {
			c.note(child, c.copy(place{from, name, ""}, place{into, name, child}, way[min(len(way), 1):]))
		}
	}
	if exists && len(way) > 0 {
		return nil
	}
	if err := dress(from, into, old); !exists || !errors.Is(err, unix.EPERM) { // another user's directory stays as it is
		return err
	}
	return nil
}

func list(dir int) ([]string, error) {
	opened, err := os.Open(pathOf(dir))
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	all, err := opened.Readdirnames(0)
	slices.Sort(all)
	return all, errors.Join(err, opened.Close())
}

// replace makes the file under another name first.
func (c *copier) replace(source, target place, old *unix.Stat_t) error {
	draft := place{target.dir, ".plait-restore-" + rand.Text(), ""}
	err := c.link(old, draft)
	if err != nil {
		err = c.make(source, draft, old)
	}
	made, _ := draft.stat()
	if err == nil {
		err = unix.Renameat(draft.dir, draft.name, target.dir, target.name)
	}
	if err != nil {
		_ = unix.Unlinkat(draft.dir, draft.name, 0)
		return err
	}
	if c.Files++; old.Nlink > 1 {
		c.linked[old.Ino] = linkedFile{target.path, made.Ino}
	}
	return nil
}

// link gives a further name to a file that is back already.
func (c *copier) link(old *unix.Stat_t, draft place) error {
	first, known := c.linked[old.Ino]
	if !known {
		return unix.ENOENT
	}
	return reach(c.root, first.path, func(at place) error {
		if found, err := at.stat(); err != nil || found.Ino != first.inode {
			return unix.ENOENT
		}
		return unix.Linkat(at.dir, at.name, draft.dir, draft.name, 0)
	})
}
