package workload

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/test/faults/history"
)

// Halves are the two directories below each of a plan's, over which its names are dealt. They are on two shards, if there are any.
var Halves = [2]string{"even", "odd"}

// namer changes one set of names through one mount.
//
// The kernel looks a call's names up one by one before it asks the file system. So a link goes by a descriptor,
// and a rename that may replace comes from a private name: two lookups that saw one inode would make it do nothing.
type namer struct {
	*worker
	dir string
}

// Name returns the path of one of a directory's names.
func Name(dir string, number int) string { return fmt.Sprint(dir, "/", Halves[number%2], "/", number) }

func (n *namer) name(number int) string { return Name(n.dir, number) }

func (n *namer) step() {
	from := 1 + n.random.IntN(history.Names)
	to := 1 + (from+n.random.IntN(history.Names-1))%history.Names
	switch n.random.IntN(9) {
	case 0:
		c := &history.Call{Kind: history.Create, To: to}
		n.record(c, func() error { return create(n.name(to), &c.Inode) })
	case 1:
		n.replace(to)
	case 2:
		n.link(from, to)
	case 3:
		n.record(&history.Call{Kind: history.Move, From: from, To: to}, func() error {
			return unix.Renameat2(unix.AT_FDCWD, n.name(from), unix.AT_FDCWD, n.name(to), unix.RENAME_NOREPLACE)
		})
	case 4, 5:
		n.record(&history.Call{Kind: history.Unlink, From: from}, func() error { return unix.Unlink(n.name(from)) })
	default:
		c := &history.Call{Kind: history.Stat, From: from}
		n.record(c, func() error {
			var stat unix.Stat_t
			err := unix.Stat(n.name(from), &stat)
			c.Inode = stat.Ino
			return err
		})
	}
}

func open(path string, flags int, inode *uint64) (*os.File, error) {
	f, err := os.OpenFile(path, flags, 0o644)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &stat); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	*inode = stat.Ino
	return f, nil
}

func create(path string, inode *uint64) error {
	f, err := open(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, inode)
	if err != nil {
		return err
	}
	return f.Close()
}

func (n *namer) replace(to int) {
	private := fmt.Sprint(n.dir, "/", n.client, "-", len(n.calls))
	c := &history.Call{Kind: history.Replace, To: to}
	n.record(c, func() error {
		if err := create(private, &c.Inode); err != nil {
			return err
		}
		return unix.Rename(private, n.name(to))
	})
}

func (n *namer) link(from, to int) {
	var f *os.File
	found := &history.Call{Kind: history.Stat, From: from}
	if !n.record(found, func() (err error) { f, err = open(n.name(from), os.O_RDONLY, &found.Inode); return err }) {
		return
	}
	n.record(&history.Call{Kind: history.Link, To: to, Inode: found.Inode}, func() error {
		err := unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", f.Fd()), unix.AT_FDCWD, n.name(to), unix.AT_SYMLINK_FOLLOW)
		return errors.Join(f.Close(), err)
	})
}
