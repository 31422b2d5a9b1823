package store

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/step"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	// stagingName is the directory on the disk in which copies are made. A start empties it.
	stagingName = "moving"
	moveStep    = 1 << 20
)

var errChanged = errors.New("the segment has changed")

// staged is a durable copy of a resident that has no name among the segments yet.
type staged struct {
	disk disk
	path string
}

func (s staged) discard() { _ = s.disk.RemoveAll(s.path) } // the next start does it otherwise

// demote gives the disk a copy, while reads and writes go on. It gives up with errChanged if there is a write.
func (r *resident) demote(pace func(bytes int) error) error {
	if opened, err := r.open(); opened == nil {
		return err
	}
	defer func() { _ = r.Close() }() // it was synced
	r.mu.RLock()
	from, changes := r.mu.fast, r.mu.changes
	r.mu.RUnlock()
	unchanged := func() error {
		if r.mu.changes != changes || r.mu.where != onFlash && r.mu.where != leavingDisk {
			return errChanged
		}
		return nil
	}
	step.Reached("demotion-begun", r.id.inode)
	made, err := r.stage(from, func(bytes int) error {
		step.Reached("demotion-copying", r.id.inode)
		r.mu.RLock()
		err := unchanged()
		if r.mu.RUnlock(); err != nil {
			return err
		}
		return pace(bytes)
	})
	defer made.discard()
	step.Reached("demotion-copied", r.id.inode)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := cmp.Or(unchanged(), err); err != nil {
		return err
	}
	return r.commit(made)
}

// spill moves a resident that is open to the disk at once. The caller has locked it.
func (r *resident) spill() error {
	if r.mu.where == onFlash || r.mu.where == leavingDisk {
		made, err := r.stage(r.mu.fast, func(bytes int) error {
			r.flash.diskPace.owe(bytes)
			return nil
		})
		defer made.discard()
		if err == nil {
			err = r.commit(made)
		}
		if err != nil {
			return err
		}
	}
	return r.evict()
}

// stage syncs the flash first, or a crash could leave it with less than the copy has.
func (r *resident) stage(from file, pace func(bytes int) error) (made staged, err error) {
	f := r.flash
	made = staged{f.disk, filepath.Join(string(f.dir), stagingName, fmt.Sprintf("%016x", rand.Uint64()))}
	r.syncing.Lock()
	if r.syncing.failure == nil {
		r.syncing.failure = f.state.lostIf(from.Sync())
	}
	err = r.syncing.failure
	if r.syncing.Unlock(); err != nil {
		return made, err
	}
	to, err := f.disk.Open(made.path, os.O_CREATE|os.O_EXCL)
	if err != nil {
		return made, err
	}
	defer func() { err = errors.Join(err, to.Close()) }()
	for _, part := range []func() error{
		func() error { return copyData(from, to, pace) }, func() error { return copyRest(from, to) }, to.Sync,
	} {
		if err := part(); err != nil {
			return made, err
		}
	}
	to.Uncache(0, 0)
	return made, nil
}

// copyData leaves holes as they are, and little in the page cache. The table comes along unread, so damage stays damage.
func copyData(from, to file, pace func(bytes int) error) error {
	buf := wire.NewBuffer(moveStep)
	defer buf.Free()
	var sent, awaited int64
	for at, end := int64(0), int64(0); ; {
		if at >= end {
			var err error
			if at, err = unix.Seek(int(from.Fd()), at, unix.SEEK_DATA); err == nil {
				end, err = unix.Seek(int(from.Fd()), at, unix.SEEK_HOLE)
			}
			if errors.Is(err, unix.ENXIO) {
				return nil
			} else if err != nil {
				return os.NewSyscallError("lseek", err)
			}
		}
		data := buf.Bytes[:min(end-at, moveStep)]
		if err := pace(len(data)); err != nil {
			return err
		}
		if _, err := from.ReadAt(data, at); err != nil {
			return err
		}
		if _, err := to.WriteAt(data, at); err != nil {
			return err
		}
		from.Uncache(max(at-moveStep, 0), 2*moveStep)
		if at += int64(len(data)); at-sent >= writebackBatch {
			to.StartWriteback(sent, at-sent)
			if err := to.AwaitWriteback(awaited, max(sent-awaited, 1)); err != nil {
				return err
			}
			to.Uncache(0, max(sent, 1))
			awaited, sent = sent, at
		}
	}
}

// copyRest copies the identity, the length, and the room of the blocks that are only reserved.
func copyRest(from, to file) error {
	identity, identityErr := from.Identity()
	info, statErr := from.Stat()
	if err := cmp.Or(identityErr, statErr); err != nil {
		return err
	}
	table := make(entries, entryOffset(blockEnd(min(max(info.Size()-tableSize, 0), wire.SegmentSize))))
	err := readPadded(from, table, 0)
	for first, count := range runs(table.count(), func(i int) bool { return table.held(i) && table.fill(i) == 0 }) {
		err = cmp.Or(err, to.Allocate(tableSize+int64(first)*wire.BlockSize, int64(count)*wire.BlockSize))
	}
	if identity != nil {
		err = cmp.Or(err, to.SetIdentity(identity))
	}
	from.Uncache(0, 0)
	return cmp.Or(err, to.Truncate(info.Size()))
}

// commit names a copy. The caller has locked the resident.
func (r *resident) commit(made staged) error {
	f := r.flash
	if err := f.makeDirs(r.id.inode); err != nil {
		return err
	}
	r.settle(leavingDisk)
	if err := f.disk.Rename(made.path, f.dir.segment(r.id)); err != nil {
		return err
	}
	step.Reached("demotion-named", r.id.inode)
	for _, dir := range f.dirsOf(r.id.inode) {
		if err := f.disk.SyncDir(dir); err != nil {
			return err
		}
	}
	f.rooted[r.id.inode%buckets].Store(true)
	f.demotedBytes.Add(uint64(r.charge))
	r.settle(onBoth)
	step.Reached("demotion-done", r.id.inode)
	return nil
}

// undemote durably removes the disk's copy. The caller has locked the resident.
func (r *resident) undemote() error {
	f := r.flash
	r.settle(leavingDisk)
	if err := cmp.Or(f.disk.RemoveAll(f.dir.segment(r.id)), f.syncDirIfThere(f.dir.inode(r.id.inode))); err != nil {
		return err
	}
	r.settle(onFlash)
	return nil
}

// evict durably removes the file on flash, and has open handles use the disk's. The caller has locked the resident.
func (r *resident) evict() (err error) {
	f := r.flash
	if r.mu.where >= onDisk {
		return nil
	}
	var slow file
	if r.mu.handles > 0 {
		slow, err = f.disk.Open(f.dir.segment(r.id), 0)
	} else if r.demoted {
		_, err = os.Lstat(f.dir.segment(r.id))
	}
	if err != nil {
		if r.mu.where == onBoth { // somebody has deleted the copy
			r.settle(leavingDisk)
		}
		return err
	}
	r.settle(leavingFlash)
	step.Reached("eviction-begun", r.id.inode)
	err = f.disk.RemoveAll(f.path(r.id))
	step.Reached("eviction-unlinked", r.id.inode)
	if err = cmp.Or(err, f.disk.SyncDir(f.root)); err != nil {
		if slow != nil {
			_ = slow.Close()
		}
		return err
	}
	r.mu.slow = slow
	r.vacate(onDisk)
	return nil
}

// vacate gives back the room of a file that has lost its name, which would otherwise keep it for as long as it is open.
func (r *resident) vacate(where whereabouts) {
	if r.mu.handles > 0 {
		_ = r.mu.fast.Truncate(0)
	}
	r.settle(where)
}

// remove durably deletes what the flash has of some segments. No demotion gives them a file on the disk afterwards.
func (f *flash) remove(ids []segmentID) error {
	var doomed []*resident
	for _, id := range ids {
		if r := f.find(id); r != nil {
			doomed = append(doomed, r)
			if err := r.locked(func() error { return f.disk.RemoveAll(f.path(id)) }); err != nil {
				return err
			}
		}
	}
	if len(doomed) == 0 {
		return nil
	}
	if err := f.disk.SyncDir(f.root); err != nil {
		return err
	}
	for _, r := range doomed {
		r.mu.Lock()
		r.vacate(removed)
		r.mu.Unlock()
	}
	return nil
}

func (r *resident) locked(work func() error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return work()
}

// moveToDisk returns once a segment is not on flash.
func (f *flash) moveToDisk(id segmentID) error {
	r := f.find(id)
	if r == nil {
		return nil
	}
	if opened, err := r.open(); opened == nil {
		return err
	}
	return errors.Join(r.locked(r.spill), r.Close())
}

// evictIfDemoted gives up a file on flash that may have rotted since its copy was made.
func (f *flash) evictIfDemoted(id segmentID) error {
	r := f.find(id)
	if r == nil {
		return nil
	}
	return r.locked(func() error {
		if !r.demoted {
			return nil
		}
		return r.evict()
	})
}
