package stack

import (
	"context"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// reopenPatience is how long a reopen is taken to last, unless its descriptor is closed sooner.
const reopenPatience = 250 * time.Millisecond

// reopen is the kernel's own open of the file at home, which follows the daemon's reply unseen. It gives EIO if the file has gone.
type reopen struct {
	thread uint32
	ended  context.Context
}

// passThrough needs the node's opening mutex. It has the kernel take a descriptor's I/O straight to the file's home, where that fits.
//
// The kernel wants all of a file's descriptors passed through or none, and releases one while its mapping lives on. So it begins
// only with a lone descriptor that cannot be mapped. If another joins that can, the file stays at home until it is forgotten.
func (fs *fileSystem) passThrough(h *handle, out *fuse.OpenOut) {
	n, readable := h.node, h.flags&unix.O_ACCMODE != unix.O_WRONLY
	if n.backing == 0 && n.opens == 1 && !readable && !h.direct() && fs.canPassThrough(h.home) {
		_ = h.opener.asRoot(func() error { // as whom the kernel does everybody's I/O; the daemon serves it otherwise
			backing, err := h.home.reopen(unix.O_RDWR)
			if err != nil {
				return err
			}
			defer backing.close()
			if id, errno := fs.server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(backing.fd)}); errno == 0 {
				n.backing = id
			}
			return nil
		})
	}
	if n.backing == 0 {
		return
	}
	out.OpenFlags, out.BackingID = fuse.FOPEN_PASSTHROUGH, n.backing
	if h.settle(); readable && !n.pinned {
		n.pinned = true
		n.opens++
		n.moveIn()
	}
}

// expectReopen needs the node's opening mutex.
func (h *handle) expectReopen(thread uint32) {
	n, next := h.node, reopen{thread: thread}
	next.ended, h.reopened = context.WithTimeout(context.Background(), reopenPatience)
	n.reopens = append(slices.DeleteFunc(n.reopens, func(r reopen) bool { return r.ended.Err() != nil }), next)
}

// holdOpens lets other threads' reopens of a file end, and keeps further opens back until the file has lost its name.
func (fs *fileSystem) holdOpens(file *syscall.Stat_t, thread uint32) (resume func()) {
	n := fs.tree.nodeOf(file)
	if n == nil || fs.lowers.areNFS { // which is never passed through, and where an open may hang
		return func() {}
	}
	n.opening.Lock()
	for _, r := range n.reopens {
		if r.thread != thread || thread == 0 {
			<-r.ended.Done()
		}
	}
	return n.opening.Unlock
}

// canPassThrough looks at the mode, since the kernel opens the file anew, and that is no longer the open that made it.
// NFS would get a delegation by that open.
func (fs *fileSystem) canPassThrough(home spot) bool {
	var stat unix.Statx_t
	return !home.onNFS && !fs.syncs && fs.server.KernelSettings().Flags64()&fuse.CAP_PASSTHROUGH != 0 &&
		unix.Statx(home.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MODE, &stat) == nil && stat.Mode&unix.S_IWUSR != 0
}

// askToForget has the kernel let go of a file that is pinned and seems unused. Before Linux 6.18 it takes its time.
func (fs *fileSystem) askToForget(n *node) {
	if n.pinned && n.opens == 1 {
		// The kernel drops its hold on the name only after it has sent the release.
		time.AfterFunc(100*time.Millisecond, func() { _ = fs.server.PruneNotify([]uint64{n.id}) })
	}
}

func (fs *fileSystem) unpin(n *node) {
	n.opening.Lock()
	defer n.opening.Unlock()
	if !n.pinned {
		return
	}
	if home, err := n.spots.home.reopen(unix.O_RDWR); err == nil {
		_ = flush(home) // nobody is left to tell
		home.close()
	}
	n.moveOut(n.last)
	fs.freshenNames(n)
	fs.countClose(n)
}
