package store

import (
	"container/list"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const maxCachedSegments = 4096

// inode is what the requests for one file share.
type inode struct {
	number uint64

	// Guarded by cache.mu. An inode stays in the cache while it has users or segments.
	users    int
	segments map[segmentID]*segment

	// gate is held shared by a request from the check of its fence to its last effect, and alone by an order.
	gate  sync.RWMutex
	fence *record.Fence // guarded by gate; nil until loaded
	// Guarded by gate too.
	placement  *record.Placement
	verifiedIn uint64 // the boot id under which the metadata server has confirmed that layout, or an older one

	checkpoint atomic.Pointer[pb.Checkpoint] // of the placement's layout
	unrecorded atomic.Bool                   // the placement may not be durable yet
	passing    passing
	preserving passing // at the last copy
	mending    sync.Mutex

	holdings holdings
}

// admits says why a request of those generations is kept out.
func (n *inode) admits(access *wire.Access) error {
	switch {
	case n.fence.Removed:
		return syscall.ESTALE
	case access.TruncateGeneration < n.fence.TruncateGeneration:
		return wire.Outdated
	}
	return n.outdates(access.Generation)
}

// outdates refuses a generation of the layout that the server knows to be replaced.
func (n *inode) outdates(generation uint32) error {
	if generation < n.placement.Layout.GetGeneration() {
		return wire.Outdated
	}
	return nil
}

// cache holds the live handles, and bounds the open files. A segment is flushed before it leaves, so a
// sync finds here all that this process has written and not yet made durable.
type cache struct {
	volume    *volume
	limit     int
	shrinking sync.Mutex

	mu struct {
		sync.Mutex
		inodes map[uint64]*inode
		recent list.List // of segments, the least recently used first
	}
}

func newCache(v *volume) *cache {
	c := &cache{volume: v, limit: maxCachedSegments}
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil {
		c.limit = int(min(files.Cur/4, maxCachedSegments)) // sockets and the catalog need the rest
	}
	c.mu.inodes = map[uint64]*inode{}
	return c
}

func (c *cache) pin(number uint64) *inode {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.mu.inodes[number]
	if n == nil {
		n = &inode{number: number, segments: map[segmentID]*segment{}}
		c.mu.inodes[number] = n
	}
	n.users++
	return n
}

func (c *cache) unpin(n *inode) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n.users--
	c.forgetIfUnused(n)
}

func (c *cache) forgetIfUnused(n *inode) {
	if n.users == 0 && len(n.segments) == 0 {
		delete(c.mu.inodes, n.number)
	}
}

// alone runs an order's work on an inode, with no request under way.
func (c *cache) alone(number uint64, work func(*inode) error) error {
	n := c.pin(number)
	defer c.unpin(n)
	n.gate.Lock()
	defer n.gate.Unlock()
	if n.fence == nil {
		fence, placement := new(record.Fence), new(record.Placement)
		_, fenceErr := c.volume.catalog.get(fenceKey(number), fence)
		_, placementErr := c.volume.catalog.get(placementKeys.Uint(number), placement)
		if err := errors.Join(fenceErr, placementErr); err != nil {
			return err
		}
		n.fence, n.placement = fence, placement
		n.checkpoint.Store(placement.Layout.GetCheckpoint())
	}
	return work(n)
}

// shared runs a request's work on an inode, with no order under way.
func (c *cache) shared(number uint64, work func(*inode) error) error {
	n := c.pin(number)
	defer c.unpin(n)
	n.gate.RLock()
	if n.fence == nil {
		n.gate.RUnlock()
		if err := c.alone(number, func(*inode) error { return nil }); err != nil {
			return err
		}
		n.gate.RLock()
	}
	defer n.gate.RUnlock()
	return work(n)
}

// acquire returns a loaded segment of n, whose gate the caller holds. The caller releases it.
func (c *cache) acquire(n *inode, id segmentID) (*segment, error) {
	c.mu.Lock()
	s := n.segments[id]
	if s == nil {
		s = &segment{id: id, inode: n, volume: c.volume}
		n.segments[id], s.place = s, c.mu.recent.PushBack(s)
	}
	s.users++
	c.mu.recent.MoveToBack(s.place)
	full := !s.loaded.Load() && c.mu.recent.Len() > c.limit
	c.mu.Unlock()
	if full {
		c.shrink()
	}
	if err := s.load(); err != nil {
		c.release(s)
		return nil, err
	}
	return s, nil
}

// keep has a file's inode stay for a while, by way of a segment that may be a hole.
func (c *cache) keep(id segmentID) {
	_ = c.shared(id.inode, func(n *inode) error {
		s, err := c.acquire(n, id)
		if err == nil {
			c.release(s)
		}
		return err
	})
}

func (c *cache) release(segments ...*segment) {
	for _, s := range segments {
		c.mu.Lock()
		s.users--
		last := s.users == 0 && s.place == nil
		c.mu.Unlock()
		if last {
			s.close()
		}
	}
}

// acquireCached returns the cached segments of n. The caller releases them.
func (c *cache) acquireCached(n *inode) []*segment {
	c.mu.Lock()
	defer c.mu.Unlock()
	segments := make([]*segment, 0, len(n.segments))
	for _, s := range n.segments {
		s.users++
		segments = append(segments, s)
	}
	return segments
}

// acquireOldest returns the cached segments but for the keep most recently used. The caller releases them.
func (c *cache) acquireOldest(keep int) []*segment {
	c.mu.Lock()
	defer c.mu.Unlock()
	var segments []*segment
	for e := c.mu.recent.Front(); len(segments) < c.mu.recent.Len()-keep; e = e.Next() {
		s := e.Value.(*segment)
		s.users++
		segments = append(segments, s)
	}
	return segments
}

// unlink takes a segment out of the cache, whose lock the caller holds. Its last user closes it.
func (c *cache) unlink(s *segment) {
	if s.place != nil {
		c.mu.recent.Remove(s.place)
		s.place = nil
		delete(s.inode.segments, s.id)
		c.forgetIfUnused(s.inode)
	}
}

// discard drops the doomed segments of n, unflushed. The caller holds n's gate alone.
func (c *cache) discard(n *inode, doomed func(segmentID) bool) {
	segments := c.acquireCached(n)
	defer c.release(segments...)
	for _, s := range segments {
		if doomed(s.id) {
			s.mu.Lock()
			s.mu.gone = true
			c.mu.Lock()
			c.unlink(s)
			c.mu.Unlock()
			s.mu.Unlock()
		}
	}
}

// shrink evicts the oldest quarter of a full cache, so that many segments share one flush.
func (c *cache) shrink() {
	c.shrinking.Lock()
	defer c.shrinking.Unlock()
	c.mu.Lock()
	full := c.mu.recent.Len() > c.limit
	c.mu.Unlock()
	if full {
		_ = c.evict(c.limit * 3 / 4) // the metadata server learns of a failure by the boot id
	}
}

// evict flushes and closes all but the keep most recently used segments, and any that are in use.
func (c *cache) evict(keep int) error {
	segments := c.acquireOldest(keep)
	defer c.release(segments...)
	boot := c.volume.state.bootID()
	err := c.volume.flush(segments, forGood)
	// A failing disk must not keep files open for ever. Those that were written before the boot id changed can go.
	failedAt := time.Time{}
	if c.volume.state.bootID() != boot {
		failedAt = c.volume.state.changedAt()
	}
	for _, s := range segments {
		s.mu.RLock()
		c.mu.Lock()
		if s.users == 1 && (!s.unsettled() || s.mu.changedAt.Before(failedAt)) {
			c.unlink(s)
		}
		c.mu.Unlock()
		s.mu.RUnlock()
	}
	return err
}

// sweep seals the segments that have not changed since before.
func (c *cache) sweep(before time.Time) error {
	var quiet []*segment
	for _, s := range c.acquireOldest(0) {
		if s.uncache(); s.quiet(before) {
			quiet = append(quiet, s)
		} else {
			c.release(s)
		}
	}
	defer c.release(quiet...)
	return c.volume.flush(quiet, forGood)
}

// loadOpen brings into the cache the segments of n that an unclean stop left open, and so reconciles them.
// A damaged one is left for a read to report.
func (c *cache) loadOpen(n *inode) error {
	if n.fence.Removed {
		return nil
	}
	ids, err := c.volume.filesOf(n.number)
	if err != nil {
		return err
	}
	for _, id := range ids {
		var stored record.Segment
		if _, err := c.volume.catalog.get(segmentKey(id), &stored); err != nil {
			return err
		}
		if ranges(stored.Sealed) == allRanges {
			continue
		}
		if s, err := c.acquire(n, id); err == nil {
			c.release(s)
		} else if !errors.Is(err, wire.Damaged) {
			return err
		}
	}
	return nil
}
