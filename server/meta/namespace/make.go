package namespace

import (
	"bytes"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

func (t *txn) make(session *record.Session, change *pb.Make) (*pb.Inode, error) {
	if change.GetNameless() {
		return t.makeNameless(session, change)
	}
	p, err := t.findFree(change.GetName())
	if err != nil {
		return nil, err
	}
	inode, err := t.newInode(session, p.dir, change)
	if err != nil {
		return nil, err
	}
	t.save(inode)
	t.enter(p, inode)
	return inode, nil
}

func (t *txn) makeNameless(session *record.Session, change *pb.Make) (*pb.Inode, error) {
	dir, err := liveDir(t.load(change.Name.GetDir()))
	if err != nil {
		return nil, err
	}
	if change.Mode&syscall.S_IFMT != syscall.S_IFREG {
		return nil, syscall.EINVAL
	}
	inode, err := t.newInode(session, dir, change)
	if err != nil {
		return nil, err
	}
	inode.Attr.Links, inode.Linkable = 0, true
	t.mark(t.key(keyOrphan, change.Inode))
	t.save(inode)
	return inode, nil
}

func (t *txn) makeWhiteout(session *record.Session, dir *pb.Inode, change *pb.Make) (*pb.Inode, error) {
	if change == nil {
		return nil, wire.Errorf(syscall.EINVAL, "a whiteout needs an inode number and an owner")
	}
	return t.newInode(session, dir, &pb.Make{Inode: change.Inode, Mode: syscall.S_IFCHR, Uid: change.Uid, Gid: change.Gid})
}

// newInode returns an inode that takes after dir. It has been counted, so the caller must save it.
func (t *txn) newInode(session *record.Session, dir *pb.Inode, change *pb.Make) (*pb.Inode, error) {
	if !t.mayMake(session, change.Inode) {
		return nil, wire.Outdated
	}
	inode := &pb.Inode{Attr: &pb.Attr{
		Inode: change.Inode, Mode: change.Mode & (syscall.S_IFMT | permissionBits), Links: 1,
		Uid: change.Uid, Gid: change.Gid, Atime: t.now,
	}}
	t.setMtime(inode, t.now)
	if err := t.furnish(inode, dir, change); err != nil {
		return nil, err
	}
	if fileType(inode) != syscall.S_IFLNK {
		inheritACL(inode, dir, change.Umask)
	}
	if dir.Attr.Mode&syscall.S_ISGID != 0 {
		inode.Attr.Gid = dir.Attr.Gid
		if isDir(inode) {
			inode.Attr.Mode |= syscall.S_ISGID
		}
	}
	if t.owns(change.Inode) {
		t.counters.Inodes++
	}
	return inode, nil
}

func (t *txn) mayMake(session *record.Session, number uint64) bool {
	if session == nil || (number != 0 && number == t.facts.GetMade()) {
		return true
	}
	_, free := t.Inode(number)
	return free != nil && slices.ContainsFunc(session.Granted, func(r *pb.InodeRange) bool { return number-r.First < r.Count })
}

// furnish gives a new inode what its type needs.
func (t *txn) furnish(inode, dir *pb.Inode, change *pb.Make) (err error) {
	if len(change.Content) > 0 && fileType(inode) != syscall.S_IFLNK {
		return syscall.EINVAL
	}
	switch fileType(inode) {
	case syscall.S_IFREG:
		m := t.sharedMap()
		placed, failed := t.place(m, change.Inode, t.handDown(m, dir, syscall.S_IFREG))
		if err = failed; failed != nil && !t.owns(dir.Attr.Inode) { // the driver's map had a server, and the change is decided
			placed, err = &pb.Layout{StripeSize: layout.DefaultStripeSize, Copies: 1, Datafiles: []*pb.Datafile{{Servers: []uint32{layout.Nobody}}}}, nil
		}
		if err == nil && t.owns(change.Inode) {
			t.setLayout(inode, placed)
		}
	case syscall.S_IFDIR:
		inode.Attr.Links, inode.NextPosition, inode.Striping = 2, firstPosition, t.handDown(t.sharedMap(), dir, syscall.S_IFDIR)
	case syscall.S_IFLNK:
		inode.Content, inode.Attr.Size = change.Content, int64(len(change.Content))
		switch {
		case len(change.Content) == 0:
			err = syscall.ENOENT
		case len(change.Content) > wire.MaxTarget:
			err = syscall.ENAMETOOLONG
		case bytes.IndexByte(change.Content, 0) >= 0:
			err = syscall.EINVAL
		}
	case syscall.S_IFCHR, syscall.S_IFBLK:
		inode.Attr.Device = change.Device
	case syscall.S_IFIFO, syscall.S_IFSOCK:
	default:
		err = syscall.EINVAL
	}
	return err
}
