package burst

import (
	"cmp"
	"math"
	"slices"
	"time"
)

const maxMargin = 32 << 20

// Version names a checkpoint. The zero value stands for all files that belong to no job.
type Version struct {
	Job   uint32
	Began int64
}

// Job is what a buffer knows of one.
type Job struct {
	MTBF   time.Duration
	Latest int64 // when its newest whole version began
}

// Class orders what is on flash. A lower one leaves first.
type Class int

// The classes.
const (
	Jobless Class = iota
	Old           // a newer version is whole
	Latest        // or still being written
)

// Holding is the flash that a version takes.
type Holding struct {
	Version
	Undemoted, Demoted int64
}

// Activity is what a server is doing at a moment.
type Activity struct {
	Checkpoint bool // one is being written to flash
	Direct     bool // or straight to disk
	Restart    bool // one is being read
	Short      bool // no room can be made until more is demoted
}

// Buffer is the ledger and the policy of one server's flash.
type Buffer struct {
	size   int64
	speeds Speeds
	load   Load
	plan   Plan
	jobs   map[uint32]Job

	holdings        map[Version]*Holding
	used, undemoted int64
	written         int64 // DWSF
	periodEnds      time.Time
	routes          map[uint32]route
}

// route is where a job's newest version goes.
type route struct {
	began  int64
	bypass bool
}

// NewBuffer returns an empty one, with no jobs and no limits.
func NewBuffer(size int64) *Buffer {
	b := &Buffer{size: size, holdings: map[Version]*Holding{}, routes: map[uint32]route{}}
	b.Calibrate(Speeds{})
	return b
}

// Calibrate sets the devices' speeds.
func (b *Buffer) Calibrate(speeds Speeds) {
	b.speeds, b.plan = speeds, NewPlan(speeds, float64(b.size), b.load)
}

// Expect replaces what is known of the jobs.
func (b *Buffer) Expect(load Load, jobs map[uint32]Job) {
	b.load, b.jobs = load, jobs
	b.Calibrate(b.speeds)
	for id := range b.routes {
		if _, known := jobs[id]; !known {
			delete(b.routes, id)
		}
	}
}

// Load returns what was last expected.
func (b *Buffer) Load() Load { return b.load }

// Plan returns the one that is followed.
func (b *Buffer) Plan() Plan { return b.plan }

// Used returns the bytes on flash, and those of them that are nowhere else.
func (b *Buffer) Used() (all, undemoted int64) { return b.used, b.undemoted }

// Short reports whether little room can be had until more is demoted: less than the writes under way may need.
func (b *Buffer) Short() bool { return b.size-b.undemoted < min(b.size/16, maxMargin) }

// Account adds to what a version holds, or takes away.
func (b *Buffer) Account(v Version, undemoted, demoted int64) {
	h := b.holdings[v]
	if h == nil {
		h = &Holding{Version: v}
		b.holdings[v] = h
	}
	h.Undemoted, h.Demoted = h.Undemoted+undemoted, h.Demoted+demoted
	if b.used, b.undemoted = b.used+undemoted+demoted, b.undemoted+undemoted; h.Undemoted+h.Demoted == 0 {
		delete(b.holdings, v)
	}
}

// Written returns DWSF. A period begins with the first write after the last, and counts what that left undemoted as its own.
func (b *Buffer) Written(now time.Time) int64 {
	if !now.Before(b.periodEnds) {
		return b.undemoted
	}
	return b.written
}

// Write counts the bytes of a checkpoint, on either tier.
func (b *Buffer) Write(now time.Time, bytes int64) {
	if b.written = b.Written(now) + bytes; !now.Before(b.periodEnds) {
		b.periodEnds = now.Add(b.load.Period)
	}
}

// Rates returns the limits of checkpoints on flash and of demotion, in bytes a second.
func (b *Buffer) Rates(now time.Time, doing Activity) (write, demote float64) {
	switch {
	case doing.Short || doing == Activity{}:
		demote = b.DiskRate()
	case doing.Direct:
	case doing.Restart:
		demote = b.speeds.DemoteMin
	default:
		demote = b.plan.Demote(float64(b.Written(now)))
	}
	if !b.speeds.Known() {
		return math.Inf(1), demote
	}
	return b.speeds.WriteBeside(demote), demote
}

// DiskRate returns the limit that demotion shares with the checkpoints that go straight to disk.
func (b *Buffer) DiskRate() float64 { return cmp.Or(b.speeds.DemoteMax, math.Inf(1)) }

// Class returns a version's. The files of a job that was removed belong to none.
func (b *Buffer) Class(v Version) Class {
	switch job, known := b.jobs[v.Job]; {
	case !known:
		return Jobless
	case v.Began < job.Latest:
		return Old
	}
	return Latest
}

// Coldest returns the holdings in the order in which they are demoted, and in which they leave.
func (b *Buffer) Coldest() []Holding {
	holdings := make([]Holding, 0, len(b.holdings))
	for _, h := range b.holdings {
		holdings = append(holdings, *h)
	}
	slices.SortFunc(holdings, func(x, y Holding) int {
		return cmp.Or(cmp.Compare(b.Class(x.Version), b.Class(y.Version)), cmp.Compare(b.jobs[y.Job].MTBF, b.jobs[x.Job].MTBF),
			cmp.Compare(x.Began, y.Began), cmp.Compare(x.Job, y.Job))
	})
	return holdings
}

// Bypasses reports whether a version goes straight to disk: the period's writes have passed the buffer's size, and it
// would be the first to leave. The answer for a job's newest version is given once, and stands.
func (b *Buffer) Bypasses(now time.Time, v Version) bool {
	if b.Class(v) != Latest {
		return b.Class(v) == Old
	}
	if known := b.routes[v.Job]; known.began == v.Began {
		return known.bypass
	}
	bypass := b.Written(now) >= b.size && len(b.holdings) > 0
	for held := range b.holdings {
		bypass = bypass && b.Class(held) == Latest && b.jobs[held.Job].MTBF < b.jobs[v.Job].MTBF
	}
	if v.Began > b.routes[v.Job].began {
		b.routes[v.Job] = route{v.Began, bypass}
	}
	return bypass
}
