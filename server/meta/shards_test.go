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
