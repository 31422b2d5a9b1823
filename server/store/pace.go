package store

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
)

const (
	// paceSlack is how much of a pause a limit makes up for.
	paceSlack = 20 * time.Millisecond
	minBurst  = 64 << 10
	// roomPatience is how long one write waits for demotion. After that its segment may go to the disk.
	roomPatience = 500 * time.Millisecond
)

// limiter takes requests of any size.
type limiter struct {
	*rate.Limiter
	owed *atomic.Int64
}

func newLimiter() limiter { return limiter{rate.NewLimiter(rate.Inf, minBurst), new(atomic.Int64)} }

func (l limiter) set(bytesPerSecond float64) {
	if limit := rate.Limit(min(bytesPerSecond, float64(rate.Inf))); limit != l.Limit() {
		l.SetLimit(limit)
		l.SetBurst(int(min(max(bytesPerSecond*paceSlack.Seconds(), minBurst), 1<<30)))
	}
}

// take returns how long the caller should wait.
func (l limiter) take(bytes int) (wait time.Duration) {
	repaid := min(max(l.owed.Load(), 0), int64(bytes)*(layout.MaxCopies-1))
	l.owed.Add(-repaid)
	bytes += int(repaid)
	for now := time.Now(); bytes > 0; bytes -= minBurst {
		wait = l.ReserveN(now, min(bytes, minBurst)).DelayFrom(now)
	}
	return wait
}

// owe has the next to take wait for bytes that cannot. Beyond a segment's worth they go free.
func (l limiter) owe(bytes int) {
	if l.owed.Load() < wire.SegmentSize {
		l.owed.Add(int64(bytes))
	}
}

// pacing holds checkpoints and demotion to the scheduler's rates.
type pacing struct {
	writePace, demotePace, diskPace limiter
	checkpoints, direct, restarts   *activity
}

func newPacing() pacing {
	return pacing{newLimiter(), newLimiter(), newLimiter(), new(activity), new(activity), new(activity)}
}

func (f *flash) setSpeeds(speeds *pb.Speeds) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.mu.speeds = speeds
	f.mu.buffer.Calibrate(burst.SpeedsOf(speeds))
	f.diskPace.set(f.mu.buffer.DiskRate())
}

// rates needs f.mu.
func (f *flash) rates() (write, demote float64) {
	return f.mu.buffer.Rates(time.Now(), burst.Activity{
		Checkpoint: f.checkpoints.busy(), Direct: f.direct.busy(), Restart: f.restarts.busy(), Short: f.short(),
	})
}

// paceWrite holds back the answer to a checkpoint's write, which slows its writer with no lock held. It also waits a while
// for the room that the next ones will need. Only the first copy waits: a later one would hold up a strand that all clients
// share, and be taken for hung.
func (f *flash) paceWrite(ctx context.Context, id segmentID, v burst.Version, bytes int, first bool) {
	fast := f.find(id) != nil
	f.mu.Lock()
	if f.mu.buffer.Class(v) == burst.Jobless {
		f.mu.Unlock()
		return
	}
	doing, pace := f.checkpoints, f.writePace
	if !fast {
		doing, pace = f.direct, f.diskPace
		f.directBytes.Add(uint64(bytes))
	}
	doing.begin()
	defer doing.end()
	f.mu.buffer.Write(time.Now(), int64(bytes))
	write, _ := f.rates()
	f.mu.Unlock()
	if f.writePace.set(write); !first {
		pace.owe(bytes)
		return
	}
	err := await.Time(ctx, pace.take(bytes))
	for began := time.Now(); err == nil && fast && f.roomIsComing() && time.Since(began) < roomPatience; {
		err = await.Time(ctx, demotionPoll)
	}
}

func (f *flash) roomIsComing() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.short() && (f.mu.demotions > 0 || f.coldestQuiet() != nil)
}

// paceDemotion goes in small steps at a low rate, so that it follows the scheduler when that rate rises.
func (f *flash) paceDemotion(ctx context.Context, bytes int) error {
	for bytes > 0 {
		f.mu.Lock()
		_, demote := f.rates()
		f.mu.Unlock()
		pause := demotionPoll
		if demote > 0 {
			f.demotePace.set(demote)
			part := min(bytes, f.demotePace.Burst())
			pause, bytes = max(f.demotePace.take(part), f.diskPace.take(part)), bytes-part
		}
		if err := await.Time(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}
