package namespace

import (
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	inodesPerGrant = 4096
	grantsKept     = 8
)

// applyBatch applies a batch the first time that it sees it, and gives the same outcomes every time.
// So an empty batch learns what became of its sequence, or else uses it up.
func (t *txn) applyBatch(batch *pb.Batch, crossing *record.Crossing, full bool) Result {
	session := get[record.Session](t.View, t.key(keySession, batch.GetSession()))
	if session == nil && batch.GetSession() == OwnSession {
		session = &record.Session{}
	} else if session == nil {
		return Result{Err: wire.Expired}
	}
	if batch.Sequence < max(session.Floor, batch.Floor) {
		return Result{Err: wire.Errorf(syscall.ECANCELED, "the session gave up batch %d", batch.Sequence)}
	}
	key := t.key(keyOutcomes, batch.Session, batch.Sequence)
	if earlier := get[pb.Outcomes](t.View, key); earlier != nil {
		return Result{Outcomes: earlier.Outcomes, Repeated: true}
	}
	if batch.Sequence < session.Barrier {
		return Result{Err: wire.Errorf(syscall.ECANCELED, "batch %d is from a client that has handed its session on", batch.Sequence)}
	}
	t.raiseFloor(batch.Session, session, batch.Floor)
	t.facts = crossing.GetFacts()
	outcomes := make([]*pb.Outcome, len(batch.Changes))
	for i, change := range batch.Changes {
		clear(t.loaded)
		if full && grows(change) {
			outcomes[i] = outcome(nil, errFull)
		} else {
			outcomes[i] = t.applyChange(session, change)
		}
	}
	t.put(key, &pb.Outcomes{Outcomes: outcomes, Key: batch.Key, Sequence: batch.Sequence})
	t.put(t.key(keySession, batch.Session), session)
	crossed := len(crossing.GetShards()) > 0 && len(outcomes) == 1 && outcomes[0].Status == 0
	if crossed {
		crossing.Change = batch.Changes[0]
		t.put(t.key(keyCrossing, batch.Session, batch.Sequence), crossing)
	}
	return Result{Outcomes: outcomes, Crossed: crossed}
}

// Applied reports whether a batch's outcomes are on record, so that sending it again changes nothing.
func (v *View) Applied(batch *pb.Batch) bool {
	return get[pb.Outcomes](v, v.key(keyOutcomes, batch.GetSession(), batch.GetSequence())) != nil
}

// raiseFloor forgets the outcomes that the session will not ask for again.
func (t *txn) raiseFloor(id uint64, session *record.Session, floor uint64) {
	if floor == session.Floor+1 { // one call at a time, which needs no scan
		t.delete(t.key(keyOutcomes, id, session.Floor))
	} else if floor > session.Floor {
		for _, sequence := range t.numbers(t.key(keyOutcomes, id), session.Floor, -1) {
			if sequence < floor {
				t.delete(t.key(keyOutcomes, id, sequence))
			}
		}
	}
	session.Floor = max(session.Floor, floor)
}

// applyChange has no session when it finishes a crossing.
func (t *txn) applyChange(session *record.Session, change *pb.Change) *pb.Outcome {
	var inode *pb.Inode
	var err error
	switch kind := change.GetKind().(type) {
	case *pb.Change_GrantInodes:
		return &pb.Outcome{Granted: t.grantInodes(session)}
	case *pb.Change_Make:
		inode, err = t.make(session, kind.Make)
	case *pb.Change_Link:
		inode, err = t.link(kind.Link)
	case *pb.Change_Remove:
		err = t.remove(kind.Remove)
	case *pb.Change_Rename:
		err = t.rename(session, kind.Rename)
	case *pb.Change_SetAttr:
		inode, err = t.setAttr(kind.SetAttr)
	case *pb.Change_Commit:
		inode, err = t.commit(kind.Commit, kind.Commit.GetShared())
	case *pb.Change_SetStriping:
		inode, err = t.setStriping(kind.SetStriping)
	case *pb.Change_SetXattr:
		inode, err = t.setXattr(kind.SetXattr)
	case *pb.Change_Allocate:
		inode, err = t.allocate(kind.Allocate)
	default:
		err = wire.Errorf(syscall.EOPNOTSUPP, "the metadata server does not know this kind of change: upgrade it")
	}
	return outcome(inode, err)
}

func outcome(inode *pb.Inode, err error) *pb.Outcome {
	status, reason := wire.StatusOf(err)
	return &pb.Outcome{Status: uint32(status), Reason: reason, Attr: inode.GetAttr()}
}

func (t *txn) grantInodes(session *record.Session) *pb.InodeRange {
	first := t.counters.NextInode
	t.counters.NextInode += inodesPerGrant
	if n := len(session.Granted); n > 0 && session.Granted[n-1].First+session.Granted[n-1].Count == first {
		session.Granted[n-1].Count += inodesPerGrant
	} else {
		session.Granted = append(session.Granted[max(0, n+1-grantsKept):], &pb.InodeRange{First: first, Count: inodesPerGrant})
	}
	return &pb.InodeRange{First: first, Count: inodesPerGrant}
}
