package namespace

import (
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// Each shard of a crossing applies the whole change, with facts in place of the others' records, and writes only its own.
// All that the change checks is held meanwhile, so every shard comes to the verdict that the driver did.

func (t *txn) foreignInode(number uint64) (*pb.Inode, error) {
	for _, inode := range t.facts.GetInodes() {
		if inode.GetAttr().GetInode() == number {
			return proto.CloneOf(inode), nil
		}
	}
	return nil, syscall.ESTALE
}

func (t *txn) entryAt(name *pb.Name) *record.Entry {
	if t.owns(name.GetDir()) {
		return t.entry(name)
	}
	for _, named := range t.facts.GetNames() {
		if named.Inode != 0 && proto.Equal(named.Name, name) {
			return &record.Entry{Inode: named.Inode}
		}
	}
	return nil
}

func (t *txn) parentOf(dir uint64) uint64 {
	if parent, known := t.facts.GetParents()[dir]; known {
		return parent
	}
	return t.parent(dir)
}

// hold picks the number of the inode that the attempt makes here, if it makes one.
func (t *txn) hold(hold *record.Hold) (made uint64) {
	if hold.GetMakes() {
		made = t.counters.NextInode
		t.counters.NextInode++
		hold.Inodes = append(hold.Inodes, &record.Claim{Inode: made, Alone: true})
	}
	t.put(t.key(keyHold, hold.GetAttempt().GetId()), hold)
	return made
}

// finish does nothing the second time.
func (t *txn) finish(finish *record.Finish) error {
	key, crossing := t.key(keyHold, finish.GetAttempt()), finish.GetCrossing()
	if get[record.Hold](t.View, key) == nil {
		return nil
	}
	if t.delete(key); crossing == nil || Shard(crossing.Attempt.GetDriver()) == t.shard {
		return nil
	}
	if change := crossing.Change; change.GetMake() == nil && change.GetLink() == nil && change.GetRemove() == nil && change.GetRename() == nil {
		return syscall.EINVAL
	}
	t.facts = crossing.Facts
	done := t.applyChange(nil, crossing.Change)
	return wire.Status(done.Status).Err(done.Reason)
}

func (t *txn) forget(finished *record.Attempts) {
	for _, attempt := range finished.GetAttempts() {
		t.delete(t.key(keyCrossing, attempt.Session, attempt.Sequence))
	}
}

// Fact returns what other shards must know of an inode, or nil.
func (v *View) Fact(number uint64) *pb.Inode {
	inode, err := v.Extant(number)
	if err != nil {
		return nil
	}
	xattrs := slices.DeleteFunc(inode.Xattrs, func(x *pb.Xattr) bool { return string(x.Name) != posix.DefaultACLName })
	return &pb.Inode{Attr: inode.Attr, Striping: inode.Striping, Linkable: inode.Linkable, Xattrs: xattrs}
}

// Parents returns those of a directory and of the ones above it, as far as they are on this shard.
func (v *View) Parents(dir uint64) map[uint64]uint64 {
	parents := map[uint64]uint64{}
	for ; v.owns(dir) && parents[dir] == 0 && dir != 0; dir = parents[dir] {
		parents[dir] = v.parent(dir)
	}
	return parents
}

// Crossing returns that of a batch, from when it is decided until every shard has done its part and it is forgotten.
func (v *View) Crossing(session, sequence uint64) *record.Crossing {
	return get[record.Crossing](v, v.key(keyCrossing, session, sequence))
}

// Crossings returns all that the shard drives.
func (v *View) Crossings() []*record.Crossing { return all[record.Crossing](v, keyCrossing) }

// Holds returns those that are logged.
func (v *View) Holds() []*record.Hold { return all[record.Hold](v, keyHold) }

func all[R any, P interface {
	*R
	proto.Message
}](v *View, kind byte) (records []*R) {
	v.note(kv.Scan(v.from, v.key(kind), nil, func(_ kv.Key, found P) bool {
		records = append(records, found)
		return true
	}))
	return records
}
