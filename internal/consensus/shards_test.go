package consensus

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func (r *rig) grow(shards uint32) error {
	r.shard = 0
	_, err := r.withLeader(func(term *Term[uint64]) error { return term.Grow(shards) })
	return err
}

func TestShardsKeepTheirOwnStateAndOutliveAFounder(t *testing.T) {
	r := newRig(t, 3, 8)
	r.converge()
	away := r.follower()
	away.losePower()
	must(t, r.grow(4))
	if err := r.grow(3); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("taking a shard away: %v", err)
	}
	for r.shard = 1; r.shard < 4; r.shard++ {
		for want := range 10 * uint64(r.shard) {
			if got := r.propose([]byte("x")); got <= want {
				t.Fatalf("command %d of shard %d had the result %d", want, r.shard, got)
			}
		}
	}
	away.start()
	for _, m := range r.members {
		m.losePower()
		m.start()
	}
	for r.shard = 1; r.shard < 4; r.shard++ {
		if r.converge(); away.counter() <= 10*uint64(r.shard) {
			t.Errorf("shard %d has %d commands", r.shard, away.counter())
		}
	}
}

func TestAShardFollowsTheMembersOfTheFirst(t *testing.T) {
	r := newRig(t, 1, 8)
	must(t, r.grow(2))
	first, added := r.members[0], r.blank()
	added.join = true
	added.start()
	must(t, r.add(added))
	r.shard = 1
	r.propose([]byte("before"))
	for _, members := range [][]*pb.MetaMember{{{Id: first.id}, {Id: added.id}}, {{Id: added.id}}} {
		_, err := r.withLeader(func(term *Term[uint64]) error { return term.Follow(t.Context(), members) })
		must(t, err)
		r.awaitRoster("it had just those voters", func(has []*pb.MetaMember) bool {
			return slices.EqualFunc(has, members, func(a, b *pb.MetaMember) bool { return a.Id == b.Id && !a.Learner })
		})
	}
	first.halt()
	if result := r.propose(nil); result < 2 {
		t.Errorf("the state did not move: %d", result)
	}
}

func TestALeaderThatHandsOverConfirmsNothingMore(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	for _, heir := range r.members {
		eventually(t, "the heir led", func() bool {
			r.converge()
			leader, term := r.leader()
			if leader == heir {
				return true
			}
			term.HandOver(heir.id)
			for start := time.Now(); heir.currentTerm() == nil && time.Since(start) < time.Second; {
				time.Sleep(100 * time.Microsecond)
			}
			if heir.currentTerm() != nil && term.Confirm(impatient) == nil {
				t.Fatal("two members were sure to lead")
			}
			return false
		})
	}
}

func TestAHandOverToAMemberThatDiesEndsInAnElection(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	heir := r.follower()
	leader, term := r.leader()
	must(t, leader.do(t.Context(), func() error {
		term.HandOver(heir.id)
		r.sever(heir, leader, true)
		heir.halt()
		return nil
	}))
	r.converge()
}

func TestAllShardsShareTheirSyncsAndEnvelopes(t *testing.T) {
	const shards = 8
	r := newRig(t, 1, compactEvery)
	must(t, r.grow(shards))
	m, other := r.members[0], &peer{outbox: make(chan []*pb.RaftMessage, 2*shards)}
	for shard := range uint32(shards) {
		_, err := m.Lead(t.Context(), shard)
		must(t, err)
	}
	var syncs int
	must(t, m.do(t.Context(), func() error {
		before := m.syncs.Load()
		for _, g := range m.groups {
			if err := g.node.Propose(make([]byte, idSize)); err != nil {
				return err
			}
		}
		err := m.settle()
		syncs = int(m.syncs.Load() - before)

		m.peers[0] = other
		defer delete(m.peers, 0)
		for _, g := range m.groups {
			g.send([]*raftpb.Message{{Type: raftpb.MsgHeartbeat.Enum()}})
		}
		m.post()
		return err
	}))
	if syncs != 1 || len(other.outbox) != 1 || len(<-other.outbox) != shards {
		t.Errorf("a command for each shard took %d syncs, and their heartbeats more than one envelope or less", syncs)
	}
}
