package posix

import (
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// DefaultACLName is the extended attribute that a directory hands down.
const DefaultACLName = "system.posix_acl_default"

const (
	accessACLName  = "system.posix_acl_access"
	capabilityName = "security.capability"
)

func findXattr(inode *pb.Inode, name string) (index int, found bool) {
	return slices.BinarySearchFunc(inode.Xattrs, name, func(x *pb.Xattr, name string) int {
		return strings.Compare(string(x.Name), name)
	})
}

func putXattr(inode *pb.Inode, name string, value []byte) {
	if index, found := findXattr(inode, name); found {
		inode.Xattrs[index] = &pb.Xattr{Name: []byte(name), Value: value}
	} else {
		inode.Xattrs = slices.Insert(inode.Xattrs, index, &pb.Xattr{Name: []byte(name), Value: value})
	}
}

func removeXattr(inode *pb.Inode, name string) {
	if index, found := findXattr(inode, name); found {
		inode.Xattrs = slices.Delete(inode.Xattrs, index, index+1)
	}
}

// SetXattr leaves the inode as it was if it fails.
func SetXattr(inode *pb.Inode, change *pb.SetXattr) (err error) {
	xattrs, mode := slices.Clone(inode.Xattrs), inode.Attr.Mode
	switch name := string(change.Name); {
	case change.Flags&^(unix.XATTR_CREATE|unix.XATTR_REPLACE) != 0 || strings.Contains(name, "\x00"):
		err = syscall.EINVAL
	case name == "" || len(name) > wire.MaxXattrName:
		err = syscall.ERANGE
	case len(change.Value) > wire.MaxXattrValue:
		err = syscall.E2BIG
	case name == accessACLName || name == DefaultACLName:
		err = setACL(inode, change)
	default:
		err = setPlainXattr(inode, change)
	}
	if err == nil && !change.Remove && !xattrsFit(inode) {
		err = syscall.ENOSPC
	}
	if err != nil {
		inode.Xattrs, inode.Attr.Mode = xattrs, mode
	}
	return err
}

func setPlainXattr(inode *pb.Inode, change *pb.SetXattr) error {
	name := string(change.Name)
	space, rest, dotted := strings.Cut(name, ".")
	_, found := findXattr(inode, name)
	switch {
	case !dotted || (space != "user" && space != "trusted" && space != "security"):
		return syscall.EOPNOTSUPP
	case space == "user" && !IsRegular(inode) && !IsDir(inode):
		return syscall.EPERM
	case rest == "":
		return syscall.EINVAL
	case !found && (change.Remove || change.Flags&unix.XATTR_REPLACE != 0):
		return syscall.ENODATA
	case change.Remove:
		removeXattr(inode, name)
	case found && change.Flags&unix.XATTR_CREATE != 0:
		return syscall.EEXIST
	default:
		putXattr(inode, name, change.Value)
	}
	return nil
}

func xattrsFit(inode *pb.Inode) bool {
	var list, total int
	for _, x := range inode.Xattrs {
		list += len(x.Name) + 1
		total += len(x.Name) + len(x.Value)
	}
	return list <= wire.MaxXattrList && total <= wire.MaxXattrs
}

// setACL follows Linux: the flags do not count, and an ACL without entries is none.
func setACL(inode *pb.Inode, change *pb.SetXattr) (err error) {
	var entries acl
	if !change.Remove {
		if entries, err = parseACL(change.Value); err != nil {
			return err
		}
	}
	switch name := string(change.Name); {
	case Type(inode) == syscall.S_IFLNK:
		return syscall.EOPNOTSUPP
	case entries == nil:
		removeXattr(inode, name)
	case name == DefaultACLName && !IsDir(inode):
		return syscall.EACCES
	case !entries.valid():
		return syscall.EINVAL
	case name == accessACLName:
		setAccessACL(inode, entries)
		if change.DropSetGid {
			inode.Attr.Mode &^= syscall.S_ISGID
		}
	default:
		putXattr(inode, name, entries.encode())
	}
	return nil
}

// setAccessACL sets the mode, and keeps the ACL only if it says more than that.
func setAccessACL(inode *pb.Inode, entries acl) {
	inode.Attr.Mode = inode.Attr.Mode&^0o777 | entries.mode()
	if entries.extended() {
		putXattr(inode, accessACLName, entries.encode())
	} else {
		removeXattr(inode, accessACLName)
	}
}

// aclOf returns one of an inode's ACLs, or nil.
func aclOf(inode *pb.Inode, name string) acl {
	index, found := findXattr(inode, name)
	if !found {
		return nil
	}
	entries, _ := parseACL(inode.Xattrs[index].Value) // nothing invalid is stored
	return entries
}

// inheritACL narrows a new inode's rights by its directory's default ACL, or else by the umask.
func inheritACL(inode, dir *pb.Inode, umask uint32) {
	entries := aclOf(dir, DefaultACLName)
	if entries == nil {
		inode.Attr.Mode &^= umask & 0o777
		return
	}
	if IsDir(inode) {
		putXattr(inode, DefaultACLName, entries.encode())
	}
	entries.setMode(entries.mode() & inode.Attr.Mode)
	setAccessACL(inode, entries)
}
