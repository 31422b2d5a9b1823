package fuse

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	probeInterval = 200 * time.Microsecond
	// probePatience ends a probe that /proc does not answer.
	probePatience = time.Second
)

var (
	pageSize = int64(os.Getpagesize())

	everything = span{0, math.MaxInt64}
	attributes = span{-1, -1} // and no page
)

// notify has the kernel drop an inode's attributes and some pages. It waits for those that are locked.
func (c *cache) notify(inode uint64, pages span) fuse.Status {
	if inode == c.inodes.Root() {
		inode = fuse.FUSE_ROOT_ID
	}
	if pages.end == math.MaxInt64 {
		pages.end = pages.start
	}
	return c.server.InodeNotify(inode, pages.start, pages.end-pages.start)
}

// invalidate drops pages in the background, and closes the channel when they are gone. If unsure, it does so too once
// the kernel has it waiting: a page that is locked for a request shows nobody its bytes, and goes when it is unlocked.
func (c *cache) invalidate(n *node, pages span, unsure bool) <-chan struct{} {
	return n.inBackground(func() { c.notify(n.inode, pages) }, unsure)
}

// inBackground sends a notification that may wait for a page, in the way that invalidate describes.
func (n *node) inBackground(notify func(), unsure bool) <-chan struct{} {
	done, started := make(chan struct{}), make(chan int, 1)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		n.mu.Lock()
		n.invalidations, n.stirredAt = n.invalidations+1, time.Now()
		n.mu.Unlock()
		started <- unix.Gettid()
		notify()
		n.mu.Lock()
		defer n.mu.Unlock()
		n.invalidations, n.invalidated = n.invalidations-1, true
		close(done)
	}()
	thread := <-started
	if !unsure {
		return done
	}
	probed := make(chan struct{})
	go func() {
		defer close(probed)
		for start := time.Now(); time.Since(start) < probePatience; {
			select {
			case <-done:
				return
			case <-time.After(probeInterval):
				if blocked(thread) {
					return
				}
			}
		}
	}()
	return probed
}

// blocked reports whether a thread of this process sleeps in the kernel without heeding signals.
func blocked(thread int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/self/task/%d/stat", thread))
	return bytes.HasPrefix(stat[bytes.LastIndexByte(stat, ')')+1:], []byte(" D"))
}

// around returns the parts of a file that can be invalidated while requests have these holds.
func around(holds []hold) (parts []hold) {
	slices.SortFunc(holds, func(a, b hold) int { return cmp.Compare(a.start, b.start) })
	// A truncation holds back the writeback of every dirty page.
	truncating := slices.Contains(holds, hold{everything, true})
	at := int64(0)
	for _, h := range holds {
		if h.span == everything {
			continue
		}
		if at < h.start {
			parts = append(parts, hold{span{at, h.start}, truncating})
		}
		if at = max(at, h.end); h.unsure {
			parts = append(parts, h)
		}
	}
	if at < math.MaxInt64 {
		parts = append(parts, hold{span{at, math.MaxInt64}, truncating})
	}
	return parts
}

// pagesOf returns the pages that hold some bytes.
func pagesOf(offset, length int64) span {
	if offset > math.MaxInt64-length-pageSize {
		return span{offset &^ (pageSize - 1), math.MaxInt64}
	}
	return span{offset &^ (pageSize - 1), (offset + length + pageSize - 1) &^ (pageSize - 1)}
}

// purge returns once the kernel has neither attributes nor bytes of an open file. It may meet a page whose request it
// has yet to hear of. Then it leaves that invalidation behind, and starts again.
func (c *cache) purge(ctx context.Context, n *node, evicted bool) {
	n.awaitResize()
	n.mu.Lock()
	n.purging, n.purges, n.evicted = n.purging+1, n.purges+1, n.evicted || evicted
	n.wake()
	n.mu.Unlock()
	for through := false; !through; {
		through = c.pass(ctx, n)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.purging--; n.purging == 0 {
		n.evicted, n.refused, n.patched = false, span{}, false
	}
}

func (c *cache) pass(ctx context.Context, n *node) (through bool) {
	var holds []hold
	n.mu.Lock()
	for h := range n.holds {
		holds = append(holds, *h)
	}
	changed := n.changed
	n.mu.Unlock()
	parts := around(holds)
	if len(parts) == 0 {
		parts = []hold{{span: attributes}}
	}
	for _, part := range parts {
		select {
		case <-c.invalidate(n, part.span, part.unsure):
		case <-changed:
			return false
		case <-ctx.Done():
			return true
		}
	}
	return true
}

// drop is invalidate for a request, which has no lease in use.
func (c *cache) drop(ctx context.Context, n *node, pages span, unsure bool) error {
	if pages.start >= pages.end {
		return nil
	}
	select {
	case <-c.invalidate(n, pages, unsure):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
