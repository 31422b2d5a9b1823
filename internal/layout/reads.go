package layout

import (
	"cmp"
	"math"
	"slices"
)

// A plan deals each period of a datafile to its copies, in whole units. The period is short, so that what a kernel reads
// ahead keeps all of them busy.
const (
	PlanUnit   = 32 << 10
	PlanUnits  = 32
	PlanPeriod = PlanUnit * PlanUnits

	// splitGain is how much sooner a split must end than reading from first copies. Less is noise, and requests cost.
	splitGain = 1.1
)

// Estimate returns the speed to expect of a server, by Bao and others: its standard speed less what the load of others
// takes, and no more than the network gives. Their formula falls below zero under a heavy load, so it has a floor.
func Estimate(standard, load, network float64) float64 {
	if standard <= 0 {
		return network
	}
	return min(max(standard-3*load*load/standard, standard/4), network)
}

// Deal shares each datafile's units among its copies so that the servers finish together. It returns a count for each copy.
func Deal(copies [][]uint32, units []int, speed func(server uint32) float64) [][]int {
	first, load := make([][]int, len(copies)), map[uint32]int{}
	counts := make([][]int, len(copies))
	for i, servers := range copies {
		first[i] = make([]int, len(servers))
		first[i][0], load[servers[0]] = units[i], load[servers[0]]+units[i]
		counts[i] = slices.Clone(first[i])
	}
	speeds := map[uint32]float64{}
	for _, id := range slices.Concat(copies...) {
		speeds[id] = max(speed(id), 1)
	}
	finish := func(id uint32, more int) float64 { return float64(load[id]+more) / speeds[id] }
	longest := func() (most float64) {
		for id := range load {
			most = max(most, finish(id, 0))
		}
		return most
	}
	unsplit := longest()
	for moved := true; moved; {
		moved = false
		for i, servers := range copies {
			for from := range servers {
				to := slices.MinFunc(servers, func(a, b uint32) int { return cmp.Compare(finish(a, 1), finish(b, 1)) })
				if counts[i][from] > 0 && finish(to, 1) < finish(servers[from], 0) {
					counts[i][from]--
					counts[i][slices.Index(servers, to)]++
					load[servers[from]]--
					load[to]++
					moved = true
				}
			}
		}
	}
	if unsplit < splitGain*longest() {
		return first
	}
	return counts
}

// Run is a server's part of each period: the units from the end of the run before it up to End.
type Run struct {
	Server uint32
	End    int
}

// Plan has the runs of each datafile. Its last ends with the period.
type Plan [][]Run

// NewPlan plans the reading of a file of that size from these copies of its datafiles.
func NewPlan(s Stripes, size int64, copies [][]uint32, speed func(server uint32) float64) Plan {
	units := make([]int, len(copies))
	for i := range units {
		units[i] = int(min(s.DatafileLength(size, i)/PlanUnit, PlanUnits))
	}
	plan := make(Plan, len(copies))
	for i, counts := range Deal(copies, units, speed) {
		end := 0
		for j, count := range counts {
			if end += count; count > 0 || (units[i] == 0 && j == 0) {
				plan[i] = append(plan[i], Run{copies[i][j], end})
			}
		}
		plan[i][len(plan[i])-1].End = PlanUnits
	}
	return plan
}

// Find returns the server for a byte of a datafile, and how many bytes from there on it has in a row.
func (p Plan) Find(datafile int, offset int64) (server uint32, length int) {
	runs, within := p[datafile], int(offset%PlanPeriod)
	if len(runs) == 1 {
		return runs[0].Server, math.MaxInt
	}
	run := runs[slices.IndexFunc(runs, func(r Run) bool { return r.End*PlanUnit > within })]
	return run.Server, run.End*PlanUnit - within
}
