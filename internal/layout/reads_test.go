package layout_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestServersOf200And300GetTwoFifthsAndThreeFifths(t *testing.T) {
	speeds := map[uint32]float64{1: 200e6, 2: 300e6}
	if got := layout.Deal([][]uint32{{1, 2}}, []int{1000}, func(id uint32) float64 { return speeds[id] }); !slices.Equal(got[0], []int{400, 600}) {
		t.Error(got)
	}
}

func TestTheEstimateFallsWithLoadToAFloor(t *testing.T) {
	for _, c := range [][4]float64{{300, 0, 1000, 300}, {300, 0, 100, 100}, {300, 100, 1000, 200}, {300, 300, 1000, 75}, {0, 0, 50, 50}} {
		if got := layout.Estimate(c[0], c[1], c[2]); got != c[3] {
			t.Errorf("%v: %v", c, got)
		}
	}
}

func TestServersThatAreAboutAsFastAreNotSplit(t *testing.T) {
	plan := layout.NewPlan(layout.Stripes{Size: 1 << 20, Width: 2}, 1<<30, [][]uint32{{1, 2}, {2, 1}}, func(id uint32) float64 { return 100 + 5*float64(id) })
	if len(plan[0]) != 1 || len(plan[1]) != 1 || plan[0][0].Server != 1 || plan[1][0].Server != 2 {
		t.Error(plan)
	}
}

func TestAPlanGivesEachCopyOneRunInProportionToItsSpeed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		servers := plainServers(1, 2, 3, 4, 5)[:rapid.IntRange(1, 5).Draw(t, "servers")]
		placed, _ := layout.Place(1, &pb.Striping{Copies: uint32(len(servers))}, servers)
		speeds := rapid.SliceOfN(rapid.Float64Range(10, 100), len(servers), len(servers)).Draw(t, "speeds")
		var copies [][]uint32
		var total float64
		for i, d := range placed.Datafiles {
			copies, total = append(copies, d.Servers), total+speeds[i]
		}
		stripes, _ := layout.StripesOf(placed)
		plan := layout.NewPlan(stripes, 1<<40, copies, func(id uint32) float64 { return speeds[id-1] })
		bytes := map[uint32]int{}
		for datafile := range copies {
			seen := map[uint32]bool{}
			for offset := layout.PlanPeriod; offset < 2*layout.PlanPeriod; {
				server, length := plan.Find(datafile, int64(offset))
				if length = min(length, 2*layout.PlanPeriod-offset); seen[server] || length <= 0 {
					t.Fatalf("the plan is %v", plan)
				}
				seen[server], bytes[server], offset = true, bytes[server]+length, offset+length
			}
		}
		for id, got := range bytes {
			if fair := speeds[id-1] / total * float64(len(copies)*layout.PlanPeriod); float64(got) > 1.1*fair+3*layout.PlanUnit {
				t.Fatalf("server %d reads %d bytes where %.0f are fair", id, got, fair)
			}
		}
	})
}
