package sessions

import (
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// MaxLocks is the most locked ranges that a session may have.
	MaxLocks = 65536
	// closingTime is how long a lock that may be about to go holds up those whom it is in the way of.
	closingTime = 200 * time.Millisecond
)

type lockedFile struct {
	locks   lock.Set
	closing map[lock.Holder]time.Time // until when
	changed await.Signal
}

func (t *Table) lockedFile(inode uint64) *lockedFile {
	if file := t.files[inode]; file != nil {
		return file
	}
	return &lockedFile{}
}

// store replaces a file's locks, of which only the session's own have changed.
func (t *Table) store(of *session, inode uint64, locks lock.Set) {
	file := t.lockedFile(inode)
	of.locks += len(locks) - len(file.locks)
	file.locks, t.files[inode], of.locked[inode] = locks, file, true
	if !slices.ContainsFunc(locks, func(l lock.Lock) bool { return l.Session == of.id }) {
		delete(of.locked, inode)
	}
	if len(locks) == 0 {
		delete(t.files, inode)
	}
	maps.DeleteFunc(file.closing, func(holder lock.Holder, _ time.Time) bool { return !locks.Has(holder) })
	file.changed.Raise()
}

func (t *Table) dropLocks(of *session) {
	for inode := range of.locked {
		t.store(of, inode, slices.DeleteFunc(slices.Clone(t.files[inode].locks), func(l lock.Lock) bool { return l.Session == of.id }))
	}
	for waiter := range t.waiters {
		if waiter.wanted.Session == of.id {
			delete(t.waiters, waiter)
		}
	}
}

// Obstacle is a lock that is in the way.
type Obstacle struct {
	lock.Lock
	Closing time.Duration // for how long it may yet go by itself
	Changed <-chan struct{}
}

// Lock serves a request that does not wait, and returns what is in its way, if anything. A patient request is left
// undecided while that is closing.
func (t *Table) Lock(request *pb.LockRequest, now time.Time, patient bool) (*Obstacle, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, wanted, err := t.parse(request)
	if err != nil {
		return nil, err
	}
	inode, file := request.Lock.Inode, t.lockedFile(request.Lock.Inode)
	switch request.Action {
	case pb.LockRequest_CLOSING:
		if file.closing == nil {
			file.closing = map[lock.Holder]time.Time{}
		}
		file.closing[wanted.Holder] = now.Add(closingTime)
		return nil, nil
	case pb.LockRequest_STOP_WAITING:
		maps.DeleteFunc(t.waiters, func(w *Waiter, _ bool) bool { return w.inode == inode && w.wanted == wanted })
		return nil, nil
	case pb.LockRequest_SET, pb.LockRequest_TEST:
	default:
		return nil, syscall.EINVAL
	}
	if conflict, ok := file.locks.Conflict(wanted); ok {
		obstacle := &Obstacle{Lock: conflict, Changed: file.changed.Next()}
		if until := file.closing[conflict.Holder]; patient && until.After(now) {
			obstacle.Closing = until.Sub(now)
		} else if rest := file.locks.Refused(wanted); request.Action == pb.LockRequest_SET && len(rest) < len(file.locks) {
			t.store(found, inode, rest)
		}
		return obstacle, nil
	}
	if request.Action == pb.LockRequest_SET {
		locks := file.locks.With(wanted)
		if more := len(locks) - len(file.locks); more > 0 && found.locks+more > MaxLocks {
			return nil, wire.Errorf(syscall.ENOLCK, "a client may lock %d ranges: unlock some", MaxLocks)
		}
		t.store(found, inode, locks)
	}
	return nil, nil
}

func (t *Table) parse(request *pb.LockRequest) (*session, lock.Lock, error) {
	found, err := t.find(request.Caller)
	if err != nil {
		return nil, lock.Lock{}, err
	}
	if request.Lock == nil {
		return nil, lock.Lock{}, syscall.EINVAL
	}
	wanted, err := lock.Parse(found.id, request.Lock)
	return found, wanted, err
}

// Waiter is a request that waits for a lock. It is kept only to find deadlocks.
type Waiter struct {
	inode  uint64
	wanted lock.Lock
	since  int64
	// Changed closes when the file's locks do.
	Changed <-chan struct{}
}

// Wait returns nil if nothing is in the way of a request, and otherwise a waiter, which must be passed to Leave.
func (t *Table) Wait(request *pb.LockRequest, now int64) (*Waiter, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, wanted, err := t.parse(request)
	if err != nil {
		return nil, err
	}
	file := t.lockedFile(request.Lock.Inode)
	if _, ok := file.locks.Conflict(wanted); !ok {
		return nil, nil
	}
	waiter := &Waiter{inode: request.Lock.Inode, wanted: wanted, since: now, Changed: file.changed.Next()}
	if wanted.Family == lock.Process && t.waitsFor(waiter, wanted.Holder, map[lock.Holder]bool{}) {
		return nil, syscall.EDEADLK
	}
	t.waiters[waiter] = true
	return waiter, nil
}

// Leave ends a wait.
func (t *Table) Leave(waiter *Waiter) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.waiters, waiter)
}

// Blockers returns the processes that these wait for, in waits that began by that time.
func (t *Table) Blockers(processes []lock.Holder, by int64) (blockers []lock.Holder) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for waiter := range t.waiters {
		if waiter.since > by || !slices.Contains(processes, waiter.wanted.Holder) {
			continue
		}
		for _, l := range t.lockedFile(waiter.inode).locks {
			if l.Blocks(waiter.wanted) && l.Family == lock.Process && !slices.Contains(blockers, l.Holder) {
				blockers = append(blockers, l.Holder)
			}
		}
	}
	return blockers
}

// waitsFor reports whether a chain of waiting processes leads from waiter to target.
func (t *Table) waitsFor(waiter *Waiter, target lock.Holder, seen map[lock.Holder]bool) bool {
	for _, l := range t.lockedFile(waiter.inode).locks {
		if !l.Blocks(waiter.wanted) || l.Family != lock.Process || seen[l.Holder] {
			continue
		}
		if seen[l.Holder] = true; l.Holder == target {
			return true
		}
		for next := range t.waiters {
			if next.wanted.Holder == l.Holder && t.waitsFor(next, target, seen) {
				return true
			}
		}
	}
	return false
}
