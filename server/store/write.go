package store

import (
	"context"
	"io"
	"syscall"

	"github.com/plaitfs/plait/internal/layer"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/grant"
)

// incoming is a write whose bytes have been received.
type incoming struct {
	*wire.Request
	at         post
	terms      grant.Terms
	sums, data []byte
}

func (w incoming) spots() []spot {
	spots := make([]spot, len(w.Extents))
	for i, e := range w.Extents {
		spots[i].id, spots[i].Extent = locate(w.Request, e)
	}
	return spots
}

// write takes in a write. The last copy applies it at once. Any other passes it on first, beside the strand's next requests.
// So a copy has no write that a later one lacks, and what was read from the first outlives it.
func (t *inbound) write(request *wire.Request) error {
	s, w := t.server, incoming{Request: request}
	dataBytes, sumBytes := wire.Measure(request.Extents)
	n := s.cache.pin(request.Inode)
	refusal := t.authorize(request)
	if w.terms = t.terms; refusal == nil && request.Sequence == 0 {
		refusal = wire.Errorf(syscall.EINVAL, "a write with no sequence number")
	}
	if refusal == nil {
		w.at, refusal = s.postOf(t.ended, request)
	}
	budget, memory := s.buffers[min(len(w.at.onward), maxHops-1)], int64(wire.BufferSize(dataBytes))
	if err := budget.Acquire(t.ended, memory); err != nil {
		s.cache.unpin(n)
		return err
	}
	buf := wire.NewBuffer(dataBytes)
	w.sums, w.data = make([]byte, sumBytes), buf.Bytes
	finish := func(result error) {
		if result == nil { // else a strand may still be sending from it
			buf.Free()
		}
		budget.Release(memory)
		s.cache.unpin(n)
	}
	_, err := io.ReadFull(t.in, w.sums)
	if err == nil {
		_, err = io.ReadFull(t.in, w.data)
	}
	leave, aside := func() {}, len(w.at.onward) > 0
	if err == nil && refusal == nil {
		if preserves := s.foresee(w); aside {
			leave, err = n.passing.enter(t.ended, request.Datafile, request.Extents)
		} else if aside = preserves; aside || t.linedUp.Load() > 0 {
			leave, err = t.lineUp(n, request, max(memory, preservingCharge))
		}
	}
	if err != nil {
		finish(err)
		return err
	}
	counts := t.counts
	carryOut := func() error {
		result := refusal
		if result == nil {
			result = s.carryOut(t.ended, w)
		}
		leave()
		checkpoint := n.checkpoint.Load()
		if finish(result); result == nil {
			if s.load.all.add(0, dataBytes); w.at.first {
				counts.add(0, dataBytes)
			}
			s.afterWrite(t.ended, checkpoint, w, dataBytes)
		}
		return t.answer(request, result)
	}
	if !aside {
		return carryOut()
	}
	t.beside(func() { _ = carryOut() }) // a failure closes the socket
	return nil
}

// lineUp is for the last copy. There a write that waits for a past goes aside too, so that the strand's next writes can share
// its sync, or pass it. Those that overlap it keep their order.
func (t *inbound) lineUp(n *inode, request *wire.Request, charge int64) (leave func(), err error) {
	if err := t.preserving.Acquire(t.ended, charge); err != nil {
		return nil, err
	}
	out, err := n.preserving.enter(t.ended, request.Datafile, request.Extents)
	if err != nil {
		t.preserving.Release(charge)
		return nil, err
	}
	t.linedUp.Add(1)
	return func() {
		out()
		t.linedUp.Add(-1)
		t.preserving.Release(charge)
	}, nil
}

// foresee reports whether a write replaces blocks of a snapshot. It has the disk fetch them all at once, since they are copied one by one.
func (s *Server) foresee(w incoming) (preserves bool) {
	at := wire.MomentOf(w.Epoch)
	if !s.mayPreserve(at) {
		return false
	}
	_ = s.within(w.Request, w.terms, func(n *inode) (err error) { // the write itself will meet any error
		for spots := w.spots(); len(spots) > 0 && err == nil; spots = spots[1:] {
			err = s.ifDying(n, at, spots[0], func(live *segment, e wire.Extent) error {
				if preserves = true; !s.clones.Load() {
					live.prefetch(e)
				}
				return nil
			})
		}
		return err
	})
	return preserves
}

func (s *Server) carryOut(ctx context.Context, w incoming) error {
	if !s.evictions.beginWrite(w.Session) {
		return wire.Expired
	}
	defer s.evictions.endWrite(w.Session)
	repeated := false
	err := s.within(w.Request, w.terms, func(n *inode) error {
		// Later copies apply whatever the first passes on, or they would part ways with it.
		earlier := s.history.find(w.Request)
		repeated = w.at.first && earlier.boot == w.at.boot && earlier.generation >= n.placement.CopiedAt
		return nil
	})
	switch {
	case err != nil || repeated:
		return err
	case !intact(w.Extents, w.sums, w.data):
		return wire.Garbled
	}
	if err := s.pass(ctx, w.at, *w.Request, w.sums, w.data); err != nil {
		return err
	}
	if err := s.withMending(ctx, w.Request, func() error { return s.apply(w) }); err != nil {
		return err
	}
	s.history.add(w.Request, w.at.boot)
	return nil
}

func (s *Server) apply(w incoming) error {
	if layer.StopsAt("server") {
		return nil
	}
	return s.within(w.Request, w.terms, func(n *inode) error {
		defer s.times.stamp(n.number)
		sums, data, at := w.sums, w.data, wire.MomentOf(w.Epoch)
		if s.mayPreserve(at) {
			if err := s.preserve(n, at, w.spots()...); err != nil {
				return err
			}
		}
		if err := s.reopenFor(n, w); err != nil {
			return err
		}
		for _, e := range w.Extents {
			id, local := locate(w.Request, e)
			seg, err := s.cache.acquire(n, id)
			if err != nil {
				return err
			}
			err = seg.write(local, sums, data[:e.Length], origin{at.Epoch, uint32(w.Sequence)})
			s.releaseWritten(seg)
			if err != nil {
				return err
			}
			sums, data = sums[e.PieceCount()*wire.SumSize:], data[e.Length:]
		}
		return nil
	})
}

// reopenFor reopens each segment once for a scattered write.
func (s *Server) reopenFor(n *inode, w incoming) error {
	if len(w.Extents) < 2 {
		return nil
	}
	extents := map[segmentID][]wire.Extent{}
	for _, changed := range w.spots() {
		extents[changed.id] = append(extents[changed.id], changed.Extent)
	}
	for id, local := range extents {
		seg, err := s.cache.acquire(n, id)
		if err != nil {
			return err
		}
		err = seg.reopenFor(local)
		if s.cache.release(seg); err != nil {
			return err
		}
	}
	return nil
}

func intact(extents []wire.Extent, sums, data []byte) (ok bool) {
	for _, e := range extents {
		if sums, ok = wire.VerifySums(sums, e.Offset, data[:e.Length]); !ok {
			return false
		}
		data = data[e.Length:]
	}
	return true
}
