package fuse

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
)

// handle is an open file.
type handle struct {
	file   *client.File
	node   *node
	writes bool
	// direct says that the kernel passes it by its cache. It would pick an append's offset from a stale size, and a
	// descriptor that cannot read has no use for the copy. Its own way with O_DIRECT goes by a stale size too.
	direct bool
	maps   bool // pages can be dirtied through it

	refused  atomic.Bool   // a direct write has failed
	released chan struct{} // closes once its locks are gone
	// These are guarded by the node's mutex.
	flushed, releasing bool
}

// openOptions leaves O_TRUNC to the kernel, which turns it into a request of its own.
func openOptions(flags, thread uint32) client.OpenOptions {
	return client.OpenOptions{Write: flags&syscall.O_ACCMODE != syscall.O_RDONLY, WriteThrough: flags&syscall.O_DIRECT != 0, Thread: thread}
}

// count adds a descriptor to its node, or takes it away.
func (h *handle) count(step int) {
	h.node.mu.Lock()
	defer h.node.mu.Unlock()
	if h.writes {
		h.node.writers += step
	}
	if h.maps {
		h.node.mappers += step
	}
}

func (fs *fileSystem) handOut(file *client.File, attr client.Attr, flags uint32, out *fuse.OpenOut) {
	access := flags & syscall.O_ACCMODE
	h := &handle{file: file, node: fs.cache.open(attr), writes: access != syscall.O_RDONLY, released: make(chan struct{})}
	h.direct = access == syscall.O_WRONLY || (h.writes && flags&syscall.O_APPEND != 0)
	h.maps = h.writes && !h.direct
	h.direct = h.direct || flags&syscall.O_DIRECT != 0
	h.count(1)
	out.Fh, out.OpenFlags = fs.lastFile.Add(1), fuse.FOPEN_KEEP_CACHE
	if h.direct {
		out.OpenFlags |= fuse.FOPEN_DIRECT_IO
	}
	fs.files.Store(out.Fh, h)
}

// Open waits for a recall that is under way, which counts on a file without a node having no reads.
func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.call("open", in.Pid, func(ctx context.Context) error {
		use, err := fs.inodes.Use(ctx, fs.inode(in.NodeId), lease.NeedAny)
		if err != nil {
			return err
		}
		defer use.End()
		file, err := fs.inodes.OpenUnder(use, openOptions(in.Flags, in.Pid))
		if err == nil {
			fs.handOut(file, use.Attr, in.Flags, out)
		}
		return err
	})
}

func (fs *fileSystem) create(op string, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.entry(op, &in.InHeader, &out.EntryOut, 0, func(ctx context.Context) (client.Attr, error) {
		what := client.NewInode{Mode: in.Mode, Umask: in.Umask, UID: in.Uid, GID: in.Gid, Nameless: name == ""}
		options, create := openOptions(in.Flags, in.Pid), fs.inodes.Create
		if in.Flags&syscall.O_EXCL == 0 && !what.Nameless {
			options.Truncate, create = in.Flags&syscall.O_TRUNC != 0, fs.inodes.CreateOrOpen
		}
		file, attr, err := create(ctx, fs.inode(in.NodeId), name, what, options)
		if err != nil {
			return attr, err
		}
		use, err := fs.inodes.Use(ctx, attr.Inode, lease.NeedAny) // as in Open
		if err != nil {
			return attr, errors.Join(err, file.WithContext(ctx).Release())
		}
		defer use.End()
		fs.handOut(file, use.Attr, in.Flags, &out.OpenOut)
		return use.Attr, nil
	})
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.create("create", in, name, out)
}

func (fs *fileSystem) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	status := fs.create("tmpfile", in, "", out)
	out.Nlink = 1 // which the kernel takes away
	return status
}

// onFile serves a request on an open file.
func (fs *fileSystem) onFile(op string, thread uint32, number uint64, serve func(context.Context, *handle) error) fuse.Status {
	return fs.call(op, thread, func(ctx context.Context) error {
		h, ok := fs.files.Load(number)
		if !ok {
			return syscall.EBADF
		}
		return serve(ctx, h.(*handle))
	})
}

// finish runs a flush or a sync behind the deferred writebacks, and reports their loss.
func (h *handle) finish(ctx context.Context, sync bool) error {
	n, work := h.node, (*client.File).Flush
	if err := n.awaitDeferred(ctx); err != nil {
		return err
	}
	n.mu.Lock()
	lost := n.lost
	if sync {
		n.lost, work = nil, (*client.File).Sync
	}
	n.mu.Unlock()
	return cmp.Or(work(h.file.WithContext(ctx)), lost)
}

// Flush comes with each close. The last is followed by a release, but only after it has returned.
func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return fs.onFile("flush", in.Pid, in.Fh, func(ctx context.Context, h *handle) (err error) {
		if h.writes {
			err = h.finish(ctx, false)
		}
		process := lock.Holder{Owner: in.LockOwner, Family: lock.Process}
		for _, holder := range h.closing(process) {
			fs.inodes.MayUnlock(ctx, h.node.inode, holder)
		}
		return cmp.Or(err, fs.unlock(ctx, h, process))
	})
}

func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.onFile("fsync", in.Pid, in.Fh, func(ctx context.Context, h *handle) error { return h.finish(ctx, true) })
}

// Release has nobody to tell of an error, so it leaves a failed write for the file's next descriptor to report.
// The locks that no close has taken away belong to the open file itself.
func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	fs.onFile("release", 0, in.Fh, func(ctx context.Context, h *handle) error {
		fs.files.Delete(in.Fh)
		if h.node.awaitDeferred(ctx) == nil {
			return fs.release(ctx, h)
		}
		go func() { // the writebacks still need the file
			_ = h.node.awaitDeferred(context.Background())
			_ = fs.release(ctx, h)
		}()
		return ctx.Err()
	})
}

func (fs *fileSystem) release(ctx context.Context, h *handle) error {
	defer fs.cache.close(h.node)
	defer h.count(-1)
	return errors.Join(fs.releaseLocks(ctx, h), h.file.WithContext(ctx).Release())
}

func (fs *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return fs.onFile("fallocate", in.Pid, in.Fh, func(ctx context.Context, h *handle) error {
		ctx = h.file.Guard(ctx)
		if err := cmp.Or(h.node.awaitDeferred(ctx), fs.dropPrivileges(ctx, h, in.Uid != 0)); err != nil {
			return err
		}
		attr, err := fs.inodes.Allocate(ctx, h.node.inode, in.Mode, int64(in.Offset), int64(in.Length))
		if err == nil {
			h.node.grown(attr.Size, false)
		}
		return err
	})
}

// Lseek has the kernel write its mappings back first, or what was stored there would pass for a hole.
func (fs *fileSystem) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return fs.onFile("lseek", in.Pid, in.Fh, func(ctx context.Context, h *handle) error {
		if err := cmp.Or(fs.launder(ctx, h.node, everything), h.node.awaitDeferred(ctx)); err != nil {
			return err
		}
		offset, err := fs.inodes.Seek(ctx, h.node.inode, int64(in.Offset), in.Whence == unix.SEEK_HOLE)
		out.Offset = uint64(offset)
		return err
	})
}
