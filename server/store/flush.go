package store

import (
	"errors"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// A segment that was reopened this recently is left open by a sync, since the next write would only
	// reopen it; one that has not changed for this long is sealed by the sweeper.
	quietPeriod = 5 * time.Second
	// For this many segments at once, one sync of the file system is cheaper than three for each.
	manySegments = 32
	// A busy disk takes as long for one sync as for many together.
	parallelSyncs = 32
)

// flushMode says who wants a flush.
type flushMode int

const (
	forClient flushMode = iota // waits for its own segments alone, and may soon write again
	forGood                    // seals all that it can
)

// mark is a segment's state before a flush: what the flush will have made durable.
type mark struct {
	segment       *segment
	file          file
	changes, cuts uint64
	length        int64
	dirty, isNew  bool
	fast          bool // it is on flash. If it moves meanwhile, that makes it durable
}

// flush makes segments durable, then records them, and seals those that did not change meanwhile.
// The caller is a user of each. The placements of the unrecorded inodes become durable too.
func (v *volume) flush(segments []*segment, mode flushMode, unrecorded ...*inode) error {
	var marks []mark
	var failures error
	for _, s := range segments {
		m, needed, err := s.mark()
		if needed {
			marks = append(marks, m)
		}
		failures = errors.Join(failures, v.state.lostIf(err))
	}
	if err := v.syncMarked(marks, mode); err != nil {
		return errors.Join(failures, err)
	}
	recorded := len(unrecorded) > 0 && len(marks) > 0
	for _, m := range marks {
		if !m.fast {
			v.rooted[m.segment.id.inode%buckets].Store(true)
		}
		changed, err := m.segment.settle(m, mode)
		recorded, failures = recorded || changed, errors.Join(failures, err)
	}
	if recorded {
		for _, n := range unrecorded {
			n.unrecorded.Store(false)
		}
		failures = errors.Join(failures, v.catalog.sync())
	}
	return failures
}

func (v *volume) syncMarked(marks []mark, mode flushMode) error {
	var group errgroup.Group
	group.SetLimit(parallelSyncs)
	if mode == forGood && len(marks) >= manySegments {
		if err := v.syncTiers(marks); err != nil {
			return v.state.lostIf(err)
		}
		flushed := map[bool]bool{} // by tier
		for _, m := range marks {
			// A writeback that failed before the syncfs began is known to its file alone.
			check := func() error { return m.file.AwaitWriteback(0, 0) }
			if !flushed[m.fast] { // with a clean log, XFS's syncfs leaves the disk's own cache as it is
				flushed[m.fast], check = true, m.file.SyncData
			}
			group.Go(func() error { return m.segment.sync(check) })
		}
		return group.Wait()
	}
	dirs := map[string]bool{}
	for _, m := range marks {
		switch {
		case m.isNew && m.fast:
			dirs[v.flash.root] = true
			group.Go(func() error { return m.segment.sync(m.file.Sync) })
		case m.isNew:
			for _, dir := range v.dirsOf(m.segment.id.inode) {
				dirs[dir] = true
			}
			group.Go(func() error { return m.segment.sync(m.file.Sync) })
		case m.dirty:
			group.Go(func() error { return m.segment.sync(m.file.SyncData) })
		}
	}
	for dir := range dirs {
		group.Go(func() error { return v.state.lostIf(v.syncDirIfThere(dir)) })
	}
	return group.Wait()
}

// syncTiers syncs the file systems that marked segments are on.
func (v *volume) syncTiers(marks []mark) (err error) {
	if slices.ContainsFunc(marks, func(m mark) bool { return m.fast }) {
		err = v.disk.SyncAll(v.flash.root)
	}
	if slices.ContainsFunc(marks, func(m mark) bool { return !m.fast }) {
		err = errors.Join(err, v.disk.SyncAll(string(v.dir)))
	}
	return err
}

// syncDirIfThere allows for a directory that was never made, or that a removal has taken.
func (v *volume) syncDirIfThere(dir string) error {
	if err := v.disk.SyncDir(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// sync is never tried again on the same bytes. After a failure the kernel takes its pages for clean, and a second call would
// succeed. So they are dropped, and the open ranges are what the disk has of them.
func (s *segment) sync(call func() error) error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	err := s.volume.state.lostIf(call())
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.dropUnsynced()
	}
	return err
}

// dropUnsynced follows a failed sync. The caller has locked the segment.
func (s *segment) dropUnsynced() {
	s.mu.file.DropCache()
	s.touch()
	s.mu.torn |= ^s.mu.sealed
	_ = s.reconcile() // the next flush tries again
}

// unsettled reports whether a flush has anything to do. The caller has locked the segment.
func (s *segment) unsettled() bool {
	return s.mu.file != nil && !s.mu.gone && s.mu.sealed != allRanges
}

// quiet reports whether the segment is unsettled, and has not changed since before.
func (s *segment) quiet(before time.Time) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.unsettled() && !s.mu.changedAt.After(before)
}

func (s *segment) mark() (m mark, needed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.unsettled() {
		return m, false, nil
	}
	if err := s.reconcile(); err != nil {
		return m, false, err
	}
	s.mu.unstarted = backlog{}
	return mark{
		segment: s, file: s.mu.file, changes: s.mu.changes, cuts: s.mu.cuts, length: s.mu.length,
		dirty: s.mu.changes != s.mu.flushedChanges, isNew: !s.mu.recorded, fast: s.volume.flash.find(s.id) != nil,
	}, true, nil
}

// settle has the record promise what is now durable, and reports whether that changed it.
func (s *segment) settle(m mark, mode flushMode) (changed bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.gone || s.mu.cuts != m.cuts {
		return false, nil
	}
	if s.inode.checkpoint.Load() != nil {
		s.cached.Store(true)
	}
	s.mu.flushedChanges = max(s.mu.flushedChanges, m.changes)
	sealed, length := s.mu.sealed, max(s.mu.recordedLength, m.length)
	if s.mu.changes == m.changes && (mode == forGood || time.Since(s.mu.reopenedAt) > quietPeriod) {
		sealed, s.mu.reopenings = allRanges, 0
	}
	if s.mu.recorded && sealed == s.mu.sealed && length == s.mu.recordedLength {
		return false, nil
	}
	if err := s.volume.catalog.put(segmentKey(s.id), s.record(sealed, length)); err != nil {
		return false, err
	}
	s.mu.recorded, s.mu.sealed, s.mu.recordedLength = true, sealed, length
	return true, nil
}
