package store

import (
	"bytes"
	"iter"
	"slices"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// The changes in this file take blocks over from another copy, with their entries. A block that a write has changed
// meanwhile is left alone.

// snapshot returns a copy of the table, as far as the file reaches.
func (s *segment) snapshot() (entries, usage, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	table, buf, err := s.readEntries(between(0, s.mu.length))
	if err != nil {
		return nil, usage{}, err
	}
	defer buf.Free()
	return slices.Clone(table), s.mu.usage, nil
}

// get allows for blocks past the end of a table.
func (t entries) get(block uint32) entries {
	if int(block) >= t.count() {
		return zeros[:entrySize]
	}
	return t.at(int(block))
}

func blockExtent(block uint32, count int) wire.Extent {
	return wire.Extent{Offset: int64(block) * wire.BlockSize, Length: count * wire.BlockSize}
}

// inspect returns the blocks of e, and calls visit with the entry of each and whether it is sound. A disk's failure to
// read makes it not. The caller has locked the segment.
func (s *segment) inspect(e wire.Extent, visit func(i int, entry entries, data []byte, sound bool)) error {
	table, tableBuf, err := s.readEntries(e)
	if err != nil {
		return err
	}
	defer tableBuf.Free()
	buf := wire.NewBuffer(e.Length)
	defer buf.Free()
	stored := s.held(e).Length
	clear(buf.Bytes[stored:])
	failed := stored > 0 && readPadded(s.mu.file, buf.Bytes[:stored], tableSize+e.Offset) != nil
	for i := range table.count() {
		data := buf.Bytes[i*wire.BlockSize:][:wire.BlockSize]
		readable := !failed || readPadded(s.mu.file, data, tableSize+e.Offset+int64(i)*wire.BlockSize) == nil
		visit(i, table.at(i), data, readable && wire.Sum(data) == table.sum(i))
	}
	return nil
}

// consecutive yields the runs of block numbers that follow each other, by their place in blocks.
func consecutive(blocks []uint32) iter.Seq2[int, wire.Extent] {
	return func(yield func(int, wire.Extent) bool) {
		for first, next := 0, 1; first < len(blocks); first, next = next, next+1 {
			for next < len(blocks) && blocks[next] == blocks[next-1]+1 {
				next++
			}
			if !yield(first, blockExtent(blocks[first], next-first)) {
				return
			}
		}
	}
}

// export returns blocks for another copy.
func (s *segment) export(blocks []uint32) (found []*pb.Block, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, e := range consecutive(blocks) {
		err := s.inspect(e, func(_ int, entry entries, data []byte, sound bool) {
			block := &pb.Block{Entry: slices.Clone(entry), Damaged: !sound}
			if found = append(found, block); sound {
				block.Data = slices.Clone(data[:min(entry.fill(0), wire.BlockSize)])
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// rotten returns the blocks of e that are not sound, with their entries.
func (s *segment) rotten(e wire.Extent) (bad map[uint32]entries, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	bad, e = map[uint32]entries{}, s.held(e)
	if e.Length == 0 {
		return bad, nil
	}
	e = between(blockStart(e.Offset), blockEnd(e.End()))
	return bad, s.inspect(e, func(i int, entry entries, _ []byte, sound bool) {
		if !sound {
			bad[uint32(e.Offset/wire.BlockSize)+uint32(i)] = slices.Clone(entry)
		}
	})
}

// padded returns a block from another copy in full, or nil unless it matches its checksum.
func padded(block *pb.Block) []byte {
	if len(block.Entry) != entrySize || len(block.Data) > wire.BlockSize {
		return nil
	}
	data := slices.Concat(block.Data, zeros[len(block.Data):])
	if wire.Sum(data) != entries(block.Entry).sum(0) {
		return nil
	}
	return data
}

// replace overwrites a damaged block that still has that entry. Its range stays sealed: half done, the block is still
// damaged, while a crash would have the rot in an open range summed afresh.
func (s *segment) replace(number uint32, was entries, block *pb.Block, data []byte) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, needed := blockExtent(number, 1), false
	err = s.inspect(e, func(_ int, entry entries, _ []byte, sound bool) { needed = !sound && bytes.Equal(entry, was) })
	if err != nil || !needed {
		return err
	}
	if _, err = s.mu.file.WriteAt(data, tableSize+e.Offset); err == nil {
		_, err = s.mu.file.WriteAt(block.Entry, entryOffset(e.Offset))
	}
	s.mu.length = max(s.mu.length, e.End())
	return err
}

// syncMended is for blocks that were replaced, which a flush would not notice.
func (s *segment) syncMended() error {
	s.mu.RLock()
	f := s.mu.file
	s.mu.RUnlock()
	if f == nil {
		return nil
	}
	return s.sync(f.SyncData)
}

// conform makes the blocks of e the same as those of another copy, if they still have the entries in was.
// It returns false if one has not.
func (s *segment) conform(e wire.Extent, was entries, blocks []*pb.Block) (all bool, err error) {
	if s.id.isPast() {
		s.syncing.Lock()
		defer s.syncing.Unlock()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	table, buf, err := s.readEntries(e)
	if err != nil {
		return false, err
	}
	defer buf.Free()
	data := wire.NewBuffer(e.Length)
	defer data.Free()
	all, needed, room := true, make([]bool, len(blocks)), 0
	for i, block := range blocks {
		whole := padded(block)
		if block.Damaged && len(block.Entry) == entrySize { // zeros under its checksum keep it so
			whole = zeros[:]
		}
		if whole == nil {
			return false, wire.Garbled
		}
		copy(data.Bytes[i*wire.BlockSize:], whole)
		same, untouched := bytes.Equal(table.at(i), block.Entry), bytes.Equal(table.at(i), was.get(uint32(e.Offset/wire.BlockSize)+uint32(i)))
		if all, needed[i] = all && (same || untouched), !same && untouched; needed[i] && !table.held(i) && entries(block.Entry).held(0) {
			room++
		}
	}
	if !slices.Contains(needed, true) {
		return all, nil
	}
	if err := s.makeRoom(room, false); err != nil {
		return false, err
	}
	if err := s.reopen(e); err != nil {
		return false, err
	}
	s.touch()
	for i, block := range blocks {
		if needed[i] {
			copy(table.at(i), block.Entry)
		}
	}
	if err = s.put(e, table, data.Bytes, needed); err == nil && s.id.isPast() { // where a torn block would stay damaged, under the right entry
		if err = s.volume.state.lostIf(s.mu.file.SyncData()); err != nil {
			s.dropUnsynced()
		}
	}
	if err != nil {
		return false, s.tear(e, err)
	}
	s.mu.unstarted.add(e)
	return all, s.storeEntries(e, table)
}

// put gives the chosen blocks of e what their entries describe.
func (s *segment) put(e wire.Extent, table entries, data []byte, chosen []bool) error {
	start := func(i int) int64 { return e.Offset + int64(i)*wire.BlockSize }
	for first, count := range runs(len(chosen), func(i int) bool { return chosen[i] && table.fill(i) > 0 }) {
		if _, err := s.mu.file.WriteAt(data[first*wire.BlockSize:][:count*wire.BlockSize], tableSize+start(first)); err != nil {
			return err
		}
		s.mu.length = max(s.mu.length, start(first+count))
	}
	for first, count := range runs(len(chosen), func(i int) bool { return chosen[i] && table.fill(i) == 0 }) {
		if err := s.mu.file.Punch(tableSize+start(first), int64(count)*wire.BlockSize); err != nil {
			return err
		}
	}
	for first, count := range runs(len(chosen), func(i int) bool { return chosen[i] && table.fill(i) == 0 && table.held(i) }) {
		if err := s.mu.file.Allocate(tableSize+start(first), int64(count)*wire.BlockSize); err != nil {
			return err
		}
		s.mu.length = max(s.mu.length, start(first+count))
	}
	return nil
}
