package meta

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/sync/semaphore"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	// pauseLimit ends a pause whose caller has died.
	pauseLimit = 2 * time.Second
	pauseTries = 5
)

// pause keeps commands out of the log, so that all shards can be read as of one instant.
type pause struct {
	gate *semaphore.Weighted // each command passes beside the others

	mu    sync.Mutex
	timer *time.Timer // while the gate is shut
}

// setPause returns the shard's clock, which every command advances, as of a moment at which the gate was shut, if it ever was.
func (s *Server) setPause(ctx context.Context, shut bool) (uint64, error) {
	p := &s.pause
	p.mu.Lock()
	defer p.mu.Unlock()
	view := s.view()
	before := view.Counters().GetClock()
	if p.timer != nil && p.timer.Stop() {
		p.gate.Release(alone)
	}
	if p.timer = nil; !shut {
		return uint64(before), view.Err()
	}
	ctx, cancel := context.WithTimeout(ctx, pauseLimit)
	defer cancel()
	if p.gate.Acquire(ctx, alone) != nil {
		return 0, wire.Again
	}
	p.timer = time.AfterFunc(pauseLimit, func() { p.gate.Release(alone) })
	return uint64(view.Counters().GetClock()), view.Err()
}

// instant returns this member's store as of one at which it held just what every shard had applied, and the number of shards.
func (s *Server) instant(ctx context.Context) (*pebble.Snapshot, uint32, error) {
	s.others.pausing.Lock()
	defer s.others.pausing.Unlock()
	for range pauseTries {
		snapshot, shards := s.db.NewSnapshot(), s.shardCount()
		if shards == 1 {
			return snapshot, 1, nil
		}
		if err := cmp.Or(snapshot.Close(), s.briefAll(ctx)); err != nil { // so that no shard pauses while another has no leader
			return nil, 0, err
		}
		if snapshot, shards = s.tryInstant(ctx); snapshot != nil {
			return snapshot, shards, nil
		}
	}
	return nil, 0, wire.Errorf(syscall.EBUSY, "the shards did not stand still together in %d tries: see `plait meta list` for a member that is behind", pauseTries)
}

func (s *Server) tryInstant(ctx context.Context) (snapshot *pebble.Snapshot, shards uint32) {
	limited, cancel := context.WithTimeout(ctx, pauseLimit)
	defer cancel()
	paused, err := s.everywhere(limited, &record.Errand{Kind: &record.Errand_Pause{Pause: true}})
	for backoff := (rpc.Backoff{}); err == nil; err = backoff.Wait(limited) {
		snapshot = s.db.NewSnapshot()
		if slices.EqualFunc(namespace.NewWhole(snapshot, uint32(len(paused))).Shards(), paused, func(view *namespace.View, clock uint64) bool {
			return uint64(view.Counters().GetClock()) == clock
		}) {
			break
		}
		_, snapshot = snapshot.Close(), nil
	}
	limited, cancel = context.WithTimeout(s.lifetime, pauseLimit)
	defer cancel()
	resumed, err := s.everywhere(limited, &record.Errand{Kind: &record.Errand_Pause{}})
	if snapshot != nil && (err != nil || !slices.Equal(paused, resumed)) {
		_, snapshot = snapshot.Close(), nil
	}
	return snapshot, uint32(len(paused))
}
