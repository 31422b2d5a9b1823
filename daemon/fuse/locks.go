package fuse

import (
	"context"
	"errors"
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/internal/lock"
)

var (
	lockKinds = map[uint32]lock.Kind{syscall.F_UNLCK: lock.Unlocked, syscall.F_RDLCK: lock.Shared, syscall.F_WRLCK: lock.Exclusive}
	lockTypes = map[lock.Kind]uint32{lock.Unlocked: syscall.F_UNLCK, lock.Shared: syscall.F_RDLCK, lock.Exclusive: syscall.F_WRLCK}
)

// lockOf cannot tell the lock of an open file from that of a process, but their owners differ.
func lockOf(in *fuse.LkIn) lock.Lock {
	l := lock.Lock{
		Holder: lock.Holder{Owner: in.Owner, Family: lock.Process},
		Kind:   lockKinds[in.Lk.Typ], Start: int64(in.Lk.Start), Last: int64(in.Lk.End), PID: in.Lk.Pid,
	}
	if in.LkFlags&fuse.LK_FLOCK != 0 {
		l.Family = lock.Flock
	}
	return l
}

func (fs *fileSystem) unlock(ctx context.Context, h *handle, holder lock.Holder) error {
	return fs.inodes.SetLock(ctx, h.node.inode, lock.Lock{Holder: holder, Last: math.MaxInt64})
}

func (fs *fileSystem) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	return fs.onFile("getlk", in.Pid, in.Fh, func(ctx context.Context, h *handle) error {
		found, err := fs.inodes.TestLock(ctx, h.node.inode, lockOf(in))
		out.Lk = fuse.FileLock{Start: uint64(found.Start), End: uint64(found.Last), Typ: lockTypes[found.Kind], Pid: found.PID}
		return err
	})
}

func (fs *fileSystem) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.onFile("setlk", in.Pid, in.Fh, func(ctx context.Context, h *handle) error {
		wanted := lockOf(in)
		err := fs.inodes.SetLock(ctx, h.node.inode, wanted)
		if err == nil && wanted.Kind != lock.Unlocked {
			h.holders.Store(wanted.Holder, true)
		}
		return err
	})
}

// SetLkw is many calls, so that a time limit bounds each wait for the server and not that for the lock.
func (fs *fileSystem) SetLkw(interrupted <-chan struct{}, in *fuse.LkIn) fuse.Status {
	for {
		if status := fs.SetLk(nil, in); status != fuse.EAGAIN {
			return status
		}
		status := fs.onFile("lockwait", in.Pid, in.Fh, func(ctx context.Context, h *handle) error {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			go func() {
				select {
				case <-interrupted:
					cancel()
				case <-ctx.Done():
				}
			}()
			if err := fs.inodes.AwaitLock(ctx, h.node.inode, lockOf(in)); !errors.Is(err, context.DeadlineExceeded) {
				return err
			}
			return nil
		})
		if !status.Ok() {
			return status
		}
	}
}
