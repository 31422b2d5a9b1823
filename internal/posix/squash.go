package posix

import (
	"cmp"
	"strings"
	"syscall"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// Nobody is the user and the group of what a squashed root makes.
const Nobody = 65534

// The rights that a mode gives.
const (
	Search = 1 << iota
	Write
	Read
)

// SquashedMay reports whether any user but root, in any group but root's, has those rights. A nil inode is the caller's own new one.
func SquashedMay(inode *pb.Inode, rights uint32) bool {
	attr := inode.GetAttr()
	if attr == nil || attr.Uid != 0 || attr.Mode&rights == rights {
		return true
	}
	_, named := findXattr(inode, accessACLName)
	return (attr.Gid != 0 || named) && attr.Mode>>3&rights == rights
}

// Squash says which changes a host may make that can be every user but root. Nothing may become set-group-id in the journal that makes it
// or its directory, since its group cannot be known.
type Squash struct {
	Inode func(number uint64) *pb.Inode
	Named func(*pb.Name) *pb.Inode
}

func rootOwns(inode *pb.Inode) bool { return inode != nil && inode.Attr.Uid == 0 }

func forbid(forbidden bool) error {
	if forbidden {
		return syscall.EPERM
	}
	return nil
}

func (q Squash) need(number uint64, rights uint32) error {
	if !SquashedMay(q.Inode(number), rights) {
		return syscall.EACCES
	}
	return nil
}

// Check says why only root could make a change.
func (q Squash) Check(change *pb.Change) error {
	switch kind := change.GetKind().(type) {
	case *pb.Change_Make:
		return q.make(kind.Make)
	case *pb.Change_Link:
		return cmp.Or(q.need(kind.Link.GetName().GetDir(), Write|Search), forbid(!SquashedMay(q.Inode(kind.Link.GetInode()), Read|Write)))
	case *pb.Change_Remove:
		return q.take(kind.Remove.GetName())
	case *pb.Change_Rename:
		whiteout := kind.Rename.GetWhiteout()
		return cmp.Or(q.take(kind.Rename.GetFrom()), q.take(kind.Rename.GetTo()), forbid(whiteout != nil && (whiteout.Uid == 0 || whiteout.Gid == 0)))
	case *pb.Change_SetAttr:
		return q.setAttr(kind.SetAttr)
	case *pb.Change_SetXattr:
		return q.setXattr(kind.SetXattr)
	case *pb.Change_SetStriping:
		return forbid(rootOwns(q.Inode(kind.SetStriping.GetInode())))
	case *pb.Change_GrantInodes:
		return nil
	}
	return q.need(cmp.Or(change.GetCommit().GetInode(), change.GetWrite().GetInode(), change.GetUnfold().GetInode(), change.GetAllocate().GetInode()), Read|Write)
}

func (q Squash) make(change *pb.Make) error {
	dir, kind := q.Inode(change.GetName().GetDir()).GetAttr(), change.GetMode()&syscall.S_IFMT
	runsAsRootsGroup := kind != syscall.S_IFDIR && change.GetMode()&syscall.S_ISGID != 0 && dir.GetGid() == 0 // its batch may have it hand that down
	device := kind == syscall.S_IFBLK || (kind == syscall.S_IFCHR && change.Device != 0)
	return cmp.Or(q.need(change.GetName().GetDir(), Write|Search), forbid(change.GetUid() == 0 || change.Gid == 0 || device || runsAsRootsGroup))
}

func (q Squash) take(name *pb.Name) error {
	dir := q.Inode(name.GetDir())
	return cmp.Or(q.need(name.GetDir(), Write|Search), forbid(rootOwns(dir) && dir.Attr.Mode&syscall.S_ISVTX != 0 && rootOwns(q.Named(name))))
}

func (q Squash) setAttr(change *pb.SetAttr) error {
	inode := q.Inode(change.GetInode())
	switch attr := inode.GetAttr(); {
	case change == nil:
		return syscall.EINVAL
	case rootOwns(inode) && (change.Mode != nil || change.Uid != nil || change.Gid != nil):
		return syscall.EPERM
	case change.Uid != nil && (*change.Uid == 0 || (attr != nil && *change.Uid != attr.Uid)):
		return syscall.EPERM
	case change.Gid != nil && *change.Gid == 0:
		return syscall.EPERM
	case change.GetMode()&syscall.S_ISGID != 0 && attr.GetGid() == 0 && !IsDir(inode):
		return syscall.EPERM
	}
	return q.need(change.Inode, Write)
}

func (q Squash) setXattr(change *pb.SetXattr) error {
	switch name := string(change.GetName()); {
	case strings.HasPrefix(name, "user."):
		return q.need(change.Inode, Write)
	case strings.HasPrefix(name, "system."), name == capabilityName && change.Remove:
		return forbid(rootOwns(q.Inode(change.Inode)))
	}
	return syscall.EPERM
}
