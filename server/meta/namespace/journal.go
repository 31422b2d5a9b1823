package namespace

import (
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// journal is what a run of deferred changes has made of its records. Each is stored once, however many changes it has.
type journal struct {
	inodes map[uint64]*pb.Inode
	bytes  map[uint64][]byte
}

// applyJournal stops at a change that fails, which means that its client's cache was wrong. What came before stays.
func (t *txn) applyJournal(run *pb.Journal) (err error) {
	session := get[record.Session](t.View, t.key(keySession, run.GetSession()))
	if session == nil {
		return wire.Expired
	}
	t.journal = &journal{inodes: map[uint64]*pb.Inode{}, bytes: map[uint64][]byte{}}
	for _, deferred := range run.Changes {
		if deferred.Serial <= session.Journaled {
			continue
		}
		t.now = pb.NewTime(time.Unix(0, deferred.Time))
		if err = t.applyDeferred(session, deferred.Change); err != nil {
			err = wire.Errorf(syscall.EIO, "deferred change %d was refused: %v", deferred.Serial, err)
			break
		}
		session.Journaled = deferred.Serial
	}
	done := t.journal
	t.journal = nil
	for _, number := range slices.Sorted(maps.Keys(done.bytes)) {
		t.putBytes(number, done.bytes[number])
	}
	for _, number := range slices.Sorted(maps.Keys(done.inodes)) {
		t.put(t.key(keyInode, number), done.inodes[number])
	}
	t.put(t.key(keySession, run.Session), session)
	return err
}

// applyDeferred takes only those changes in which neither an I/O server nor another shard has a part.
func (t *txn) applyDeferred(session *record.Session, change *pb.Change) (err error) {
	switch kind := change.GetKind().(type) {
	case *pb.Change_Make:
		_, err = t.make(session, kind.Make)
	case *pb.Change_Link:
		_, err = t.link(kind.Link)
	case *pb.Change_Remove:
		err = t.remove(kind.Remove)
	case *pb.Change_Rename:
		err = t.rename(session, kind.Rename)
	case *pb.Change_SetAttr:
		if kind.SetAttr.GetInode() == 0 || kind.SetAttr.Size != nil {
			return syscall.EINVAL
		}
		_, err = t.setAttr(kind.SetAttr)
	case *pb.Change_SetXattr:
		_, err = t.setXattr(kind.SetXattr)
	case *pb.Change_Commit:
		_, err = t.commit(kind.Commit, false)
	case *pb.Change_Write:
		err = t.writeSmall(kind.Write)
	case *pb.Change_Unfold:
		err = t.unfold(kind.Unfold)
	default:
		err = syscall.EOPNOTSUPP
	}
	return err
}

// Journaled returns the serial of the last deferred change of a session's that was applied.
func (v *View) Journaled(session uint64) uint64 {
	return get[record.Session](v, v.key(keySession, session)).GetJournaled()
}
