package fuse

import (
	"cmp"
	"context"
	"errors"
	"io"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/layer"
	"github.com/plaitfs/plait/internal/lease"
)

// queueTime is how long before it arrives a request is taken to have been made.
const queueTime = 10 * time.Millisecond

const maxRebuffed = 1024 // threads

func (fs *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	buf = buf[:min(len(buf), int(in.Size))]
	status := fs.onFile("read", in.Pid, in.Fh, func(ctx context.Context, h *handle) (err error) {
		// Only a read that passes the cache by has an owner.
		if layer.StopsAt("daemon") {
			n = len(buf)
		} else if in.ReadFlags&fuse.READ_LOCKOWNER == 0 {
			n, err = fs.fill(ctx, h, in.Pid, buf, int64(in.Offset))
		} else if err = h.node.awaitDeferred(ctx); err == nil {
			n, err = readAt(h.file.WithContext(ctx), buf, int64(in.Offset))
		}
		return err
	})
	if !status.Ok() {
		return nil, status // go-fuse lets a result override the status, and no bytes would mean the end of the file
	}
	fs.dataBytes.Add(uint64(n))
	return fuse.ReadResultData(buf[:n]), status
}

func readAt(file *client.File, buf []byte, offset int64) (int, error) {
	n, err := file.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// fill reads into pages that the kernel holds locked.
func (fs *fileSystem) fill(ctx context.Context, h *handle, thread uint32, buf []byte, offset int64) (count int, err error) {
	n, pages := h.node, &hold{span: pagesOf(offset, int64(len(buf)))}
	made, again := n.origin(pages.span, thread)
	n.hold(thread, pages)
	defer n.release(pages)
	for fresh, yielded := false, false; !fresh; {
		if err := cmp.Or(n.awaitTruncation(ctx), n.awaitDeferred(ctx)); err != nil {
			return 0, err
		}
		use, err := fs.inodes.Use(ctx, n.inode, lease.NeedRead)
		if err != nil {
			return 0, err
		}
		// The answer to a read past the end gives the kernel too large a size, and voids that to a read of the last page.
		if offset > use.Attr.Size && !yielded {
			use.End()
			time.Sleep(queueTime)
			yielded = true
			continue
		}
		n.mu.Lock()
		purges, behind := n.purges, len(n.deferred()) > 0 || n.truncating()
		n.mu.Unlock()
		if !behind {
			count, err = readAt(h.file.WithContext(ctx).Under(use), buf, offset)
		}
		n.mu.Lock()
		// Else a purge has gone round the pages, because the lease lapsed.
		if fresh = !behind && n.purges == purges; fresh {
			delete(n.holds, pages)
			n.cached, n.refilled = true, n.invalidated || n.invalidations > 0
			if err == nil && count < len(buf) {
				err = fs.cache.cutShort(n, pages.span, use.Attr.Size, made, again)
			}
			if err != nil {
				n.rebuff(thread, pages.span)
			}
		}
		n.mu.Unlock()
		if use.End(); err != nil {
			return 0, err
		}
	}
	return count, nil
}

// truncating needs n.mu.
func (n *node) truncating() bool {
	for h := range n.holds {
		if h.span == everything {
			return true
		}
	}
	return false
}

// awaitTruncation keeps a read behind this mount's own truncation, during which the kernel learns from no short read.
func (n *node) awaitTruncation(ctx context.Context) error {
	for waited := false; ; waited = true {
		n.mu.Lock()
		truncating, changed := n.truncating(), n.changed
		n.mu.Unlock()
		if !truncating {
			if waited {
				time.Sleep(time.Millisecond) // for the kernel to take the reply in
			}
			return nil
		}
		if err := awaitAll(ctx, []chan struct{}{changed}); err != nil {
			return err
		}
	}
}

// origin returns a time before which a read was not made, and whether it may be of a page that is in the cache
// unread, as after a refusal. A read-ahead has no such time: it can be refused at no cost.
func (n *node) origin(pages span, thread uint32) (made time.Time, again bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	last := n.rebuffed[thread]
	switch delete(n.rebuffed, thread); {
	case pages.end-pages.start > pageSize:
		return made, false
	case last.start <= pages.start && pages.end <= last.end: // even if a purge has come in between
		return n.refusedAt, true
	case n.refused.start <= pages.start && pages.end <= n.refused.end:
		return n.refusedAt, true
	}
	return time.Now().Add(-queueTime), n.patched
}

// rebuff needs n.mu. It notes that a thread's next read may be its last try at those pages.
func (n *node) rebuff(thread uint32, pages span) {
	if n.rebuffed == nil || len(n.rebuffed) == maxRebuffed {
		n.rebuffed = map[uint32]span{}
	}
	n.rebuffed[thread] = pages
}

// cutShort needs n.mu. The kernel learns from a short read that a file has shrunk, unless an invalidation or a write
// came after it made the request: then it shows zeros up to the old size. Such a read is refused, and the kernel makes
// it anew. The refusal of that would reach the program, so its page is dropped afterwards instead.
func (c *cache) cutShort(n *node, pages span, size int64, made time.Time, again bool) error {
	switch n.leastSize = min(n.leastSize, size); {
	case size >= n.size:
	case n.stirredAt.Before(made):
		if n.size = max(size, pages.start); n.size > size {
			n.stirredAt = time.Now()
		}
	case again:
		time.AfterFunc(queueTime, func() { c.invalidate(n, pages, false) })
	default:
		if n.refused == (span{}) {
			n.refused = pages
		}
		n.refused, n.refusedAt = span{min(n.refused.start, pages.start), max(n.refused.end, pages.end)}, time.Now()
		return syscall.EIO
	}
	return nil
}
