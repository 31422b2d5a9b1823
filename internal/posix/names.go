package posix

import (
	"bytes"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// CheckName says why no directory can hold a name.
func CheckName(name []byte) error {
	switch {
	case len(name) > wire.MaxName:
		return syscall.ENAMETOOLONG
	case len(name) == 0 || bytes.ContainsAny(name, "/\x00") || string(name) == "." || string(name) == "..":
		return syscall.EINVAL
	}
	return nil
}

// CheckPlace says why no change can be made at a name.
func CheckPlace(name *pb.Name) error {
	if name.GetDir() == wire.RootInode && string(name.Name) == wire.SnapshotsName {
		return wire.ErrReadOnly
	}
	return CheckName(name.GetName())
}

// Enter counts a name of an inode into a directory, whose size is its count of entries.
func Enter(dir, inode *pb.Inode) {
	if dir.Attr.Size++; IsDir(inode) {
		dir.Attr.Links++
	}
}

// Leave counts it out.
func Leave(dir, inode *pb.Inode) {
	if dir.Attr.Size--; IsDir(inode) {
		dir.Attr.Links--
	}
}

// AddLink counts a further name of an inode, unless it can have none.
func AddLink(inode *pb.Inode) error {
	switch {
	case inode.Attr.Links == 0 && !inode.Linkable:
		return syscall.ENOENT
	case IsDir(inode):
		return syscall.EPERM
	case inode.Attr.Links == maxLinks:
		return syscall.EMLINK
	}
	inode.Attr.Links, inode.Linkable = inode.Attr.Links+1, false
	return nil
}

// DropLink counts a name less.
func DropLink(inode *pb.Inode) {
	if inode.Attr.Links--; IsDir(inode) {
		inode.Attr.Links = 0
	}
}

// Removable says why a caller who expects a directory, or anything else, cannot remove an inode, which may be nil.
func Removable(inode *pb.Inode, directory bool) error {
	switch {
	case inode == nil:
		return syscall.ENOENT
	case directory && !IsDir(inode):
		return syscall.ENOTDIR
	case !directory && IsDir(inode):
		return syscall.EISDIR
	case directory && inode.Attr.Size > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}
