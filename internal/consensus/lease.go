package consensus

import (
	"context"
	"encoding/binary"
	"math"
	"time"

	"go.etcd.io/raft/v3"

	"github.com/plaitfs/plait/internal/uptime"
)

// A member that hears from a leader, or starts, promises to vote for nobody for promiseTicks, and does not stand itself
// for electionTicks, of which the first may come at once. So when a majority has answered a round of heartbeats,
// nobody else leads until promiseTicks after that round began. The lease is shorter, since clocks run a little apart.
// A leader that hands over has ended its term for good, so the election that it calls is not held to the promises.
//
// All three are measured on a clock that runs on while a process is stopped or a machine sleeps.
const (
	electionTicks  = 10 // up to twice as many, at random
	promiseTicks   = 8
	leaseTicks     = 7
	heartbeatTicks = 3
	renewalTicks   = 2
	silenceTicks   = 2 * electionTicks // after which a member counts as down
)

func (g *group[Result]) promise() { g.promised = uptime.Now() + promiseTicks*g.config.tick }

// tick is for all groups at once, so that their heartbeats share an envelope.
func (h *Host[Result]) tick() {
	h.ticks++
	now := uptime.Now()
	for _, g := range h.groups {
		if g.yieldBy != 0 && now > g.yieldBy {
			g.stepDown(g.yielded)
			g.yieldBy = 0
		}
		if now < g.abstains {
			continue
		}
		if g.node.Tick(); h.ticks%renewalTicks == 0 {
			g.renewLease()
		}
	}
}

// renewLease begins a round of heartbeats, which brings its own time back.
func (g *group[Result]) renewLease() {
	if g.term != nil && g.leads(g.term) && !g.onlyVoter() {
		g.node.ReadIndex(binary.LittleEndian.AppendUint64(nil, uint64(uptime.Now())))
	}
}

func (g *group[Result]) extendLease(rounds []raft.ReadState) {
	if g.term != nil && len(rounds) > 0 && !g.onlyVoter() {
		began := time.Duration(binary.LittleEndian.Uint64(rounds[len(rounds)-1].RequestCtx))
		g.term.setLease(began + leaseTicks*g.config.tick)
	}
}

// resetLease forgets the promises of an earlier majority.
func (g *group[Result]) resetLease() {
	switch {
	case g.term == nil:
	case g.onlyVoter():
		g.term.setLease(math.MaxInt64)
	default:
		g.term.setLease(0)
		g.renewLease()
	}
}

// lease is how long a term is certain to be the latest.
type lease struct {
	until    time.Duration // since boot
	replaced chan struct{}
}

func (t *Term[Result]) setLease(until time.Duration) {
	if old := t.lease.Swap(&lease{until, make(chan struct{})}); old != nil {
		close(old.replaced)
	}
}

// Confirm succeeds if no later term had begun when it was called. It waits only if the lease has lapsed.
func (t *Term[Result]) Confirm(ctx context.Context) error {
	for {
		current := t.lease.Load()
		if uptime.Now() < current.until && t.lifetime.Err() == nil {
			return nil
		}
		select {
		case <-current.replaced:
		case <-t.lifetime.Done():
			return ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
