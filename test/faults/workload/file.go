package workload

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/test/faults/history"
)

// Habit says who uses a file, and when.
type Habit int

const (
	// Shared files are written by all clients side by side.
	Shared Habit = iota
	// Owned files are written by one client at a time, and read by the others now and then.
	Owned
	// Watched files are written by one client at a time, while the others read past their caches. Such a reader
	// asks for no new layout, and so stays with a copy that has been left behind.
	Watched
	// Resting files are written, closed and left until they are clean; then read, and written again under the readers.
	Resting
	// Archived files are only read, so their ranges stay sealed.
	Archived
)

const (
	turn = 1500 * time.Millisecond
	// A resting file's cycle: written, left alone, read.
	restBegins, restEnds, cycle = 1500 * time.Millisecond, 9 * time.Second, 12 * time.Second
)

// File is a file of cells.
type File struct {
	Path              string
	Habit             Habit
	Cells             int
	StripeSize, Width int
	Truncated         bool
	// Phase is how far into its cycle a resting file begins.
	Phase time.Duration
}

// sharedFile is what the users of a file agree on, behind the file system's back.
type sharedFile struct {
	File
	users    int
	begun    time.Duration
	versions atomic.Uint32
	writing  []sync.Mutex // by cell
}

func newSharedFile(f File, users int, now time.Duration) *sharedFile {
	return &sharedFile{File: f, users: users, begun: now - f.Phase, writing: make([]sync.Mutex, f.Cells)}
}

func (f *sharedFile) nextVersion() history.Version { return history.Version(f.versions.Add(1)) }

// role says what a user may do for now.
func (f *sharedFile) role(user int, now time.Duration) (reads, writes bool) {
	age := now - f.begun
	switch f.Habit {
	case Shared:
		return true, true
	case Owned:
		owner := int(age/turn)%f.users == user
		return owner || age%turn > turn*2/3, owner
	case Watched:
		return true, int(age/(4*turn))%f.users == user
	case Resting:
		early := age%cycle < restBegins
		return early || age%cycle > restEnds, early && int(age/cycle)%f.users == user
	}
	return true, false
}

// claim makes the caller the one writer of some cells, unless another is at work there.
func (f *sharedFile) claim(first, count int) bool {
	for i := range count {
		if !f.writing[first+i].TryLock() {
			f.release(first, i)
			return false
		}
	}
	return true
}

func (f *sharedFile) release(first, count int) {
	for i := range count {
		f.writing[first+i].Unlock()
	}
}
