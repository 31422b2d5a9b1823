package burst

import (
	"cmp"
	"slices"
	"time"
)

const (
	// NodeMTBF is how long one compute node is taken to run between failures.
	NodeMTBF = 5 * 365 * 24 * time.Hour

	// A version with less than this part of the largest is no checkpoint.
	ofLargest = 0.1
	// One with less than this part of any of so many checkpoints before it was cut short.
	ofEarlier, compared = 0.9, 3
	gapsLearned         = 5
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
	Began, Modified int64 // the latest change of any of its files
	Bytes           int64
	Writing         bool // its job is in the queue for it, or its command runs
	Clean           bool // all its files are closed, and durable
	Exposed         bool // some are lost, or have yet to be copied
	Marked          bool // a command made it
	Succeeded       bool // that command did
}

// History is a job's versions, oldest first.
type History []Checkpoint

// Whole says of each version whether a restart could be made from it. Only its command can know that. Otherwise it goes by size.
func (h History) Whole() []bool {
	var largest int64
	for _, c := range h {
		largest = max(largest, c.Bytes)
	}
	whole, earlier := make([]bool, len(h)), make([]int64, compared)
	for i, c := range h {
		sizable := c.Bytes > 0 && float64(c.Bytes) >= ofLargest*float64(largest)
		if whole[i] = c.Succeeded && c.Bytes > 0; !c.Marked {
			whole[i] = sizable && !c.Writing && c.matches(slices.Max(earlier))
		}
		if sizable {
			earlier = append(earlier[1:], c.Bytes)
		}
	}
	return whole
}

func (c Checkpoint) matches(bytes int64) bool { return float64(c.Bytes) >= ofEarlier*float64(bytes) }

// wholes returns the whole versions, newest first.
func (h History) wholes() (found History) {
	for i, whole := range slices.Backward(h.Whole()) {
		if whole {
			found = append(found, h[i])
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

// Doomed returns the versions that keep newer ones replace, each of them whole and safe.
//
// It spares what is newer than the newest whole one that may go, which may belong with those that stay; and one that is open, or
// has changed since the oldest that stays began, which may be a log, or hold a newer checkpoint under an old name.
func (h History) Doomed(keep int) (doomed []int64) {
	safe := slices.DeleteFunc(h.wholes(), func(c Checkpoint) bool { return !c.Clean || c.Exposed })
	if keep < 1 || len(safe) <= keep {
		return nil
	}
	for _, c := range h {
		replaced := !slices.ContainsFunc(safe[:keep], func(newer Checkpoint) bool { return !newer.replaces(c) })
		if replaced && c.Began <= safe[keep].Began && c.Clean && c.Modified < safe[keep-1].Began {
			doomed = append(doomed, c.Began)
		}
	}
	return doomed
}

// replaces lets no guess outweigh a command's word, or a larger version.
func (c Checkpoint) replaces(old Checkpoint) bool {
	return c.Succeeded || !old.Succeeded && c.matches(old.Bytes)
}
