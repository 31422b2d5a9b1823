package store

import "github.com/plaitfs/plait/internal/wire"

// held returns the leading part of e that the segment holds. The caller has locked it.
func (s *segment) held(e wire.Extent) wire.Extent {
	e.Length = int(min(max(s.mu.length-e.Offset, 0), int64(e.Length)))
	return e
}

// readBlocks returns the whole blocks that e touches, verified, in a buffer that the caller frees.
// It also appends the checksums of the pieces of e to sums, which it returns. The caller has locked the segment.
func (s *segment) readBlocks(e wire.Extent, sums []byte) (*wire.Buffer, []byte, error) {
	table, tableBuf, err := s.readEntries(e)
	if err != nil {
		return nil, nil, err
	}
	defer tableBuf.Free()
	start := blockStart(e.Offset)
	buf := wire.NewBuffer(e.PieceCount() * wire.BlockSize)
	stored := s.held(wire.Extent{Offset: start, Length: len(buf.Bytes)}).Length
	clear(buf.Bytes[stored:])
	if err := readPadded(s.mu.file, buf.Bytes[:stored], tableSize+start); err != nil {
		buf.Free()
		return nil, nil, err
	}
	for piece := range e.Pieces() {
		i := int((piece.Offset - start) / wire.BlockSize)
		sum := wire.Sum(buf.Bytes[i*wire.BlockSize:][:wire.BlockSize])
		if sum != table.sum(i) {
			buf.Free()
			return nil, nil, s.damaged("the block at %d does not match its checksum", blockStart(piece.Offset))
		}
		if piece.Length < wire.BlockSize {
			sum = wire.Sum(buf.Bytes[piece.Offset-start:][:piece.Length])
		}
		sums = le.AppendUint32(sums, sum)
	}
	return buf, sums, nil
}

// copyOut appends to sums and data what the segment holds of e, verified, and returns how many bytes that is.
func (s *segment) copyOut(e wire.Extent, sums, data *[]byte) (count int, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e = s.held(e); e.Length == 0 {
		return 0, nil
	}
	buf, grown, err := s.readBlocks(e, *sums)
	if err != nil {
		return 0, err
	}
	defer buf.Free()
	*sums, *data = grown, append(*data, buf.Bytes[e.Offset%wire.BlockSize:][:e.Length]...)
	return e.Length, nil
}

// describe appends the checksums of what the segment holds of e, and returns how many bytes that is and
// their file. It reads only the blocks that e holds in part: the client verifies the others.
func (s *segment) describe(e wire.Extent, sums *[]byte) (count int, from file, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e = s.held(e); e.Length == 0 {
		return 0, nil, nil
	}
	table, tableBuf, err := s.readEntries(e)
	if err != nil {
		return 0, nil, err
	}
	defer tableBuf.Free()
	for piece := range e.Pieces() {
		if piece.Length == wire.BlockSize {
			*sums = le.AppendUint32(*sums, table.sum(int((piece.Offset-blockStart(e.Offset))/wire.BlockSize)))
			continue
		}
		buf, grown, err := s.readBlocks(piece, *sums)
		if err != nil {
			return 0, nil, err
		}
		buf.Free()
		*sums = grown
	}
	return e.Length, s.mu.file, nil
}
