package faults

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/plaitfs/plait/test/faults/testbed"
)

// Kind is a kind of fault.
type Kind string

// The kinds of fault.
const (
	Kill      Kind = "kill -9"
	Pause     Kind = "pause"
	Restart   Kind = "clean restart"
	Isolate   Kind = "partition, whole"
	Maroon    Kind = "partition, from all but one client"
	CutPair   Kind = "partition, of a pair"
	CutOneWay Kind = "partition, one-way"
	Flip      Kind = "flipped bit"
	Fill      Kind = "full disk"
	Clock     Kind = "clock step (simulated)"
	Power     Kind = "loss of power, one node"
	Blackout  Kind = "loss of power, all nodes"
)

// Kinds returns them all.
func Kinds() []Kind {
	return []Kind{Kill, Pause, Restart, Isolate, Maroon, CutPair, CutOneWay, Flip, Fill, Clock, Power, Blackout}
}

const (
	shortest, longest = 100 * time.Millisecond, 3 * time.Second
	maxGap            = 900 * time.Millisecond
	// After each so many faults, all end and the clients get a while. Else a chain of them could evict one.
	burst, lull = 8, time.Second
)

// fault is a step of a plan. The seed decides all of it, though not what the clients are doing when it strikes.
type fault struct {
	kind         Kind
	at, duration time.Duration
	node         *testbed.Node
	random       *rand.Rand // for its details
}

// seizes returns the nodes whose process or disk the fault needs to itself.
func (f fault) seizes(bed *testbed.Cluster) []*testbed.Node {
	switch f.kind {
	case Blackout:
		return bed.Nodes()
	case Isolate, Maroon, CutPair, CutOneWay, Clock:
		return nil
	}
	return []*testbed.Node{f.node}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

// between draws a duration whose logarithm is uniform.
func between(random *rand.Rand, low, high time.Duration) time.Duration {
	return time.Duration(float64(low) * math.Pow(float64(high)/float64(low), random.Float64()))
}

// plan deals the kinds like cards, so that even a short run has each.
func (r *run) plan(count int) (plan []fault) {
	var deck []Kind
	var now, allEnded time.Duration
	busy := map[*testbed.Node]time.Duration{}
	// Bits flip on one server only, until the scrub at the round's end. So each block keeps a good copy.
	rotting := pick(r.random, r.bed.IO)
	for i := range count {
		if len(deck) == 0 {
			deck = slices.Clone(r.Kinds)
			r.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		f := fault{kind: deck[0], duration: between(r.random, shortest, longest), node: pick(r.random, r.bed.IO)}
		f.random, deck = rand.New(rand.NewPCG(r.random.Uint64(), 0)), deck[1:]
		switch {
		case f.kind == Flip:
			f.node, f.duration = rotting, 0
		case f.kind == Maroon: // long enough to be replaced
			f.duration = between(r.random, longest/2, longest)
		case r.random.IntN(5) < 2:
			f.node = pick(r.random, r.bed.Meta)
		}
		if i%burst == 0 {
			now = allEnded + lull
		} else {
			now += time.Duration(r.random.Float64() * float64(maxGap))
		}
		for _, n := range f.seizes(r.bed) {
			now = max(now, busy[n])
		}
		for _, n := range f.seizes(r.bed) {
			busy[n] = now + f.duration + shortest
		}
		f.at, allEnded = now, max(allEnded, now+f.duration)
		plan = append(plan, f)
	}
	return plan
}
