package client

import (
	"context"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// trickle is the bytes a second that a job may write out of turn, so that its log does not wait for others' checkpoints.
	trickle = 64 << 10
	// linger is how long a job keeps its turn after it has closed its last file, in case it opens another.
	linger = 50 * time.Millisecond
	// The queue is only for speed. If the metadata server is silent for this long, writes go ahead for as long again.
	queuePatience = 5 * time.Second
)

// queue is the client's standing in that of the jobs.
type queue struct {
	sync.Mutex
	byJob map[uint32]*queued
}

// queued is guarded by the queue's mutex. It lasts while the job has descriptors that write, and a moment longer.
type queued struct {
	job       uint32
	asking    turn // so that a job's many writers make one request, and its end does not overtake it
	allowance *rate.Limiter
	until     time.Time
	asked     bool
	open      int // descriptors
	writers   int // of them, that have needed the turn
}

func (q *queue) join(job uint32) *queued {
	q.Lock()
	defer q.Unlock()
	if q.byJob == nil {
		q.byJob = map[uint32]*queued{}
	}
	if q.byJob[job] == nil {
		q.byJob[job] = &queued{job: job, asking: newTurn(), allowance: rate.NewLimiter(trickle, trickle)}
	}
	q.byJob[job].open++
	return q.byJob[job]
}

// AwaitTurn waits until the file's job may write so many bytes, and returns for how long it may go on. Writes do that by
// themselves, except those of a view from [File.Under]: a lease must not be in use meanwhile. Under a deadline, it waits
// for half the time that is left, and then lets the write go ahead.
func (f *File) AwaitTurn(bytes int) (time.Duration, error) {
	c, own := f.shared.client, f.queued
	if own == nil {
		return time.Hour, nil
	}
	if own.allowance.AllowN(time.Now(), bytes) {
		return 0, nil
	}
	left := func() time.Duration {
		c.queue.Lock()
		defer c.queue.Unlock()
		if !f.inTurn && !f.leftQueue {
			f.inTurn, own.writers = true, own.writers+1
		}
		return time.Until(own.until)
	}
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	if deadline, ok := ctx.Deadline(); ok {
		defer time.AfterFunc(time.Until(deadline)/2, cancel).Stop()
	}
	for c.lifetime.Err() == nil {
		if valid := left(); valid > 0 {
			return valid, nil
		}
		if own.asking.take(ctx) != nil {
			break
		}
		if left() <= 0 {
			c.askTurn(ctx, own)
		}
		if own.asking.give(); ctx.Err() != nil {
			break
		}
	}
	return 0, f.ctx.Err()
}

func (c *Client) askTurn(ctx context.Context, own *queued) {
	limited, cancel := context.WithTimeout(ctx, queuePatience)
	defer cancel()
	reply, err := rpc.Call(limited, c.session.link, wire.Turn, &pb.TurnRequest{Job: own.job, Client: c.session.self})
	c.queue.Lock()
	defer c.queue.Unlock()
	if own.asked = true; err == nil {
		own.until = time.Now().Add(time.Duration(reply.ValidFor))
	} else if ctx.Err() == nil {
		own.until = time.Now().Add(queuePatience)
	}
}

// leaveQueue follows the flush of a descriptor that closes.
func (f *File) leaveQueue() {
	c, own := f.shared.client, f.queued
	if own == nil {
		return
	}
	c.queue.Lock()
	defer c.queue.Unlock()
	if f.leftQueue = true; f.inTurn {
		own.writers--
	}
	time.AfterFunc(linger, func() { c.endTurn(own) })
}

// endTurn counts a descriptor out, and gives the turn up unless another has come to need it.
func (c *Client) endTurn(own *queued) {
	done := func() bool { return own.writers == 0 && own.asked }
	c.queue.Lock()
	due := done()
	c.queue.Unlock()
	if due && own.asking.take(c.lifetime) == nil {
		c.queue.Lock()
		if due = done(); due {
			own.asked, own.until = false, time.Time{}
		}
		if c.queue.Unlock(); due {
			ctx, cancel := context.WithTimeout(c.lifetime, queuePatience)
			_, _ = rpc.Call(ctx, c.session.link, wire.Turn, &pb.TurnRequest{Job: own.job, Client: c.session.self, Done: true}) // or it stalls
			cancel()
		}
		own.asking.give()
	}
	c.queue.Lock()
	defer c.queue.Unlock()
	if own.open--; own.open == 0 {
		delete(c.queue.byJob, own.job)
	}
}
