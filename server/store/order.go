package store

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

func (s *Server) order(_ context.Context, order *pb.Order) (*pb.Empty, error) {
	if err := s.state.addressed(order.Server); err != nil {
		return nil, err
	}
	// A fence must outlive every grant that was issued before it.
	clock := max(order.Clock, s.state.membership().Clock)
	if t := order.Truncation; t != nil {
		if err := s.cache.alone(t.Inode, func(n *inode) error { return s.truncate(n, t, clock) }); err != nil {
			return nil, s.report(err)
		}
	}
	return &pb.Empty{}, s.report(s.remove(order.Removals, clock))
}

// truncate lowers the records, then cuts the files, and only then raises the fence, each durably. So a
// crash leaves no record that promises bytes that are gone, and a fence proves that the work is done:
// a repeated order stops there, and spares what was written since.
func (s *Server) truncate(n *inode, t *pb.Truncation, clock int64) error {
	stripes, err := layout.StripesOf(t.Layout)
	if err != nil || t.Size < 0 {
		return wire.Errorf(syscall.EINVAL, "a truncation with a bad size or layout")
	}
	if n.fence.Removed || t.Generation <= n.fence.TruncateGeneration {
		return nil
	}
	kept := func(id segmentID) int64 {
		if int(id.datafile) >= stripes.Width {
			return 0
		}
		return stripes.DatafileLength(t.Size, int(id.datafile)) - int64(id.index)*wire.SegmentSize
	}
	doomed := func(id segmentID) bool { return kept(id) <= 0 }
	s.cache.discard(n, doomed)
	ids, err := s.segmentsOf(n.number)
	if err != nil {
		return err
	}
	var dropped []segmentID
	for _, id := range ids {
		if doomed(id) {
			dropped = append(dropped, id)
		} else if kept(id) < wire.SegmentSize {
			if err := s.cutSegment(n, id, kept(id)); err != nil {
				return err
			}
		}
	}
	if err := s.dropSegments(dropped); err != nil {
		return err
	}
	// Even if nothing was dropped: a server that was killed may have done it, and not synced.
	if err := s.syncDirIfThere(s.dir.inode(n.number)); err != nil {
		return err
	}
	fence := &record.Fence{TruncateGeneration: t.Generation, Clock: clock}
	if err := s.catalog.putDurably(fenceKey(n.number), fence); err != nil {
		return err
	}
	n.fence = fence
	return nil
}

// segmentsOf lists the segments of an inode that have a file, a record or both.
func (s *Server) segmentsOf(inode uint64) ([]segmentID, error) {
	ids, filesErr := s.dir.segmentsOf(inode)
	recorded, recordsErr := s.catalog.segmentsOf(inode)
	ids = append(ids, recorded...)
	slices.SortFunc(ids, segmentID.compare)
	return slices.Compact(ids), errors.Join(filesErr, recordsErr)
}

func (s *Server) cutSegment(n *inode, id segmentID, length int64) error {
	seg, err := s.cache.acquire(n, id)
	if errors.Is(err, wire.Damaged) {
		// It stays damaged, unless all that it lacks is being cut off. Either way the order is carried out.
		if err := s.lowerRecord(id, length); err != nil {
			return err
		}
		if seg, err = s.cache.acquire(n, id); errors.Is(err, wire.Damaged) {
			return nil
		}
	}
	if err != nil {
		return err
	}
	defer s.cache.release(seg)
	if err := seg.cut(length); err != nil {
		return err
	}
	return s.flush([]*segment{seg}, forClient)
}

func (s *Server) lowerRecord(id segmentID, length int64) error {
	var stored record.Segment
	if found, err := s.catalog.get(segmentKey(id), &stored); err != nil || !found {
		return err
	}
	stored.Length = min(stored.Length, uint32(length))
	return s.catalog.putDurably(segmentKey(id), &stored)
}

func (s *Server) dropSegments(ids []segmentID) error {
	if len(ids) == 0 {
		return nil
	}
	if err := errors.Join(s.deleteRecords(ids), s.catalog.sync()); err != nil {
		return err
	}
	for _, id := range ids {
		if err := s.disk.RemoveAll(s.dir.segment(id)); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) deleteRecords(ids []segmentID) error {
	for _, id := range ids {
		if err := s.catalog.delete(segmentKey(id)); err != nil {
			return err
		}
	}
	return nil
}

// remove leaves tombstones, durably, before it deletes any file. The metadata server repeats the order
// until it is confirmed, so a crash leaks nothing.
func (s *Server) remove(inodes []uint64, clock int64) error {
	if len(inodes) == 0 {
		return nil
	}
	for _, number := range inodes {
		if err := s.cache.alone(number, func(n *inode) error { return s.entomb(n, clock) }); err != nil {
			return err
		}
	}
	if err := s.catalog.sync(); err != nil {
		return err
	}
	touched := map[string]bool{}
	for _, number := range inodes {
		if err := s.disk.RemoveAll(s.dir.inode(number)); err != nil {
			return err
		}
		touched[s.dir.bucket(number)] = true
	}
	for bucket := range touched {
		if err := s.syncDirIfThere(bucket); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) entomb(n *inode, clock int64) error {
	tombstone := &record.Fence{Removed: true, Clock: clock}
	if err := s.catalog.put(fenceKey(n.number), tombstone); err != nil {
		return err
	}
	n.fence = tombstone
	s.cache.discard(n, func(segmentID) bool { return true })
	ids, err := s.catalog.segmentsOf(n.number)
	return errors.Join(err, s.deleteRecords(ids))
}
