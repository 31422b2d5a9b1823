package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	replaceIt = "put the right directory back; or `plait meta remove` that member, " +
		"start it on an empty directory with --join, and `plait meta add` it"
	askPatience = time.Second

	// A group's id is its rank. Restored groups lie above this, the later the higher. Founded ones lie below it,
	// the later the lower, since a second founding is a mistake.
	restored uint64 = 1 << 63
)

// ErrRemoved ends the run of a member that its group no longer has.
var ErrRemoved = errors.New("this metadata server was removed from its cluster")

// ErrBlank ends the run of a member that has no records, although its group was founded.
var ErrBlank = errors.New("holds no metadata, and the cluster has a file system already: " + replaceIt +
	"; if no member is left, use `plait meta restore`")

// checkPlace refuses a store that was started in the place of another.
func (g *Group[Result]) checkPlace() error {
	if g.log.identity.Authority != g.config.Authority {
		return fmt.Errorf("%s belongs to another cluster: start it with that cluster's settings, or name another directory", g.config.Dir)
	}
	self := find(g.log.roster, g.id)
	for _, other := range g.log.roster.Members {
		if self != nil && other != self && other.Address == g.config.Address {
			return fmt.Errorf("%s belongs to %s at %s, and %s is the address of %s: put each directory back in its place",
				g.config.Dir, self.Name, self.Address, other.Address, other.Name)
		}
	}
	return nil
}

// Admitted is closed once the member has asked the others, and found no reason why it should not run.
func (g *Group[Result]) Admitted() <-chan struct{} { return g.admitted }

// keepPlace asks the others, while no leader is heard from, whether the member is to found a group, or has no place in theirs.
func (g *Group[Result]) keepPlace(ctx context.Context) error {
	for first := true; ; first = false {
		state, changed := g.State()
		if first || (state.Leads == 0 && uptime.Now()-time.Duration(g.led.Load()) > silenceTicks*g.config.tick) {
			if err := g.judge(ctx, state, g.ask(ctx, state, first), first); err != nil && ctx.Err() == nil {
				return err
			}
		}
		if first {
			close(g.admitted)
		}
		var due <-chan time.Time
		switch {
		case state.Group == 0 && !g.config.Join:
			due = time.After(2 * g.config.tick)
		case state.Leads == 0:
			due = time.After(silenceTicks * g.config.tick)
		}
		select {
		case <-due:
		case <-changed:
		case <-ctx.Done():
			return nil
		}
	}
}

// ask returns the states of those who answer, by address. The first round is short, since the start waits for it.
func (g *Group[Result]) ask(ctx context.Context, own *pb.MetaState, first bool) map[string]*pb.MetaState {
	addresses, states := slices.Clone(g.config.Seeds), map[string]*pb.MetaState{}
	for _, member := range own.Roster.Members {
		addresses = append(addresses, member.Address)
	}
	if slices.Contains(addresses, g.config.Address) {
		states[g.config.Address] = own
	}
	patience := peerPatience
	if first {
		patience = askPatience
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for found := range g.config.canvass(ctx, slices.DeleteFunc(addresses, func(a string) bool { return a == g.config.Address })) {
		found.conn.Close()
		states[found.address] = found.state
	}
	return states
}

func (g *Group[Result]) judge(ctx context.Context, own *pb.MetaState, others map[string]*pb.MetaState, starting bool) error {
	if own.Group == 0 {
		if g.config.Join {
			return nil
		}
		return g.judgeBlank(ctx, own, others)
	}
	for address, other := range others {
		switch {
		case other.Group > own.Group && (other.Group > restored || other.Leads != 0):
			return fmt.Errorf("the metadata at %s was restored since that in %s, or made before it: "+
				"start this node on an empty directory with --join", address, g.config.Dir)
		case starting && other.Group < own.Group && other.Leads != 0:
			return fmt.Errorf("the server at %s leads with other metadata than that in %s: stop all such servers first; "+
				"or if theirs is the right one, start this node on an empty directory with --join", address, g.config.Dir)
		case other.Group == own.Group && own.Roster.Index > 0 && other.Roster.GetIndex() >= own.Roster.Index &&
			other.Id != g.id && find(other.Roster, g.id) == nil:
			return fmt.Errorf("%w: to add it again, start it on an empty directory with --join", ErrRemoved)
		}
	}
	return nil
}

func (g *Group[Result]) judgeBlank(ctx context.Context, own *pb.MetaState, others map[string]*pb.MetaState) error {
	blank := fmt.Errorf("%s %w", g.config.Dir, ErrBlank)
	for _, other := range others {
		if other.Roster.GetIndex() > 0 && find(other.Roster, g.id) == nil {
			return blank
		}
	}
	var members []*pb.MetaMember
	for _, address := range g.config.Seeds {
		state := others[address]
		if state == nil && len(g.config.Seeds) == 1 { // it need not be able to reach itself
			state = own
		}
		if state == nil || state.Group != 0 {
			return nil
		}
		members = append(members, &pb.MetaMember{Id: state.Id, Name: state.Name, Address: address})
	}
	byID := func(a, b *pb.MetaMember) int { return cmp.Compare(a.Id, b.Id) }
	roster, sorted := &pb.MetaRoster{Members: members}, slices.SortedFunc(slices.Values(members), byID)
	switch {
	case g.config.Founded:
		return blank
	case find(roster, g.id) == nil:
		return errors.New("this node is at none of the addresses in the settings: name one of them with --listen, or add --join")
	case len(slices.CompactFunc(slices.Clone(sorted), func(a, b *pb.MetaMember) bool { return a.Id == b.Id })) < len(members):
		return errors.New("two addresses in the settings lead to one metadata server: name each once")
	case sorted[0].Id != g.id: // one founds the group, and takes the others in
		return nil
	}
	return g.do(ctx, func() error { return g.found(roster) })
}

func (g *Group[Result]) found(roster *pb.MetaRoster) error {
	if g.log.identity.Group != 0 {
		return nil
	}
	if err := writeFounder(&g.config, g.log.identity, restored-uint64(time.Now().UnixNano()), roster); err != nil {
		return err
	}
	if err := g.load(); err != nil || g.onlyVoter() {
		return err
	}
	return g.node.Campaign()
}

// Found makes the restored state in config.DB that of a new group, whose only member is at config.Address.
func Found(config Config) error {
	identity := newIdentity(&config)
	roster := &pb.MetaRoster{Members: []*pb.MetaMember{{Id: identity.Id, Name: config.Name, Address: config.Address}}}
	return writeFounder(&config, identity, restored+uint64(time.Now().UnixNano()), roster)
}

// writeFounder starts a log as if from a snapshot, so that every other member begins by getting one.
func writeFounder(config *Config, identity *pb.MetaIdentity, group uint64, roster *pb.MetaRoster) error {
	identity.Group, roster.Index = group, 1
	one, batch := new(uint64(1)), config.DB.NewBatch()
	set := func(key, value []byte) error { return batch.Set(key, value, nil) }
	err := writeStart(config.Prefix, set, &raftpb.Entry{Index: one, Term: one}, &raftpb.HardState{Term: one, Commit: one}, identity, roster)
	if err == nil {
		err = batch.Commit(pebble.Sync)
	}
	return errors.Join(err, batch.Close())
}
