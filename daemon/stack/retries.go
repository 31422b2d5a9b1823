package stack

import (
	"errors"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// retryLifetime bounds how long a spare stays open: its caller may have given up, and nothing tells of that.
	retryLifetime = 2 * time.Second
	// tellingFlags are those that a spare must share with the open that takes it.
	tellingFlags = unix.O_ACCMODE | unix.O_APPEND | unix.O_DIRECT | unix.O_SYNC | unix.O_NOATIME | forExec

	accessACL = "system.posix_acl_access"
)

// retries are opens that have failed with ESTALE, since a server frees a file with its last name. The kernel looks the name up
// and tries only once more. So that lookup opens a spare, which serves if the file is lost again.
type retries struct {
	// removing is shared by each rename and removal, and held alone from such a lookup until its spare is open.
	// It comes before all other locks.
	removing sync.RWMutex
	byThread sync.Map // *retry, which never changes. Whoever takes it out closes its spare
}

type retry struct {
	name  string
	flags uint32
	until time.Time
	spare *spare // nil until the lookup
}

type spare struct {
	node   uint64
	owner  fuse.Owner
	opened fuse.OpenOut
	acl    []byte // nil if it has none
}

// expectRetry follows a request that has lost its file.
func (fs *fileSystem) expectRetry(in *fuse.InHeader, flags uint32) {
	if n := fs.tree.node(in.NodeId); n.kind == unix.S_IFREG && in.Pid != 0 { // which stands for any thread that is out of sight
		fs.noteRetry(in.Pid, &retry{name: fs.tree.lastName(n), flags: flags, until: time.Now().Add(retryLifetime)})
	}
}

func (fs *fileSystem) noteRetry(thread uint32, next *retry) {
	if last, replaced := fs.retries.byThread.Swap(thread, next); replaced {
		fs.closeSpare(last.(*retry))
	}
	time.AfterFunc(time.Until(next.until), func() { fs.endRetry(thread, next) })
}

func (fs *fileSystem) endRetry(thread uint32, r *retry) {
	if fs.retries.byThread.CompareAndDelete(thread, r) {
		fs.closeSpare(r)
	}
}

// dropRetry is for a thread that has gone on to something else.
func (fs *fileSystem) dropRetry(thread uint32) {
	if r := fs.retries.of(thread); r != nil {
		fs.endRetry(thread, r)
	}
}

func (fs *fileSystem) closeSpare(r *retry) {
	if r.spare != nil {
		fs.Release(nil, &fuse.ReleaseIn{Fh: r.spare.opened.Fh})
	}
}

// of returns nil for a thread that is on its first try.
func (r *retries) of(thread uint32) *retry {
	found, _ := r.byThread.Load(thread)
	again, _ := found.(*retry)
	return again
}

// spareFor returns nil unless the spare is the caller's, and of the request's file.
func (r *retry) spareFor(in *fuse.InHeader) *spare {
	if r == nil || r.spare == nil || r.spare.node != in.NodeId || r.spare.owner != in.Owner {
		return nil
	}
	return r.spare
}

// lookUpAgain is the lookup of a retry.
func (fs *fileSystem) lookUpAgain(in *fuse.InHeader, r *retry, out *fuse.EntryOut) fuse.Status {
	next := &retry{name: r.name, flags: r.flags, until: r.until}
	defer fs.noteRetry(in.Pid, next)
	fs.retries.removing.Lock()
	defer fs.retries.removing.Unlock()
	return fs.inDir("lookup", in, func(parent *node, dir spot) error {
		n, err := fs.lookUp(parent, dir, r.name, out)
		if err == nil && n.kind == unix.S_IFREG {
			next.spare = fs.openSpare(in, n, r.flags)
		}
		return err
	})
}

// openSpare runs as the caller. It returns nil after a failure, which the open itself will meet.
func (fs *fileSystem) openSpare(in *fuse.InHeader, n *node, flags uint32) *spare {
	s := &spare{node: n.id, owner: in.Owner}
	err := fs.named(n, func(at spot) error {
		acl := make([]byte, 64<<10)
		size, err := unix.Getxattr(at.path(), accessACL, acl)
		if err == nil {
			s.acl = acl[:size]
		} else if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.EOPNOTSUPP) {
			return nil
		}
		return err
	})
	if err != nil || fs.open(n, newHandle(in, flags), in.Pid, nowhere, &s.opened) != nil {
		return nil
	}
	return s
}

func (fs *fileSystem) takeSpare(r *retry, in *fuse.OpenIn, out *fuse.OpenOut) bool {
	s := r.spareFor(&in.InHeader)
	if s == nil || (r.flags^in.Flags)&tellingFlags != 0 || !fs.retries.byThread.CompareAndDelete(in.Pid, r) {
		return false
	}
	*out = s.opened
	return true
}

// takePassedSpare comes before the open itself, which would queue behind a removal that waits for this spare's reopen.
func (fs *fileSystem) takePassedSpare(in *fuse.OpenIn, out *fuse.OpenOut) bool {
	r := fs.retries.of(in.Pid)
	return r != nil && r.spare != nil && r.spare.opened.BackingID != 0 && fs.takeSpare(r, in, out)
}

// concludeOpen returns the outcome of an open that has ended with this status.
func (fs *fileSystem) concludeOpen(in *fuse.OpenIn, out *fuse.OpenOut, status fuse.Status) fuse.Status {
	switch {
	case status != fuse.Status(unix.ESTALE):
		fs.dropRetry(in.Pid)
	case fs.takeSpare(fs.retries.of(in.Pid), in, out):
		return fuse.OK
	default:
		fs.expectRetry(&in.InHeader, in.Flags)
	}
	return status
}

// lostACL answers for a file that has gone before the check of an open's permission. The flags of that open are a guess.
func (fs *fileSystem) lostACL(in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	switch s := fs.retries.of(in.Pid).spareFor(in); {
	case s == nil:
		fs.expectRetry(in, unix.O_RDONLY)
		return 0, fuse.Status(unix.ESTALE)
	case s.acl == nil:
		return 0, fuse.ENODATA
	case copy(dest, s.acl) < len(s.acl) && len(dest) > 0:
		return 0, fuse.ERANGE
	default:
		return uint32(len(s.acl)), fuse.OK
	}
}
