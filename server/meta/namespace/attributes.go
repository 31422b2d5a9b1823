package namespace

import (
	"cmp"
	"syscall"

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
