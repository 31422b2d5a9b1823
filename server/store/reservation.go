package store

import (
	"context"
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const releasedKept = 64 // reservations, in a file's fence

// changeRoom durably makes room for a range of the file, or releases it.
func (s *Server) changeRoom(ctx context.Context, part share, survey *pb.Survey, clock int64) error {
	err := s.cache.alone(survey.Inode, func(n *inode) error {
		if err := s.learn(n, survey.Layout); err != nil || !survey.Release {
			return err
		}
		return s.fenceReservation(n, survey.Reservation, clock)
	})
	if err != nil {
		return err
	}
	return s.withHoldings(survey.Inode, func(n *inode) error {
		if survey.Release {
			return s.release(n, part, survey)
		}
		return s.reserve(ctx, n, part, survey)
	})
}

// fenceReservation keeps it from being made after it is undone: a server that stalled in a tree may still pass it on.
func (s *Server) fenceReservation(n *inode, reservation uint32, clock int64) error {
	if n.fence.Removed || slices.Contains(n.fence.Released, reservation) {
		return nil
	}
	fence := proto.CloneOf(n.fence)
	fence.Clock, fence.Released = clock, append(fence.Released[max(0, len(fence.Released)+1-releasedKept):], reservation)
	if err := s.catalog.putDurably(fenceKey(n.number), fence); err != nil {
		return err
	}
	n.fence = fence
	return nil
}

// reserve may leave a part to be released if it fails.
func (s *Server) reserve(ctx context.Context, n *inode, part share, survey *pb.Survey) error {
	r := survey.Reserve
	if n.fence.Removed {
		return syscall.ESTALE
	}
	if survey.TruncateGeneration < n.fence.TruncateGeneration || slices.Contains(n.fence.Released, survey.Reservation) {
		return wire.Outdated
	}
	// What plainly cannot fit is refused before it fills the disk.
	var needed int64
	for _, datafile := range part.datafiles {
		start, end := part.bounds(datafile, r)
		needed += end - start
	}
	n.holdings.each(func(id segmentID, u usage) { needed -= int64(min(u.blocks*wire.BlockSize, part.within(id, r).Length)) })
	space, err := s.space.measure()
	if err != nil {
		return err
	}
	if needed > int64(space.Available) {
		return syscall.ENOSPC
	}
	var ids []segmentID
	for _, datafile := range part.datafiles {
		start, end := part.bounds(datafile, r)
		for index := start / wire.SegmentSize; start < end && index <= (end-1)/wire.SegmentSize; index++ {
			ids = append(ids, segmentID{inode: n.number, datafile: datafile, index: uint64(index)})
		}
	}
	return s.changeDurably(n, ids, func(seg *segment) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return seg.reserve(part.within(seg.id, r), survey.Reservation)
	})
}

func (s *Server) release(n *inode, part share, survey *pb.Survey) error {
	var ids []segmentID
	n.holdings.each(func(id segmentID, u usage) {
		if u.blocks > u.written && part.within(id, survey.Reserve).Length > 0 {
			ids = append(ids, id)
		}
	})
	return s.changeDurably(n, ids, func(seg *segment) error { return seg.release(part.within(seg.id, survey.Reserve), survey.Reservation) })
}
