// Package posix has the rules by which changes alter inodes. They are pure, so a client that defers a change
// comes to the result that its shard will. The caller sets ctime and the version.
package posix

import (
	"bytes"
	"cmp"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	permissionBits = 0o7777
	maxLinks       = 1<<31 - 1
)

// Type returns the S_IFMT bits of an inode's mode.
func Type(inode *pb.Inode) uint32 { return inode.GetAttr().GetMode() & syscall.S_IFMT }

// IsDir reports whether an inode is a directory.
func IsDir(inode *pb.Inode) bool { return Type(inode) == syscall.S_IFDIR }

// IsRegular reports whether an inode is a regular file.
func IsRegular(inode *pb.Inode) bool { return Type(inode) == syscall.S_IFREG }

// Copy returns an inode that these rules can change without changing the original.
func Copy(inode *pb.Inode) *pb.Inode {
	a := inode.Attr
	attr := &pb.Attr{
		Inode: a.Inode, Mode: a.Mode, Links: a.Links, Uid: a.Uid, Gid: a.Gid, Device: a.Device, Size: a.Size, Blocks: a.Blocks,
		Atime: a.Atime, Mtime: a.Mtime, Ctime: a.Ctime, Version: a.Version, TruncateGeneration: a.TruncateGeneration,
	}
	return &pb.Inode{
		Attr: attr, Layout: inode.Layout, Striping: inode.Striping, Content: inode.Content,
		Xattrs: slices.Clone(inode.Xattrs), Linkable: inode.Linkable, Small: inode.Small,
	}
}

// New returns an inode that takes after dir. A regular file has yet to get its layout.
func New(dir *pb.Inode, change *pb.Make, now *pb.Time) (*pb.Inode, error) {
	inode := &pb.Inode{Attr: &pb.Attr{
		Inode: change.Inode, Mode: change.Mode & (syscall.S_IFMT | permissionBits), Links: 1,
		Uid: change.Uid, Gid: change.Gid, Atime: now, Mtime: now,
	}}
	if err := furnish(inode, change); err != nil {
		return nil, err
	}
	if Type(inode) != syscall.S_IFLNK {
		inheritACL(inode, dir, change.Umask)
	}
	if dir.Attr.Mode&syscall.S_ISGID != 0 {
		inode.Attr.Gid = dir.Attr.Gid
		if IsDir(inode) {
			inode.Attr.Mode |= syscall.S_ISGID
		}
	}
	return inode, nil
}

// furnish gives a new inode what its type needs.
func furnish(inode *pb.Inode, change *pb.Make) error {
	if len(change.Content) > 0 && Type(inode) != syscall.S_IFLNK {
		return syscall.EINVAL
	}
	switch Type(inode) {
	case syscall.S_IFREG:
		inode.Small = change.Small
	case syscall.S_IFDIR:
		inode.Attr.Links = 2
	case syscall.S_IFLNK:
		inode.Content, inode.Attr.Size = change.Content, int64(len(change.Content))
		switch {
		case len(change.Content) == 0:
			return syscall.ENOENT
		case len(change.Content) > wire.MaxTarget:
			return syscall.ENAMETOOLONG
		case bytes.IndexByte(change.Content, 0) >= 0:
			return syscall.EINVAL
		}
	case syscall.S_IFCHR, syscall.S_IFBLK:
		inode.Attr.Device = change.Device
	case syscall.S_IFIFO, syscall.S_IFSOCK:
	default:
		return syscall.EINVAL
	}
	return nil
}

// SetAttr sets all but the size.
func SetAttr(inode *pb.Inode, change *pb.SetAttr) {
	attr := inode.Attr
	if change.Mode != nil {
		attr.Mode = Type(inode) | *change.Mode&permissionBits
		if access := aclOf(inode, accessACLName); access != nil {
			access.setMode(attr.Mode)
			putXattr(inode, accessACLName, access.encode())
		}
	}
	if change.DropPrivileges {
		dropPrivileges(inode)
	}
	attr.Uid, attr.Gid = *cmp.Or(change.Uid, &attr.Uid), *cmp.Or(change.Gid, &attr.Gid)
	attr.Atime, attr.Mtime = cmp.Or(change.Atime, attr.Atime), cmp.Or(change.Mtime, attr.Mtime)
}

// dropPrivileges keeps a set-group-id bit that gives none: one without the group's right to execute.
func dropPrivileges(inode *pb.Inode) {
	inode.Attr.Mode &^= syscall.S_ISUID
	if inode.Attr.Mode&syscall.S_IXGRP != 0 {
		inode.Attr.Mode &^= syscall.S_ISGID
	}
	removeXattr(inode, capabilityName)
}

// Later returns the later of two times.
func Later(a, b *pb.Time) *pb.Time {
	if cmp.Or(cmp.Compare(a.GetSeconds(), b.GetSeconds()), cmp.Compare(a.GetNanos(), b.GetNanos())) < 0 {
		return b
	}
	return a
}
