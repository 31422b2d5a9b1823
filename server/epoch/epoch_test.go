package epoch

import (
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// history returns what shard 0 knew after each of some steps.
func history(t *rapid.T) []*pb.Epochs {
	all := []*pb.Epochs{nil}
	for _, drop := range rapid.SliceOfN(rapid.IntRange(-3, 5), 1, 20).Draw(t, "steps") {
		next := all[len(all)-1]
		if drop >= 0 && drop < len(next.GetKept()) {
			next = Drop(next, next.Kept[drop])
		} else {
			next = Raise(Keep(next))
		}
		all = append(all, next)
	}
	return all
}

func TestOldNewsChangesNothingAndNeverFreesWhatIsNeeded(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		all := history(t)
		older, latest := rapid.SampledFrom(all).Draw(t, "older"), all[len(all)-1]
		if !proto.Equal(Merge(older, latest), latest) || !proto.Equal(Merge(latest, older), latest) || !Covers(latest, older) {
			t.Fatalf("%v and %v merge into %v", older, latest, Merge(older, latest))
		}
		if Covers(older, latest) != proto.Equal(older, latest) {
			t.Fatalf("%v covers %v", older, latest)
		}
		born, died := rapid.Uint32Range(First, 20).Draw(t, "born"), rapid.Uint32Range(First, latest.Horizon).Draw(t, "died")
		want := slices.ContainsFunc(latest.Kept, func(kept uint32) bool { return born <= kept && kept < died })
		if Needed(latest, born, died) != want || (want && !Needed(older, born, died)) {
			t.Fatalf("from %d to %d is needed: %v by %v, %v by %v", born, died, Needed(latest, born, died), latest, Needed(older, born, died), older)
		}
	})
}

func TestNoTwoSnapshotsShareASlotUpToTheLimit(t *testing.T) {
	var all *pb.Epochs
	for round := range 2 * wire.MaxSnapshots {
		if round >= wire.MaxSnapshots {
			if _, extra := Keep(all); extra != 0 {
				t.Fatalf("epoch %d was kept beyond the limit", extra)
			}
			all = Drop(all, all.Kept[len(all.Kept)-1])
		}
		var kept uint32
		if all, kept = Keep(all); kept == 0 || InSlot(all, wire.SlotOf(kept)) != kept {
			t.Fatalf("epoch %d has the slot of %d", kept, InSlot(all, wire.SlotOf(kept)))
		}
	}
}
