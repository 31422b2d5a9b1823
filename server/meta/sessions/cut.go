package sessions

import (
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	maxClientName = 512
	maxListed     = 16 // files in the way
)

// cut is the table's part in ending an epoch.
type cut struct {
	epoch    uint32 // that is about to end, or 0
	barred   bool   // no lease for writing is given
	lifted   await.Signal
	poll     uint64
	progress await.Signal // something that was in the way has gone
}

// index follows each change of a lease.
func (t *Table) index(of *session, inode uint64, held *standing) {
	indexed, belongs := of.writing, held.mode.Writes() || held.mode.Owns()
	if wire.Slot(inode) != 0 {
		indexed, belongs = of.past, held.mode != lease.None
	}
	if belongs {
		indexed[inode] = held
	} else if indexed[inode] != nil {
		delete(indexed, inode)
		t.cut.progress.Raise()
	}
}

// Prepare has the leases for writing that are given from now on write through, or if barred gives none. Epoch 0 ends that.
func (t *Table) Prepare(epoch uint32, barred bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.cut.epoch, t.cut.barred = epoch, barred; !barred {
		t.cut.lifted.Raise()
	}
}

// Through reports whether a lease that has just been given should write through.
func (t *Table) Through() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.cut.epoch != 0
}

// Wait is what keeps a step from being done. It is empty if nothing does.
type Wait struct {
	Obstacles []*pb.Obstacle // some of them
	Progress  <-chan struct{}
}

func (t *Table) obstruct(w *Wait, inode uint64, of *session, reason string) {
	if w.Progress = t.cut.progress.Next(); len(w.Obstacles) < maxListed {
		w.Obstacles = append(w.Obstacles, &pb.Obstacle{Inode: inode, Client: of.client, Reason: reason})
	}
}

// RecallWriters has them write back and commit, and leaves them their caches. Until the table is barred, it spares those that write through.
func (t *Table) RecallWriters(now time.Time) (w Wait) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, found := range t.byID {
		for inode, held := range found.writing {
			if t.cut.barred || held.through == 0 || held.through != t.cut.epoch {
				recall(found, inode, lease.Read, now)
				t.obstruct(&w, inode, found, "its writes have yet to reach the servers")
			}
		}
	}
	for inode := range t.unsettled {
		t.obstruct(&w, inode, &session{}, "its writer was evicted, and its I/O servers have yet to say what that left")
	}
	return w
}

// RecallPast recalls the leases in the snapshots whose slots are no longer alive.
func (t *Table) RecallPast(alive func(slot uint32) bool, now time.Time) (w Wait) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, found := range t.byID {
		for inode := range found.past {
			if inode != wire.SnapshotsInode && !alive(wire.Slot(inode)) {
				recall(found, inode, lease.None, now)
				t.obstruct(&w, 0, found, "it has yet to forget a deleted snapshot")
			}
		}
	}
	return w
}

// Poll asks every session which files it has open for writing: one that only holds them open has no lease to show it.
// The id is not 0, and is never used again.
func (t *Table) Poll(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cut.poll = id
	for _, found := range t.byID {
		found.news.Raise()
	}
}

// Polled returns the files that sessions have named, and those who have yet to answer.
func (t *Table) Polled() (open []*pb.Obstacle, silent Wait) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var named Wait
	for _, found := range t.byID {
		switch {
		case len(found.standings) == 0:
		case found.answered != t.cut.poll:
			t.obstruct(&silent, 0, found, "it does not say which files it has open")
		default:
			for _, inode := range found.writers {
				t.obstruct(&named, inode, found, "it is open for writing")
			}
		}
	}
	return named.Obstacles, silent
}

// Client returns what a session calls itself.
func (t *Table) Client(id uint64) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if found := t.byID[id]; found != nil {
		return found.client
	}
	return ""
}

// Opener returns a client that has said that it has an inode open.
func (t *Table) Opener(inode uint64) (client string, open bool) {
	return t.anyOf(inode, func(held *standing) bool { return held.open })
}

// Holder returns a client that has a lease on an inode, or "".
func (t *Table) Holder(inode uint64) string {
	client, _ := t.anyOf(inode, func(held *standing) bool { return held.mode != lease.None })
	return client
}

func (t *Table) anyOf(inode uint64, matches func(*standing) bool) (client string, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if all := t.inodes[inode]; all != nil {
		for holder, held := range all.by {
			if matches(held) {
				return holder.client, true
			}
		}
	}
	return "", false
}
