package fuse

import (
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestAPurgeGoesRoundHeldPagesAndMissesNoOthers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const pages = 12
		holds := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) hold {
			start := rapid.Int64Range(0, pages-1).Draw(t, "start")
			return hold{span{start, rapid.Int64Range(start+1, pages).Draw(t, "end")}, rapid.Bool().Draw(t, "unsure")}
		}), 0, 4).Draw(t, "holds")
		parts := around(slices.Clone(holds))
		for _, page := range []int64{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, pages, math.MaxInt64 - 1} {
			in := func(all []hold, unsure bool) bool {
				return slices.ContainsFunc(all, func(h hold) bool { return h.start <= page && page < h.end && h.unsure == unsure })
			}
			if awaited, free := in(parts, false), !in(holds, false) && !in(holds, true); awaited != free {
				t.Fatalf("page %d is free: %v, and is waited for: %v", page, free, awaited)
			}
			if in(parts, true) != in(holds, true) {
				t.Fatalf("page %d is tried: %v", page, in(parts, true))
			}
		}
	})
}

func TestAPurgeWaitsForNoPageDuringATruncation(t *testing.T) {
	got := around([]hold{{everything, true}, {span{1, 2}, false}})
	if want := []hold{{span{0, 1}, true}, {span{2, math.MaxInt64}, true}}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestAThreadsSecondTryAtAPageIsNotRefusedAfterAPurge(t *testing.T) {
	n, page := &node{}, span{pageSize, 2 * pageSize}
	n.rebuff(7, span{0, 4 * pageSize})
	for i, try := range []struct {
		thread uint32
		again  bool
	}{{8, false}, {7, true}, {7, false}} {
		if _, again := n.origin(page, try.thread); again != try.again {
			t.Errorf("read %d counts as a second try: %v", i, again)
		}
	}
}
