package store

import (
	"container/list"
	"errors"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/plaitfs/plait/server/burst"
)

// whereabouts says which tiers have a resident's file.
type whereabouts int

const (
	onFlash whereabouts = iota
	onBoth
	// A removal has failed, and may or may not have happened. It must succeed before the segment changes.
	leavingDisk
	leavingFlash
	onDisk
	removed
)

// resident is a segment that is on flash, or was when it was opened. It is that segment's file, on whichever tier.
type resident struct {
	flash   *flash
	id      segmentID
	version burst.Version

	// Guarded by flash.mu. The first two change only with mu held as well.
	charge    int64 // no less than the flash that it takes
	demoted   bool
	place     *list.Element
	changedAt time.Time
	moving    bool
	setbacks  int // demotions that have failed, or met a change

	// The kernel reports a failed write once. One that a demotion meets is kept for the segment's next sync.
	syncing struct {
		sync.Mutex
		failure error
	}
	failed atomic.Bool // a sync has, and its pages have yet to be dropped

	// mu is held shared by a read, and alone by a change of the bytes or of where they are.
	mu struct {
		sync.RWMutex
		where      whereabouts
		handles    int
		fast, slow file // both stay open while there are handles, since sendfile and syncs use them unlocked
		length     int64
		changes    uint64
	}
}

// create returns no file if the segment belongs on the disk.
func (f *flash) create(id segmentID, v burst.Version) (file, error) {
	f.mu.Lock()
	elsewhere := f.mu.buffer.Bypasses(time.Now(), v) || f.mu.buffer.Class(v) == burst.Jobless && f.short()
	f.mu.Unlock()
	r := &resident{flash: f, id: id, version: v}
	r.mu.Lock()
	defer r.mu.Unlock()
	if elsewhere || !f.claim(r, fileOverhead) {
		return nil, nil
	}
	fast, err := f.disk.Open(f.path(id), os.O_CREATE)
	if err != nil {
		if r.settle(removed); errors.Is(err, syscall.ENOSPC) {
			return nil, nil
		}
		return nil, err
	}
	r.mu.fast, r.mu.handles = fast, 1
	return r, nil
}

// open returns no file if the segment has left the flash.
func (r *resident) open() (_ file, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.mu.where >= onDisk {
		return nil, nil
	}
	if r.mu.handles == 0 {
		if r.mu.fast, err = r.flash.disk.Open(r.flash.path(r.id), 0); errors.Is(err, fs.ErrNotExist) {
			return nil, r.evict()
		} else if err != nil {
			return nil, err
		}
	}
	r.mu.handles++
	return r, nil
}

func (r *resident) Close() (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.mu.handles--; r.mu.handles > 0 {
		return nil
	}
	if r.takeFailure() != nil {
		r.mu.fast.DropCache()
	}
	if r.mu.slow != nil {
		err = r.mu.slow.Close()
	}
	err = errors.Join(err, r.mu.fast.Close())
	r.mu.fast, r.mu.slow = nil, nil
	return err
}

// settle needs r.mu.
func (r *resident) settle(where whereabouts) {
	r.flash.mu.Lock()
	defer r.flash.mu.Unlock()
	charge := r.charge
	if r.mu.where = where; where >= onDisk {
		charge = 0
	}
	r.flash.shelve(r, charge, where == onBoth || where == leavingFlash)
}

// current needs r.mu.
func (r *resident) current() file {
	if r.mu.slow != nil {
		return r.mu.slow
	}
	return r.mu.fast
}

func (r *resident) now() file {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.current()
}

// change does work that fills no more than bytes, and leaves the file no longer than length. Where the flash has no room for
// that, the segment moves to the disk first.
func (r *resident) change(bytes int64, length func(was int64) int64, work func(file) error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.keepOneFile(); err != nil {
		return err
	}
	if r.mu.changes++; r.mu.where != onFlash {
		return work(r.current())
	}
	next := length(r.mu.length)
	if r.flash.claim(r, min(r.charge+bytes, fileOverhead+blockEnd(max(next, r.mu.length)))) {
		r.mu.length = max(next, r.mu.length)
		err := work(r.mu.fast)
		if err == nil && next < r.mu.length {
			r.mu.length = next
			r.flash.claim(r, min(r.charge, fileOverhead+blockEnd(next)))
		}
		if !errors.Is(err, syscall.ENOSPC) { // else others have filled the device
			return err
		}
	}
	if err := r.spill(); err != nil {
		return err
	}
	return work(r.mu.slow)
}

// keepOneFile comes before a change. Only a checkpoint that has room to grow stays on flash.
func (r *resident) keepOneFile() error {
	switch f := r.flash; r.mu.where {
	case onBoth:
		f.mu.Lock()
		stays := f.mu.buffer.Class(r.version) == burst.Latest && !f.short()
		if f.mu.Unlock(); stays {
			return r.undemote()
		}
		return r.evict()
	case leavingDisk:
		return r.undemote()
	case leavingFlash:
		return r.evict()
	}
	return nil
}

func (r *resident) fill(offset, length int64, work func(file) error) error {
	return r.change(blockEnd(offset+length)-blockStart(offset), func(was int64) int64 { return max(was, offset+length) }, work)
}

func (r *resident) WriteAt(p []byte, offset int64) (n int, err error) {
	err = r.fill(offset, int64(len(p)), func(f file) (err error) {
		n, err = f.WriteAt(p, offset)
		return err
	})
	return n, err
}

func (r *resident) Allocate(offset, length int64) error {
	return r.fill(offset, length, func(f file) error { return f.Allocate(offset, length) })
}

func (r *resident) Punch(offset, length int64) error {
	return r.fill(0, 0, func(f file) error { return f.Punch(offset, length) })
}

func (r *resident) SetIdentity(value []byte) error {
	return r.fill(0, 0, func(f file) error { return f.SetIdentity(value) })
}

func (r *resident) Truncate(size int64) error {
	return r.change(0, func(int64) int64 { return size }, func(f file) error { return f.Truncate(size) })
}

// Clone is for pasts, which are never on flash.
func (r *resident) Clone(file, int64, int64) error { return errors.ErrUnsupported }

func (r *resident) ReadAt(p []byte, offset int64) (int, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.current().ReadAt(p, offset)
}

func (r *resident) Stat() (fs.FileInfo, error) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.current().Stat()
}

// Fd may name a file that is about to be emptied. What sendfile sends of that fails its checksums, and is asked for again.
func (r *resident) Fd() uintptr { return r.now().Fd() }

func (r *resident) Identity() ([]byte, error)           { return r.now().Identity() }
func (r *resident) StartWriteback(offset, length int64) { r.now().StartWriteback(offset, length) }
func (r *resident) Prefetch(offset, length int64)       { r.now().Prefetch(offset, length) }
func (r *resident) Uncache(offset, length int64)        { r.now().Uncache(offset, length) }

// DropCache changes what the file holds if a sync has failed, so no copy that was made of it meanwhile may stay.
func (r *resident) DropCache() {
	if r.failed.Swap(false) {
		_ = r.fill(0, 0, func(f file) error { f.DropCache(); return nil }) // if it fails, so will the next change
	}
	r.now().DropCache()
}

func (r *resident) Sync() error     { return r.sync(file.Sync) }
func (r *resident) SyncData() error { return r.sync(file.SyncData) }

func (r *resident) AwaitWriteback(offset, length int64) error {
	return r.sync(func(f file) error { return f.AwaitWriteback(offset, length) })
}

func (r *resident) sync(call func(file) error) error {
	err := call(r.now())
	if err = errors.Join(err, r.takeFailure()); err != nil {
		r.failed.Store(true)
	}
	return err
}

func (r *resident) takeFailure() error {
	r.syncing.Lock()
	defer r.syncing.Unlock()
	err := r.syncing.failure
	r.syncing.failure = nil
	return err
}
