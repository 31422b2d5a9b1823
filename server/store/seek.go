package store

import (
	"errors"
	"math"
	"slices"

	"github.com/plaitfs/plait/internal/wire"
)

const segmentBlocks = wire.SegmentSize / wire.BlockSize

// seeker searches a datafile from an offset on. It returns the largest offset if it finds nothing.
type seeker func(n *inode, datafile uint32, from int64) (int64, error)

// seek returns the first offset of the file, not before from, that find finds in the server's datafiles.
func (s *Server) seek(number uint64, part share, from int64, find seeker) (found int64, err error) {
	found = math.MaxInt64
	err = s.withHoldings(number, func(n *inode) error {
		for _, datafile := range part.firsts {
			offset, err := find(n, datafile, part.DatafileLength(from, int(datafile)))
			if err != nil {
				return err
			}
			found = min(found, part.FileOffset(int(datafile), offset))
		}
		return nil
	})
	return found, err
}

func (s *Server) seekData(n *inode, datafile uint32, from int64) (int64, error) {
	var ids []segmentID
	n.holdings.each(func(id segmentID, u usage) {
		if id.datafile == datafile && u.written > 0 && int64(id.index) >= from/wire.SegmentSize {
			ids = append(ids, id)
		}
	})
	slices.SortFunc(ids, segmentID.compare)
	for _, id := range ids {
		if offset, err := s.seekIn(n, id, max(from-id.start(), 0), true); err != nil || offset < wire.SegmentSize {
			return id.start() + offset, err
		}
	}
	return math.MaxInt64, nil
}

func (s *Server) seekHole(n *inode, datafile uint32, from int64) (int64, error) {
	for index := from / wire.SegmentSize; index <= math.MaxInt64/wire.SegmentSize; index++ {
		id := segmentID{inode: n.number, datafile: datafile, index: uint64(index)}
		if offset, err := s.seekIn(n, id, max(from-id.start(), 0), false); err != nil || offset < wire.SegmentSize {
			return id.start() + offset, err
		}
	}
	return math.MaxInt64, nil
}

// seekIn returns the first offset of a segment, not before from, in a block that is written or in one that is not;
// or else the segment's size. A damaged segment counts as written, so that whoever copies it meets the error.
func (s *Server) seekIn(n *inode, id segmentID, from int64, written bool) (int64, error) {
	count := n.holdings.of(id).written
	if count > 0 && count < segmentBlocks {
		seg, err := s.cache.acquire(n, id)
		if err == nil {
			defer s.cache.release(seg)
			var offset int64
			if offset, err = seg.seek(from, written); err == nil {
				return offset, nil
			}
		}
		if !errors.Is(err, wire.Damaged) {
			return 0, err
		}
	}
	if written == (count > 0) {
		return from, nil
	}
	return wire.SegmentSize, nil
}

func (s *segment) seek(from int64, written bool) (int64, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	table, buf, err := s.readEntries(between(0, s.mu.length))
	if err != nil {
		return 0, err
	}
	defer buf.Free()
	if table.usage(0).written != s.mu.usage.written {
		return 0, s.damaged("the table does not match its record")
	}
	for i := int(from / wire.BlockSize); i < table.count(); i++ {
		if (table.fill(i) > 0) == written {
			return max(from, int64(i)*wire.BlockSize), nil
		}
	}
	if written {
		return wire.SegmentSize, nil
	}
	return max(from, blockEnd(s.mu.length)), nil
}
