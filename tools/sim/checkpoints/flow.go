package checkpoints

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/plaitfs/plait/server/burst"
)

// flow moves the bytes of one tick.
func (r *run) flow(writing []*version) {
	writers, seconds := r.admit(writing), r.step.Seconds()
	write, demote := r.rates(writers)
	r.demote(int64(demote * seconds))
	for _, v := range writers {
		rate := write / float64(len(writers))
		if v.direct {
			rate = r.buffer.DiskRate() - demote
		}
		wanted := min(int64(math.Ceil(rate*seconds)), v.unwritten)
		taken, took := r.take(v, wanted), r.step
		if taken < wanted {
			r.Full += seconds
		}
		if v.unwritten -= taken; v.unwritten == 0 {
			took = time.Duration(float64(taken) / rate * float64(time.Second))
		}
		r.queue.Wrote(r.clock(), v.Job, taken)
		if v.active += took; v.unwritten == 0 {
			r.finish(v, r.now+took)
		}
	}
}

// admit returns those that write in this tick.
func (r *run) admit(writing []*version) []*version {
	now := r.clock()
	if r.Pacing != Dedicated {
		r.queue.Tick(now)
		for _, v := range writing {
			if j := v.job; r.now-j.askedAt >= burst.AskInterval || v.begun && r.queue.Place(j.id) == 0 {
				length := time.Duration(math.MaxInt64)
				if j.askedAt = r.now; r.Pacing == Adaptive {
					length = burst.TurnLength(float64(j.Size), r.Speeds.WriteMin)
				}
				r.queue.Ask(now, j.id, 1, length)
			}
		}
		writer := r.queue.Writer(now)
		writing = slices.DeleteFunc(writing, func(v *version) bool { return v.Job != writer })
	}
	if _, undemoted := r.buffer.Used(); r.Pacing == WhenIdle && len(writing) > 0 && r.Flash-undemoted < min(writing[0].unwritten, r.Flash) && !writing[0].begun {
		r.queue.Wrote(now, writing[0].Job, burst.StallBytes) // it keeps its turn while it waits
		r.Full += r.step.Seconds()
		return nil
	}
	for _, v := range writing {
		if !v.begun {
			v.begun, v.usedAt, v.direct = true, r.now, r.Bypass && r.buffer.Bypasses(now, v.Version)
		}
	}
	return writing
}

func (r *run) rates(writers []*version) (write, demote float64) {
	_, undemoted := r.buffer.Used()
	full := float64(r.Flash-undemoted) < r.Speeds.WriteMax*r.step.Seconds()
	doing := burst.Activity{Short: full || r.buffer.Short()}
	for _, v := range writers {
		doing.Checkpoint, doing.Direct = !v.direct, v.direct
	}
	switch {
	case r.Pacing == Adaptive:
		if write, demote = r.buffer.Rates(r.clock(), doing); doing.Direct {
			demote /= 2 // if it runs at all, it shares the disk
		}
		return write, demote
	case r.Pacing == Always || len(writers) == 0 || r.Flash == undemoted:
		return r.Speeds.WriteMin, r.Speeds.DemoteMax
	}
	return r.Speeds.WriteMax, 0
}

func (r *run) leaving() []*version {
	if r.order != nil {
		return r.order
	}
	for _, held := range r.buffer.Coldest() {
		r.order = append(r.order, r.onFlash[held.Version])
	}
	if r.Leaving == Oldest || r.Leaving == LeastRecent {
		slices.SortStableFunc(r.order, func(a, b *version) int {
			if r.Leaving == Oldest {
				return cmp.Compare(a.Began, b.Began)
			}
			return cmp.Compare(a.usedAt, b.usedAt)
		})
	}
	return r.order
}

func (r *run) account(v *version, undemoted, demoted int64) {
	r.buffer.Account(v.Version, undemoted, demoted)
	v.undemoted, v.demoted = v.undemoted+undemoted, v.demoted+demoted
	if held := v.undemoted+v.demoted > 0; held && r.onFlash[v.Version] == nil {
		r.onFlash[v.Version], r.order = v, nil
	} else if !held {
		delete(r.onFlash, v.Version)
		r.order = nil
	}
}

// demote has what is old leave at once.
func (r *run) demote(bytes int64) {
	for _, v := range r.leaving() {
		moved := min(bytes, v.undemoted)
		if bytes -= moved; moved > 0 {
			r.account(v, -moved, moved)
		}
		if v.demoted > 0 && r.Leaving == Coldest && v.job.latest != nil && v.Began < v.job.latest.Began {
			r.account(v, 0, -v.demoted)
		}
	}
}

// take returns how many bytes there was room for.
func (r *run) take(v *version, bytes int64) int64 {
	used, undemoted := r.buffer.Used()
	if !v.direct {
		bytes = min(bytes, r.Flash-undemoted)
	}
	if r.buffer.Write(r.clock(), bytes); v.direct {
		r.Direct += bytes
		return bytes
	}
	lacking, order := used+bytes-r.Flash, r.leaving()
	if r.Pacing == Dedicated && v.job.latest != nil { // the job's room has its last version
		order = append([]*version{v.job.latest}, order...)
	}
	for _, victim := range order {
		if evicted := min(lacking, victim.demoted); evicted > 0 {
			lacking -= evicted
			r.account(victim, 0, -evicted)
		}
	}
	r.account(v, bytes, 0)
	r.Demoted += bytes
	return bytes
}

func (r *run) finish(v *version, at time.Duration) {
	wait := max(at-v.due-v.active, 0).Seconds()
	r.written, r.Speed = r.written+1, r.Speed+float64(v.job.Size)/v.active.Seconds()
	r.Wait, r.LongWait, r.Late = r.Wait+wait, max(r.LongWait, wait), max(r.Late, (at-r.end()).Seconds())
	v.job.latest, v.job.writing = v, nil
	r.queue.Done(r.clock(), v.Job, 1)
	r.expect()
}
