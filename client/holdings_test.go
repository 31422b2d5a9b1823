package client

import (
	"slices"
	"testing"

	"github.com/plaitfs/plait/internal/lease"
)

func TestAFullTableShedsItsOldestEntriesThatAreNotInUse(t *testing.T) {
	const open, touched = 1, 2
	h := newHoldings()
	for number := range uint64(maxWeight + 1) {
		e := h.pin(number)
		h.setMode(e, lease.Read)
		h.unpin(e)
	}
	h.entries[open].opens = 1
	h.touch(h.entries[touched])

	oldest := h.oldest()
	if !slices.Equal(oldest[:2], []uint64{0, 3}) {
		t.Errorf("the first to go are %v", oldest[:2])
	}
	for _, number := range oldest {
		e := h.entries[number]
		h.setMode(e, lease.None)
		h.tidy(e)
	}
	if want := maxWeight * 7 / 8; h.weight != want || len(h.entries) != want || h.recent.Len() != want {
		t.Errorf("%d entries are left, %d of them listed, which weigh %d", len(h.entries), h.recent.Len(), h.weight)
	}
}
