package store

import (
	"context"
	"errors"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	fenceInterval = time.Hour
	fenceBatch    = 4096
)

// every runs work now and then at each interval, until ctx ends.
func (s *Server) every(ctx context.Context, interval time.Duration, work func(context.Context) error) {
	for {
		if err := work(ctx); err != nil && ctx.Err() == nil && !errors.Is(err, wire.Again) {
			s.config.Log.Error("background work failed, and will be tried again", "error", err)
		}
		if await.Time(ctx, interval) != nil {
			return
		}
	}
}

func (s *Server) sweep(context.Context) error {
	s.slots.expire(time.Now())
	s.history.expire(time.Now())
	return s.cache.sweep(time.Now().Add(-quietPeriod))
}

// recoverAll loads what an unclean stop left open, for the sweeper to seal. Requests do not wait for it,
// since loading a segment reconciles it; but until a range is sealed, rot in it would go unnoticed.
func (s *Server) recoverAll(ctx context.Context) error {
	if !s.state.recovering.Load() {
		return nil
	}
	for bucket := range uint64(buckets) {
		inodes, err := s.inodesIn(bucket)
		if err != nil {
			return err
		}
		for _, number := range inodes {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := s.cache.shared(number, s.cache.loadOpen); err != nil {
				return err
			}
		}
	}
	s.state.recovering.Store(false)
	return nil
}

// dropOldFences forgets the fences that only outdated grants could run into.
func (s *Server) dropOldFences(ctx context.Context) error {
	floor := s.state.floor.Load()
	if err := s.state.save(false); err != nil { // the floor must never fall below a fence that is gone
		return err
	}
	s.evictions.forget(floor)
	drop := func(n *inode) error {
		if n.fence.Clock >= floor {
			return nil
		}
		return s.catalog.delete(fenceKey(n.number))
	}
	for start := uint64(0); ctx.Err() == nil; {
		inodes, err := s.catalog.fencesBefore(floor, start, fenceBatch)
		if err != nil || len(inodes) == 0 {
			return err
		}
		for _, start = range inodes {
			if err := s.cache.alone(start, drop); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}
