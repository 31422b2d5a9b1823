// Package epoch has the rules for which old versions are wanted. They are pure, and the same for records and blocks.
//
// A snapshot ends an epoch, and is known by its number. A version is born in the epoch that writes it, and dies in the one
// that replaces it. So it belongs to the snapshots from its birth up to, but without, its death.
//
// No function changes its arguments, and nil stands for a cluster that has had no snapshot.
package epoch

import (
	"math"
	"slices"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// First is the epoch in which a file system is made.
const First = 1

// Horizon returns the first epoch that is neither kept nor gone yet.
func Horizon(e *pb.Epochs) uint32 { return max(e.GetHorizon(), First) }

// Gone reports whether an epoch has no snapshot, and never will.
func Gone(e *pb.Epochs, epoch uint32) bool { return !Needed(e, epoch, epoch+1) }

// Deaths counts the epochs that are gone. While it stays the same, no version stops being needed.
func Deaths(e *pb.Epochs) int { return int(Horizon(e)-First) - len(e.GetKept()) }

// Between returns the snapshots that a version belongs to.
func Between(e *pb.Epochs, born, died uint32) []uint32 {
	first, _ := slices.BinarySearch(e.GetKept(), born)
	end, _ := slices.BinarySearch(e.GetKept(), died)
	return e.GetKept()[first:max(first, end)]
}

// Needed reports whether a version may belong to a snapshot, even to one that e has not heard of.
func Needed(e *pb.Epochs, born, died uint32) bool {
	return born < died && (died > Horizon(e) || len(Between(e, born, died)) > 0)
}

// LastKept returns the latest snapshot before an epoch, or 0.
func LastKept(e *pb.Epochs, now uint32) uint32 {
	if earlier := Between(e, 0, now); len(earlier) > 0 {
		return earlier[len(earlier)-1]
	}
	return 0
}

// InSlot returns the snapshot that has a slot, or 0.
func InSlot(e *pb.Epochs, slot uint32) uint32 {
	if i := slices.IndexFunc(e.GetKept(), func(epoch uint32) bool { return wire.SlotOf(epoch) == slot }); i >= 0 {
		return e.Kept[i]
	}
	return 0
}

// Merge returns all that either knows.
func Merge(a, b *pb.Epochs) *pb.Epochs {
	kept := slices.Compact(slices.Sorted(slices.Values(slices.Concat(a.GetKept(), b.GetKept()))))
	return &pb.Epochs{
		Floor: max(a.GetFloor(), b.GetFloor()), Horizon: max(Horizon(a), Horizon(b)),
		Kept: slices.DeleteFunc(kept, func(epoch uint32) bool { return Gone(a, epoch) || Gone(b, epoch) }),
	}
}

// Covers reports whether a knows all that b does.
func Covers(a, b *pb.Epochs) bool {
	return a.GetFloor() >= b.GetFloor() && Horizon(a) >= Horizon(b) &&
		!slices.ContainsFunc(a.GetKept(), func(epoch uint32) bool { return Gone(b, epoch) })
}

// Keep adds the next epoch whose slot is free. It returns 0 if there is none.
func Keep(e *pb.Epochs) (next *pb.Epochs, epoch uint32) {
	if len(e.GetKept()) >= wire.MaxSnapshots || Horizon(e) > math.MaxUint32-2*wire.MaxSnapshots {
		return e, 0
	}
	for epoch = Horizon(e); InSlot(e, wire.SlotOf(epoch)) != 0; {
		epoch++
	}
	return &pb.Epochs{Floor: e.GetFloor(), Horizon: epoch + 1, Kept: append(slices.Clone(e.GetKept()), epoch)}, epoch
}

// Drop takes a snapshot away.
func Drop(e *pb.Epochs, epoch uint32) *pb.Epochs {
	kept := slices.DeleteFunc(slices.Clone(e.GetKept()), func(other uint32) bool { return other == epoch })
	return &pb.Epochs{Floor: e.GetFloor(), Horizon: Horizon(e), Kept: kept}
}

// Raise says that every shard has ended an epoch.
func Raise(e *pb.Epochs, ended uint32) *pb.Epochs { return Merge(e, &pb.Epochs{Floor: ended + 1}) }
