package namespace

import (
	"cmp"
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// place returns the layout of a file that is about to be written for the first time.
func (t *txn) place(m Map, number uint64, striping *pb.Striping) (*pb.Layout, error) {
	placed, err := layout.Place(number, m.fill(striping), m.Servers(t.counters.Clock))
	if err == nil {
		placed.Checkpoint = striping.GetCheckpoint()
		layout.Soil(placed)
		for datafile := range placed.Datafiles {
			layout.Shed(placed, datafile, t.counters.Clock)
		}
	}
	return placed, err
}

// setLayout is the one way in which a file's layout changes, so that the indexes follow it. The caller stores the inode.
func (t *txn) setLayout(inode *pb.Inode, next *pb.Layout) {
	number, last := inode.Attr.Inode, inode.Layout
	if inode.Layout = next; next != nil {
		next.Generation = max(next.Generation, last.GetGeneration()+1)
	}
	if next.GetDirty() && !last.GetDirty() {
		t.mark(t.key(keyDirty, number))
	} else if last.GetDirty() && !next.GetDirty() {
		t.delete(t.key(keyDirty, number))
	}
	if next.GetDoubtful() && !last.GetDoubtful() {
		t.counters.Doubtful++
	} else if last.GetDoubtful() && !next.GetDoubtful() {
		t.counters.Doubtful--
	}
	if was, is := layout.ConditionOf(last), layout.ConditionOf(next); was != is {
		counts := make([]uint64, layout.Conditions)
		copy(counts, t.counters.Conditions)
		if t.counters.Conditions = counts; was != layout.Whole {
			t.delete(t.key(keyCondition, uint64(was), number))
			counts[was]--
		}
		if is != layout.Whole {
			t.mark(t.key(keyCondition, uint64(is), number))
			counts[is]++
		}
	}
	if next != nil {
		t.announce(number, last, next)
	}
}

// announce is the committed record that lets a server drop a copy. Those that keep theirs hear of it too, in case the
// metadata is ever restored from a backup.
func (t *txn) announce(number uint64, last, next *pb.Layout) {
	for i, d := range last.GetDatafiles() {
		var kept []uint32
		if i < len(next.Datafiles) {
			kept = layout.Holders(next.Datafiles[i])
		}
		if !slices.ContainsFunc(layout.Holders(d), func(id uint32) bool { return !slices.Contains(kept, id) }) {
			continue
		}
		for _, server := range slices.Concat(layout.Holders(d), kept) {
			if server != layout.Nobody {
				t.put(t.key(keyNews, uint64(server), number), &pb.Layout{Generation: next.Generation})
			}
		}
	}
}

func (t *txn) told(told *record.Told) {
	for number, generation := range told.GetGenerations() {
		if key := t.key(keyNews, uint64(told.Server), number); get[pb.Layout](t.View, key).GetGeneration() <= generation {
			t.delete(key)
		}
	}
}

func (t *txn) relayout(change *record.Relayout) (replaced bool) {
	inode, err := t.Inode(change.Inode)
	if err != nil || inode.Layout == nil || inode.Layout.Generation != change.Generation {
		return false
	}
	attr := inode.Attr
	if change.TruncateGeneration != nil && (*change.TruncateGeneration != attr.TruncateGeneration || t.Truncation(change.Inode) != nil) {
		return false
	}
	t.setLayout(inode, change.Layout)
	if found := change.Recovered; found != nil {
		if found.Unfolded {
			t.dropBytes(inode)
		} else if inode.Small {
			found.Size, found.Blocks = attr.Size, attr.Blocks
		}
		attr.TruncateGeneration, attr.Size, attr.Blocks = found.TruncateGeneration, found.Size, found.Blocks
		if inode.Bereft = inode.Bereft || change.Layout.Bereft; found.Changed {
			t.save(inode)
			return true
		}
	}
	t.put(t.key(keyInode, change.Inode), inode) // under the same version, since clients learn of it from I/O servers
	return true
}

func (t *txn) setStriping(change *pb.SetStriping) (*pb.Inode, error) {
	inode, err := t.load(change.GetInode())
	if err != nil {
		return nil, err
	}
	if !posix.IsDir(inode) && !posix.IsRegular(inode) {
		return nil, wire.Errorf(syscall.EINVAL, "only files and directories have a layout")
	}
	wanted := StripingOf(inode)
	proto.Merge(wanted, change.Striping)
	if wanted.Pin == wire.Unpin {
		wanted.Pin = 0
	}
	m, reshapes := t.Map(), Reshapes(inode, change.Striping)
	width, servers := wanted.Width, m.Servers(0)
	if posix.IsRegular(inode) && !reshapes {
		width = 0 // it keeps the datafiles that it has
	}
	copies := cmp.Or(wanted.Copies, min(m.Settings().Copies, uint32(len(servers))))
	if err := cmp.Or(layout.Check(int64(wanted.StripeSize), 0, 0), layout.Meet(int64(width), int64(copies), servers)); err != nil {
		return nil, err
	}
	switch {
	case wanted.Mode < pb.Striping_DEFAULT || wanted.Mode > pb.Striping_LAZY:
		return nil, wire.Errorf(syscall.EINVAL, "an unknown mode: use sync or lazy")
	case posix.IsDir(inode):
		inode.Striping = wanted
	case wanted.Pin != 0:
		return nil, wire.Errorf(syscall.ENOTDIR, "a file stays on its shard: pin a directory, and copy the file there")
	case inode.Layout == nil: // it is small
		inode.Striping = wanted
	case !reshapes:
		next := proto.CloneOf(inode.Layout)
		if next.Copies, next.Lazy = wanted.Copies, wanted.Mode == pb.Striping_LAZY; !next.Lazy {
			next.BehindSince, next.Shedding = 0, false
		}
		t.setLayout(inode, next)
	case inode.Attr.Size > 0:
		return nil, wire.Errorf(syscall.EINVAL,
			"the file holds data: set the stripe size and the width on its directory or on an empty file, and copy the data there")
	case t.PastHolds(change.Inode, func(attr *pb.Attr) bool { return attr.Size > 0 }):
		return nil, wire.Errorf(syscall.EINVAL, "a snapshot holds data of the file: remove the file, and set the layout on a new one")
	default:
		placed, err := t.place(m, change.Inode, wanted)
		if err != nil {
			return nil, err
		}
		t.truncate(inode, 0) // a writer that died may have left bytes in the old layout
		t.setLayout(inode, placed)
	}
	t.save(inode)
	return inode, nil
}

// StripingOf returns what a directory hands down, or what a file has.
func StripingOf(inode *pb.Inode) *pb.Striping {
	l := inode.Layout
	if l == nil {
		return proto.CloneOf(cmp.Or(inode.Striping, &pb.Striping{}))
	}
	striping := &pb.Striping{StripeSize: l.StripeSize, Width: uint32(len(l.Datafiles)), Copies: l.Copies, Mode: pb.Striping_SYNC, Checkpoint: l.Checkpoint}
	if l.Lazy {
		striping.Mode = pb.Striping_LAZY
	}
	return striping
}

// Reshapes reports whether a striping would move the bytes of a file to other datafiles.
func Reshapes(inode *pb.Inode, striping *pb.Striping) bool {
	has := StripingOf(inode)
	return cmp.Or(striping.GetStripeSize(), has.StripeSize) != has.StripeSize || cmp.Or(striping.GetWidth(), has.Width) != has.Width
}

// Dirty returns up to limit dirty files, from the inode start on.
func (v *View) Dirty(start uint64, limit int) []uint64 {
	return v.numbers(v.key(keyDirty), start, limit)
}

// InCondition returns up to limit files in a condition other than whole, from the inode start on.
func (v *View) InCondition(condition layout.Condition, start uint64, limit int) []uint64 {
	return v.numbers(v.key(keyCondition, uint64(condition)), start, limit)
}

// News returns up to limit files of whose layout a server has yet to be told.
func (v *View) News(server uint32, limit int) []uint64 {
	return v.numbers(v.key(keyNews, uint64(server)), 0, limit)
}

// Owes reports whether a server has yet to be told to drop something of a file.
func (v *View) Owes(server uint32, inode uint64) bool {
	return get[pb.Empty](v, v.key(keyRemoval, uint64(server), inode)) != nil || get[pb.Empty](v, v.key(keyNews, uint64(server), inode)) != nil
}

// Inodes returns up to limit inodes, from the inode start on.
func (v *View) Inodes(start uint64, limit int) (inodes []*pb.Inode) {
	v.note(kv.Scan(v.from, v.key(keyInode), kv.Key{}.Uint(start), func(_ kv.Key, inode *pb.Inode) bool {
		inodes = append(inodes, inode)
		return len(inodes) < limit
	}))
	return inodes
}
