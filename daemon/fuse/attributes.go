package fuse

import (
	"context"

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

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.call("getattr", in.Pid, func(ctx context.Context) error {
		attr, err := fs.inodes.GetAttr(ctx, fs.inode(in.NodeId))
		out.Attr = convert(attr)
		return err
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
	return fs.call("setattr", in.Pid, func(ctx context.Context) error {
		attr, err := fs.inodes.SetAttr(ctx, fs.inode(in.NodeId), change)
		out.Attr = convert(attr)
		return err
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
