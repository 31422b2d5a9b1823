package checkpoints

import (
	"math"

	"github.com/plaitfs/plait/internal/settings"
)

const (
	// Flash is enough if it is never full, and checkpoints are within this part of their speed with all the flash that they could use.
	nearly     = 0.9
	sizingStep = 0.05 // of what the jobs write in a period
)

// Answer is how the policies fare with a workload, and how much flash it needs.
type Answer struct {
	Flash         int64    `json:"flash"`
	Demand        int64    `json:"demand"`
	PeriodSeconds float64  `json:"period_seconds"`
	Results       []Result `json:"results"`
	// Sustainable says that the disks can take what the jobs write. If not, no flash is enough for long, and the rest is 0.
	Sustainable bool `json:"sustainable"`
	// ForSpeed is the least flash that is never full and costs checkpoints under a tenth of their speed. ForHits also serves nine tenths of restarts.
	ForSpeed int64   `json:"flash_for_speed"`
	ForHits  int64   `json:"flash_for_hits"`
	Tables   []Table `json:"tables"`
}

// Study answers for a workload.
func Study(w Workload, seed uint64) Answer {
	load := w.Load()
	a := Answer{Flash: w.Flash, Demand: int64(load.Demand), PeriodSeconds: load.Period.Seconds()}
	a.Sustainable = load.Demand <= min(w.Speeds.DemoteMax, w.Speeds.WriteMax)*load.Period.Seconds()
	for _, p := range []Policy{Plait, NoBypass, NoVersions, FIFO, LRU, MaxEff, MaxBW, Datawarp} {
		a.Results = append(a.Results, Run(w, p, seed))
	}
	with := func(part float64, p Policy) Result {
		w.Flash = int64(math.Ceil(part * load.Demand))
		return Run(w, p, seed)
	}
	// A new version is whole before the last one leaves, so twice the demand is never short.
	ample := with(2, Plait)
	for part := 2.0; a.Sustainable && part > sizingStep/2; part -= sizingStep {
		result := with(part, Plait)
		if result.Full > 0 || result.Speed < nearly*ample.Speed {
			break
		}
		if result.Hits >= nearly && a.ForHits == a.ForSpeed {
			a.ForHits = w.Flash
		}
		a.ForSpeed = w.Flash
	}
	policies := []Policy{Plait, MaxEff, MaxBW, LRU}
	speed, wait := NewTable("Checkpoint speed by size of flash, MiB/s", "%.0f", policies...), NewTable("Mean wait by size of flash, s", "%.1f", policies...)
	hits := NewTable("Restart hits by size of flash", "%.0f%%", policies...)
	for _, part := range []float64{0.125, 0.25, 0.5, 0.75, 1} {
		found := means(1, func(uint64) Workload { w.Flash = int64(math.Ceil(part * load.Demand)); return w }, policies,
			func(r Result) float64 { return r.Speed / (1 << 20) }, func(r Result) float64 { return r.Wait }, hitsOf)
		for i, t := range []*Table{&speed, &wait, &hits} {
			t.Add(settings.FormatSize(uint64(w.Flash)), found[i]...)
		}
	}
	a.Tables = []Table{speed, wait, hits}
	return a
}
