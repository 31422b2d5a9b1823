package namespace

import (
	"syscall"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func (t *txn) setAttr(change *pb.SetAttr) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err != nil {
		return nil, err
	}
	if change.Size != nil {
		switch {
		case posix.IsDir(inode):
			return nil, syscall.EISDIR
		case !posix.IsRegular(inode) || *change.Size < 0:
			return nil, syscall.EINVAL
		case inode.Small:
			t.cutSmall(inode, *change.Size)
		default:
			t.truncate(inode, *change.Size)
		}
		t.setMtime(inode, t.now)
	}
	if posix.SetAttr(inode, change); change.Mtime != nil {
		t.setMtime(inode, change.Mtime)
	}
	t.save(inode)
	return inode, nil
}

func (t *txn) setXattr(change *pb.SetXattr) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err == nil {
		err = posix.SetXattr(inode, change)
	}
	if err != nil {
		return nil, err
	}
	t.save(inode)
	return inode, nil
}
