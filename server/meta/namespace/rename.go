package namespace

import (
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

func (t *txn) rename(session *record.Session, change *pb.Rename) error {
	flags := change.GetFlags()
	exchange := flags == unix.RENAME_EXCHANGE
	if !exchange && flags&^(unix.RENAME_NOREPLACE|unix.RENAME_WHITEOUT) != 0 {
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
	switch {
	case from.entry == nil || (exchange && to.entry == nil):
		return syscall.ENOENT
	case flags&unix.RENAME_NOREPLACE != 0 && to.entry != nil:
		return syscall.EEXIST
	case from.inode == to.inode:
		return nil
	case from.dir != to.dir && t.contains(from.inode, to.dir):
		return syscall.EINVAL
	case from.dir != to.dir && t.contains(to.inode, from.dir):
		if exchange {
			return syscall.EINVAL
		}
		return syscall.ENOTEMPTY
	case to.entry != nil && !exchange:
		if err := posix.Removable(to.inode, posix.IsDir(from.inode)); err != nil {
			return err
		}
	}
	var successor *pb.Inode // takes the old name
	if exchange {
		successor = to.inode
	} else if flags&unix.RENAME_WHITEOUT != 0 {
		if successor, err = t.makeWhiteout(session, from.dir, change.Whiteout); err != nil {
			return err
		}
	}
	t.move(from, to, successor)
	return nil
}

func (t *txn) move(from, to place, successor *pb.Inode) {
	t.leave(from)
	if to.entry != nil {
		t.leave(to)
		if to.inode != successor {
			t.dropLink(to)
		}
	}
	if successor == nil {
		t.vacate(from)
	} else {
		t.enter(from, successor)
		t.save(successor)
	}
	t.enter(to, from.inode)
	t.save(from.inode)
}

// contains reports whether dir is outer, or lies below it.
func (t *txn) contains(outer, dir *pb.Inode) bool {
	if !posix.IsDir(outer) {
		return false
	}
	for at, seen := dir.Attr.Inode, map[uint64]bool{}; !seen[at]; at = t.parentOf(at) {
		if seen[at] = true; at == outer.Attr.Inode {
			return true
		}
	}
	return false
}
