package fuse

import (
	"context"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/lock"
)

// node is what the kernel may have cached of an open file, and is doing with it.
type node struct {
	inode   uint64
	handles int // guarded by the cache's mutex

	mu      sync.Mutex // guards the rest
	changed chan struct{}
	writers int  // descriptors
	mappers int  // descriptors through which pages can be dirtied
	cached  bool // there may be pages

	holds   map[*hold]bool
	purging int
	purges  uint64
	evicted bool // the purge that is under way follows an eviction

	// An invalidation can take a page from under a write that is on its way, and a read then fills it with the old bytes.
	invalidations int  // under way
	invalidated   bool // since the last write
	refilled      bool

	size      int64 // the kernel's, or more
	leastSize int64 // the kernel's, or less
	toldSize  int64
	stirredAt time.Time // when the kernel was last given cause to ignore a short read, or a size
	cutAt     time.Time // when this mount last truncated it
	resizer   uint32    // the thread that was told of a new size at resizeAt, and may not have taken it in
	resizeAt  time.Time
	refused   span // holds the pages whose reads were refused since the last purge
	refusedAt time.Time
	rebuffed  map[uint32]span // by thread: its last read, if that was refused
	patched   bool            // since then, a write has filled a part of a page

	writebacks []*writeback // oldest first
	lost       error        // why a deferred one failed

	lockers map[lock.Holder]*handle // through which each has last locked
}

// hold is what a request keeps an invalidation from.
type hold struct {
	span
	// unsure says that the pages may just as well be unlocked, and so must be tried.
	unsure bool
}

// span is the bytes from start up to end.
type span struct{ start, end int64 }

// wake needs n.mu.
func (n *node) wake() {
	close(n.changed)
	n.changed = make(chan struct{})
}

func (n *node) hold(thread uint32, h *hold) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.resizer == thread {
		n.resizer = 0
	}
	n.holds[h] = true
	n.wake()
}

func (n *node) release(h *hold) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if delete(n.holds, h); h.span == everything {
		n.wake()
	}
}

// deferred needs n.mu.
func (n *node) deferred() (done []chan struct{}) {
	for _, w := range n.writebacks {
		if w.deferred {
			done = append(done, w.done)
		}
	}
	return done
}

// awaitDeferred keeps a request behind the writebacks that the kernel takes for done.
func (n *node) awaitDeferred(ctx context.Context) error {
	n.mu.Lock()
	earlier := n.deferred()
	n.mu.Unlock()
	return awaitAll(ctx, earlier)
}

func awaitAll(ctx context.Context, all []chan struct{}) error {
	for _, done := range all {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
