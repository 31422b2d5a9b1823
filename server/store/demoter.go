package store

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/plaitfs/plait/server/burst"
)

const (
	demotionPoll = 20 * time.Millisecond
	// Small segments are demoted side by side, to share syncs. Large ones go one by one, to free room soon.
	maxDemotions = 8
	maxUnderWay  = 16 << 20
	// maxSetbacks bounds the doubling of how long a segment must be unchanged before the next try.
	maxSetbacks = 9
)

// demoteAll demotes what the scheduler picks, and has old versions leave, until ctx ends.
func (s *Server) demoteAll(ctx context.Context) {
	f, ended := s.flash, make(chan struct{}, 1)
	var running sync.WaitGroup
	defer running.Wait()
	for ctx.Err() == nil {
		f.weighRoot()
		_ = s.report(f.evictOld())
		if r, charge := f.nextDemotion(); r != nil {
			running.Go(func() {
				if err := f.demote(ctx, r, charge); ctx.Err() == nil && !errors.Is(err, errChanged) {
					_ = s.report(err)
				}
				select {
				case ended <- struct{}{}:
				default:
				}
			})
			continue
		}
		pause := heartbeatInterval
		if f.undemoted() > 0 {
			pause = demotionPoll
		}
		select {
		case <-ended:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}

func (f *flash) evictOld() error {
	for {
		f.mu.Lock()
		victim := f.lockVictim(func(class burst.Class) bool { return class == burst.Old })
		if f.mu.Unlock(); victim == nil {
			return nil
		}
		err := victim.evict()
		if victim.mu.Unlock(); err != nil {
			return err
		}
	}
}

// nextDemotion returns nil unless one should begin now.
func (f *flash) nextDemotion() (r *resident, charge int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, rate := f.rates(); rate == 0 || f.mu.demotions == maxDemotions || f.mu.underWay >= maxUnderWay {
		return nil, 0
	}
	if r = f.coldestQuiet(); r == nil {
		return nil, 0
	}
	r.moving, f.mu.demotions, f.mu.underWay = true, f.mu.demotions+1, f.mu.underWay+r.charge
	return r, r.charge
}

// coldestQuiet needs f.mu. A checkpoint is written once, so a short pause will do; other files may be written again soon.
func (f *flash) coldestQuiet() *resident {
	for _, held := range f.mu.buffer.Coldest() {
		quiet := idleTime
		if held.Undemoted == 0 {
			continue
		} else if f.mu.buffer.Class(held.Version) == burst.Jobless && !f.short() {
			quiet = quietPeriod
		}
		for e := f.mu.shelves[shelf{held.Version, false}].Front(); e != nil; e = e.Next() {
			r := e.Value.(*resident)
			if unchanged := time.Since(r.changedAt); unchanged < quiet {
				break
			} else if !r.moving && unchanged >= idleTime<<r.setbacks {
				return r
			}
		}
	}
	return nil
}

func (f *flash) demote(ctx context.Context, r *resident, left int64) error {
	err := r.demote(func(bytes int) error {
		err := f.paceDemotion(ctx, bytes)
		f.mu.Lock()
		defer f.mu.Unlock()
		copied := min(int64(bytes), left)
		left, f.mu.underWay = left-copied, f.mu.underWay-copied
		return err
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	r.moving, f.mu.demotions, f.mu.underWay = false, f.mu.demotions-1, f.mu.underWay-left
	if err != nil {
		r.changedAt, r.setbacks = time.Now(), min(r.setbacks+1, maxSetbacks)
		f.shelve(r, r.charge, r.demoted)
	}
	return err
}
