package main

import (
	"math"
	"testing"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/tools/sim/measured"
)

func planOf(t *testing.T, operation measured.Operation, servers, copies int) plan {
	t.Helper()
	p, err := newPlan(operation, servers, copies)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func wantNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got/want-1) <= tolerance) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestAPlanVisitsTheServersThatItsOperationNeeds(t *testing.T) {
	var count func([]visit) int
	count = func(all []visit) (total int) {
		if len(all) > tree.FanOut {
			t.Errorf("a server sends to %d", len(all))
		}
		for _, v := range all {
			total += 1 + count(v.below)
		}
		return total
	}
	for operation, want := range map[measured.Operation]int{
		measured.Create: 2 * layout.MaxWidth, measured.Remove: 2 * layout.MaxWidth, measured.Stat: layout.MaxWidth, measured.StatFS: 1000,
	} {
		if p := planOf(t, operation, 1000, 2); count(p.tree) != want || len(p.flat) != want || depth(p.flat) != 1 {
			t.Errorf("%s: the tree visits %d and the client %d, want %d", operation, count(p.tree), len(p.flat), want)
		}
	}
}

// Each case leaves one cost, whose sum can be worked out by hand.
func TestTimesFollowFromTheBottleneck(t *testing.T) {
	p := planOf(t, measured.StatFS, 60, 1)
	fast := hardware{mbit: measured.MaxMbit, cores: 2}
	shared, far, slow := fast, fast, fast
	shared.shared, far.latency, slow.mbit = true, 1000, 1
	reply := micros(8 * (p.flat[0].reply + wire.FrameSize + tlsRecord + packetHeaders))
	wantNear(t, "work on machines of their own", p.play(fast, costs{StatFS: 1000}, true), 1000, 0.01)
	wantNear(t, "work on two shared cores", p.play(shared, costs{StatFS: 1000}, true), 30*1000, 0.01)
	wantNear(t, "the client's cores", p.play(fast, costs{Message: 1000}, false), 60*1000/2, 0.01)
	wantNear(t, "a request and two levels, there and back", p.play(far, costs{}, true), 6*1000, 0.01)
	wantNear(t, "replies on the client's link", p.play(slow, costs{}, false), 60*reply, 0.05)
	slow.burst = 1 << 20
	if took := p.play(slow, costs{}, false); took != 0 {
		t.Errorf("a burst that holds everything took %v µs", took)
	}
}

func TestTheFitFindsCostsThatItWasNotTold(t *testing.T) {
	truth := costs{Message: 130, PerKiB: 20, Wake: 30, Request: 80, Log: 200, Create: 700, Remove: 400, Stat: 15, StatFS: 25}
	runs := measured.Runs{Cores: 2, Burst: 1600}
	for _, operation := range measured.Operations {
		runs.Runs = append(runs.Runs, measured.Run{Operation: operation, Servers: 2, Mbit: 100}, measured.Run{Operation: operation, Servers: 10, Mbit: 10})
	}
	trials, err := newTrials(runs)
	if err != nil {
		t.Fatal(err)
	}
	for i, trial := range trials {
		trials[i].Tree, trials[i].Flat = trial.plan.play(trial.hardware, truth, true)/1000, trial.plan.play(trial.hardware, truth, false)/1000
	}
	fitted := fitCosts(trials)
	if got := misfitOf(trials, fitted); got.Mean > 0.03 {
		t.Errorf("%+v is off by %v", fitted, got)
	}
	wantNear(t, "the cost of a create", fitted.Create, truth.Create, 0.2)
	trials[0].Tree /= 2
	wantNear(t, "the worst error, with one time halved", misfitOf(trials, truth).Worst, 1, 0.001)
}
