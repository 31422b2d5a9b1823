package stack

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/stack/lower"
)

// doubtPeriod is how often a dead mount is asked again: one whose link was down comes back.
const doubtPeriod = 10 * time.Second

// lowers knows which mounts are alive, which has the names, and which is the next home.
type lowers struct {
	all      []lowerMount
	areNFS   bool
	log      *slog.Logger
	forNames atomic.Int32
	turn     atomic.Uint32
	choosing sync.Mutex // makes those who pick a home take turns
}

type lowerMount struct {
	root          int
	deadAt        atomic.Pointer[time.Time]
	homes         atomic.Int32
	read, written atomic.Uint64
}

func newLowers(mounts lower.Mounts, log *slog.Logger) *lowers {
	l := &lowers{all: make([]lowerMount, len(mounts)), log: log}
	for i, root := range mounts {
		l.all[i].root = int(root.Fd())
	}
	var stat unix.Statfs_t
	l.areNFS = unix.Fstatfs(l.root(0), &stat) == nil && stat.Type == unix.NFS_SUPER_MAGIC
	return l
}

func (l *lowers) count() int         { return len(l.all) }
func (l *lowers) names() int         { return int(l.forNames.Load()) }
func (l *lowers) root(index int) int { return l.all[index].root }
func (l *lowers) nextTurn() int      { return int(l.turn.Add(1) % uint32(len(l.all))) }

func disconnected(err error) bool {
	return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
}

func (l *lowers) answers(index int) bool {
	if disconnected(unix.Fstatfs(l.root(index), new(unix.Statfs_t))) {
		if l.all[index].deadAt.Swap(new(time.Now())) == nil {
			l.log.Warn("a lower mount has died, and is asked again now and then", "index", index)
		}
		return false
	}
	l.all[index].deadAt.Store(nil)
	return true
}

func (l *lowers) usable(index int) bool {
	at := l.all[index].deadAt.Load()
	return at == nil || (time.Since(*at) > doubtPeriod && l.answers(index))
}

// died reports whether an error means that the whole mount is gone, and not just one file's server. The names then move on.
func (l *lowers) died(index int, err error) bool {
	if !disconnected(err) || l.answers(index) {
		return false
	}
	for step := 1; step < l.count() && l.names() == index; step++ {
		if next := (index + step) % l.count(); l.answers(next) {
			l.forNames.CompareAndSwap(int32(index), int32(next))
		}
	}
	return true
}

// load puts the names mount last among equals: every open would queue behind its files' data.
func (l *lowers) load(index int) int {
	load := 2 * int(l.all[index].homes.Load())
	if index == l.names() {
		load++
	}
	return load
}

// claimHome counts a home on the live mount with the fewest, from first onwards; or on first, if need be.
func (l *lowers) claimHome(first int, insist bool) int {
	var live []int
	for step := range l.count() {
		if index := (first + step) % l.count(); l.usable(index) {
			live = append(live, index)
		}
	}
	l.choosing.Lock()
	defer l.choosing.Unlock()
	best := append(live, first)[0]
	for _, index := range live {
		if (!insist || best != first) && l.load(index) < l.load(best) {
			best = index
		}
	}
	l.all[best].homes.Add(1)
	return best
}

func (l *lowers) leaveHome(index int) { l.all[index].homes.Add(-1) }

func (l *lowers) stats() (all []daemon.LowerStats) {
	for i := range l.all {
		m := &l.all[i]
		all = append(all, daemon.LowerStats{
			Index: i, Alive: l.usable(i), Names: l.names() == i, Homes: int(m.homes.Load()), BytesRead: m.read.Load(), BytesWritten: m.written.Load(),
		})
	}
	return all
}
