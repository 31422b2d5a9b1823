package checkpoints

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sort"
	"time"

	"github.com/plaitfs/plait/server/burst"
)

// The paper's machine and jobs.
const (
	gb              = 1e9
	paperFlash      = 3200 * gb
	paperCheckpoint = 80 * gb
	paperPeriod     = 3800 * time.Second
	perFlash        = paperFlash / paperCheckpoint
)

// Table is the result of an experiment. Its chart has a group of bars for each row.
type Table struct {
	Title   string   `json:"title"`
	Format  string   `json:"-"` // of a value
	Columns []string `json:"columns"`
	Rows    []Row    `json:"rows"`
}

// Row has a value for each column, or for the first ones.
type Row struct {
	Label  string    `json:"label"`
	Values []float64 `json:"values"`
}

// NewTable returns one with a column for each policy.
func NewTable(title, format string, policies ...Policy) Table {
	t := Table{Title: title, Format: format}
	for _, p := range policies {
		t.Columns = append(t.Columns, p.Name)
	}
	return t
}

// Add gives it a row.
func (t *Table) Add(label string, values ...float64) { t.Rows = append(t.Rows, Row{label, values}) }

// paperWorkload has so many jobs of each period, which come evenly within a part of it. Their MTBFs are whole
// minutes from 1 up.
func paperWorkload(counts map[time.Duration]int, within float64, minutes int, seed uint64) Workload {
	w := Workload{Flash: paperFlash, Speeds: burst.Speeds{WriteMax: 3.56 * gb, WriteMin: 3 * gb, DemoteMax: 1.6 * gb, DemoteMin: 0.08 * gb}, Periods: 1}
	random := rand.New(rand.NewPCG(seed, 0))
	for _, period := range []time.Duration{paperPeriod, time.Hour, 30 * time.Minute, 20 * time.Minute} {
		for i := range counts[period] {
			w.Jobs = append(w.Jobs, Job{
				Size: paperCheckpoint, Period: period, MTBF: time.Duration(1+random.IntN(minutes)) * time.Minute,
				Start: time.Duration(within * float64(period) * float64(i) / float64(counts[period])),
			})
		}
	}
	return w
}

func alike(load float64, period time.Duration) map[time.Duration]int {
	return map[time.Duration]int{period: int(math.Round(load * perFlash))}
}

// Paper runs the experiments of the BBOS paper. One that draws MTBFs is run so many times.
func Paper(draws int) []Table {
	speed, wait, longest := congestion(draws)
	return []Table{utilization(), speed, wait, longest, bypass(draws), restarts(draws), versions(draws)}
}

func utilization() Table {
	policies := []Policy{NoBypass, MaxEff, MaxBW, Datawarp}
	t := NewTable("Checkpoints taken in a period, as a part of the buffer's size", "%.0f%%", policies...)
	for _, c := range []struct {
		label   string
		within  float64
		periods int
		fits    func(Result) bool
	}{
		{"in a row, never full", 0, 1, func(r Result) bool { return r.Full == 0 && r.Late == 0 }},
		{"in a row, done in time", 0, 1, func(r Result) bool { return r.Late == 0 }},
		{"in every period", 1, 4, func(r Result) bool { return r.Growth < paperCheckpoint/10 }},
	} {
		var most []float64
		for _, p := range policies {
			most = append(most, 100/perFlash*float64(sort.Search(4*perFlash, func(fitting int) bool {
				w := paperWorkload(map[time.Duration]int{paperPeriod: fitting + 1}, c.within, 1, 0)
				w.Periods = c.periods
				result := Run(w, p, 0)
				return result.Jobs <= fitting || !c.fits(result)
			})))
		}
		t.Add(c.label, most...)
	}
	return t
}

// means returns that of a figure over the draws, for each policy.
func means(draws int, workload func(seed uint64) Workload, policies []Policy, figures ...func(Result) float64) [][]float64 {
	all := make([][]float64, len(figures))
	for _, p := range policies {
		sums := make([]float64, len(figures))
		for seed := range uint64(draws) {
			result := Run(workload(seed), p, seed)
			for i, figure := range figures {
				sums[i] += figure(result) / float64(draws)
			}
		}
		for i := range figures {
			all[i] = append(all[i], sums[i])
		}
	}
	return all
}

func congestion(draws int) (speed, wait, longest Table) {
	policies := []Policy{Plait, NoBypass, MaxEff, MaxBW, Datawarp}
	speed, wait = NewTable("Checkpoint speed, GB/s", "%.2f", policies...), NewTable("Mean wait, s", "%.0f", policies...)
	longest = NewTable("Longest wait, s", "%.0f", policies...)
	for _, level := range []struct {
		name   string
		within float64
	}{{"low", 1}, {"medium", 0.5}, {"high", 0.1}} {
		for _, load := range []float64{1, 1.3, 1.6, 1.9} {
			those := policies
			if load > 1 {
				those = those[:len(those)-1] // Datawarp takes no more
			}
			found := means(draws, func(seed uint64) Workload { return paperWorkload(alike(load, paperPeriod), level.within, 100, seed) }, those,
				func(r Result) float64 { return r.Speed / gb }, func(r Result) float64 { return r.Wait }, func(r Result) float64 { return r.LongWait })
			for i, t := range []*Table{&speed, &wait, &longest} {
				t.Add(fmt.Sprintf("%s, %.1f S", level.name, load), found[i]...)
			}
		}
	}
	return speed, wait, longest
}

func bypass(draws int) Table {
	t := Table{Title: "Demotion that the bypass spares", Format: "%.1f%%", Columns: []string{"of all", "of what exceeds S", "of that, in the best draw"}}
	for _, load := range []float64{1.3, 1.6, 1.9} {
		var mean, best float64
		for seed := range uint64(draws) {
			spared := float64(Run(paperWorkload(alike(load, time.Hour), 1, 100, seed), Plait, seed).Direct) / paperFlash
			mean, best = mean+spared/float64(draws), max(best, spared)
		}
		t.Add(fmt.Sprintf("%.1f S", load), 100*mean/load, 100*mean/(load-1), 100*best/(load-1))
	}
	return t
}

func hitsOf(r Result) float64 { return 100 * r.Hits }

func restarts(draws int) Table {
	policies := []Policy{Plait, NoBypass, FIFO, LRU}
	t := NewTable("Restart hits, by the range of MTBFs", "%.1f%%", policies...)
	for _, minutes := range []int{20, 50, 100} {
		for _, load := range []float64{1.7, 1.9, 2.1} {
			workload := func(seed uint64) Workload { return paperWorkload(alike(load, paperPeriod), 1, minutes, seed) }
			t.Add(fmt.Sprintf("%d min, %.1f S", minutes, load), means(draws, workload, policies, hitsOf)[0]...)
		}
	}
	return t
}

// versions has the mixes as near as whole jobs come that write 1.9 S in an hour.
func versions(draws int) Table {
	policies := []Policy{Plait, NoBypass, NoVersions}
	t := NewTable("Restart hits, by the mix of 60, 30 and 20 min periods", "%.1f%%", policies...)
	for i, counts := range [][3]int{{14, 13, 12}, {32, 13, 6}} {
		workload := func(seed uint64) Workload {
			return paperWorkload(map[time.Duration]int{time.Hour: counts[0], 30 * time.Minute: counts[1], 20 * time.Minute: counts[2]}, 1, 100, seed)
		}
		t.Add([]string{"1:1:1", "5:2:1"}[i], means(draws, workload, policies, hitsOf)[0]...)
	}
	return t
}
