package fuse

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A cached read ends at the size that the kernel has. It asks first, but ignores the answer if an invalidation or a write
// came after its question. So a recall waits for a reader that has been told of a new size, and a reader whose answer may
// be void already gets the size in another way.

// resizePatience is how long a recall waits for a thread to take in a size.
const resizePatience = 20 * time.Millisecond

// unreadable is a byte that the kernel cannot copy.
var unreadable = sync.OnceValues(func() ([]byte, error) {
	return unix.Mmap(-1, 0, 1, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
})

// told notes a size that the kernel is sent. Only a thread that is about to read by it needs time to take it in.
func (n *node) told(size int64, reader uint32) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if reader != 0 && (size != n.toldSize || size > n.leastSize) {
		n.resizer, n.resizeAt = reader, time.Now()
	}
	n.size, n.leastSize, n.toldSize = max(n.size, size), min(n.leastSize, size), size
}

// cut notes a size that the kernel is sure to take in.
func (n *node) cut(size int64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.size, n.leastSize, n.stirredAt, n.cutAt = size, size, time.Now(), time.Now()
}

// grown notes a size that the kernel may take in, or surely does.
func (n *node) grown(end int64, surely bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.size, n.stirredAt = max(n.size, end), time.Now(); surely {
		n.leastSize = max(n.leastSize, end)
	}
}

func (n *node) stir() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stirredAt = time.Now()
}

// mayMiss reports whether a reader needs lengthen, having asked no sooner than made. This mount's own truncation has the last word.
func (n *node) mayMiss(size int64, made time.Time, leased bool) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if size <= n.leastSize || n.truncating() || n.cutAt.After(made.Add(queueTime)) {
		return false
	}
	void := !leased || n.invalidations > 0 || len(n.holds) > 0 || n.stirredAt.After(made)
	if !void {
		n.leastSize = size
	}
	return void
}

// lengthen raises the kernel's size, by storing a file's last byte. The kernel takes the size over before it looks at the page.
// The copy then fails, and so can never put a stale byte there.
func (c *cache) lengthen(ctx context.Context, n *node, size int64) error {
	last, err := unreadable()
	if err != nil {
		return err
	}
	select {
	case <-n.inBackground(func() { c.server.InodeNotifyStoreCache(n.inode, size-1, last) }, true):
	case <-ctx.Done():
		return ctx.Err()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.patched = true; size <= n.toldSize { // the page is in the cache now, unread
		n.leastSize = max(n.leastSize, size)
	}
	return nil
}

func (n *node) awaitResize() {
	for deadline := time.After(resizePatience); ; {
		n.mu.Lock()
		left, changed := resizePatience-time.Since(n.resizeAt), n.changed
		if n.resizer == 0 {
			left = 0
		}
		n.mu.Unlock()
		if left <= 0 {
			return
		}
		select {
		case <-changed:
		case <-time.After(left):
		case <-deadline:
			return
		}
	}
}
