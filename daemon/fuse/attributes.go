package fuse

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/wire"
)

func convert(a client.Attr) fuse.Attr {
	attr := fuse.Attr{
		Ino: a.Inode, Size: uint64(a.Size), Blocks: uint64(a.Blocks), Mode: a.Mode, Nlink: a.Links,
		Owner: fuse.Owner{Uid: a.UID, Gid: a.GID}, Rdev: a.Device,
		Blksize: maxRequest, // cp and its kin take this for the size of their buffer
	}
	attr.SetTimes(&a.Atime, &a.Mtime, &a.Ctime)
	return attr
}

// removed returns the last attributes of an inode that err says is gone.
func (fs *fileSystem) removed(node uint64, err error) (client.Attr, bool) {
	if !errors.Is(err, syscall.ESTALE) {
		return client.Attr{}, false
	}
	return fs.cache.removed(fs.inode(node))
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	made := time.Now().Add(-queueTime)
	return fs.call("getattr", in.Pid, func(ctx context.Context) error {
		attr, err := fs.inodes.GetAttr(ctx, fs.inode(in.NodeId))
		if last, removed := fs.removed(in.NodeId, err); removed {
			attr, err = last, nil
		}
		if err != nil {
			return err
		}
		var reader uint32
		if in.Flags()&fuse.FUSE_GETATTR_FH != 0 {
			reader = in.Pid
		}
		attr, life, leased := fs.cache.offer(attr, attrLife, reader)
		out.Attr = convert(attr)
		out.SetTimeout(life)
		if n := fs.cache.node(attr.Inode); n != nil && reader != 0 && n.mayMiss(attr.Size, made, leased) {
			return fs.cache.lengthen(ctx, n, attr.Size)
		}
		return nil
	})
}

func given[T any](value T, ok bool) *T {
	if !ok {
		return nil
	}
	return &value
}

func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	size, sized := in.GetSize()
	change := client.AttrChange{
		Mode: given(in.GetMode()), UID: given(in.GetUID()), GID: given(in.GetGID()), Size: given(int64(size), sized),
		Atime: given(in.GetATime()), Mtime: given(in.GetMTime()),
	}
	// The kernel sends a request that sets nothing when it wants set-id bits cleared, and for chown(-1, -1).
	empty := change == client.AttrChange{}
	return fs.call("setattr", in.Pid, func(ctx context.Context) error {
		inode := fs.inode(in.NodeId)
		n := fs.cache.node(inode)
		if h, ok := fs.files.Load(in.Fh); ok && in.Valid&fuse.FATTR_FH != 0 {
			if sized && h.(*handle).tidiesUp(in.Pid) {
				return syscall.EIO
			}
			ctx = h.(*handle).file.Guard(ctx)
		}
		if change.DropPrivileges = in.Valid&fuse.FATTR_KILL_SUIDGID != 0; empty {
			attr, err := fs.inodes.GetAttr(ctx, inode)
			if err != nil {
				return err
			}
			change.DropPrivileges = attr.Mode&syscall.S_IFMT != syscall.S_IFDIR
			stranger := in.Caller.Uid != 0 && in.Caller.Uid != attr.UID
			if change.DropPrivileges && setsID(attr.Mode) && stranger && (n == nil || !n.written()) {
				return syscall.EPERM
			}
		}
		if n != nil {
			if sized {
				dirty := &hold{everything, true}
				n.hold(in.Pid, dirty)
				defer n.release(dirty)
			}
			if err := n.awaitDeferred(ctx); err != nil {
				return err
			}
		}
		attr, err := fs.inodes.SetAttr(ctx, inode, change)
		if err != nil {
			return err
		}
		if attr, _, _ = fs.cache.offer(attr, 0, 0); n != nil && sized {
			n.cut(attr.Size)
		}
		out.Attr = convert(attr)
		return nil
	})
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return fs.call("statfs", h.Pid, func(ctx context.Context) error {
		usage, err := fs.client.StatFS(ctx)
		*out = fuse.StatfsOut{
			Blocks: usage.TotalBytes / wire.BlockSize, Bfree: usage.FreeBytes / wire.BlockSize, Bavail: usage.AvailableBytes / wire.BlockSize,
			Files: usage.Files, Ffree: usage.FreeFiles, Bsize: wire.BlockSize, Frsize: wire.BlockSize, NameLen: wire.MaxName,
		}
		return err
	})
}
