package stack

import (
	"errors"
	"math"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/lock"
)

// maxLockPause bounds the time between tries for a lock. A thread that waited on the lower mount could not be interrupted.
const maxLockPause = 50 * time.Millisecond

var lockKinds = map[uint32]lock.Kind{unix.F_UNLCK: lock.Unlocked, unix.F_RDLCK: lock.Shared, unix.F_WRLCK: lock.Exclusive}

// lockers gives each owner of locks on a file its own descriptor at home, so that the lower mount tells them apart.
type lockers struct {
	locks struct {
		sync.Mutex
		byOwner map[uint64]*locker
		held    lock.Set // which knows their processes
	}
}

type locker struct {
	file    spot
	through *handle // the last that it has used
}

// lockerFor needs the locks' mutex. An owner may go on to lock through a descriptor that allows more.
func (h *handle) lockerFor(owner uint64) (*locker, error) {
	locks := &h.node.locks
	if locks.byOwner[owner] == nil {
		var file spot
		open := func(access int) (err error) {
			file, err = h.home.reopen(access)
			return err
		}
		if err := h.opener.does(func() error {
			if open(unix.O_RDWR) == nil || h.opener.asRoot(func() error { return open(unix.O_RDWR) }) == nil {
				return nil
			}
			return open(h.flags & unix.O_ACCMODE)
		}); err != nil {
			return nil, err
		}
		if locks.byOwner == nil {
			locks.byOwner = map[uint64]*locker{}
		}
		locks.byOwner[owner] = &locker{file: file}
	}
	locks.byOwner[owner].through = h
	return locks.byOwner[owner], nil
}

func (l *lockers) dropLocks(ends func(owner uint64, through *handle) bool) (err error) {
	l.locks.Lock()
	defer l.locks.Unlock()
	for owner, holder := range l.locks.byOwner {
		if ends(owner, holder.through) {
			// A FUSE mount would hear of the close too late.
			err = errors.Join(err, unix.FcntlFlock(uintptr(holder.file.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}))
			holder.file.close()
			delete(l.locks.byOwner, owner)
			l.locks.held = l.locks.held.With(lock.Lock{Holder: lock.Holder{Owner: owner, Family: lock.Process}, Last: math.MaxInt64})
		}
	}
	return err
}

func rangeOf(in *fuse.LkIn) (lock.Lock, *unix.Flock_t) {
	wanted := lock.Lock{
		Holder: lock.Holder{Owner: in.Owner, Family: lock.Process},
		Kind:   lockKinds[in.Lk.Typ], Start: int64(in.Lk.Start), Last: int64(in.Lk.End), PID: in.Lk.Pid,
	}
	lower := &unix.Flock_t{Type: int16(in.Lk.Typ), Start: wanted.Start}
	if wanted.Last != math.MaxInt64 {
		lower.Len = wanted.Last - wanted.Start + 1
	}
	return wanted, lower
}

func (fs *fileSystem) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	return fs.call("getlk", func() error {
		h := fs.handle(in.Fh)
		locks, file := &h.node.locks, h.home
		locks.Lock()
		defer locks.Unlock()
		wanted, lower := rangeOf(in)
		if found, ok := locks.held.Conflict(wanted); ok {
			out.Lk = fuse.FileLock{Start: uint64(found.Start), End: uint64(found.Last), Typ: unix.F_WRLCK, Pid: found.PID}
			if found.Kind == lock.Shared {
				out.Lk.Typ = unix.F_RDLCK
			}
			return nil
		}
		if holder := locks.byOwner[in.Owner]; holder != nil {
			file = holder.file
		}
		err := unix.FcntlFlock(uintptr(file.fd), unix.F_OFD_GETLK, lower)
		if out.Lk = (fuse.FileLock{Start: uint64(lower.Start), End: math.MaxInt64, Typ: uint32(lower.Type)}); lower.Len > 0 {
			out.Lk.End = uint64(lower.Start + lower.Len - 1)
		}
		return err
	})
}

func (h *handle) setLock(in *fuse.LkIn) error {
	if in.Lk.Typ != unix.F_UNLCK {
		h.locked.Store(true)
		h.settle()
	}
	if in.LkFlags&fuse.LK_FLOCK != 0 {
		return unix.Flock(h.home.fd, map[uint32]int{unix.F_UNLCK: unix.LOCK_UN, unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX}[in.Lk.Typ]|unix.LOCK_NB)
	}
	locks := &h.node.locks
	locks.Lock()
	defer locks.Unlock()
	if in.Lk.Typ == unix.F_UNLCK && locks.byOwner[in.Owner] == nil {
		return nil
	}
	holder, err := h.lockerFor(in.Owner)
	if err != nil {
		return err
	}
	wanted, lower := rangeOf(in)
	if err = unix.FcntlFlock(uintptr(holder.file.fd), unix.F_OFD_SETLK, lower); err == nil {
		locks.held = locks.held.With(wanted)
	}
	return err
}

func (fs *fileSystem) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	return fs.call("setlk", func() error {
		return fs.releases.retry(unix.EAGAIN, func() error { return fs.handle(in.Fh).setLock(in) })
	})
}

func (fs *fileSystem) SetLkw(interrupted <-chan struct{}, in *fuse.LkIn) fuse.Status {
	for pause := time.Millisecond; ; pause = min(2*pause, maxLockPause) {
		if status := fs.SetLk(nil, in); status != fuse.EAGAIN {
			return status
		}
		select {
		case <-interrupted:
			return fuse.EINTR
		case <-time.After(pause):
		}
	}
}
