package layout_test

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func plainServers(ids ...uint32) (servers []layout.Server) {
	for _, id := range ids {
		servers = append(servers, layout.Server{ID: id})
	}
	return servers
}

func drawServers(t *rapid.T, racks ...string) (servers []layout.Server) {
	for id := range rapid.Uint32Range(1, 14).Draw(t, "servers") {
		servers = append(servers, layout.Server{
			ID: id + 1, Load: rapid.Uint32Range(0, 3).Draw(t, "load"), Rack: rapid.SampledFrom(racks).Draw(t, "rack"),
		})
	}
	return servers
}

// drawLayout checks the rules that hold with racks and without, and returns how many datafiles each server has.
func drawLayout(t *rapid.T, servers []layout.Server) (*pb.Layout, map[uint32]int) {
	width := rapid.IntRange(1, len(servers)).Draw(t, "width")
	copies := rapid.IntRange(1, min(len(servers), layout.MaxCopies)).Draw(t, "copies")
	placed, err := layout.Place(rapid.Uint64().Draw(t, "inode"), &pb.Striping{Width: uint32(width), Copies: uint32(copies)}, servers)
	if refused := layout.Meet(int64(width), int64(copies), servers); err != nil || (refused == nil) != (len(placed.Datafiles) == width) {
		t.Fatalf("placed as %v, %v; refused: %v", placed, err, refused)
	}
	counts, inCopy := map[uint32]int{}, map[[2]uint32]bool{}
	for _, d := range placed.Datafiles {
		if distinct := slices.Compact(slices.Sorted(slices.Values(d.Servers))); len(distinct) != copies || distinct[0] == layout.Nobody {
			t.Fatalf("a datafile is on %v", d.Servers)
		}
		for index, server := range d.Servers {
			if inCopy[[2]uint32{uint32(index), server}] {
				t.Fatalf("server %d has two datafiles of copy %d in %v", server, index, placed)
			}
			inCopy[[2]uint32{uint32(index), server}] = true
			counts[server]++
		}
	}
	return placed, counts
}

func TestCopiesSpreadEvenlyWithTheRemainderOnTheLightest(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		servers := drawServers(t, "")
		placed, counts := drawLayout(t, servers)
		for _, a := range servers {
			for _, b := range servers {
				if more := counts[a.ID] - counts[b.ID]; more > 1 || (more == 1 && a.Load > b.Load) {
					t.Fatalf("%+v has %d more than %+v in %v", a, more, b, placed)
				}
			}
		}
	})
}

func TestAtFullWidthOrWithACopyEverywhereCopiesGoToTheNextServers(t *testing.T) {
	for _, striping := range []*pb.Striping{{Copies: 3}, {Copies: 5}, {Copies: 5, Width: 1}} {
		placed, _ := layout.Place(7, striping, plainServers(1, 2, 3, 4, 5))
		for _, d := range placed.Datafiles {
			for i, server := range d.Servers {
				if server != (d.Servers[0]-1+uint32(i))%5+1 {
					t.Errorf("%v is placed as %v", striping, placed)
				}
			}
		}
	}
}

func TestCopiesTakeAsManyRacksAsThereAre(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		servers := drawServers(t, "a", "b", "c")
		placed, counts := drawLayout(t, servers)
		racks := map[string]bool{}
		for _, a := range servers {
			racks[a.Rack] = true
			for _, b := range servers {
				if a.Rack == b.Rack && counts[a.ID] > counts[b.ID]+1 {
					t.Fatalf("rack %s is uneven in %v", a.Rack, placed)
				}
			}
		}
		for _, d := range placed.Datafiles {
			used := map[string]bool{}
			for _, id := range d.Servers {
				used[servers[id-1].Rack] = true
			}
			if copies := len(d.Servers); (copies <= len(racks) && len(used) < copies) || len(used) < min(copies, len(racks), 2) {
				t.Fatalf("%v is in the racks %v of %v", d.Servers, used, racks)
			}
		}
	})
}

func TestARequestThatCannotBeMetIsRefusedWithTheReason(t *testing.T) {
	lopsided := []layout.Server{{ID: 1, Rack: "a"}, {ID: 2, Rack: "a"}, {ID: 3, Rack: "a"}, {ID: 4, Rack: "b"}, {ID: 5, Retiring: true}}
	for request, reason := range map[[2]int64]string{
		{0, 0}: "use 1 to 5", {0, 6}: "use 1 to 5", {0, 5}: "the cluster has 4", {5, 1}: "use 1 to 4", {3, 2}: "use at most 2",
	} {
		if err := layout.Meet(request[0], request[1], lopsided); !errors.Is(err, syscall.EINVAL) || !strings.Contains(err.Error(), reason) {
			t.Errorf("a width and copies of %v: %v", request, err)
		}
	}
}

func TestNewFilesAvoidServersThatCannotTakeThem(t *testing.T) {
	placed, _ := layout.Place(1, &pb.Striping{Copies: 2}, []layout.Server{{ID: 1, Down: true}, {ID: 2, Full: true}, {ID: 3, Retiring: true}, {ID: 4}})
	if !slices.Equal(layout.Servers(placed), []uint32{4}) || layout.ConditionOf(placed) != layout.Degraded {
		t.Error(placed)
	}
}

// Whatever befalls the servers, no step loses a datafile's last current copy, and the copies end up where they should.
func TestRepairEndsWithEveryCopyOnAServerThatStays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		servers := drawServers(t, "", "a", "b")
		placed, _ := drawLayout(t, servers)
		staying := 0
		for i := range servers {
			if servers[i].Retiring = rapid.Bool().Draw(t, "retiring"); !servers[i].Retiring {
				staying++
			}
		}
		before := placed.Copies
		placed.Copies = rapid.Uint32Range(1, layout.MaxCopies).Draw(t, "copies now")
		planner := layout.NewPlanner(servers)
		if possible := int(placed.Copies) <= staying; planner.Repair(1, placed, 0) != possible {
			t.Fatalf("%d servers stay for %v", staying, placed)
		} else if !possible {
			return
		}
		for i, d := range placed.Datafiles {
			if len(d.Servers) < int(min(before, placed.Copies)) {
				t.Fatalf("a copy went before its successor came: %v", d)
			}
			for _, server := range slices.Clone(d.Stale) {
				layout.Admit(placed, i, server)
			}
		}
		planner.Repair(1, placed, 0)
		if layout.ConditionOf(placed) != layout.Whole || slices.ContainsFunc(layout.Servers(placed), func(id uint32) bool { return servers[id-1].Retiring }) {
			t.Fatalf("%v is left on %v", placed, servers)
		}
	})
}

func TestACopyGoesWhereThereIsRoomForIt(t *testing.T) {
	planner := layout.NewPlanner([]layout.Server{{ID: 1}, {ID: 2, Full: true}, {ID: 3, Room: 62 << 20}, {ID: 4, Room: 1 << 30, Load: 9}})
	for _, stale := range [][]uint32{nil, {2}} {
		l := &pb.Layout{StripeSize: 1 << 20, Copies: 2, Datafiles: []*pb.Datafile{{Servers: []uint32{1}, Stale: stale}}}
		if !planner.Repair(1, l, 100<<20) || !slices.Equal(l.Datafiles[0].Stale, []uint32{4}) {
			t.Error(l)
		}
	}
}

func TestALossOfPowerCostsWritesOnlyWhereNoOtherCopyIsUp(t *testing.T) {
	l := &pb.Layout{Generation: 4, Datafiles: []*pb.Datafile{{Servers: []uint32{1, 2}}, {Servers: []uint32{3, 1}}, {Servers: []uint32{2, 3}}}}
	layout.Forgo(l, 1, func(id uint32) bool { return id == 2 })
	want := &pb.Layout{Generation: 4, Datafiles: []*pb.Datafile{
		{Servers: []uint32{2}, Stale: []uint32{1}}, {Servers: []uint32{1}, Stale: []uint32{3}, LostAt: 5}, {Servers: []uint32{2, 3}},
	}}
	if !proto.Equal(l, want) {
		t.Error(l)
	}
}

func TestBalancingFillsANewServer(t *testing.T) {
	const files, size = 200, 3 << 20
	planner, excess := layout.NewPlanner(plainServers(1, 2, 3, 4)), map[uint32]int64{}
	var layouts []*pb.Layout
	for inode := range uint64(files) {
		placed, _ := layout.Place(inode, &pb.Striping{Copies: 2}, plainServers(1, 2, 3))
		planner.Weigh(placed, size, excess)
		layouts = append(layouts, placed)
	}
	for id := range uint32(4) {
		excess[id+1] -= files * size * 2 / 4
	}
	totals := map[uint32]int64{}
	for inode, l := range layouts {
		planner.Balance(uint64(inode), l, size, excess)
		planner.Weigh(l, size, totals)
	}
	for id := range uint32(4) {
		if totals[id+1] != files*size*2/4 {
			t.Errorf("the servers hold %v", totals)
		}
	}
}
