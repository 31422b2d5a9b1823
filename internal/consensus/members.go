package consensus

import (
	"cmp"
	"context"
	"slices"
	"syscall"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	maxMembers = 7
	// A learner that lacks no more entries than this gets its vote.
	caughtUp = 64
)

func find(roster *pb.MetaRoster, id uint64) *pb.MetaMember {
	return pb.FindMember(roster.GetMembers(), id)
}

func (g *group[Result]) onlyVoter() bool {
	members := g.log.roster.Members
	return len(members) > 0 && !slices.ContainsFunc(members, func(m *pb.MetaMember) bool { return m.Learner == (m.Id == g.host.id) })
}

func (h *Host[Result]) up(id uint64) bool {
	p := h.peers[id]
	return p != nil && p.reached.Load() != nil && uptime.Now()-p.heard < silenceTicks*h.config.tick
}

// awaited reports whether a live follower has yet to get the entry at index.
func (g *group[Result]) awaited(index uint64) (awaited bool) {
	if g.term != nil {
		g.node.WithProgress(func(id uint64, _ raft.ProgressType, progress tracker.Progress) {
			awaited = awaited || (g.host.up(id) && progress.Match < index)
		})
	}
	return awaited
}

// standing is a member as the leader sees it.
type standing struct {
	*pb.MetaMember
	heard    time.Duration // since boot
	reached  string
	hasState bool
	short    bool
}

func (t *Term[Result]) standings(ctx context.Context) ([]standing, error) {
	g := t.group
	var all []standing
	err := g.host.do(ctx, func() error {
		if !g.leads(t) {
			return nil
		}
		status := g.node.Status()
		for _, listed := range g.log.roster.Members {
			match := status.Progress[listed.Id].Match
			s := standing{MetaMember: proto.CloneOf(listed), hasState: match > 0}
			s.Name = find(g.host.roster(), s.Id).GetName()
			s.Behind = status.GetCommit() - min(match, status.GetCommit())
			if s.Id == g.host.id {
				s.Leader, s.Up, s.Full, s.heard = true, true, g.config.full(), uptime.Now()
			} else if g.host.up(s.Id) {
				p := g.host.peers[s.Id]
				s.Up, s.Full, s.heard, s.reached = true, p.full, p.heard, *cmp.Or(p.reached.Load(), &s.Address)
				s.short = p.short
			}
			all = append(all, s)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if all == nil {
		return nil, ErrStopped
	}
	return all, nil
}

// Members describes each member.
func (t *Term[Result]) Members(ctx context.Context) (members []*pb.MetaMember, err error) {
	all, err := t.standings(ctx)
	for _, s := range all {
		members = append(members, s.MetaMember)
	}
	return members, err
}

// Full reports whether this member, or a voter that is up, has no room left.
func (t *Term[Result]) Full() bool { return t.group.config.full() || t.othersFull.Load() }

// Short reports whether one of them has little.
func (t *Term[Result]) Short() bool { return t.group.config.short() || t.othersShort.Load() }

// change needs t.changing, and is not cut short by a caller, so that the next finds it applied.
func (t *Term[Result]) change(kind raftpb.ConfChangeType, member *pb.MetaMember) error {
	roster, err := t.roster()
	if err != nil {
		return err
	}
	members := roster.Members
	stored := &pb.MetaMember{Id: member.Id, Name: member.Name, Address: member.Address, Learner: member.Learner}
	switch index := slices.IndexFunc(members, func(m *pb.MetaMember) bool { return m.Id == member.Id }); {
	case index < 0:
		members = append(members, stored)
	case kind == raftpb.ConfChangeRemoveNode:
		members = slices.Delete(members, index, index+1)
	default:
		members[index] = stored
	}
	roster.Members = members
	return t.changeTo(kind, member.Id, roster)
}

// roster returns a copy.
func (t *Term[Result]) roster() (*pb.MetaRoster, error) {
	var roster *pb.MetaRoster
	if err := t.host.do(t.lifetime, func() error { roster = proto.CloneOf(t.group.log.roster); return nil }); err != nil {
		return nil, ErrStopped
	}
	return roster, nil
}

func (t *Term[Result]) changeTo(kind raftpb.ConfChangeType, member uint64, next *pb.MetaRoster) error {
	roster, err := proto.Marshal(next)
	if err != nil {
		return err
	}
	_, err = t.propose(t.lifetime, func(id uint64) error {
		return t.group.node.ProposeConfChange(&raftpb.ConfChange{Id: &id, Type: &kind, NodeId: &member, Context: roster})
	})
	return err
}

// Add takes in the blank member at an address as a learner, which gets its vote once it has caught up.
// If a member of the group answers there, that becomes its address. It is for shard 0, which the others follow.
func (t *Term[Result]) Add(ctx context.Context, address string) (*pb.MetaMember, error) {
	ctx, cancel := context.WithTimeout(ctx, peerPatience)
	defer cancel()
	found, err := t.group.config.probe(ctx, address)
	if err != nil {
		return nil, wire.Errorf(syscall.EHOSTUNREACH,
			"no metadata server of this cluster answers at %s: %v; start one there with `plait serve --role meta --join`", address, err)
	}
	found.conn.Close()
	t.changing.Lock()
	defer t.changing.Unlock()
	own, _ := t.host.State()
	member := &pb.MetaMember{Id: found.state.Id, Name: found.state.Name, Address: address, Learner: true}
	for _, other := range own.Roster.Members {
		if other.Address == address && other.Id != member.Id {
			return nil, wire.Errorf(syscall.EEXIST, "%s is the address of the member %s, whose directory is not there: "+
				"put that back, or first run `plait meta remove %s`", address, other.Name, address)
		}
	}
	switch known := find(own.Roster, member.Id); {
	case known != nil && known.Address == address:
		return known, nil
	case known != nil:
		member.Learner = known.Learner
		return member, t.change(raftpb.ConfChangeUpdateNode, member)
	case found.state.Group != 0:
		return nil, wire.Errorf(syscall.EEXIST, "the server at %s holds metadata already: start it on an empty directory with --join", address)
	case len(own.Roster.Members) >= maxMembers:
		return nil, wire.Errorf(syscall.EINVAL, "there are %d members, which is the most: remove one first", maxMembers)
	}
	return member, t.change(raftpb.ConfChangeAddLearnerNode, member)
}

// Remove takes a member out, unless most of the remaining voters do not answer. Asked to remove itself, the leader
// steps down and fails with ErrStopped: its successor must do it. first runs before the change, and may refuse it.
func (t *Term[Result]) Remove(ctx context.Context, id uint64, first func() error) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	g := t.group
	for asked, tries := uptime.Now(), 0; ; tries++ {
		all, err := t.standings(ctx)
		index := slices.IndexFunc(all, func(s standing) bool { return s.Id == id })
		if err != nil || index < 0 {
			return err
		}
		leaving := all[index]
		voters := slices.DeleteFunc(all, func(s standing) bool { return s.Learner || s.Id == id })
		left := len(voters)
		live := len(slices.DeleteFunc(voters, func(s standing) bool { return s.heard < asked }))
		switch {
		case left == 0:
			return wire.Errorf(syscall.EINVAL, "%s is the only member with a vote: add another first", leaving.Name)
		case live > left/2 && id == g.host.id:
			_ = g.host.do(ctx, func() error { g.abdicate(t); return nil }) // either way the caller must ask again
			return ErrStopped
		case live > left/2:
			if err := first(); err != nil {
				return err
			}
			return t.change(raftpb.ConfChangeRemoveNode, leaving.MetaMember)
		case tries == silenceTicks:
			return wire.Errorf(syscall.EBUSY, "without %s, only %d of %d members would be up, which is no majority: "+
				"first start or remove those that are down", leaving.Name, live, left)
		}
		_ = await.Time(ctx, g.config.tick)
	}
}

// tend gives learners their votes, and records the addresses of members that have moved, until the term ends.
func (t *Term[Result]) tend() {
	if t.group.shard == 0 {
		t.recordOwnAddress()
	}
	for t.lifetime.Err() == nil {
		state, changed := t.host.State()
		var due <-chan time.Time
		if t.tendOnce(); len(state.Roster.Members) > 1 {
			due = time.After(renewalTicks * t.group.config.tick)
		}
		select {
		case <-due:
		case <-changed:
		case <-t.lifetime.Done():
		}
	}
}

// tendOnce can fail only by the end of the term.
func (t *Term[Result]) tendOnce() {
	t.changing.Lock()
	defer t.changing.Unlock()
	all, _ := t.standings(t.lifetime)
	t.othersFull.Store(slices.ContainsFunc(all, func(s standing) bool { return s.Full && !s.Leader && !s.Learner }))
	t.othersShort.Store(slices.ContainsFunc(all, func(s standing) bool { return s.short && !s.Learner }))
	for _, s := range all {
		switch {
		case s.Leader || !s.Up:
		case s.Learner && s.hasState && s.Behind <= caughtUp:
			s.Learner = false
			_ = t.change(raftpb.ConfChangeAddNode, s.MetaMember)
		case s.reached != s.Address && t.group.shard == 0:
			s.Address = s.reached
			_ = t.change(raftpb.ConfChangeUpdateNode, s.MetaMember)
		}
	}
}

func (t *Term[Result]) recordOwnAddress() {
	h := t.host
	state, _ := h.State()
	listed := find(state.Roster, h.id).GetAddress()
	if h.config.Address != "" && h.config.Address != listed && !t.answersAt(h.id, listed) {
		_, _ = t.Add(t.lifetime, h.config.Address) // the others find it by its own word meanwhile
	}
}

func (t *Term[Result]) answersAt(id uint64, address string) bool {
	ctx, cancel := context.WithTimeout(t.lifetime, peerPatience)
	defer cancel()
	found, err := t.group.config.probe(ctx, address)
	if err != nil {
		return false
	}
	found.conn.Close()
	return found.state.Id == id
}
