package store

import (
	"errors"
	"slices"
	"sync"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/record"
)

// holdings is the usage of each segment of a file. The first survey gathers it, and segments keep it
// current for as long as the inode is cached. So later surveys touch no disk and hold up no writer.
type holdings struct {
	mu struct {
		sync.Mutex
		byID  map[segmentID]usage            // nil until gathered. It is replaced only with the inode's gate held alone
		pasts map[segmentID]map[uint64]usage // by live segment. They are not in byID
	}
}

func (h *holdings) set(byID map[segmentID]usage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.mu.byID, h.mu.pasts = byID, nil
	for id, u := range byID {
		if id.isPast() {
			delete(byID, id)
			h.notePast(id, u)
		}
	}
}

// notePast needs h.mu.
func (h *holdings) notePast(id segmentID, u usage) {
	if h.mu.pasts == nil {
		h.mu.pasts = map[segmentID]map[uint64]usage{}
	}
	if h.mu.pasts[id.live()] == nil {
		h.mu.pasts[id.live()] = map[uint64]usage{}
	}
	h.mu.pasts[id.live()][id.past] = u
}

func (h *holdings) known() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.mu.byID != nil
}

func (h *holdings) update(id segmentID, u usage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.mu.byID == nil:
	case id.isPast():
		h.notePast(id, u)
	default:
		h.mu.byID[id] = u
	}
}

func (h *holdings) of(id segmentID) usage {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.mu.byID[id]
}

// each visits the live segments in no order.
func (h *holdings) each(visit func(segmentID, usage)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id, u := range h.mu.byID {
		visit(id, u)
	}
}

// eachPast is each for the others.
func (h *holdings) eachPast(visit func(segmentID, usage)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id, pasts := range h.mu.pasts {
		for past, u := range pasts {
			visit(id.in(past), u)
		}
	}
}

// pastsFor returns those of a segment's pasts that may have blocks of a snapshot in some ranges, oldest first.
func (h *holdings) pastsFor(live segmentID, asOf uint32, wanted ranges) (ids []segmentID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for past, u := range h.mu.pasts[live] {
		if id := live.in(past); id.died() > asOf && (u.damaged || (u.reach&wanted != 0 && u.bornBy(asOf))) {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, segmentID.compare)
	return ids
}

func (u usage) bornBy(epoch uint32) bool {
	for born := range u.births {
		if born <= epoch {
			return true
		}
	}
	return false
}

// withHoldings runs work on an inode whose holdings are known, with no truncation under way.
func (s *Server) withHoldings(number uint64, work func(*inode) error) error {
	defer s.cache.unpin(s.cache.pin(number)) // or what is gathered could leave the cache at once
	for {
		known := false
		err := s.cache.shared(number, func(n *inode) error {
			if known = n.holdings.known(); known {
				return work(n)
			}
			return nil
		})
		if known || err != nil {
			return err
		}
		if err := s.cache.alone(number, s.gather); err != nil {
			return err
		}
	}
}

func (s *Server) gather(n *inode) (err error) {
	if n.holdings.known() {
		return nil
	}
	var ids []segmentID
	if !n.fence.Removed {
		if ids, err = s.segmentsOf(n.number); err != nil {
			return err
		}
	}
	byID := make(map[segmentID]usage, len(ids))
	for _, id := range ids {
		if byID[id], err = s.findUsage(n, id); err != nil {
			return err
		}
	}
	n.holdings.set(byID)
	return nil
}

// findUsage opens a segment only if it may have changed since it was recorded.
func (s *Server) findUsage(n *inode, id segmentID) (usage, error) {
	var stored record.Segment
	if _, err := s.catalog.get(segmentKey(id), &stored); err != nil || ranges(stored.Sealed) == allRanges {
		return usageOf(&stored), err
	}
	seg, err := s.cache.acquire(n, id)
	if errors.Is(err, wire.Damaged) {
		// Nothing better is known, and it must not pass for a hole.
		u := usageOf(&stored)
		u.blocks, u.written, u.damaged, u.births = max(u.blocks, 1), max(u.written, 1), true, unknownBirths
		return u, nil
	}
	if err != nil {
		return usage{}, err
	}
	defer s.cache.release(seg)
	seg.mu.RLock()
	defer seg.mu.RUnlock()
	return seg.mu.usage, nil
}
