package fuse

import (
	"context"
	"errors"
	"maps"
	"math"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/internal/lock"
)

// releasePatience is how long after a close its release may take to arrive.
const releasePatience = 200 * time.Millisecond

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
		l.Holder = lock.Holder{Owner: in.Fh, Family: lock.Flock}
	}
	return l
}

// claim makes a holder's locks this handle's to release. The kernel gives a new open file the owner of one whose
// release may still be on its way, and that must not take the new locks along.
func (h *handle) claim(ctx context.Context, holder lock.Holder) error {
	n := h.node
	for patient := true; ; {
		n.mu.Lock()
		last := n.lockers[holder]
		if last == nil || last == h || (!last.releasing && (!patient || !last.flushed)) {
			n.lockers[holder], h.flushed = h, false
			n.mu.Unlock()
			return nil
		}
		n.mu.Unlock()
		select {
		case <-last.released:
		case <-time.After(releasePatience):
			patient = false
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// holders needs the node's mutex.
func (h *handle) holders() (holders []lock.Holder) {
	for holder, through := range h.node.lockers {
		if through == h {
			holders = append(holders, holder)
		}
	}
	return holders
}

// closing notes a process's close, and returns whose locks go if it is the last.
func (h *handle) closing(process lock.Holder) []lock.Holder {
	h.node.mu.Lock()
	defer h.node.mu.Unlock()
	delete(h.node.lockers, process)
	h.flushed = true
	return h.holders()
}

func (fs *fileSystem) releaseLocks(ctx context.Context, h *handle) (err error) {
	n := h.node
	n.mu.Lock()
	h.releasing = true
	holders := h.holders()
	n.mu.Unlock()
	for _, holder := range holders {
		err = errors.Join(err, fs.unlock(ctx, h, holder))
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.DeleteFunc(n.lockers, func(_ lock.Holder, through *handle) bool { return through == h })
	close(h.released)
	return err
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
		if wanted.Kind != lock.Unlocked {
			if err := h.claim(ctx, wanted.Holder); err != nil {
				return err
			}
		}
		return fs.inodes.SetLock(h.file.Guard(ctx), h.node.inode, wanted)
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
