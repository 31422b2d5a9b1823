package main

import (
	"math"
	"slices"

	"github.com/plaitfs/plait/tools/sim/measured"
)

// trial is a measured run, ready to be simulated on the machine that it ran on.
type trial struct {
	measured.Run
	plan     plan
	hardware hardware
}

func newTrials(runs measured.Runs) (trials []trial, err error) {
	for _, run := range runs.Runs {
		t := trial{Run: run, hardware: hardware{mbit: run.Mbit, burst: runs.Burst, cores: runs.Cores, shared: true}}
		if t.plan, err = newPlan(run.Operation, run.Servers, 1); err != nil {
			return nil, err
		}
		trials = append(trials, t)
	}
	return trials, nil
}

// ratios returns each simulated time over the measured one.
func ratios(trials []trial, c costs) (all []float64) {
	for _, t := range trials {
		all = append(all, t.plan.play(t.hardware, c, true)/1000/t.Tree, t.plan.play(t.hardware, c, false)/1000/t.Flat)
	}
	return all
}

// fitCosts minimises the squares of the ratios' logarithms, so that short runs count as much as long ones. It scales one
// cost at a time, by ever less.
func fitCosts(trials []trial) (c costs) {
	const leastCost, leastGain = 0.1, 0.999
	loss := func() (sum float64) {
		for _, ratio := range ratios(trials, c) {
			sum += math.Log(ratio) * math.Log(ratio)
		}
		return sum
	}
	for _, cost := range c.each() {
		*cost = 50
	}
	best := loss()
	try := func(cost *micros, factor float64) bool {
		was := *cost
		*cost = max(was*factor, leastCost)
		if got := loss(); got < best*leastGain {
			best = got
			return true
		}
		*cost = was
		return false
	}
	for factor := 2.0; factor > 1.02; {
		improved := false
		for _, cost := range c.each() {
			improved = try(cost, factor) || try(cost, 1/factor) || improved
		}
		if !improved {
			factor = math.Sqrt(factor)
		}
	}
	return c
}

// misfit is how far simulated times are from measured ones, as a share of those.
type misfit struct {
	Times int     `json:"times"`
	Mean  float64 `json:"mean"`
	Worst float64 `json:"worst"`
}

func misfitOf(trials []trial, c costs) (m misfit) {
	all := ratios(trials, c)
	for _, ratio := range all {
		m.Times, m.Mean, m.Worst = m.Times+1, m.Mean+math.Abs(ratio-1)/float64(len(all)), max(m.Worst, math.Abs(ratio-1))
	}
	return m
}

// heldOut fits without the largest runs, and returns how well that foretells them. It is zero if there are no others.
func heldOut(trials []trial) misfit {
	largest := slices.MaxFunc(trials, func(a, b trial) int { return a.Servers - b.Servers }).Servers
	known := slices.DeleteFunc(slices.Clone(trials), func(t trial) bool { return t.Servers == largest })
	unknown := slices.DeleteFunc(slices.Clone(trials), func(t trial) bool {
		return t.Servers < largest || !slices.ContainsFunc(known, func(k trial) bool { return k.Operation == t.Operation })
	})
	return misfitOf(unknown, fitCosts(known))
}
