package store

import (
	"errors"
	"iter"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
)

// The changes in this file give blocks room or take it away. The caller flushes the segment after each.

// reserve gives room to the blocks that e touches. The file grows to hold them, because ext4 punches
// no hole past a file's end.
func (s *segment) reserve(e wire.Extent, reservation uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	e = between(blockStart(e.Offset), blockEnd(e.End()))
	table, buf, err := s.readEntries(e)
	if err != nil {
		return err
	}
	defer buf.Free()
	if err := s.makeRoom(table.count()-table.usage(e.Offset).blocks, true); err != nil {
		return err
	}
	if err := s.reopen(e); err != nil {
		return err
	}
	s.touch()
	// Whatever the table says: a crash may have kept it, and lost the room.
	if err := s.mu.file.Allocate(tableSize+e.Offset, int64(e.Length)); err != nil {
		// The disk keeps what it could allocate.
		return s.tear(e, errors.Join(err, s.free(e, table, func(i int) bool { return !table.held(i) })))
	}
	s.mu.length = max(s.mu.length, e.End())
	for i := range table.count() {
		if !table.held(i) {
			table.set(i, zeroSum, 0, origin{stamp: reservation})
		}
	}
	return s.storeEntries(e, table)
}

// release gives back the room that one reservation made, and no other.
func (s *segment) release(e wire.Extent, reservation uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e = s.held(between(blockStart(e.Offset), blockEnd(e.End()))); e.Length == 0 {
		return nil
	}
	table, buf, err := s.readEntries(e)
	if err != nil {
		return err
	}
	defer buf.Free()
	if err := s.reopen(e); err != nil {
		return err
	}
	s.touch()
	if err := s.free(e, table, func(i int) bool { return table.fill(i) == 0 && table.origin(i).stamp == reservation }); err != nil {
		return s.tear(e, err)
	}
	return s.storeEntries(e, table)
}

// free punches out the chosen blocks of e, and clears their entries in its table.
func (s *segment) free(e wire.Extent, table entries, chosen func(i int) bool) error {
	for first, count := range runs(table.count(), chosen) {
		if err := s.mu.file.Punch(tableSize+e.Offset+int64(first)*wire.BlockSize, int64(count)*wire.BlockSize); err != nil {
			return err
		}
		clear(table[first*entrySize:][:count*entrySize])
	}
	return nil
}

// runs yields the start and the length of each run of chosen numbers below limit.
func runs(limit int, chosen func(i int) bool) iter.Seq2[int, int] {
	return func(yield func(first, count int) bool) {
		for i := 0; i < limit; i++ {
			first := i
			for i < limit && chosen(i) {
				i++
			}
			if i > first && !yield(first, i-first) {
				return
			}
		}
	}
}

// storeEntries ends a change to the blocks that e touches.
func (s *segment) storeEntries(e wire.Extent, table entries) error {
	_, err := s.mu.file.WriteAt(table, entryOffset(e.Offset))
	if err == nil {
		err = s.recount()
	}
	if err != nil {
		return s.tear(e, err)
	}
	return nil
}

// cut drops the data and the room from length on. The table of a file that has lost its end reaches to formerLength.
func (s *segment) cut(length, formerLength int64, epoch uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	reach := max(s.mu.length, formerLength)
	if reach <= length {
		return nil
	}
	dropped := between(length, blockEnd(reach))
	table, buf, err := s.readEntries(dropped)
	if err != nil {
		return err
	}
	defer buf.Free()
	if _, err := s.zeroEntries(dropped, table, epoch); err != nil {
		return err
	}
	if s.mu.recorded {
		if err := s.retreat(s.mu.sealed&^rangesFrom(length), min(s.mu.recordedLength, length)); err != nil {
			return err
		}
	}
	s.touch()
	s.mu.cuts++
	if err := s.mu.file.Truncate(tableSize + length); err != nil {
		return s.tear(dropped, err)
	}
	s.mu.length = length
	return s.storeEntries(dropped, table)
}

// punch zeroes e. The blocks that it covers are freed, or else left reserved.
func (s *segment) punch(e wire.Extent, keepRoom bool, epoch uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.Offset >= s.mu.length {
		return nil
	}
	e = between(e.Offset, min(e.End(), blockEnd(s.mu.length)))
	table, buf, err := s.readEntries(e)
	if err != nil {
		return err
	}
	defer buf.Free()
	edges, err := s.zeroEntries(e, table, epoch)
	if err != nil {
		return err
	}
	if err := s.reopen(e); err != nil {
		return err
	}
	s.touch()
	for _, edge := range edges {
		if _, err := s.mu.file.WriteAt(zeros[:s.held(edge).Length], tableSize+edge.Offset); err != nil {
			return s.tear(e, err)
		}
	}
	if whole := between(blockEnd(e.Offset), blockStart(e.End())); whole.Length > 0 {
		if err := s.punchBlocks(whole, table[entryOffset(whole.Offset)-entryOffset(e.Offset):], keepRoom); err != nil {
			return s.tear(e, err)
		}
	}
	return s.storeEntries(e, table)
}

// punchBlocks zeroes whole blocks, whose entries start the table and are free.
func (s *segment) punchBlocks(e wire.Extent, table entries, keepRoom bool) error {
	if err := s.mu.file.Punch(tableSize+e.Offset, int64(e.Length)); err != nil || !keepRoom {
		return err
	}
	switch err := s.mu.file.Allocate(tableSize+e.Offset, int64(s.held(e).Length)); {
	case errors.Is(err, syscall.ENOSPC): // another program took the room, and nobody can use the file until the order is done
		return nil
	case err != nil:
		return err
	}
	for i := range e.PieceCount() {
		table.hold(i)
	}
	return nil
}

// zeroEntries makes the entries of e what they will be once it is zeroed, and returns the parts of blocks
// that must be overwritten for that. A damaged block keeps its old checksum, and so stays damaged.
func (s *segment) zeroEntries(e wire.Extent, table entries, epoch uint32) (edges []wire.Extent, err error) {
	s.mu.epoch = max(s.mu.epoch, epoch)
	i := -1
	for piece := range e.Pieces() {
		if i++; piece.Length == wire.BlockSize {
			table.free(i)
			continue
		}
		start, fill := int(piece.Offset%wire.BlockSize), table.fill(i)
		if start >= fill {
			continue
		}
		sum, err := s.merge(piece, zeros[:piece.Length])
		switch {
		case errors.Is(err, wire.Damaged):
			sum = table.sum(i)
		case err != nil:
			return nil, err
		default:
			edges = append(edges, piece)
		}
		if start+piece.Length >= fill && (start > 0 || err == nil) {
			fill = start
		}
		table.set(i, sum, fill, origin{epoch, table.origin(i).stamp})
	}
	return edges, nil
}
