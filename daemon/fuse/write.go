package fuse

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/layer"
	"github.com/plaitfs/plait/internal/lease"
)

const capabilityName = "security.capability"

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	status := fs.onFile("write", in.Pid, in.Fh, func(ctx context.Context, h *handle) (err error) {
		defer func() { h.noteRefusal(in, err) }()
		switch {
		case layer.StopsAt("daemon"):
			return nil
		case in.WriteFlags&fuse.WRITE_CACHE != 0:
			return fs.writeBack(ctx, h, client.Range{Offset: int64(in.Offset), Data: slices.Clone(data)})
		case h.direct:
			return fs.writePast(ctx, h, in, data)
		}
		return fs.writeThrough(ctx, h, in, data)
	})
	if !status.Ok() {
		return 0, status
	}
	fs.dataBytes.Add(uint64(len(data)))
	return uint32(len(data)), status
}

func setsID(mode uint32) bool {
	const setGID = syscall.S_ISGID | syscall.S_IXGRP
	return mode&syscall.S_ISUID != 0 || mode&setGID == setGID
}

// dropPrivileges does what a write does to set-id bits, if the user is an ordinary one, and to file capabilities.
func (fs *fileSystem) dropPrivileges(ctx context.Context, h *handle, ordinary bool) (err error) {
	inode, changed, bare := h.node.inode, false, false
	if use := fs.inodes.TryUse(inode); use != nil {
		bare = use.Bare
		use.End()
	}
	if ordinary {
		use, err := fs.inodes.Use(ctx, inode, lease.NeedAny)
		if err != nil {
			return err
		}
		use.End()
		changed = setsID(use.Attr.Mode)
	}
	if changed {
		_, err = fs.inodes.SetAttr(ctx, inode, client.AttrChange{DropPrivileges: true})
	} else if !bare {
		if _, err = fs.inodes.GetXattr(ctx, inode, capabilityName); err == nil {
			changed = true
			_, err = fs.inodes.SetXattr(ctx, inode, client.XattrChange{Name: capabilityName, Remove: true})
		}
	}
	if changed {
		fs.cache.notify(inode, attributes)
	}
	if errors.Is(err, syscall.ENODATA) {
		return nil
	}
	return err
}

// write returns where the bytes went, and under what lease.
func (fs *fileSystem) write(ctx context.Context, h *handle, in *fuse.WriteIn, data []byte) (offset int64, mode lease.Mode, err error) {
	if err := cmp.Or(h.node.awaitDeferred(ctx), fs.dropPrivileges(ctx, h, in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0)); err != nil {
		return 0, 0, err
	}
	if _, err := h.file.WithContext(ctx).AwaitTurn(len(data)); err != nil {
		return 0, 0, err
	}
	need := lease.NeedWrite
	if in.Flags&syscall.O_APPEND != 0 {
		need = lease.NeedAlone
	}
	use, err := fs.inodes.Use(ctx, h.node.inode, need)
	if err != nil {
		return 0, 0, err
	}
	defer use.End()
	file := h.file.WithContext(ctx).Under(use)
	if offset = int64(in.Offset); need == lease.NeedAlone {
		offset, err = file.Append(data)
	} else {
		_, err = file.WriteAt(data, offset)
	}
	h.node.grown(int64(in.Offset)+int64(len(data)), err == nil)
	return offset, use.Mode, err
}

// writePast serves a write that passed the cache by. Older kernels leave the pages there, and all leave the sync undone.
func (fs *fileSystem) writePast(ctx context.Context, h *handle, in *fuse.WriteIn, data []byte) error {
	n := h.node
	if err := fs.launder(ctx, n, pagesOf(int64(in.Offset), int64(len(data)))); err != nil {
		return err
	}
	offset, _, err := fs.write(ctx, h, in, data)
	n.mu.Lock()
	cached := n.cached
	n.mu.Unlock()
	if cached {
		err = cmp.Or(err, fs.cache.drop(ctx, n, pagesOf(offset, int64(len(data))), false))
	}
	if err == nil && in.Flags&syscall.O_DSYNC != 0 {
		err = h.finish(ctx, true)
	}
	return err
}

// writeThrough serves a write whose bytes are in the cache already. The kernel keeps the last page locked if it has no
// more of it than these.
func (fs *fileSystem) writeThrough(ctx context.Context, h *handle, in *fuse.WriteIn, data []byte) error {
	n, pages := h.node, pagesOf(int64(in.Offset), int64(len(data)))
	last := &hold{span{pages.end, pages.end}, true}
	if start, end := int64(in.Offset), int64(in.Offset)+int64(len(data)); end != pages.end || end-start < pageSize {
		last.start = (end - 1) &^ (pageSize - 1)
		n.hold(in.Pid, last)
		defer n.release(last)
	}
	offset, mode, err := fs.write(ctx, h, in, data)
	n.mu.Lock()
	stale := n.refilled || !mode.Caches() || offset != int64(in.Offset)
	n.cached, n.patched = true, n.patched || last.start < last.end || offset%pageSize != 0
	n.mu.Unlock()
	if stale {
		err = cmp.Or(err, fs.cache.drop(ctx, n, span{pages.start, last.start}, false), fs.cache.drop(ctx, n, last.span, true))
	}
	if err == nil && offset != int64(in.Offset) {
		err = fs.cache.drop(ctx, n, pagesOf(offset, int64(len(data))), true)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.invalidated, n.refilled = false, false
	return err
}
