package store

import (
	"errors"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/record"
)

// write stores data at e. Its sums, one for each piece, have been verified.
func (s *segment) write(e wire.Extent, sums, data []byte, epoch uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.volume.space.take(e.PieceCount()*wire.BlockSize) && !s.allocated(e) {
		return syscall.ENOSPC
	}
	if s.mu.file == nil {
		if err := s.create(); err != nil {
			return err
		}
	}
	buf := wire.NewBuffer(e.PieceCount() * entrySize)
	defer buf.Free()
	table, i := entries(buf.Bytes), 0
	for piece := range e.Pieces() {
		sum := le.Uint32(sums[i*wire.SumSize:])
		if piece.Length < wire.BlockSize {
			var err error
			if sum, err = s.merge(piece, data[piece.Offset-e.Offset:][:piece.Length]); err != nil {
				return err
			}
		}
		table.set(i, sum, epoch)
		i++
	}
	if err := s.reopen(e); err != nil {
		return err
	}
	s.touch()
	_, err := s.mu.file.WriteAt(data, tableSize+e.Offset)
	if err == nil {
		_, err = s.mu.file.WriteAt(table, entryOffset(e.Offset))
	}
	if err != nil {
		s.mu.torn |= rangesOf(e)
		return errors.Join(err, s.reconcile())
	}
	s.mu.length = max(s.mu.length, e.End())
	s.mu.unstarted.add(e)
	return nil
}

func (s *segment) touch() {
	s.mu.changes++
	s.mu.changedAt = time.Now()
}

// allocated reports whether every block of e has been written before, and so needs no more of the disk.
func (s *segment) allocated(e wire.Extent) bool {
	if s.mu.file == nil {
		return false
	}
	table, buf, err := s.readEntries(e)
	if err != nil {
		return false
	}
	defer buf.Free()
	for i := range e.PieceCount() {
		if !table.written(i) {
			return false
		}
	}
	return true
}

// merge returns the checksum that a block will have once it holds data at piece. The bytes that stay are
// verified first, or the new checksum would vouch for rot.
func (s *segment) merge(piece wire.Extent, data []byte) (uint32, error) {
	block := wire.Extent{Offset: blockStart(piece.Offset), Length: wire.BlockSize}
	var buf *wire.Buffer
	if old := s.held(block); old.Length == 0 || piece.Offset == old.Offset && piece.Length >= old.Length {
		buf = wire.NewBuffer(wire.BlockSize)
		clear(buf.Bytes)
	} else {
		var err error
		if buf, _, err = s.readBlocks(block, nil); err != nil {
			return 0, err
		}
	}
	defer buf.Free()
	copy(buf.Bytes[piece.Offset-block.Offset:], data)
	return wire.Sum(buf.Bytes), nil
}

// reopen durably opens the ranges of e. That costs a sync of the catalog, so each time it opens twice as
// much around e as the last, and all that lies past the data's end when e does.
func (s *segment) reopen(e wire.Extent) error {
	opened := rangesOf(e)
	if s.mu.sealed&opened == 0 {
		return nil
	}
	span := min(int64(rangeSize)<<s.mu.reopenings, wire.SegmentSize)
	opened |= rangesOf(wire.Extent{Offset: e.Offset / span * span, Length: int(span)})
	if e.End() > s.mu.length {
		opened |= rangesFrom(s.mu.length)
	}
	s.mu.reopenings++
	s.mu.reopenedAt = time.Now()
	return s.retreat(s.mu.sealed&^opened, s.mu.recordedLength)
}

// retreat durably has the record promise less.
func (s *segment) retreat(sealed ranges, length int64) error {
	stored := &record.Segment{Sealed: uint64(sealed), Length: uint32(length)}
	if err := s.volume.catalog.putDurably(segmentKey(s.id), stored); err != nil {
		return err
	}
	s.mu.sealed, s.mu.recordedLength = sealed, length
	return nil
}

// cut drops the data from length on. The caller flushes the segment afterwards.
func (s *segment) cut(length int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.length <= length {
		return nil
	}
	dropped := wire.Extent{Offset: blockStart(length), Length: int(s.mu.length - blockStart(length))}
	table, buf, err := s.readEntries(dropped)
	if err != nil {
		return err
	}
	defer buf.Free()
	sum, epoch := table.sum(0), table.epoch(0)
	clear(table)
	if kept := int(length % wire.BlockSize); kept > 0 {
		// A damaged block keeps its old checksum, and so stays damaged.
		tail := wire.Extent{Offset: length, Length: wire.BlockSize - kept}
		if merged, err := s.merge(tail, zeros[kept:]); err == nil {
			sum = merged
		} else if !errors.Is(err, wire.Damaged) {
			return err
		}
		table.set(0, sum, epoch)
	}
	if s.mu.recorded {
		if err := s.retreat(s.mu.sealed&^rangesFrom(length), min(s.mu.recordedLength, length)); err != nil {
			return err
		}
	}
	s.touch()
	s.mu.cuts++
	if err = s.mu.file.Truncate(tableSize + length); err == nil {
		s.mu.length = length
		_, err = s.mu.file.WriteAt(table, entryOffset(length))
	}
	if err != nil {
		s.mu.torn |= rangesOf(dropped)
		return errors.Join(err, s.reconcile())
	}
	return nil
}
