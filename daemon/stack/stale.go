package stack

import (
	"sync"

	"golang.org/x/sys/unix"
)

// staleSet is a set of lower mounts. One leaves it only if none was added while it was being refreshed.
type staleSet struct{ mounts, additions uint64 }

func (s staleSet) has(mount int) bool { return s.mounts&(1<<mount) != 0 }

func (s *staleSet) remove(mount int, seen staleSet) {
	if s.additions == seen.additions {
		s.mounts &^= 1 << mount
	}
}

// staleness says which lower mounts have old copies of a file.
type staleness struct {
	// filling is shared by reads that fill a lower cache, since emptying it would pass their pages by.
	filling sync.RWMutex
	stale   struct {
		sync.Mutex
		of [ofPages + 1]staleSet
	}
}

// freshness is how much of a file a call relies on. Each takes in those before it.
type freshness int

const (
	ofAttributes freshness = iota // other than the size, and the times that writes move
	ofSize
	ofPages // which takes a descriptor that is more than a path
)

// outdate notes a change that has been made through one lower mount, and has reached its server.
func (s *staleness) outdate(spared int, changed ...freshness) {
	s.stale.Lock()
	defer s.stale.Unlock()
	for _, part := range changed {
		s.stale.of[part] = staleSet{s.stale.of[part].mounts | ^(1 << spared), s.stale.of[part].additions + 1}
	}
}

// freshen has a lower mount forget what changes through the others have outdated.
func (s *staleness) freshen(at spot, wanted freshness) error {
	s.stale.Lock()
	seen := s.stale.of
	s.stale.Unlock()
	if seen[ofAttributes].has(at.mount) || (wanted >= ofSize && seen[ofSize].has(at.mount)) {
		if err := unix.Statx(at.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t)); err != nil {
			return err
		}
	}
	if wanted == ofPages && seen[ofPages].has(at.mount) {
		s.filling.Lock()
		defer s.filling.Unlock()
		if err := unix.Fadvise(at.fd, 0, 0, unix.FADV_DONTNEED); err != nil {
			return err
		}
	}
	s.stale.Lock()
	defer s.stale.Unlock()
	for part := range wanted + 1 {
		s.stale.of[part].remove(at.mount, seen[part])
	}
	return nil
}
