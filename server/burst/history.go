package burst

import (
	"cmp"
	"slices"
	"time"
)

const (
	// NodeMTBF is how long one compute node is taken to run between failures.
	NodeMTBF = 5 * 365 * 24 * time.Hour

	// A version is compared with this many on either side, so a job may leave two small entries beside each checkpoint.
	neighbours = 3
	// One that is smaller than this part of an earlier one was cut short, and than that part of a later one is no checkpoint.
	ofEarlier, ofLater = 0.9, 0.1
	gapsLearned        = 5
)

// MTBF estimates a job's time between failures. What was expected of it counts as one failure seen, so the first real ones
// correct that, and do not replace it.
func MTBF(expected, age time.Duration, restarts int) time.Duration {
	return (expected + max(age, 0)) / time.Duration(1+restarts)
}

// Demand is what one job writes.
type Demand struct {
	Period time.Duration
	Bytes  float64
}

// LoadOf adds demands up over the longest of their periods. One whose period is not known counts once.
func LoadOf(demands []Demand) (load Load) {
	for _, d := range demands {
		load.Period = max(load.Period, d.Period)
	}
	load.Period = cmp.Or(load.Period, time.Hour)
	for _, d := range demands {
		load.Demand += d.Bytes * float64(load.Period) / float64(cmp.Or(d.Period, load.Period))
	}
	return load
}

// Checkpoint is one version, as the namespace has it.
type Checkpoint struct {
	Began, Modified int64 // the latest time of any of its files
	Bytes           int64
	Writing         bool // its job is in the queue for it, or its command runs
	Clean           bool // all its files are closed, and durable
	Marked          bool // a command made it
	Succeeded       bool // that command did
}

// History is a job's versions, oldest first.
type History []Checkpoint

// Whole reports whether a restart could be made from a version. Only its command can know that. Otherwise it goes by size.
func (h History) Whole(i int) bool {
	c := h[i]
	if c.Marked || c.Writing || c.Bytes == 0 {
		return c.Succeeded && c.Bytes > 0
	}
	return float64(c.Bytes) >= max(ofEarlier*h[max(i-neighbours, 0):i].largest(), ofLater*h[i+1:min(i+1+neighbours, len(h))].largest())
}

func (h History) largest() (bytes float64) {
	for _, c := range h {
		bytes = max(bytes, float64(c.Bytes))
	}
	return bytes
}

// wholes returns the whole versions, newest first.
func (h History) wholes() (found History) {
	for i, c := range slices.Backward(h) {
		if h.Whole(i) {
			found = append(found, c)
		}
	}
	return found
}

// Latest returns the newest whole version, or the zero value.
func (h History) Latest() Checkpoint {
	if wholes := h.wholes(); len(wholes) > 0 {
		return wholes[0]
	}
	return Checkpoint{}
}

// Period returns the median time between the latest whole versions, or 0.
func (h History) Period() time.Duration {
	var gaps []int64
	for wholes := h.wholes(); len(wholes) > 1 && len(gaps) < gapsLearned; wholes = wholes[1:] {
		gaps = append(gaps, wholes[0].Began-wholes[1].Began)
	}
	if slices.Sort(gaps); len(gaps) == 0 {
		return 0
	}
	return time.Duration(gaps[len(gaps)/2])
}

// Doomed returns the versions to delete, so that keep whole and durable ones are left.
//
// It spares what is newer than the newest whole one that goes, which may belong with those that stay; and one that is open, or
// was written to after the oldest that stays began, which may be a log, or hold a newer checkpoint under an old name.
func (h History) Doomed(keep int) (doomed []int64) {
	safe := slices.DeleteFunc(h.wholes(), func(c Checkpoint) bool { return !c.Clean })
	if keep < 1 || len(safe) <= keep {
		return nil
	}
	for _, c := range h {
		if c.Began <= safe[keep].Began && c.Clean && c.Modified < safe[keep-1].Began {
			doomed = append(doomed, c.Began)
		}
	}
	return doomed
}
