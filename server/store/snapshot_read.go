package store

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/grant"
)

var errDeleted = wire.Errorf(syscall.ESTALE, "the snapshot was deleted")

// finding is a search for the blocks that a part of a segment had in a snapshot. One that is found nowhere was a hole.
type finding struct {
	wire.Extent // of whole blocks
	asOf        uint32
	found       []bool
	left        int
	sums        []uint32 // of those found
	data        []byte   // takes their bytes, unless it is nil
}

// find looks at the live segment first: a block leaves that only once it is in a past.
func (s *Server) find(n *inode, live segmentID, f *finding) error {
	f.found, f.sums, f.left = make([]bool, f.PieceCount()), make([]uint32, f.PieceCount()), f.PieceCount()
	var err error
	visit := func(id segmentID, work func(*segment, *finding) error) {
		if err != nil || f.left == 0 {
			return
		}
		var seg *segment
		if seg, err = s.cache.acquire(n, id); err == nil {
			defer s.cache.release(seg)
			if err = seg.checkForSearch(tableTrust); err != nil {
				return
			}
			if err = work(seg, f); errors.Is(err, wire.Damaged) { // mending goes by the table, not by its excerpt
				err = cmp.Or(seg.checkTable(0), err)
			}
		}
		if _, located := errors.AsType[damageAt](err); !located {
			err = locatedAt(id, f.Extent, err)
		}
	}
	visit(live, (*segment).search)
	if f.left > 0 {
		pasts := n.holdings.pastsFor(live, f.asOf, rangesOf(f.Extent))
		for _, id := range pasts {
			visit(id, (*segment).search)
		}
		for _, id := range append(pasts, live) {
			visit(id, (*segment).confirmHoles)
		}
	}
	if epoch.Gone(s.state.epochs(), f.asOf) { // last, since that is known before a block is freed
		return errDeleted
	}
	return err
}

// confirmHoles comes before a block that was not found is read as zeros. In a past, bytes without an entry may be a torn copy.
func (s *segment) confirmHoles(f *finding) error {
	if err := s.checkForSearch(0); err != nil || f.data == nil || s.id.isPast() {
		return err
	}
	bad, err := s.rotten(f.Extent)
	for block, entry := range bad {
		if entry.fill(0) == 0 && !f.found[int64(block)-f.Offset/wire.BlockSize] {
			return s.damaged("the block at %d has bytes and no entry", int64(block)*wire.BlockSize)
		}
	}
	return err
}

func (s *segment) search(f *finding) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	e := s.held(f.Extent)
	if e.Length == 0 {
		return nil
	}
	table, buf, err := s.searchEntries(e)
	if err != nil {
		return err
	}
	defer buf.Free()
	for first, count := range runs(table.count(), func(i int) bool { return !f.found[i] && table.fill(i) > 0 && table.origin(i).epoch <= f.asOf }) {
		if f.data != nil {
			if err := readPadded(s.mu.file, f.data[first*wire.BlockSize:][:count*wire.BlockSize], tableSize+e.Offset+int64(first)*wire.BlockSize); err != nil {
				return err
			}
		}
		for i := first; i < first+count; i++ {
			if f.data != nil && wire.Sum(f.data[i*wire.BlockSize:][:wire.BlockSize]) != table.sum(i) {
				return s.damaged("the block at %d does not match its checksum", e.Offset+int64(i)*wire.BlockSize)
			}
			f.found[i], f.sums[i], f.left = true, table.sum(i), f.left-1
		}
	}
	return nil
}

func (s *Server) readSnapshot(request *wire.Request, terms grant.Terms, asOf uint32, r *reading) error {
	return s.withHoldings(request.Inode, func(n *inode) error {
		if err := s.admitRequest(n, request, terms); err != nil {
			return err
		}
		for _, e := range request.Extents {
			id, local := locate(request, e)
			if err := s.gatherAsOf(n, id, local, asOf, r); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Server) gatherAsOf(n *inode, id segmentID, e wire.Extent, asOf uint32, r *reading) error {
	f := &finding{Extent: between(blockStart(e.Offset), blockEnd(e.End())), asOf: asOf}
	room := r.data[len(r.data):][:e.Length]
	if f.data = room; f.Extent != e {
		buf := wire.NewBuffer(f.Length)
		defer buf.Free()
		f.data = buf.Bytes
	}
	if err := s.find(n, id, f); err != nil {
		return err
	}
	end := e.Offset
	for i, found := range f.found {
		if found {
			end = min(f.Offset+int64(i+1)*wire.BlockSize, e.End())
		} else {
			f.sums[i] = zeroSum
			clear(f.data[i*wire.BlockSize:][:wire.BlockSize])
		}
	}
	held := between(e.Offset, end)
	if r.counts = append(r.counts, held.Length); held.Length == 0 {
		return nil
	}
	if f.Extent != e {
		copy(room, f.data[e.Offset-f.Offset:])
	}
	for piece := range held.Pieces() {
		sum := f.sums[(piece.Offset-f.Offset)/wire.BlockSize]
		if piece.Length < wire.BlockSize {
			sum = wire.Sum(room[piece.Offset-e.Offset:][:piece.Length])
		}
		r.sums = le.AppendUint32(r.sums, sum)
	}
	r.data, r.parts = r.data[:len(r.data)+held.Length], append(r.parts, part{bytes: room[:held.Length], length: held.Length})
	return nil
}

// seekerAsOf finds blocks that were written, or else those that were not. As in a live file, a damaged segment counts as written.
func (s *Server) seekerAsOf(asOf uint32, written bool) seeker {
	return func(n *inode, datafile uint32, from int64) (int64, error) {
		var indexes []uint64
		note := func(id segmentID, _ usage) {
			if id.datafile == datafile && id.start()+wire.SegmentSize-1 >= from {
				indexes = append(indexes, id.index)
			}
		}
		n.holdings.each(note)
		n.holdings.eachPast(note)
		slices.Sort(indexes)
		for _, index := range slices.Compact(indexes) {
			id := segmentID{inode: n.number, datafile: datafile, index: index}
			if !written && from < id.start() {
				break
			}
			from = max(from, id.start())
			f := &finding{Extent: between(blockStart(from-id.start()), wire.SegmentSize), asOf: asOf}
			if err := s.find(n, id, f); errors.Is(err, wire.Damaged) {
				f.found = slices.Repeat([]bool{true}, len(f.found))
			} else if err != nil {
				return 0, err
			}
			if i := slices.Index(f.found, written); i >= 0 {
				return max(from, id.start()+f.Offset+int64(i)*wire.BlockSize), nil
			}
			from = id.start() + min(wire.SegmentSize, math.MaxInt64-id.start())
		}
		if written {
			return math.MaxInt64, nil
		}
		return from, nil
	}
}
