package client

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/strand"
)

const (
	// PlanLifetime is how long a plan for reading from several copies is followed.
	PlanLifetime = 250 * time.Millisecond
	// speedLifetime lets a server that was slow, and so gets little to be measured by, have another chance.
	speedLifetime = 10 * time.Second
	ratesInterval = time.Second
	// layoutInterval is how often a reader looks whether it could read from more copies by now.
	layoutInterval = 2 * time.Second
)

// speed is how fast a server's bytes have come to this client.
type speed struct {
	meter            strand.Meter
	foreign, sampled strand.Reading
	measured         float64
	measuredAt       time.Time
}

func (s *speed) sample(now time.Time) {
	own := s.meter.Read()
	total := strand.Reading{Bytes: own.Bytes + s.foreign.Bytes, Busy: own.Busy + s.foreign.Busy}
	if now.Sub(s.measuredAt) > speedLifetime {
		s.measured = 0
	}
	if latest, ok := total.SpeedSince(s.sampled); ok && now.Sub(s.measuredAt) > PlanLifetime/2 {
		s.measured, s.measuredAt, s.sampled = (cmp.Or(s.measured, latest)+latest)/2, now, total
	}
}

// ObserveReads takes in the totals of a caller with its own strands: the bytes that it has read from a server, and the
// time for which it was waiting for some.
func (c *Client) ObserveReads(server uint32, bytes uint64, busy time.Duration) {
	c.servers.mu.Lock()
	defer c.servers.mu.Unlock()
	c.servers.find(server).foreign = strand.Reading{Bytes: bytes, Busy: busy}
}

// estimates returns the speeds to expect. A server that has not been measured is taken for as fast as the best.
func (s *servers) estimates(ids []uint32) map[uint32]float64 {
	s.mu.Lock()
	now, speeds, best := time.Now(), map[uint32]float64{}, 1.0
	for _, id := range ids {
		known := s.find(id)
		if known.sample(now); known.measured > 0 {
			// What it serves beyond the most that can be this client's is the load of others.
			rates := known.described.GetRates()
			speeds[id] = layout.Estimate(float64(rates.GetStandard()), max(float64(rates.GetCurrent())-known.measured, 0), known.measured)
			best = max(best, speeds[id])
		}
	}
	for _, id := range ids {
		speeds[id] = cmp.Or(speeds[id], best)
	}
	due := best > 1 && now.Sub(s.mu.askedAt) > ratesInterval
	if due {
		s.mu.askedAt = now
	}
	s.mu.Unlock()
	if session := s.client.session; due {
		session.mu.Lock()
		defer session.mu.Unlock()
		session.spawn(func() {
			ctx, cancel := context.WithTimeout(session.lifetime, ratesInterval)
			defer cancel()
			_, _ = s.ask(ctx, 0)
		})
	}
	return speeds
}

// plan says from which copies to read a file of that size. A dirty one is read from its first copies, since the others
// may be ahead of them.
func (c *Client) plan(g *grant, size int64) layout.Plan {
	copies := make([][]uint32, g.stripes.Width)
	choice := false
	for i, d := range g.layout.Datafiles {
		if copies[i] = d.Servers[:1]; len(d.Servers) > 1 && !g.layout.Dirty {
			reachable := slices.DeleteFunc(slices.Clone(d.Servers), func(id uint32) bool { return !c.servers.pool.Reachable(id) })
			switch {
			case len(reachable) == 0:
				copies[i] = []uint32{d.Servers[rand.N(len(d.Servers))]}
			case c.config.FirstCopies:
				copies[i] = reachable[:1]
			default:
				copies[i], choice = reachable, choice || len(reachable) > 1
			}
		}
	}
	var speeds map[uint32]float64
	if choice {
		speeds = c.servers.estimates(layout.Servers(g.layout))
	}
	return layout.NewPlan(g.stripes, size, copies, func(id uint32) float64 { return speeds[id] })
}

// planned is a plan that is being followed.
type planned struct {
	layout.Plan
	grant *grant
	at    time.Time
}

func (f *openFile) plan(g *grant, size int64) layout.Plan {
	last := f.planned.Load()
	if last == nil || last.grant != g || (g.hasCopies() && time.Since(last.at) > PlanLifetime) {
		last = &planned{f.client.plan(g, size), g, time.Now()}
		f.planned.Store(last)
		f.client.session.lookForCopies(f.entry)
	}
	return last.Plan
}

// lookForCopies gets a reader a newer layout in the background, if the one that it has is dirty or lacks copies.
func (s *session) lookForCopies(e *entry) {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := e.grant
	if g == nil || !g.hasCopies() || e.mode != lease.Read || time.Since(e.lookedAt) < layoutInterval ||
		(!g.layout.Dirty && layout.ConditionOf(g.layout) == layout.Whole) {
		return
	}
	e.lookedAt = time.Now()
	s.held.pin(e.number)
	s.spawn(func() {
		ctx, cancel := context.WithTimeout(s.lifetime, layoutInterval)
		defer cancel()
		_, _ = s.refresh(ctx, e, g)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.held.unpin(e)
	})
}
