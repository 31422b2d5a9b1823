package namespace

import (
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
	"github.com/plaitfs/plait/server/record"
)

const prunedAtOnce = 64 // evictions

// beginSession may be repeated, but not after an eviction: I/O servers would refuse all of the session's writes.
func (t *txn) beginSession(id uint64) error {
	t.pruneEvictions()
	key := t.key(keySession, id)
	if get[record.Session](t.View, key) != nil {
		return nil
	}
	if t.Eviction(id) != 0 {
		return wire.Expired
	}
	t.put(key, &record.Session{})
	return nil
}

func (t *txn) endSession(id uint64) (existed bool) {
	session := get[record.Session](t.View, t.key(keySession, id))
	if session == nil {
		return false
	}
	for _, sequence := range t.numbers(t.key(keyOutcomes, id), session.Floor, -1) {
		t.delete(t.key(keyOutcomes, id, sequence))
	}
	t.delete(t.key(keySession, id))
	return true
}

// inherit shuts out the batches that a session's last client may still have on their way,
// and tells the next client what became of the others.
func (t *txn) inherit(command *record.Inherit) (inherited []*pb.Outcomes, err error) {
	id := command.GetSession()
	session := get[record.Session](t.View, t.key(keySession, id))
	if session == nil {
		return nil, wire.Expired
	}
	session.Barrier = max(session.Barrier, command.GetBarrier())
	t.put(t.key(keySession, id), session)
	t.note(kv.Scan(t.from, t.key(keyOutcomes, id), kv.Key{}.Uint(session.Floor), func(_ kv.Key, stored *pb.Outcomes) bool {
		if stored.Sequence < session.Barrier && stored.Key != 0 {
			inherited = append(inherited, stored)
		}
		return stored.Sequence < session.Barrier
	}))
	return inherited, nil
}

func (t *txn) evict(id uint64) (number uint64) {
	if !t.endSession(id) {
		return 0
	}
	return t.fence(id)
}

// fence has I/O servers refuse a session. Each shard ends it by itself, once its leases there have lapsed.
func (t *txn) fence(id uint64) (number uint64) {
	if number = t.Eviction(id); number == 0 {
		number = t.counters.Evicted + 1
		t.noteEviction(id, number)
	}
	return number
}

func (t *txn) evicted(eviction *pb.Eviction) (number uint64) {
	if !t.endSession(eviction.GetSession()) {
		return 0
	}
	t.noteEviction(eviction.Session, eviction.Number)
	return eviction.Number
}

func (t *txn) noteEviction(id, number uint64) {
	t.counters.Evicted = max(t.counters.Evicted, number)
	eviction := &pb.Eviction{Number: number, Session: id, Clock: t.counters.Clock}
	t.put(t.key(keyEviction, number), eviction)
	t.put(t.key(keyEvicted, id), eviction)
}

// Eviction returns the number of a session's, or 0.
func (v *View) Eviction(session uint64) uint64 {
	return get[pb.Eviction](v, v.key(keyEvicted, session)).GetNumber()
}

func (t *txn) fenced(number uint64) {
	t.counters.Fenced = max(t.counters.Fenced, min(number, t.counters.Evicted))
	t.pruneEvictions()
}

// pruneEvictions keeps a fenced eviction for as long as its session's grants last, since an I/O server
// that restarts must learn it again.
func (t *txn) pruneEvictions() {
	for _, eviction := range t.Evictions(0, prunedAtOnce) {
		if eviction.Number > t.counters.Fenced || t.counters.Clock-eviction.Clock <= int64(grant.Lifetime) {
			return
		}
		t.delete(t.key(keyEviction, eviction.Number))
		t.delete(t.key(keyEvicted, eviction.Session))
	}
}

// Evictions returns up to limit evictions whose numbers follow after, in order. A negative limit is none.
// Pruned ones are left out.
func (v *View) Evictions(after uint64, limit int) (evictions []*pb.Eviction) {
	v.note(kv.Scan(v.from, v.key(keyEviction), kv.Key{}.Uint(after), func(_ kv.Key, eviction *pb.Eviction) bool {
		if eviction.Number > after && len(evictions) != limit {
			evictions = append(evictions, eviction)
		}
		return len(evictions) != limit
	}))
	return evictions
}
