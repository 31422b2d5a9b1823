package fuse

import (
	"context"
	"errors"
	"io"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/client"
)

// openOptions leaves O_TRUNC, O_APPEND and O_SYNC to the kernel, which turns them into requests of their own.
func openOptions(flags, thread uint32) client.OpenOptions {
	return client.OpenOptions{Write: flags&syscall.O_ACCMODE != syscall.O_RDONLY, WriteThrough: flags&syscall.O_DIRECT != 0, Thread: thread}
}

func (fs *fileSystem) handOut(file *client.File, options client.OpenOptions, out *fuse.OpenOut) {
	out.Fh = fs.lastFile.Add(1)
	fs.files.Store(out.Fh, file)
	if !options.Write {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.call("open", in.Pid, func(ctx context.Context) error {
		options := openOptions(in.Flags, in.Pid)
		file, _, err := fs.inodes.Open(ctx, fs.inode(in.NodeId), options)
		if err == nil {
			fs.handOut(file, options, out)
		}
		return err
	})
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return fs.entry("create", &in.InHeader, &out.EntryOut, func(ctx context.Context) (client.Attr, error) {
		options, create := openOptions(in.Flags, in.Pid), fs.inodes.Create
		if in.Flags&syscall.O_EXCL == 0 {
			options.Truncate, create = in.Flags&syscall.O_TRUNC != 0, fs.inodes.CreateOrOpen
		}
		file, attr, err := create(ctx, fs.inode(in.NodeId), name, client.NewInode{Mode: in.Mode, UID: in.Uid, GID: in.Gid}, options)
		if err == nil {
			fs.handOut(file, options, &out.OpenOut)
		}
		return attr, err
	})
}

// use serves a request on an open file.
func (fs *fileSystem) use(op string, thread uint32, handle uint64, serve func(*client.File) error) fuse.Status {
	return fs.call(op, thread, func(ctx context.Context) error {
		file, ok := fs.files.Load(handle)
		if !ok {
			return syscall.EBADF
		}
		return serve(file.(*client.File).WithContext(ctx))
	})
}

func (fs *fileSystem) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	status := fs.use("read", in.Pid, in.Fh, func(file *client.File) (err error) {
		if n, err = file.ReadAt(buf[:min(len(buf), int(in.Size))], int64(in.Offset)); errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	if !status.Ok() {
		return nil, status // go-fuse lets a result override the status, and no bytes would mean the end of the file
	}
	fs.dataBytes.Add(uint64(n))
	return fuse.ReadResultData(buf[:n]), status
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	var n int
	status := fs.use("write", in.Pid, in.Fh, func(file *client.File) (err error) {
		n, err = file.WriteAt(data, int64(in.Offset))
		return err
	})
	fs.dataBytes.Add(uint64(n))
	return uint32(n), status
}

func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return fs.use("flush", in.Pid, in.Fh, (*client.File).Flush)
}

func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.use("fsync", in.Pid, in.Fh, (*client.File).Sync)
}

// Release has nobody to tell of an error, so it leaves a failed write for the file's next descriptor to report.
func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	fs.use("release", 0, in.Fh, func(file *client.File) error {
		fs.files.Delete(in.Fh)
		return file.Release()
	})
}
