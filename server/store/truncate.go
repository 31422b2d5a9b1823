package store

import (
	"errors"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// truncate carries an order out once, and tallies what is left.
func (s *Server) truncate(t *pb.Truncation, clock int64) (*pb.Tally, error) {
	part, err := s.shareOf(t.Layout)
	if err != nil || t.Size < 0 || !validRange(t.Hole) {
		return nil, wire.Errorf(syscall.EINVAL, "a truncation with a bad size, hole or layout")
	}
	err = s.cache.alone(t.Inode, func(n *inode) error {
		if err := s.learn(n, t.Layout); err != nil {
			return err
		}
		if n.fence.Removed || t.Generation <= n.fence.TruncateGeneration {
			return nil
		}
		return s.cutAndFence(n, t, part, clock)
	})
	if err == nil {
		err = s.prune(t.Inode, s.state.epochs())
	}
	if err != nil {
		return nil, err
	}
	return s.tally(t.Inode, part)
}

// cutAndFence lowers the records, then changes the files, and only then raises the fence, each durably. So a
// crash leaves no record that promises bytes that are gone, and a fence proves that the work is done:
// a repeated order stops there, and spares what was written since.
func (s *Server) cutAndFence(n *inode, t *pb.Truncation, part share, clock int64) error {
	n.holdings.set(nil)
	kept := func(id segmentID) int64 { return int64(part.within(id, &pb.Range{Length: t.Size}).Length) }
	doomed := func(id segmentID) bool {
		return !id.isPast() && (kept(id) == 0 || !t.KeepRoom && part.within(id, t.Hole).Length == wire.SegmentSize)
	}
	at := wire.MomentOf(t.Epoch)
	err := s.preserveCut(n, t.Layout, at, doomed, func(id segmentID) []wire.Extent {
		return []wire.Extent{between(kept(id), wire.SegmentSize), part.within(id, t.Hole)}
	})
	if err != nil {
		return err
	}
	s.cache.discard(n, doomed)
	ids, err := s.segmentsOf(n.number)
	if err != nil {
		return err
	}
	var dropped, holed []segmentID
	for _, id := range slices.DeleteFunc(ids, segmentID.isPast) {
		if doomed(id) {
			dropped = append(dropped, id)
			continue
		}
		if part.within(id, t.Hole).Length > 0 {
			holed = append(holed, id)
		}
		if kept(id) < wire.SegmentSize {
			if err := s.cutSegment(n, id, kept(id), at.Epoch); err != nil {
				return err
			}
		}
	}
	punch := func(seg *segment) error { return seg.punch(part.within(seg.id, t.Hole), t.KeepRoom, at.Epoch) }
	if err := s.changeDurably(n, holed, punch); err != nil {
		return err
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
	ids, filesErr := s.filesOf(inode)
	recorded, recordsErr := s.catalog.segmentsOf(inode)
	return union(ids, recorded, segmentID.compare), errors.Join(filesErr, recordsErr)
}

func (s *Server) cutSegment(n *inode, id segmentID, length int64, epoch uint32) error {
	var formerLength int64
	seg, err := s.cache.acquire(n, id)
	if errors.Is(err, wire.Damaged) {
		// It stays damaged, unless all that it lacks is being cut off. Either way the order is carried out.
		if formerLength, err = s.lowerRecord(id, length); err != nil {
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
	if err := seg.cut(length, formerLength, epoch); err != nil {
		return err
	}
	return s.flush([]*segment{seg}, forClient)
}

func (s *Server) lowerRecord(id segmentID, length int64) (formerLength int64, err error) {
	var stored record.Segment
	if found, err := s.catalog.get(segmentKey(id), &stored); err != nil || !found {
		return 0, err
	}
	formerLength, blocks := int64(stored.Length), uint32(blockEnd(length)/wire.BlockSize)
	stored.Length, stored.End = min(stored.Length, uint32(length)), min(stored.End, uint32(length))
	stored.Blocks, stored.Written = min(stored.Blocks, blocks), min(stored.Written, blocks)
	return formerLength, s.catalog.putDurably(segmentKey(id), &stored)
}

func (s *Server) dropSegments(ids []segmentID) error {
	if len(ids) == 0 {
		return nil
	}
	if err := errors.Join(s.deleteRecords(ids), s.catalog.sync()); err != nil {
		return err
	}
	return s.removeFiles(ids...)
}

func (s *Server) deleteRecords(ids []segmentID) error {
	for _, id := range ids {
		if err := s.catalog.delete(segmentKey(id)); err != nil {
			return err
		}
	}
	return nil
}
