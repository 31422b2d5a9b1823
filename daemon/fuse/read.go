package fuse

import (
	"context"
	"errors"
	"io"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/lease"
)

// queueTime is how long before it arrives a request is taken to have been made.
const queueTime = 10 * time.Millisecond

func (fs *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	buf = buf[:min(len(buf), int(in.Size))]
	status := fs.onFile("read", in.Pid, in.Fh, func(ctx context.Context, h *handle) (err error) {
		// Only a read that passes the cache by has an owner.
		if in.ReadFlags&fuse.READ_LOCKOWNER == 0 {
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
	n, pages, made := h.node, &hold{span: pagesOf(offset, int64(len(buf)))}, time.Now().Add(-queueTime)
	n.hold(thread, pages)
	defer n.release(pages)
	for fresh := false; !fresh; {
		if err := n.awaitDeferred(ctx); err != nil {
			return 0, err
		}
		use, err := fs.inodes.Use(ctx, n.inode, lease.NeedRead)
		if err != nil {
			return 0, err
		}
		n.mu.Lock()
		purges, behind := n.purges, len(n.deferred) > 0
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
				err = n.cutShort(offset, offset+int64(count), made)
			}
		}
		n.mu.Unlock()
		if use.End(); err != nil {
			return 0, err
		}
	}
	return count, nil
}

// cutShort needs n.mu. The kernel learns from a short read that a file has shrunk, unless an invalidation came after
// it made the request: then it shows zeros up to the old size. Such a read is refused, and the kernel makes it anew.
func (n *node) cutShort(offset, end int64, made time.Time) error {
	if end < n.size && n.purgedAt.After(made) && n.refused != offset {
		n.refused = offset
		return syscall.EIO
	}
	n.size, n.refused = min(n.size, end), -1
	return nil
}
