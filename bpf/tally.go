package bpf

import (
	"cmp"
	"slices"
	"time"
)

const buckets = 40

// rawTally is struct tally.
type rawTally struct {
	Count, Nanos uint64
	Buckets      [buckets]uint64
}

// Tally sums up durations.
type Tally struct {
	Count     uint64        `json:"count"`
	Total     time.Duration `json:"total_ns"`
	Histogram []Bucket      `json:"histogram"` // without the empty ones, shortest first
}

// Bucket counts the durations from half of Below up to it. The longest takes all beyond too.
type Bucket struct {
	Below time.Duration `json:"below_ns"`
	Count uint64        `json:"count"`
}

func (t *Tally) add(raw rawTally) {
	t.Count, t.Total = t.Count+raw.Count, t.Total+time.Duration(raw.Nanos)
	for power, count := range raw.Buckets {
		if count == 0 {
			continue
		}
		below := time.Duration(2) << power
		i, found := slices.BinarySearchFunc(t.Histogram, below, func(b Bucket, below time.Duration) int { return cmp.Compare(b.Below, below) })
		if !found {
			t.Histogram = slices.Insert(t.Histogram, i, Bucket{Below: below})
		}
		t.Histogram[i].Count += count
	}
}

// Mean is 0 for an empty tally.
func (t Tally) Mean() time.Duration { return t.Total / time.Duration(max(t.Count, 1)) }

// Quantile returns a duration that at least that share of them stay below.
func (t Tally) Quantile(share float64) (below time.Duration) {
	var seen uint64
	for _, b := range t.Histogram {
		if seen, below = seen+b.Count, b.Below; float64(seen) >= share*float64(t.Count) {
			break
		}
	}
	return below
}
