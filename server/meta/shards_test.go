package meta

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestHandOversEndWithEvenLeadersAndLeaveTheFirstShardAlone(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := []*pb.MetaMember{{Id: 10}, {Id: 11, Up: true, Learner: true}}
		for id := range rapid.Uint64Range(1, 5).Draw(t, "voters") {
			members = append(members, &pb.MetaMember{Id: id + 1, Up: true})
		}
		voters, shards := members[2:], rapid.Uint32Range(1, 20).Draw(t, "shards")
		for shard := range shards {
			leader := voters[rapid.IntRange(0, len(voters)-1).Draw(t, "leader")]
			leader.Leads = append(leader.Leads, shard)
		}
		for moves := uint32(0); ; moves++ {
			shard, heir := nextHandOver(members, shards, nil)
			if heir == 0 {
				break
			}
			if shard == 0 || moves == shards {
				t.Fatalf("move %d is of shard %d", moves, shard)
			}
			for _, voter := range voters {
				voter.Leads = slices.DeleteFunc(voter.Leads, func(led uint32) bool { return led == shard })
			}
			voters[heir-1].Leads = append(voters[heir-1].Leads, shard)
		}
		for _, voter := range voters {
			if share := int(shards) / len(voters); len(voter.Leads) < share || len(voter.Leads) > share+1 {
				t.Fatalf("%v", members)
			}
		}
	})
}

func TestACopyIsSuperfluousOnlyIfTheFilesOwnServersWereSeenToHaveIt(t *testing.T) {
	l := &pb.Layout{Copies: 2, Datafiles: []*pb.Datafile{{Servers: []uint32{1, 2}}, {Servers: []uint32{2, 1}}}}
	first, second := []*pb.Holding{{}}, []*pb.Holding{{Datafile: 1}}
	for name, held := range map[string]map[uint32][]*pb.Holding{
		"one is silent":          {1: first, 3: first},
		"one has another part":   {1: first, 2: second, 3: first},
		"one lacks a segment":    {1: first, 2: {{Missing: 1}}, 3: first},
		"it is beyond the width": {1: first, 2: first, 3: {{Datafile: 2}}},
	} {
		if superfluous(l, held, 3) {
			t.Errorf("it is, although %s", name)
		}
	}
	if !superfluous(l, map[uint32][]*pb.Holding{1: first, 2: first, 3: first}, 3) {
		t.Error("a third copy is kept")
	}
}
