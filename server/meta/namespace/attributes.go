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
		t.setMtime(inode, t.now)
	}
	if change.Mode != nil {
		attr.Mode = fileType(inode) | *change.Mode&permissionBits
		if access := aclOf(inode, accessACLName); access != nil {
			access.setMode(attr.Mode)
			putXattr(inode, accessACLName, access.encode())
		}
	}
	if change.DropPrivileges {
		dropPrivileges(inode)
	}
	attr.Uid, attr.Gid = *cmp.Or(change.Uid, &attr.Uid), *cmp.Or(change.Gid, &attr.Gid)
	attr.Atime = cmp.Or(change.Atime, attr.Atime)
	if change.Mtime != nil {
		t.setMtime(inode, change.Mtime)
	}
	t.save(inode)
	return inode, nil
}

// dropPrivileges keeps a set-group-id bit that gives none: one without the group's right to execute.
func dropPrivileges(inode *pb.Inode) {
	inode.Attr.Mode &^= syscall.S_ISUID
	if inode.Attr.Mode&syscall.S_IXGRP != 0 {
		inode.Attr.Mode &^= syscall.S_ISGID
	}
	removeXattr(inode, capabilityName)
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
