package burst

import (
	"slices"
	"time"
)

const (
	// StallTime is how long a job may go without moving before it counts as stalled.
	StallTime = time.Second
	// StallBytes is what counts as moving.
	StallBytes = 256 << 10
	// AskInterval is how often a waiting job must ask again. One that misses two loses its place.
	AskInterval = 2 * time.Second

	minTurn, defaultTurn, maxTurn = 5 * time.Second, time.Minute, 5 * time.Minute
	// restartTime is how long after its last reads a restart holds checkpoints back, and restartLimit for how long in a row.
	restartTime, restartLimit = 500 * time.Millisecond, time.Minute
)

// TurnLength returns how long a job may write while others wait: twice what its checkpoint should take.
func TurnLength(size, rate float64) time.Duration {
	if size <= 0 || rate <= 0 {
		return defaultTurn
	}
	return max(time.Duration(min(2*size/rate, maxTurn.Seconds())*float64(time.Second)), minTurn)
}

// Queue has jobs write one at a time, in the order in which they came. Restarts go first.
//
// No job starves: a turn ends when its job is done, stalls or has had its time, and restarts that have held the queue up
// for restartLimit wait for the next turn to end.
type Queue struct {
	line []*place // the first has the turn

	began, movedAt time.Time // of the turn
	moved          int64     // bytes since movedAt
	tickedAt       time.Time

	reading map[uint32]time.Time // when each job last read at speed
	held    time.Duration        // how long restarts have held this turn up
}

type place struct {
	job     uint32
	length  time.Duration
	askedAt time.Time
	clients map[uint64]bool // that have asked, and are not done
}

// Place returns 1 for the job whose turn it is, and 0 for one that does not wait.
func (q *Queue) Place(job uint32) int {
	return 1 + slices.IndexFunc(q.line, func(p *place) bool { return p.job == job })
}

// Ask puts a job in the line, and reports whether it may write now.
func (q *Queue) Ask(now time.Time, job uint32, client uint64, length time.Duration) bool {
	if q.Place(job) == 0 {
		if q.line = append(q.line, &place{job: job, clients: map[uint64]bool{}}); len(q.line) == 1 {
			q.begin(now)
		}
	}
	p := q.line[q.Place(job)-1]
	p.length, p.askedAt, p.clients[client] = length, now, true
	return q.Writer(now) == job
}

// Writer returns the job that may write now, or 0.
func (q *Queue) Writer(now time.Time) uint32 {
	if len(q.line) == 0 || q.heldUp(now) {
		return 0
	}
	return q.line[0].job
}

// heldUp leaves out the job's own reads, which may feed its writes.
func (q *Queue) heldUp(now time.Time) bool {
	for job, at := range q.reading {
		if job != q.line[0].job && now.Sub(at) < restartTime {
			return q.held < restartLimit
		}
	}
	return false
}

// Done says that a client has no more to write. The job leaves the line with its last one.
func (q *Queue) Done(now time.Time, job uint32, client uint64) {
	if place := q.Place(job); place > 0 {
		if delete(q.line[place-1].clients, client); len(q.line[place-1].clients) == 0 {
			q.leave(now, place)
		}
	}
}

// Wrote takes in what the I/O servers have taken of a job's.
func (q *Queue) Wrote(now time.Time, job uint32, bytes int64) {
	if q.Place(job) == 1 {
		if q.moved += bytes; q.moved >= StallBytes {
			q.moved, q.movedAt = 0, now
		}
	}
}

// Restarting says that a job is reading a checkpoint back.
func (q *Queue) Restarting(now time.Time, job uint32) {
	if q.reading == nil {
		q.reading = map[uint32]time.Time{}
	}
	q.reading[job] = now
}

// Tick ends a turn that is over. It is called several times a second.
func (q *Queue) Tick(now time.Time) {
	for job, at := range q.reading {
		if now.Sub(at) >= restartTime {
			delete(q.reading, job)
		}
	}
	passed := now.Sub(q.tickedAt)
	if q.tickedAt = now; len(q.line) == 0 {
		return
	}
	first := q.line[0]
	q.line = slices.DeleteFunc(q.line, func(p *place) bool { return p != first && now.Sub(p.askedAt) > 3*AskInterval })
	switch {
	case q.heldUp(now):
		q.held, q.movedAt = q.held+passed, now
	case now.Sub(q.movedAt) > StallTime, len(q.line) > 1 && now.Sub(q.began)-q.held > first.length:
		q.leave(now, 1) // its next request puts it last
	}
}

func (q *Queue) leave(now time.Time, place int) {
	if q.line = slices.Delete(q.line, place-1, place); place == 1 {
		q.begin(now)
	}
}

func (q *Queue) begin(now time.Time) {
	q.began, q.movedAt, q.tickedAt, q.moved, q.held = now, now, now, 0, 0
}
