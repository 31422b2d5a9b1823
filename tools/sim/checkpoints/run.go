package checkpoints

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/plaitfs/plait/server/burst"
)

const (
	maxTicks = 20_000_000
	// A tick is short beside a checkpoint, and beside the queue's time limits.
	ticksPerCheckpoint = 100
	shortestTick       = 5 * time.Millisecond
	longestTick        = burst.StallTime / 4
)

func (w Workload) tick() time.Duration {
	tick := longestTick.Seconds()
	for _, job := range w.Jobs {
		tick = min(tick, float64(job.Size)/w.Speeds.WriteMax/ticksPerCheckpoint)
	}
	return max(time.Duration(tick*float64(time.Second)), shortestTick)
}

// Result is what a policy made of a workload.
type Result struct {
	Policy   string  `json:"policy"`
	Jobs     int     `json:"jobs"`         // that it admitted
	Speed    float64 `json:"speed"`        // the mean of the checkpoints', in bytes a second while it was their turn
	Wait     float64 `json:"wait_seconds"` // their mean, for their turn and for room
	LongWait float64 `json:"longest_wait_seconds"`
	Hits     float64 `json:"hits"`           // the part of restarts' bytes that flash serves, after the first period
	Demoted  int64   `json:"demoted_bytes"`  // or yet to be
	Direct   int64   `json:"direct_bytes"`   // written straight to disk
	Full     float64 `json:"full_seconds"`   // for which a writer lacked room
	Late     float64 `json:"late_seconds"`   // from the end of the last period to that of the last checkpoint
	Growth   int64   `json:"backlog_growth"` // in the last period, of the bytes that are due and not on disk
}

type job struct {
	Job
	id       uint32
	due      time.Duration // of the next checkpoint that has not begun
	writing  *version
	latest   *version
	askedAt  time.Duration
	failsAt  time.Duration // at random, which only LRU can tell
	restarts int
}

type version struct {
	burst.Version
	job                           *job
	due, usedAt, active           time.Duration
	unwritten, undemoted, demoted int64
	begun, direct                 bool
}

// run is one play of a workload.
type run struct {
	Workload
	Policy
	Result
	random *rand.Rand
	load   burst.Load
	buffer *burst.Buffer
	queue  burst.Queue
	jobs   []*job

	now, step time.Duration
	onFlash   map[burst.Version]*version
	order     []*version // in which they leave; nil once it may have changed

	written            int
	hits, restartBytes float64
	backlog            int64
}

// Run plays a workload. The seed draws the failures.
func Run(w Workload, p Policy, seed uint64) Result {
	r := &run{
		Workload: w, Policy: p, random: rand.New(rand.NewPCG(seed, 1)), load: w.Load(), buffer: burst.NewBuffer(w.Flash),
		step: w.tick(), onFlash: map[burst.Version]*version{},
	}
	r.buffer.Calibrate(w.Speeds)
	room := w.Flash
	for i, described := range w.Jobs {
		if p.Pacing != Dedicated || described.Size <= room {
			described.Restarts, room = slices.Sorted(slices.Values(described.Restarts)), room-described.Size
			r.jobs = append(r.jobs, &job{Job: described, id: uint32(i + 1), due: described.Start, failsAt: r.nextFailure(described.MTBF)})
		}
	}
	r.expect()
	r.play()
	r.Result.Policy, r.Result.Jobs = p.Name, len(r.jobs)
	r.Speed, r.Wait, r.Hits = r.Speed/float64(max(r.written, 1)), r.Wait/float64(max(r.written, 1)), r.hits/cmp.Or(r.restartBytes, 1)
	return r.Result
}

func (r *run) clock() time.Time { return time.Unix(1, 0).Add(r.now) }

func (r *run) nextFailure(mtbf time.Duration) time.Duration {
	return r.now + time.Duration(min(r.random.ExpFloat64()*float64(mtbf), math.MaxInt64/2))
}

// expect tells the buffer what the metadata server would.
func (r *run) expect() {
	known := map[uint32]burst.Job{}
	for _, j := range r.jobs {
		told := burst.Job{MTBF: j.MTBF}
		if len(j.Restarts) > 0 || j.restarts > 0 {
			told.MTBF = burst.MTBF(j.MTBF, r.now, j.restarts)
		}
		if j.latest != nil && r.Leaving == Coldest {
			told.Latest = j.latest.Began
		}
		known[j.id] = told
	}
	r.buffer.Expect(r.load, known)
	r.order = nil
}

func (r *run) play() {
	end, listed := r.end(), slices.ContainsFunc(r.Workload.Jobs, func(j Job) bool { return len(j.Restarts) > 0 })
	for boundary := r.load.Period; ; {
		writing, next := r.arrive(end)
		if r.now >= boundary && boundary <= end {
			r.measureBacklog(boundary)
			boundary += r.load.Period
		}
		if len(writing) == 0 && r.now >= end && next == math.MaxInt64 {
			break
		}
		passed := r.step
		if _, undemoted := r.buffer.Used(); len(writing) == 0 && undemoted == 0 {
			passed = max(min(next, max(boundary, r.now))-r.now, r.step)
		}
		r.flow(writing)
		if !listed && r.now >= r.load.Period && r.Periods > 1 {
			r.expectHits(passed.Seconds())
		}
		r.now += passed
	}
	if !listed && r.restartBytes == 0 {
		r.expectHits(1)
	}
}

// arrive begins what is due. It returns the checkpoints under way, and when something next happens.
func (r *run) arrive(end time.Duration) (writing []*version, next time.Duration) {
	next = math.MaxInt64
	for _, j := range r.jobs {
		if j.writing == nil && j.due <= r.now && j.due < end {
			j.writing = &version{Version: burst.Version{Job: j.id, Began: int64(r.now) + 1}, job: j, due: j.due, unwritten: j.Size}
			j.due, j.askedAt = j.due+j.Period, math.MinInt64/2
		}
		if j.failsAt <= r.now && r.Leaving == LeastRecent {
			j.failsAt = r.nextFailure(j.MTBF)
			r.use(j)
		}
		for ; len(j.Restarts) > 0 && j.Restarts[0] <= r.now; j.Restarts = j.Restarts[1:] {
			r.restart(j)
		}
		if j.writing != nil {
			writing = append(writing, j.writing)
		}
		if j.due < end {
			next = min(next, j.due)
		}
		if len(j.Restarts) > 0 {
			next = min(next, j.Restarts[0])
		}
	}
	return writing, next
}

func (r *run) use(j *job) {
	if j.latest != nil {
		j.latest.usedAt, r.order = r.now, nil
	}
}

func (r *run) restart(j *job) {
	if j.latest == nil {
		return
	}
	r.hits, r.restartBytes = r.hits+float64(j.latest.undemoted+j.latest.demoted), r.restartBytes+float64(j.Size)
	j.restarts++
	r.queue.Restarting(r.clock(), j.id)
	r.use(j)
	r.expect()
}

// expectHits counts the restarts that are to be expected in so many seconds.
func (r *run) expectHits(seconds float64) {
	for _, j := range r.jobs {
		if failures := seconds / j.MTBF.Seconds(); j.latest != nil {
			r.hits, r.restartBytes = r.hits+failures*float64(j.latest.undemoted+j.latest.demoted), r.restartBytes+failures*float64(j.Size)
		}
	}
}

func (r *run) measureBacklog(boundary time.Duration) {
	_, backlog := r.buffer.Used()
	for _, j := range r.jobs {
		if j.writing != nil && j.writing.due < boundary {
			backlog += j.writing.unwritten
		}
		for due := j.due; due < boundary; due += j.Period {
			backlog += j.Size
		}
	}
	r.Growth, r.backlog = backlog-r.backlog, backlog
}
