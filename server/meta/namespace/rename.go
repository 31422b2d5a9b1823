package namespace

import (
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func (t *txn) rename(change *pb.Rename) error {
	flags := change.GetFlags()
	if flags != 0 && flags != unix.RENAME_NOREPLACE && flags != unix.RENAME_EXCHANGE {
		return syscall.EINVAL
	}
	from, err := t.find(change.GetFrom())
	if err != nil {
		return err
	}
	to, err := t.find(change.GetTo())
	if err != nil {
		return err
	}
	exchange := flags == unix.RENAME_EXCHANGE
	switch {
	case from.entry == nil || (exchange && to.entry == nil):
		return syscall.ENOENT
	case flags == unix.RENAME_NOREPLACE && to.entry != nil:
		return syscall.EEXIST
	case from.inode == to.inode:
		return nil
	case t.contains(from.inode, to.dir):
		return syscall.EINVAL
	case t.contains(to.inode, from.dir):
		if exchange {
			return syscall.EINVAL
		}
		return syscall.ENOTEMPTY
	case to.entry != nil && !exchange:
		if err := removable(to, isDir(from.inode)); err != nil {
			return err
		}
	}
	t.leave(from)
	if to.entry != nil {
		t.leave(to)
		if exchange {
			t.enter(from, to.inode)
			t.save(to.inode)
		} else {
			t.dropLink(to.inode)
		}
	}
	t.enter(to, from.inode)
	t.save(from.inode)
	return nil
}

// contains reports whether dir is outer, or lies below it.
func (t *txn) contains(outer, dir *pb.Inode) bool {
	if !isDir(outer) {
		return false
	}
	for at := dir.Attr.Inode; at != outer.Attr.Inode; {
		parent := t.parent(at)
		if parent == at {
			return false
		}
		at = parent
	}
	return true
}
