package namespace

import (
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/posix"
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
	inode.Attr.Links, inode.Linkable, inode.Home = 0, true, dir.Attr.Inode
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
	inode, err := posix.New(dir, change, t.now)
	if err != nil {
		return nil, err
	}
	if t.setMtime(inode, t.now); posix.IsDir(inode) {
		inode.NextPosition, inode.Striping = firstPosition, t.handDown(t.sharedMap(), dir, syscall.S_IFDIR)
	} else if posix.IsRegular(inode) {
		if err := t.house(inode, dir); err != nil {
			return nil, err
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
	return free != nil && t.loaded[number] == nil && isGranted(session, number)
}

// house says where a new file's bytes go. A client that deferred the change has gone by its own choice already.
func (t *txn) house(inode, dir *pb.Inode) error {
	m, number := t.sharedMap(), inode.Attr.Inode
	striping, decided := t.handDown(m, dir, syscall.S_IFREG), t.journal != nil
	if inode.Small && (decided || (striping.GetCheckpoint() == nil && m.Settings().GetSmallLimit() > 0)) {
		inode.Striping = striping
		return nil
	}
	inode.Small = false
	placed, err := t.place(m, number, striping)
	if err != nil && (decided || !t.owns(dir.Attr.Inode)) { // the driver's map had a server
		placed, err = nowhere(), nil
	}
	if err == nil && t.owns(number) {
		t.setLayout(inode, placed)
	}
	return err
}

// nowhere is the layout of a file that must be made although the last I/O server has just gone.
func nowhere() *pb.Layout {
	return &pb.Layout{StripeSize: layout.DefaultStripeSize, Copies: 1, Datafiles: []*pb.Datafile{{Servers: []uint32{layout.Nobody}}}}
}
