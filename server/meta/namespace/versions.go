package namespace

import (
	"bytes"
	"iter"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/record"
)

// Inodes, names, positions and parent pointers carry the epoch of their birth. The live ones stay where they are, so snapshots
// cost their readers nothing. One that a snapshot needs is moved aside when it is replaced, and found again with one seek.

// versioned constrains a pointer to such a record.
type versioned[R any] interface {
	*R
	dated
}

type dated interface {
	proto.Message
	GetEpoch() uint32
}

// pastSuffix is what follows a key in that of its past. The zero byte keeps a name before the longer ones that begin with it.
const pastSuffix = 1 + 8

func (v *View) pastsOf(key kv.Key) kv.Key { return v.key(keyPast).Bytes(key[len(v.prefix):]) }

func deathIn(pastKey kv.Key) uint32 { return uint32(pastKey[len(pastKey)-8:].FirstUint()) }

// At returns a view of the snapshot that ended an epoch, or of the present for 0. Its failures are its own.
func (v *View) At(asOf uint32) *View {
	return &View{from: v.from, shard: v.shard, prefix: v.prefix, asOf: asOf}
}

// MomentOf returns that of a change of a file's data which is made now.
func MomentOf(counters *record.Shard, inode *pb.Inode) wire.Moment {
	if inode.Born > counters.GetLastKept() {
		return wire.Moment{Epoch: counters.GetEpoch()}
	}
	return wire.Moment{Epoch: counters.GetEpoch(), Kept: counters.GetLastKept()}
}

// preserve comes before a record is replaced or deleted.
func (t *txn) preserve(key kv.Key, old dated) {
	born, died := old.GetEpoch(), uint64(t.counters.Epoch)
	if born == 0 || born > t.counters.LastKept {
		return
	}
	value, err := proto.Marshal(old)
	t.note(err)
	t.put(t.pastsOf(key).Byte(0).Uint(died), &record.Past{Born: born, Value: value})
	t.put(t.key(keyDeath, died).Bytes(key[len(t.prefix):]), &record.Mark{Epoch: born})
}

// preserveInode leaves out the layout, which all versions share, and files that no name leads to.
func (t *txn) preserveInode(number uint64) {
	if old, err := t.Inode(number); err == nil && old.Attr.Links > 0 {
		old.Layout = nil
		t.preserve(t.key(keyInode, number), old)
	}
}

func decode[R any, P versioned[R]](v *View, past *record.Past) *R {
	into := new(R)
	v.note(proto.Unmarshal(past.Value, P(into)))
	return into
}

// version is get as of the view's epoch.
func version[R any, P versioned[R]](v *View, key kv.Key) *R {
	found := get[R, P](v, key)
	if v.asOf == 0 || (found != nil && P(found).GetEpoch() <= v.asOf) {
		return found
	}
	found = nil
	v.note(kv.Scan(v.from, v.pastsOf(key).Byte(0), kv.Key{}.Uint(uint64(v.asOf)+1), func(_ kv.Key, past *record.Past) bool {
		if past.Born <= v.asOf {
			found = decode[R, P](v, past)
		}
		return false
	}))
	return found
}

// scanVersions is kv.Scan as of the view's epoch.
func scanVersions[R any, P versioned[R]](v *View, prefix, start kv.Key, visit func(rest kv.Key, found P) bool) {
	if v.asOf == 0 {
		v.note(kv.Scan(v.from, prefix, start, visit))
		return
	}
	next, stop := iter.Pull2(v.pasts(prefix, start))
	defer stop()
	rest, past, more := next()
	going := true
	catchUp := func(to kv.Key) {
		for ; going && more && (to == nil || bytes.Compare(rest, to) < 0); rest, past, more = next() {
			going = visit(rest, decode[R, P](v, past))
		}
	}
	v.note(kv.Scan(v.from, prefix, start, func(live kv.Key, found P) bool {
		if catchUp(live); going && found.GetEpoch() <= v.asOf {
			going = visit(live, found)
		}
		return going
	}))
	catchUp(nil)
}

// pasts yields the replaced records of the view's epoch. It seeks past their other versions, however many those are.
func (v *View) pasts(prefix, start kv.Key) iter.Seq2[kv.Key, *record.Past] {
	return func(yield func(kv.Key, *record.Past) bool) {
		prefix := v.pastsOf(prefix)
		at, err := v.from.NewIter(&pebble.IterOptions{LowerBound: prefix.Bytes(start), UpperBound: prefix.End()})
		if v.note(err); err != nil {
			return
		}
		defer func() { v.note(at.Close()) }()
		for ok := at.First(); ok; {
			key := kv.Key(slices.Clone(at.Key()[:len(at.Key())-pastSuffix]))
			if deathIn(at.Key()) <= v.asOf {
				ok = at.SeekGE(key.Byte(0).Uint(uint64(v.asOf) + 1))
				continue
			}
			past := new(record.Past)
			if v.note(proto.Unmarshal(at.Value(), past)); past.Born <= v.asOf && !yield(key[len(prefix):], past) {
				return
			}
			ok = at.SeekGE(key.Byte(1))
		}
	}
}

// PastHolds reports whether something is true of an earlier version of an inode that is still on record.
func (v *View) PastHolds(number uint64, holds func(*pb.Attr) bool) (some bool) {
	v.note(kv.Scan(v.from, v.pastsOf(v.key(keyInode, number)), nil, func(_ kv.Key, past *record.Past) bool {
		some = holds(decode[pb.Inode](v, past).GetAttr())
		return !some
	}))
	return some
}

func (v *View) hasPast(number uint64) bool {
	return v.PastHolds(number, func(*pb.Attr) bool { return true })
}

// Purging returns the deleted snapshots whose versions have yet to be dropped.
func (v *View) Purging() []uint64 { return v.numbers(v.key(keyPurge), 0, -1) }

// Unneeded looks at up to limit versions of a deleted snapshot, from a place on, for those that no other has.
// The next place is nil at the end.
func (v *View) Unneeded(deleted uint32, from kv.Key, limit int) (purge *record.Purge, next kv.Key) {
	purge, epochs := &record.Purge{}, v.Epochs()
	last := append(slices.Clone(epoch.Between(epochs, deleted, math.MaxUint32)), math.MaxUint32)[0] // what died later, that one has too
	if from == nil {
		from = kv.Key{}.Uint(uint64(deleted) + 1)
	}
	v.note(kv.Scan(v.from, v.key(keyDeath), from, func(rest kv.Key, mark *record.Mark) bool {
		switch died := uint32(rest.FirstUint()); {
		case died > last:
			return false
		case limit == 0:
			next = slices.Clone(rest)
			return false
		case !epoch.Needed(epochs, mark.Epoch, died):
			purge.Versions = append(purge.Versions, slices.Clone(rest))
		}
		limit--
		return true
	}))
	if next == nil {
		purge.Done = deleted
	}
	return purge, next
}

// purge frees a ghost with its last version.
func (t *txn) purge(purge *record.Purge) {
	epochs := t.Epochs()
	for _, listed := range purge.GetVersions() {
		mark := get[record.Mark](t.View, t.key(keyDeath).Bytes(listed))
		if mark == nil {
			continue
		}
		died, key := kv.Key(listed).FirstUint(), kv.Key(listed[8:])
		if epoch.Needed(epochs, mark.Epoch, uint32(died)) {
			continue
		}
		t.delete(t.key(keyDeath).Bytes(listed))
		if t.delete(t.key(keyPast).Bytes(key).Byte(0).Uint(died)); key[0] != keyInode {
			continue
		}
		if inode, _ := t.Inode(key[1:].FirstUint()); inode.GetGhost() && !t.hasPast(inode.Attr.Inode) {
			t.free(inode)
		}
	}
	if purge.GetDone() != 0 {
		t.delete(t.key(keyPurge, uint64(purge.Done)))
	}
}
