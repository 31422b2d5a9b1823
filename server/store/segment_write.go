package store

import (
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
)

// write stores data at e. Its sums, one for each piece, have been verified.
func (s *segment) write(e wire.Extent, sums, data []byte, from origin) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	table, buf, err := s.readEntries(e)
	if err != nil {
		return err
	}
	defer buf.Free()
	before := table.usage(e.Offset)
	if err := s.makeRoom(table.count()-before.blocks, true); err != nil {
		return err
	}
	i := 0
	for piece := range e.Pieces() {
		sum := le.Uint32(sums[i*wire.SumSize:])
		if piece.Length < wire.BlockSize {
			if sum, err = s.merge(piece, data[piece.Offset-e.Offset:][:piece.Length]); err != nil {
				return err
			}
		}
		table.set(i, sum, max(table.fill(i), int(piece.End()-blockStart(piece.Offset))), from)
		i++
	}
	if err := s.reopen(e); err != nil {
		return err
	}
	s.touch()
	s.mu.epoch = max(s.mu.epoch, from.epoch)
	if _, err = s.mu.file.WriteAt(data, tableSize+e.Offset); err == nil {
		_, err = s.mu.file.WriteAt(table, entryOffset(e.Offset))
	}
	if err != nil {
		return s.tear(e, err)
	}
	s.mu.length = max(s.mu.length, e.End())
	s.mu.unstarted.add(e)
	u := s.mu.usage
	s.setUsage(usage{
		blocks: u.blocks + i - before.blocks, written: u.written + i - before.written, end: max(u.end, e.End()),
		digest: u.digest + table.usage(e.Offset).digest - before.digest,
	})
	return nil
}

// makeRoom checks that the disk can take so many new blocks, and gives the segment a file.
func (s *segment) makeRoom(blocks int, forClient bool) error {
	if blocks > 0 && !s.volume.space.take(blocks*wire.BlockSize) {
		return syscall.ENOSPC
	}
	if s.mu.file == nil {
		return s.create(forClient)
	}
	return nil
}

func (s *segment) touch() {
	s.mu.changes++
	s.mu.changedAt = time.Now()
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

// reopenFor spares writes to those extents a reopening each. Not if one may meet rot, which must stay sealed to stay known.
func (s *segment) reopenFor(extents []wire.Extent) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.file == nil || slices.ContainsFunc(extents, func(e wire.Extent) bool { return (e.Offset|e.End())%wire.BlockSize != 0 }) {
		return nil
	}
	return s.reopen(extents...)
}

// reopen durably opens the ranges of the extents. That costs a sync of the catalog, so each time it opens twice as
// much around each as the last, and all that lies past the data's end when one does.
func (s *segment) reopen(extents ...wire.Extent) error {
	var opened ranges
	span := min(int64(rangeSize)<<s.mu.reopenings, wire.SegmentSize)
	for _, e := range extents {
		if s.mu.sealed&rangesOf(e) == 0 {
			continue
		}
		opened |= rangesOf(e) | rangesOf(wire.Extent{Offset: e.Offset / span * span, Length: int(span)})
		if e.End() > s.mu.length {
			opened |= rangesFrom(s.mu.length)
		}
	}
	if opened == 0 {
		return nil
	}
	s.mu.reopenings++
	s.mu.reopenedAt = time.Now()
	return s.retreat(s.mu.sealed&^opened, s.mu.recordedLength)
}

// retreat durably has the record promise less.
func (s *segment) retreat(sealed ranges, length int64) error {
	if err := s.volume.catalog.putDurably(segmentKey(s.id), s.record(sealed, length)); err != nil {
		return err
	}
	s.mu.sealed, s.mu.recordedLength = sealed, length
	return nil
}
