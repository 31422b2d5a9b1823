package stack

import (
	"sync"
	"sync/atomic"
)

// residence is where a file is at home while it is open.
type residence struct {
	// opening is held while a home is sought or left, and guards this group.
	opening sync.Mutex
	opens   int
	hadHome bool
	last    int   // the latest home
	backing int32 // with which the kernel passes the file's I/O through to its home, or 0
	pinned  bool  // it may be mapped there, unseen, until the kernel forgets it
	reopens []reopen

	// straying is shared by direct writes that began with nobody settled.
	straying sync.RWMutex
	settled  atomic.Int32

	appending atomic.Int32 // pieces of a direct append that are being written

	spots struct {
		sync.Mutex
		open  bool
		home  spot
		named spot // so that NFS keeps the file if it is removed
	}
}

func (r *residence) isOpen() bool {
	r.spots.Lock()
	defer r.spots.Unlock()
	return r.spots.open
}

// atHome returns a new descriptor, or nowhere if the file is closed.
func (r *residence) atHome() (spot, error) {
	r.spots.Lock()
	defer r.spots.Unlock()
	if !r.spots.open {
		return nowhere, nil
	}
	return r.spots.home.dup()
}

// keptOn is like atHome, for the names mount.
func (r *residence) keptOn(names int) (spot, error) {
	r.spots.Lock()
	defer r.spots.Unlock()
	if !r.spots.open || r.spots.named.mount != names {
		return nowhere, nil
	}
	return r.spots.named.dup()
}

// establish needs r.opening, and takes the descriptors over.
func (r *residence) establish(home, named spot) {
	r.hadHome, r.last = true, home.mount
	r.spots.Lock()
	defer r.spots.Unlock()
	r.spots.open, r.spots.home, r.spots.named = true, home, named
}

// countClose needs n.opening.
func (fs *fileSystem) countClose(n *node) {
	if n.opens--; n.opens > 0 {
		return
	}
	if n.backing != 0 {
		_ = fs.server.UnregisterBackingFd(n.backing) // which fails only once the mount has ended
		n.backing = 0
	}
	n.spots.Lock()
	home, named := n.spots.home, n.spots.named
	n.spots.open = false
	n.spots.Unlock()
	fs.lowers.leaveHome(home.mount)
	home.close()
	named.close()
}

// moveIn sends all the file's I/O home until moveOut.
func (n *node) moveIn() {
	n.straying.Lock()
	defer n.straying.Unlock()
	n.settled.Add(1)
}

// moveOut needs what was changed through a mount to have reached its server.
func (n *node) moveOut(changedAt int) {
	if changedAt != noMount {
		n.outdate(changedAt, ofSize, ofPages)
	}
	n.settled.Add(-1)
}
