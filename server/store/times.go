package store

import (
	"sync"
	"time"
)

const (
	// The time of a file's last write is kept until at least this many other files have been written.
	timesKept = 1 << 16
	// Between two messages the cluster's clock is taken to run slower than the local one, by one part in
	// this many. A write that seemed later than it was could undo a later change of mtime.
	clockMargin = 4096
)

// writeTimes remembers when files were last written, on the cluster's clock.
type writeTimes struct {
	mu struct {
		sync.Mutex
		clock         int64 // what the cluster's clock had reached at readAt
		readAt        time.Time
		latest        int64            // of all times heard of or given out
		recent, older map[uint64]int64 // by inode
	}
}

func (w *writeTimes) estimate(now time.Time) int64 {
	if w.mu.readAt.IsZero() {
		return 0
	}
	elapsed := now.Sub(w.mu.readAt)
	return w.mu.clock + int64(elapsed-elapsed/clockMargin)
}

// learn takes in a reading of the cluster's clock that is at most age old.
func (w *writeTimes) learn(clock int64, age time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	w.mu.clock, w.mu.readAt = min(max(w.estimate(now), clock), clock+int64(age)), now
	w.mu.latest = max(w.mu.latest, clock)
}

// pass takes in a reading of any age. Every write from now on is later than it.
func (w *writeTimes) pass(clock int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := time.Now(); clock > w.estimate(now) {
		w.mu.clock, w.mu.readAt = clock, now
	}
	w.mu.latest = max(w.mu.latest, clock)
}

// stamp notes that a file has just been written.
func (w *writeTimes) stamp(inode uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.mu.recent == nil || len(w.mu.recent) == timesKept {
		w.mu.recent, w.mu.older = map[uint64]int64{}, w.mu.recent
	}
	w.mu.latest = max(w.mu.latest+1, w.estimate(time.Now()))
	w.mu.recent[inode] = w.mu.latest
}

// writtenAt returns the time of a file's last write, or 0 if it is not remembered.
func (w *writeTimes) writtenAt(inode uint64) int64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return max(w.mu.recent[inode], w.mu.older[inode])
}
