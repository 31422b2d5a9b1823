package store

import (
	"testing"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// A copy that has just caught up is in this state, and fsck compares it with one that is sealed.
func TestAnInspectionCountsBlocksThatTheRecordDoesNotShowYet(t *testing.T) {
	r := newRig(t)
	r.writeSynced(r.file(), 3*wire.BlockSize, fill('a', 10))
	must(t, r.send(&pb.Order{Flushes: []uint64{1}}))
	r.writeSynced(r.file(), 0, fill('b', 10))
	for range 2 {
		reply, err := r.ask(&pb.Order{Inspect: []uint64{1}})
		if must(t, err); len(reply.Holdings) != 1 || reply.Holdings[0].Bytes != 2*wire.BlockSize {
			t.Fatalf("the server holds %v, want two blocks", reply.Holdings)
		}
		r.powerCycle(keepNothing)
	}
}
