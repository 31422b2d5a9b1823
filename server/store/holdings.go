package store

import (
	"errors"
	"sync"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/record"
)

// holdings is the usage of each segment of a file. The first survey gathers it, and segments keep it
// current for as long as the inode is cached. So later surveys touch no disk and hold up no writer.
type holdings struct {
	mu struct {
		sync.Mutex
		byID map[segmentID]usage // nil until gathered. It is replaced only with the inode's gate held alone
	}
}

func (h *holdings) set(byID map[segmentID]usage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.mu.byID = byID
}

func (h *holdings) known() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.mu.byID != nil
}

func (h *holdings) update(id segmentID, u usage) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.mu.byID != nil {
		h.mu.byID[id] = u
	}
}

func (h *holdings) of(id segmentID) usage {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.mu.byID[id]
}

// each visits the segments in no order.
func (h *holdings) each(visit func(segmentID, usage)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for id, u := range h.mu.byID {
		visit(id, u)
	}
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
		return usage{blocks: max(u.blocks, 1), written: max(u.written, 1), end: u.end, digest: u.digest, damaged: true}, nil
	}
	if err != nil {
		return usage{}, err
	}
	defer s.cache.release(seg)
	seg.mu.RLock()
	defer seg.mu.RUnlock()
	return seg.mu.usage, nil
}
