package namespace

import (
	"cmp"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func (t *txn) setAttr(change *pb.SetAttr) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err != nil {
		return nil, err
	}
	attr := inode.Attr
	if change.Size != nil {
		switch {
		case isDir(inode):
			return nil, syscall.EISDIR
		case !isRegular(inode) || *change.Size < 0:
			return nil, syscall.EINVAL
		}
		t.truncate(inode, *change.Size)
		attr.Mtime = t.now
	}
	if change.Mode != nil {
		attr.Mode = fileType(inode) | *change.Mode&permissionBits
	}
	attr.Uid, attr.Gid = *cmp.Or(change.Uid, &attr.Uid), *cmp.Or(change.Gid, &attr.Gid)
	attr.Atime, attr.Mtime = cmp.Or(change.Atime, attr.Atime), cmp.Or(change.Mtime, attr.Mtime)
	t.save(inode)
	return inode, nil
}

// truncate sets the size and notes what the I/O servers must cut. Nobody is granted the new generation until
// they all have, so two truncations in a row can be merged into the deeper cut, in the older layout.
func (t *txn) truncate(inode *pb.Inode, size int64) {
	attr := inode.Attr
	attr.Size = size
	attr.TruncateGeneration++
	task := cmp.Or(t.Truncation(attr.Inode), &pb.Truncation{Inode: attr.Inode, Size: size, Layout: inode.Layout})
	task.Size, task.Generation = min(task.Size, size), attr.TruncateGeneration
	t.put(t.key(keyTruncation, attr.Inode), task)
}

func (t *txn) truncated(done *pb.Truncation) {
	if task := t.Truncation(done.GetInode()); task != nil && task.Generation == done.Generation {
		t.delete(t.key(keyTruncation, task.Inode))
	}
}

func (t *txn) commit(change *pb.Commit) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err != nil {
		return nil, err
	}
	if !isRegular(inode) || change.End < 0 {
		return nil, syscall.EINVAL
	}
	if change.TruncateGeneration == inode.Attr.TruncateGeneration {
		inode.Attr.Size = max(inode.Attr.Size, change.End)
		inode.Attr.Mtime = cmp.Or(change.Mtime, t.now)
		t.save(inode)
	}
	return inode, nil
}

func (t *txn) setStriping(change *pb.SetStriping) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err != nil {
		return nil, err
	}
	striping, servers := change.Striping, t.servers()
	if err := layout.Check(int64(striping.GetStripeSize()), int64(striping.GetWidth()), len(servers)); err != nil {
		return nil, err
	}
	switch {
	case isDir(inode):
		inode.Striping = striping
	case !isRegular(inode):
		return nil, wire.Errorf(syscall.EINVAL, "only files and directories have a layout")
	case inode.Attr.Size > 0:
		return nil, wire.Errorf(syscall.EINVAL,
			"the file holds data: set the layout on its directory or on an empty file, and copy the data there")
	default:
		placed, err := layout.Place(change.Inode, striping, servers)
		if err != nil {
			return nil, err
		}
		t.truncate(inode, 0) // a writer that died may have left bytes in the old layout
		placed.Generation = inode.Layout.GetGeneration() + 1
		inode.Layout = placed
	}
	t.save(inode)
	return inode, nil
}
