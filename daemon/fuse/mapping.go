package fuse

import (
	"cmp"
	"context"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/lease"
)

// writeback is pages of a mapping on their way to the client. Its last two fields are guarded by the node's mutex.
type writeback struct {
	handle *handle
	whole  client.Range
	done   chan struct{}

	before   []byte // what the pages held before the stores, if that is known
	deferred bool   // it was confirmed before it was done
}

// launder has the kernel write back what mappings have stored in some pages.
func (fs *fileSystem) launder(ctx context.Context, n *node, pages span) error {
	n.mu.Lock()
	mappable := n.mappers > 0 && n.cached
	n.mu.Unlock()
	if !mappable {
		return nil
	}
	return fs.cache.drop(ctx, n, pages, false)
}

// writeBack serves the writeback of a mapping. A purge waits for it, and the lease that it needs may wait for that
// purge. So it is then confirmed ahead of time, and later requests wait for it.
func (fs *fileSystem) writeBack(ctx context.Context, h *handle, pages client.Range) error {
	n, session := h.node, fs.cache.session()
	w := &writeback{handle: h, whole: pages, done: make(chan struct{})}
	var err error
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.evicted {
		return syscall.EIO
	}
	earlier := n.deferred()
	n.writebacks = append(n.writebacks, w)
	go func() {
		failed := cmp.Or(awaitAll(context.Background(), earlier), fs.store(w, session))
		n.mu.Lock()
		defer n.mu.Unlock()
		if err = failed; w.deferred {
			n.lost = cmp.Or(n.lost, failed)
		}
		n.writebacks = slices.DeleteFunc(n.writebacks, func(other *writeback) bool { return other == w })
		close(w.done)
	}()
	for slices.Contains(n.writebacks, w) {
		if w.deferred = n.purging > 0 || ctx.Err() != nil; w.deferred {
			return nil
		}
		changed := n.changed
		n.mu.Unlock()
		select {
		case <-w.done:
		case <-changed:
		case <-ctx.Done():
		}
		n.mu.Lock()
	}
	return err
}

// store never makes the file longer, since it may have been cut while the pages were on their way.
func (fs *fileSystem) store(w *writeback, session uint64) error {
	n := w.handle.node
	use, err := fs.inodes.Use(context.Background(), n.inode, lease.NeedAlone)
	if err != nil {
		return err
	}
	defer use.End()
	if use.Session() != session {
		return syscall.EIO
	}
	n.mu.Lock()
	pages, before := w.whole, w.before
	n.mu.Unlock()
	pages.Data = pages.Data[:min(int64(len(pages.Data)), max(use.Attr.Size-pages.Offset, 0))]
	parts := []client.Range{pages}
	if before != nil {
		parts = differences(before[:len(pages.Data)], pages)
	}
	return w.handle.file.Under(use).WriteList(parts)
}

// narrow cuts the waiting writebacks down to the bytes that were stored, while the lease that is being recalled still
// shows what was there before. They land after another client's writes, and their other bytes would undo those.
func (n *node) narrow(ctx context.Context, last *client.Use) {
	n.mu.Lock()
	waiting := slices.Clone(n.writebacks)
	n.mu.Unlock()
	for i, w := range waiting {
		if w.before != nil { // only a recall sets it, and those take turns
			continue
		}
		before := client.Range{Offset: w.whole.Offset, Data: make([]byte, len(w.whole.Data))}
		if _, err := readAt(w.handle.file.WithContext(ctx).Under(last), before.Data, before.Offset); err != nil {
			continue
		}
		for _, earlier := range waiting[:i] {
			overlay(before, earlier.whole)
		}
		n.mu.Lock()
		w.before = before.Data
		n.mu.Unlock()
	}
}

// overlay copies the bytes where two ranges overlap.
func overlay(to, from client.Range) {
	start := max(to.Offset, from.Offset)
	if start-to.Offset < int64(len(to.Data)) && start-from.Offset < int64(len(from.Data)) {
		copy(to.Data[start-to.Offset:], from.Data[start-from.Offset:])
	}
}

// differences returns the runs in which after is not what was there before.
func differences(before []byte, after client.Range) (runs []client.Range) {
	for at := 0; at < len(before); at++ {
		start := at
		for at < len(before) && before[at] != after.Data[at] {
			at++
		}
		if at > start {
			runs = append(runs, client.Range{Offset: after.Offset + int64(start), Data: after.Data[start:at]})
		}
	}
	return runs
}
