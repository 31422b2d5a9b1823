package consensus

import (
	"io"
	"log"
	"slices"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// group is the member's part in one shard's Raft group. It belongs to the driver.
type group[Result any] struct {
	host     *Host[Result]
	config   *Config
	shard    uint32
	node     *raft.RawNode
	log      *raftLog
	term     *Term[Result]
	sending  map[uint64]bool // the members to which a snapshot is on its way
	promised time.Duration   // since boot: until when it votes for nobody
	abstains time.Duration   // and until when it does not stand
	yielded  uint64          // the term that it has offered to another, and must never serve in again
	yieldBy  time.Duration
}

// openGroup starts Raft from what is stored. The founders of a new shard each write the same beginning, so it does not
// matter which of them die. Any other member is blank until it gets a snapshot.
func (h *Host[Result]) openGroup(shard uint32) (g *group[Result], err error) {
	g = &group[Result]{host: h, config: &h.config, shard: shard, sending: map[uint64]bool{}}
	if g.log, err = openLog(g.config, shard); err != nil {
		return nil, err
	}
	stands := false
	if shard > 0 && g.log.blank() {
		if voters := h.roster().Foundings[shard-1].Voters; slices.Contains(voters, h.id) {
			stands = voters[int(shard)%len(voters)] == h.id
			if g.log, err = foundLog(g.config, shard, rosterOf(voters)); err != nil {
				return nil, err
			}
		}
	} else if h.identity.Group != 0 { // it may have promised before it was restarted
		g.promise()
	}
	h.arrivals[shard].discard(g.config, shard)
	g.node, err = raft.NewRawNode(&raft.Config{
		ID: h.id, ElectionTick: electionTicks, HeartbeatTick: heartbeatTicks, Storage: g.log, Applied: g.log.applied.GetIndex(),
		PreVote: true, CheckQuorum: true, DisableProposalForwarding: true, StepDownOnRemoval: true,
		MaxSizePerMsg: messageSize, MaxCommittedSizePerReady: 16 << 20, MaxInflightMsgs: 256, MaxInflightBytes: 16 << 20,
		Logger: &raft.DefaultLogger{Logger: log.New(io.Discard, "", 0)},
	})
	if err == nil && (stands || g.onlyVoter()) {
		err = g.node.Campaign()
	}
	return g, err
}

func rosterOf(voters []uint64) *pb.MetaRoster {
	roster := &pb.MetaRoster{}
	for _, id := range voters {
		roster.Members = append(roster.Members, &pb.MetaMember{Id: id})
	}
	return roster
}

func (g *group[Result]) needsTicks() bool { return g.term == nil || len(g.log.roster.Members) > 1 }
