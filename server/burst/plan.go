package burst

import (
	"math"
	"time"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// Speeds are a server's four bandwidths, in bytes a second. Checkpoints and demotion compete for the flash, so each is
// at its most while the other is at its least. The zero value stands for devices that were never measured.
type Speeds struct {
	WriteMax, WriteMin   float64
	DemoteMax, DemoteMin float64
}

// SpeedsOf reads a message, which may be nil.
func SpeedsOf(s *pb.Speeds) Speeds {
	return Speeds{float64(s.GetWriteMax()), float64(s.GetWriteMin()), float64(s.GetDemoteMax()), float64(s.GetDemoteMin())}
}

// Known reports whether there are speeds to go by.
func (s Speeds) Known() bool { return s.WriteMax > 0 }

// Sound reports whether devices could have those speeds.
func (s Speeds) Sound() bool {
	return s.WriteMax >= s.WriteMin && s.WriteMin > 0 && s.DemoteMax >= s.DemoteMin && s.DemoteMax > 0 && s.DemoteMin >= 0
}

// WriteBeside returns how fast checkpoints are written while demotion runs at a rate. It is equation 5.1.
func (s Speeds) WriteBeside(demote float64) float64 {
	switch {
	case demote >= s.DemoteMax:
		return s.WriteMin
	case demote <= s.DemoteMin:
		return s.WriteMax
	}
	return s.WriteMax - (s.WriteMax-s.WriteMin)*(demote-s.DemoteMin)/(s.DemoteMax-s.DemoteMin)
}

// balanced ends the line of equation 5.1 where demotion keeps up with checkpoints. Beyond that, the buffer would be at its
// fullest before the end of the writing, where equation 5.2 does not look.
func (s Speeds) balanced() Speeds {
	if s.DemoteMax <= s.WriteMin {
		return s
	}
	lead := max(s.WriteMax-s.DemoteMin, 0)
	part := lead / (lead + s.DemoteMax - s.WriteMin)
	return Speeds{s.WriteMax, s.WriteMax - part*(s.WriteMax-s.WriteMin), s.DemoteMin + part*(s.DemoteMax-s.DemoteMin), s.DemoteMin}
}

// Most returns how much an empty buffer can take within one period, with no writer ever waiting for room.
func (s Speeds) Most(size float64, period time.Duration) float64 {
	s = s.balanced()
	most := s.WriteMin * period.Seconds()
	if s.WriteMin > s.DemoteMax {
		most = min(most, size*s.WriteMin/(s.WriteMin-s.DemoteMax))
	}
	return max(most, min(size, s.WriteMax*period.Seconds()))
}

// Sustained returns how much a buffer can take in every period: all of it must reach the disk in one.
func (s Speeds) Sustained(size float64, period time.Duration) float64 {
	return min(s.Most(size, period), s.balanced().DemoteMax*period.Seconds())
}

// Load is what the jobs write to one buffer.
type Load struct {
	Period time.Duration
	Demand float64 // DWPP: the bytes in each period
}

// Plan says how fast to demote beside checkpoints, so that the buffer never fills even if they all come in a row.
// Demotion runs at its least until the period's writes (DWSF) reach Threshold, then speeds up evenly in time, and is at its most from Full on.
type Plan struct {
	// Pattern is 1 if the buffer demotes only while it is idle, 2 if Threshold is above zero, and 3 otherwise.
	Pattern         int
	Threshold, Full float64
	speeds          Speeds
}

// NewPlan solves equation 5.2 for the least demotion beside checkpoints that leaves the rest of the period enough time
// to empty the buffer, which is equation 5.3. Where there is none, it demotes at full speed throughout.
func NewPlan(speeds Speeds, size float64, load Load) Plan {
	if !speeds.Known() {
		if load.Demand > size {
			return Plan{Pattern: 3}
		}
		return Plan{Pattern: 1}
	}
	idleRate := speeds.DemoteMax
	speeds = speeds.balanced()
	empties := func(overflow float64) bool {
		_, busy := ramp(speeds, load.Demand, overflow)
		return (load.Period.Seconds()-busy)*idleRate >= load.Demand-overflow
	}
	least, most := max(load.Demand-size, 0), load.Demand*min(speeds.DemoteMax/speeds.WriteMin, 1)
	if least == 0 && empties(0) {
		return Plan{Pattern: 1, speeds: speeds}
	}
	if least >= most || !empties(most) {
		return Plan{Pattern: 3, speeds: speeds}
	}
	if empties(least) {
		most = least
	}
	for range 40 {
		if middle := (least + most) / 2; empties(middle) {
			most = middle
		} else {
			least = middle
		}
	}
	plan, _ := ramp(speeds, load.Demand, most)
	return plan
}

// ramp returns the plan that demotes overflow (C) while demand is written, and how many seconds that writing takes.
func ramp(s Speeds, demand, overflow float64) (plan Plan, seconds float64) {
	meanWrite, meanDemote := (s.WriteMax+s.WriteMin)/2, (s.DemoteMax+s.DemoteMin)/2
	// shares returns the times in a steady phase and on the ramp that together write demand and demote overflow.
	shares := func(write, demote float64) (steady, ramping float64) {
		determinant := write*meanDemote - demote*meanWrite
		return (demand*meanDemote - overflow*meanWrite) / determinant, (write*overflow - demote*demand) / determinant
	}
	switch {
	case overflow <= demand*s.DemoteMin/s.WriteMax:
		return Plan{2, demand, demand, s}, demand / s.WriteMax
	case overflow >= demand*s.DemoteMax/s.WriteMin:
		return Plan{3, 0, 0, s}, demand / s.WriteMin
	case overflow < demand*meanDemote/meanWrite:
		before, ramping := shares(s.WriteMax, s.DemoteMin)
		return Plan{2, s.WriteMax * before, demand, s}, before + ramping
	}
	after, ramping := shares(s.WriteMin, s.DemoteMax)
	return Plan{3, 0, meanWrite * ramping, s}, ramping + after
}

// Demote returns the rate of demotion beside checkpoints, once so many bytes of the period are written.
// It is infinite where the speeds are not known.
func (p Plan) Demote(written float64) float64 {
	s := p.speeds
	switch {
	case p.Pattern == 1:
		return 0
	case !s.Known():
		return math.Inf(1)
	case written >= p.Full:
		return s.DemoteMax
	case written <= p.Threshold:
		return s.DemoteMin
	}
	// The speed of writing falls evenly in time, so its square falls evenly in bytes.
	part := (written - p.Threshold) / (p.Full - p.Threshold)
	write := math.Sqrt(s.WriteMax*s.WriteMax - part*(s.WriteMax*s.WriteMax-s.WriteMin*s.WriteMin))
	return s.DemoteMin + (s.DemoteMax-s.DemoteMin)*part*(s.WriteMax+s.WriteMin)/(s.WriteMax+write)
}
