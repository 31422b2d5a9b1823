package stack

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// forExec is the kernel's mark on the open of a program, which need not be readable.
const forExec = 0x20

// handle is an open file. Its lower files have no position, and append only when a write says so.
type handle struct {
	node   *node
	flags  int
	opener caller
	home   spot
	own    int // the mount that TtoS gives it

	reopened func() // says that the kernel has finished the open
	settling sync.Once
	settled  atomic.Bool
	locked   atomic.Bool // at some time

	mu struct {
		sync.Mutex
		others   map[int]spot // nowhere if it could not be opened there
		buffered spot         // at home, for the pages of a direct handle
	}
}

func newHandle(in *fuse.InHeader, flags uint32) *handle {
	h := &handle{flags: int(flags) &^ (unix.O_CREAT | unix.O_EXCL | unix.O_NOCTTY | unix.O_TRUNC), opener: callerOf(in), home: nowhere, reopened: func() {}}
	h.mu.others, h.mu.buffered = map[int]spot{}, nowhere
	return h
}

func (h *handle) writable() bool { return h.flags&unix.O_ACCMODE != unix.O_RDONLY }
func (h *handle) direct() bool   { return h.flags&unix.O_DIRECT != 0 }

// settle moves in until the handle is released.
func (h *handle) settle() {
	h.settling.Do(func() {
		h.node.moveIn()
		h.settled.Store(true)
	})
}

func (fs *fileSystem) handle(number uint64) *handle {
	found, _ := fs.files.Load(number)
	return found.(*handle)
}

// openAt runs as the opener.
func (h *handle) openAt(at spot, flags int) (opened spot, err error) {
	if err := h.node.freshen(at, ofSize); err != nil {
		return nowhere, err
	}
	open := func() (err error) {
		opened, err = at.reopen(flags &^ forExec)
		return err
	}
	if err = open(); errors.Is(err, unix.EACCES) && flags&forExec != 0 && unix.Faccessat2(at.fd, "", unix.X_OK, unix.AT_EMPTY_PATH|unix.AT_EACCESS) == nil {
		err = h.opener.asRoot(open)
	}
	if errors.Is(err, unix.ENOENT) {
		err = unix.ESTALE
	}
	if err != nil {
		return nowhere, err
	}
	return h.ready(opened, flags)
}

// ready closes the file if it fails. The upper mount reads ahead, and the lower would fetch other mounts' turns.
func (h *handle) ready(opened spot, flags int) (spot, error) {
	err := errors.Join(unix.Fadvise(opened.fd, 0, 0, unix.FADV_RANDOM), h.node.freshen(opened, ofPages))
	if err == nil && flags&unix.O_APPEND != 0 {
		_, err = unix.FcntlInt(uintptr(opened.fd), unix.F_SETFL, flags&^unix.O_APPEND)
	}
	if err != nil {
		opened.close()
		return nowhere, err
	}
	return opened, nil
}

// openOn also returns where it has found the file.
func (fs *fileSystem) openOn(h *handle, mount int) (opened, at spot, err error) {
	if at, err = fs.tree.find(h.node, mount); err == nil {
		opened, err = h.openAt(at, h.flags)
	}
	if err != nil {
		at.close()
		fs.lowers.died(mount, err)
		return nowhere, nowhere, err
	}
	return opened, at, nil
}

// foundHome needs the node's opening mutex. A reader prefers the last home, whose cache may be warm. The names mount is the
// last resort. There a new file is open already, whatever its mode.
func (fs *fileSystem) foundHome(h *handle, made spot) (err error) {
	n, returns := h.node, h.node.hadHome && !h.writable()
	named, err := fs.tree.find(n, fs.lowers.names())
	if err != nil {
		return err
	}
	if returns {
		h.own = n.last
	}
	at, home := nowhere, fs.lowers.claimHome(h.own, returns)
	if home != named.mount {
		if h.home, at, err = fs.openOn(h, home); err != nil {
			fs.lowers.leaveHome(home)
			home = named.mount
			fs.lowers.all[home].homes.Add(1)
		}
	}
	if home == named.mount {
		if at, err = named.dup(); err == nil && made.mount != home {
			h.home, err = h.openAt(at, h.flags)
		} else if err == nil {
			if h.home, err = made.dup(); err == nil {
				h.home, err = h.ready(h.home, h.flags)
			}
		}
	}
	if err != nil {
		fs.lowers.leaveHome(home)
		at.close()
		named.close()
		return err
	}
	h.own = home
	n.establish(at, named)
	return nil
}

func (fs *fileSystem) open(n *node, h *handle, thread uint32, made spot, out *fuse.OpenOut) (err error) {
	h.node, h.own = n, int(thread)%fs.lowers.count()
	n.outdate(made.mount, ofAttributes) // an open sees what other machines have closed
	n.opening.Lock()
	defer n.opening.Unlock()
	if n.opens == 0 {
		err = fs.foundHome(h, made)
	} else if h.home, err = h.openAt(n.spots.home, h.flags); errors.Is(err, unix.ESTALE) {
		fs.tree.disown(n)
	}
	if err != nil {
		return err
	}
	n.opens++
	if fs.passThrough(h, out); out.BackingID != 0 && made == nowhere { // a creation has the directory locked until its end
		h.expectReopen(thread)
	}
	out.Fh = fs.lastFile.Add(1)
	fs.files.Store(out.Fh, h)
	return nil
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if fs.takePassedSpare(in, out) {
		return fuse.OK
	}
	return fs.concludeOpen(in, out, fs.onNames("open", &in.InHeader, func(n *node) error {
		return fs.open(n, newHandle(&in.InHeader, in.Flags), in.Pid, nowhere, out)
	}))
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	fs.dropRetry(in.Pid)
	return fs.inDir("create", &in.InHeader, func(parent *node, dir spot) error {
		h := newHandle(&in.InHeader, in.Flags)
		made, err := dir.open(name, h.flags|unix.O_CREAT|unix.O_EXCL, masked(dir, in.Mode, in.Umask))
		if errors.Is(err, unix.EEXIST) && in.Flags&unix.O_EXCL == 0 {
			return unix.ESTALE // another machine was first, so the kernel must look again
		} else if err != nil {
			return err
		}
		defer made.close()
		n, err := fs.enter(parent, name, made, &out.EntryOut)
		if err != nil {
			return err
		}
		if err = fs.open(n, h, in.Pid, made, &out.OpenOut); err != nil {
			fs.Forget(n.id, 1)
		}
		return err
	})
}

// fileOn returns a handle's file on a lower mount, or nowhere if its home has to do.
func (fs *fileSystem) fileOn(h *handle, mount int) spot {
	if mount == h.home.mount {
		return h.home
	}
	if !fs.lowers.usable(mount) {
		return nowhere
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	opened, tried := h.mu.others[mount]
	if !tried {
		opened = nowhere
		_ = h.opener.does(func() (err error) {
			var at spot
			opened, at, err = fs.openOn(h, mount)
			at.close()
			return err
		})
		h.mu.others[mount] = opened
	}
	return opened
}

// bufferedFile returns a file at home that takes any part of a page.
func (h *handle) bufferedFile() (file spot, err error) {
	if !h.direct() {
		return h.home, nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.mu.buffered == nowhere {
		err = h.opener.does(func() (err error) {
			h.mu.buffered, err = h.openAt(h.home, h.flags&^unix.O_DIRECT)
			return err
		})
	}
	return h.mu.buffered, err
}

// flush does to a lower file what a close does.
func flush(file spot) error {
	twin, err := file.dup()
	if err != nil {
		return err
	}
	return unix.Close(twin.fd)
}

func (h *handle) flush() error {
	if h.reopened(); !h.writable() {
		return nil
	}
	h.mu.Lock()
	buffered := h.mu.buffered
	h.mu.Unlock()
	if buffered != nowhere {
		return errors.Join(flush(buffered), flush(h.home))
	}
	return flush(h.home)
}

func (fs *fileSystem) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return fs.call("flush", func() error {
		h := fs.handle(in.Fh)
		return errors.Join(h.flush(), h.node.dropLocks(func(owner uint64, _ *handle) bool { return owner == in.LockOwner }))
	})
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	defer fs.releases.begin()()
	fs.call("release", func() error {
		h := fs.handle(in.Fh)
		n, changedAt := h.node, noMount
		fs.files.Delete(in.Fh)
		// A mapping may have been written since the last close.
		err := errors.Join(h.flush(), n.dropLocks(func(_ uint64, through *handle) bool { return through == h }))
		if h.writable() || h.locked.Load() { // by a lock, a program learns that another machine's writes are there to be read
			changedAt = h.home.mount
		}
		if h.settled.Load() {
			n.moveOut(changedAt)
		}
		if h.writable() {
			_ = h.opener.does(func() error { fs.freshenNames(n); return nil })
		}
		for _, other := range h.mu.others {
			other.close()
		}
		if h.locked.Load() { // a FUSE mount would hear of the close too late
			err = errors.Join(err, unix.Flock(h.home.fd, unix.LOCK_UN))
		}
		h.mu.buffered.close()
		h.home.close()
		n.opening.Lock()
		defer n.opening.Unlock()
		fs.countClose(n)
		fs.askToForget(n)
		return err
	})
}
