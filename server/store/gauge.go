package store

import (
	"time"

	"github.com/plaitfs/plait/internal/strand"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// standardDecay is what is left of the best speed after each new measurement, so that a disk that slows down shows.
const standardDecay = 0.98

// gauge turns the meter of reads into the rates by which clients split theirs.
type gauge struct {
	last, sampled strand.Reading
	lastAt        time.Time
	standard      float64
}

func (g *gauge) rates(now strand.Reading, at time.Time) *pb.Rates {
	if speed, ok := now.SpeedSince(g.sampled); ok {
		g.standard, g.sampled = max(speed, g.standard*standardDecay), now
	}
	current := float64(now.Bytes-g.last.Bytes) / at.Sub(g.lastAt).Seconds()
	g.last, g.lastAt = now, at
	return &pb.Rates{Standard: uint64(g.standard), Current: uint64(current)}
}
