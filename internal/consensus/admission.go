package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/plaitfs/plait/internal/kv"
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
func (h *Host[Result]) checkPlace() error {
	if h.identity.Authority != h.config.Authority {
		return fmt.Errorf("%s belongs to another cluster: start it with that cluster's settings, or name another directory", h.config.Dir)
	}
	self := find(h.roster(), h.id)
	for _, other := range h.roster().Members {
		if self != nil && other != self && other.Address == h.config.Address {
			return fmt.Errorf("%s belongs to %s at %s, and %s is the address of %s: put each directory back in its place",
				h.config.Dir, self.Name, self.Address, other.Address, other.Name)
		}
	}
	return nil
}

// Admitted is closed once the member has asked the others, and found no reason why it should not run.
func (h *Host[Result]) Admitted() <-chan struct{} { return h.admitted }

// keepPlace asks the others, while no leader is heard from, whether the member is to found a group, or has no place in theirs.
func (h *Host[Result]) keepPlace(ctx context.Context) error {
	for first := true; ; first = false {
		state, changed := h.State()
		if first || (state.Term(0) == 0 && uptime.Now()-time.Duration(h.led.Load()) > silenceTicks*h.config.tick) {
			if err := h.judge(ctx, state, h.ask(ctx, state, first), first); err != nil && ctx.Err() == nil {
				return err
			}
		}
		if first {
			close(h.admitted)
		}
		var due <-chan time.Time
		switch {
		case state.Group == 0 && !h.config.Join:
			due = time.After(2 * h.config.tick)
		case state.Term(0) == 0:
			due = time.After(silenceTicks * h.config.tick)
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
func (h *Host[Result]) ask(ctx context.Context, own *pb.MetaState, first bool) map[string]*pb.MetaState {
	addresses, states := slices.Clone(h.config.Seeds), map[string]*pb.MetaState{}
	for _, member := range own.Roster.Members {
		addresses = append(addresses, member.Address)
	}
	if slices.Contains(addresses, h.config.Address) {
		states[h.config.Address] = own
	}
	patience := peerPatience
	if first {
		patience = askPatience
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for found := range h.config.canvass(ctx, slices.DeleteFunc(addresses, func(a string) bool { return a == h.config.Address })) {
		found.conn.Close()
		states[found.address] = found.state
	}
	return states
}

func (h *Host[Result]) judge(ctx context.Context, own *pb.MetaState, others map[string]*pb.MetaState, starting bool) error {
	if own.Group == 0 {
		if h.config.Join {
			return nil
		}
		return h.judgeBlank(ctx, own, others)
	}
	for address, other := range others {
		switch {
		case other.Group > own.Group && (other.Group > restored || other.Term(0) != 0):
			return fmt.Errorf("the metadata at %s was restored since that in %s, or made before it: "+
				"start this node on an empty directory with --join", address, h.config.Dir)
		case starting && other.Group < own.Group && other.Term(0) != 0:
			return fmt.Errorf("the server at %s leads with other metadata than that in %s: stop all such servers first; "+
				"or if theirs is the right one, start this node on an empty directory with --join", address, h.config.Dir)
		case other.Group == own.Group && own.Roster.Index > 0 && other.Roster.GetIndex() >= own.Roster.Index &&
			other.Id != h.id && find(other.Roster, h.id) == nil:
			return fmt.Errorf("%w: to add it again, start it on an empty directory with --join", ErrRemoved)
		}
	}
	return nil
}

func (h *Host[Result]) judgeBlank(ctx context.Context, own *pb.MetaState, others map[string]*pb.MetaState) error {
	blank := fmt.Errorf("%s %w", h.config.Dir, ErrBlank)
	for _, other := range others {
		if other.Roster.GetIndex() > 0 && find(other.Roster, h.id) == nil {
			return blank
		}
	}
	var members []*pb.MetaMember
	for _, address := range h.config.Seeds {
		state := others[address]
		if state == nil && len(h.config.Seeds) == 1 { // it need not be able to reach itself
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
	case h.config.Founded:
		return blank
	case find(roster, h.id) == nil:
		return errors.New("this node is at none of the addresses in the settings: name one of them with --listen, or add --join")
	case len(slices.CompactFunc(slices.Clone(sorted), func(a, b *pb.MetaMember) bool { return a.Id == b.Id })) < len(members):
		return errors.New("two addresses in the settings lead to one metadata server: name each once")
	case sorted[0].Id != h.id: // one founds the group, and takes the others in
		return nil
	}
	return h.do(ctx, func() error { return h.found(roster) })
}

func (h *Host[Result]) found(roster *pb.MetaRoster) (err error) {
	if h.identity.Group != 0 {
		return nil
	}
	h.identity.Group = restored - uint64(time.Now().UnixNano())
	if err := writeFounder(&h.config, h.identity, roster); err != nil {
		return err
	}
	g, err := h.openGroup(0)
	if err != nil {
		return err
	}
	h.groups[0], g.promised = g, 0
	if h.publish(); g.onlyVoter() {
		return nil
	}
	return g.node.Campaign()
}

// Found makes the restored shards in config.DB those of new groups, whose only member is at config.Address.
func Found(config Config, shards uint32) error {
	identity := newIdentity(&config)
	identity.Group = restored + uint64(time.Now().UnixNano())
	roster := &pb.MetaRoster{Members: []*pb.MetaMember{{Id: identity.Id, Name: config.Name, Address: config.Address}}}
	for range shards - 1 {
		roster.Foundings = append(roster.Foundings, &pb.MetaFounding{Voters: []uint64{identity.Id}})
	}
	return writeFounder(&config, identity, roster)
}

func writeFounder(config *Config, identity *pb.MetaIdentity, roster *pb.MetaRoster) error {
	batch := config.DB.NewBatch()
	err := errors.Join(kv.Put(batch, identityKey, identity), writeFounding(batch, 0, roster))
	if err == nil {
		err = batch.Commit(pebble.Sync)
	}
	return errors.Join(err, batch.Close())
}
