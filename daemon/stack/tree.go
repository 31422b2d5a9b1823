package stack

import (
	"errors"
	"path"
	"strconv"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

const (
	pathFlags = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC
	noMount   = client.MaxStrands
)

// spot is a descriptor of a file on one lower mount.
type spot struct {
	fd, mount int
	onNFS     bool
}

var nowhere = spot{fd: -1, mount: noMount}

func (s spot) close() {
	if s != nowhere {
		_ = unix.Close(s.fd) // its writes have been flushed
	}
}

func (s spot) dup() (spot, error) {
	fd, err := unix.FcntlInt(uintptr(s.fd), unix.F_DUPFD_CLOEXEC, 0)
	return s.beside(fd, err)
}

// beside makes a spot on the same mount of what a call has opened.
func (s spot) beside(fd int, err error) (spot, error) {
	if err != nil {
		return nowhere, err
	}
	return spot{fd, s.mount, s.onNFS}, nil
}

// path serves the calls that take no O_PATH descriptor.
func (s spot) path() string { return "/proc/self/fd/" + strconv.Itoa(s.fd) }

func (s spot) reopen(flags int) (spot, error) { return s.open(s.path(), flags&^unix.O_NOFOLLOW, 0) }

// open is for files. NFS trusts a delegated file's cache blindly, and the server takes all mounts of a machine for one client,
// so none's change recalls another's delegation. Only a direct open asks for none.
func (s spot) open(name string, flags int, mode uint32) (spot, error) {
	if !s.onNFS || flags&(unix.O_DIRECT|unix.O_DIRECTORY) != 0 {
		return s.beside(unix.Openat(s.fd, name, flags|unix.O_CLOEXEC, mode))
	}
	opened, err := s.beside(unix.Openat(s.fd, name, flags&^unix.O_APPEND|unix.O_DIRECT|unix.O_CLOEXEC, mode))
	if err == nil {
		if _, err = unix.FcntlInt(uintptr(opened.fd), unix.F_SETFL, flags); err != nil {
			opened.close()
			return nowhere, err
		}
	}
	return opened, err
}

type identity struct {
	inode uint64
	kind  uint32
}

func identityOf(stat *syscall.Stat_t) identity { return identity{stat.Ino, stat.Mode & unix.S_IFMT} }

// node is a file that the kernel knows.
type node struct {
	id uint64
	identity
	// The tree's mutex guards this group.
	lookups uint64
	parent  *node // of its latest name; nil for the root, and once that is removed
	name    string
	dir     spot
	removed *syscall.Stat_t

	staleness
	residence
	lockers
}

// tree finds nodes on the lower mounts.
type tree struct {
	lowers *lowers
	root   *node
	// renaming is shared by each rename and removal, from the call until the nodes have followed it.
	// It comes after a node's opening mutex.
	renaming sync.RWMutex

	mu         sync.Mutex
	lastID     uint64
	byID       map[uint64]*node
	byIdentity map[identity]*node
}

func (t *tree) plant(l *lowers) error {
	t.lowers, t.byID, t.byIdentity, t.lastID = l, map[uint64]*node{}, map[identity]*node{}, fuse.FUSE_ROOT_ID-1
	var stat syscall.Stat_t
	err := syscall.Fstat(l.root(0), &stat)
	t.root = t.enter(nil, "", nowhere, &stat)
	return err
}

func (t *tree) node(id uint64) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

// nodeOf returns nil for a file that the kernel does not know.
func (t *tree) nodeOf(stat *syscall.Stat_t) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byIdentity[identityOf(stat)]
}

// enter counts a lookup. It takes over the spot of a directory.
func (t *tree) enter(parent *node, name string, dir spot, stat *syscall.Stat_t) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byIdentity[identityOf(stat)]
	if n == nil {
		t.lastID++
		n = &node{id: t.lastID, identity: identityOf(stat), dir: nowhere}
		n.outdate(t.lowers.names(), ofAttributes, ofSize) // any mount may know the file from before it left the cache
		n.outdate(noMount, ofPages)
		t.byID[n.id], t.byIdentity[n.identity] = n, n
	}
	n.dir.close()
	n.lookups, n.dir, n.removed = n.lookups+1, dir, nil
	n.move(parent, name)
	return n
}

// move needs the tree's mutex. Another machine's renames can make a directory seem to be inside itself.
func (n *node) move(parent *node, name string) {
	for above := parent; above != nil; above = above.parent {
		if above == n {
			return
		}
	}
	n.parent, n.name = parent, name
}

func (t *tree) moved(stat *syscall.Stat_t, parent *node, name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.byIdentity[identityOf(stat)]; n != nil {
		n.move(parent, name)
		n.outdate(t.lowers.names(), ofAttributes)
	}
}

// unnamed notes a removal. With its last name a file's number is free for another.
func (t *tree) unnamed(stat syscall.Stat_t, parent *node, name string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byIdentity[identityOf(&stat)]
	if n == nil {
		return
	}
	if n.outdate(t.lowers.names(), ofAttributes); n.kind == unix.S_IFDIR || stat.Nlink <= 1 {
		delete(t.byIdentity, n.identity)
		stat.Nlink = 1
	}
	if stat.Nlink--; n.parent == parent && n.name == name {
		n.parent, n.removed = nil, &stat
	}
}

// disown has the next lookup make a new node: another machine has removed the file, and given its number away.
func (t *tree) disown(n *node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byIdentity[n.identity] == n {
		delete(t.byIdentity, n.identity)
	}
}

// forget returns the node if the kernel has let go of it.
func (t *tree) forget(id, lookups uint64) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byID[id]
	if n == nil || n == t.root {
		return nil
	}
	if n.lookups -= lookups; n.lookups > 0 {
		return nil
	}
	if delete(t.byID, id); t.byIdentity[n.identity] == n {
		delete(t.byIdentity, n.identity)
	}
	n.dir.close()
	n.dir = nowhere
	return n
}

// lastSeen returns nil unless the node was removed here. It waits for the removals that are under way.
func (t *tree) lastSeen(n *node) *syscall.Stat_t {
	t.renaming.Lock()
	defer t.renaming.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.removed
}

func (t *tree) lastName(n *node) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.name
}

// find opens a node on a lower mount, or fails with ESTALE: what that mount has cached may be old, or another file.
func (t *tree) find(n *node, mount int) (spot, error) {
	found, err := t.walk(n, mount)
	if errors.Is(err, unix.ESTALE) && mount == t.lowers.names() {
		t.renaming.Lock()
		defer t.renaming.Unlock()
		return t.walk(n, mount)
	}
	return found, err
}

// start returns the nearest directory that is open on a mount, and the path from there.
func (t *tree) start(n *node, mount int) (dir spot, rest string, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ; n != nil; n, rest = n.parent, path.Join(n.name, rest) {
		if n == t.root {
			dir, err = spot{t.lowers.root(mount), mount, t.lowers.areNFS}.dup()
			return dir, rest, err
		}
		if n.dir.mount == mount {
			dir, err = n.dir.dup()
			return dir, rest, err
		}
	}
	return nowhere, "", unix.ESTALE
}

func (t *tree) walk(n *node, mount int) (spot, error) {
	dir, rest, err := t.start(n, mount)
	if err != nil || rest == "" {
		return dir, err
	}
	defer dir.close()
	found, err := dir.beside(unix.Openat2(dir.fd, rest, &unix.OpenHow{Flags: pathFlags, Resolve: unix.RESOLVE_NO_SYMLINKS}))
	var stat unix.Statx_t
	if err == nil {
		err = unix.Statx(found.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO, &stat)
	}
	if err == nil && n.identity == (identity{stat.Ino, uint32(stat.Mode) & unix.S_IFMT}) {
		return found, nil
	}
	if found.close(); err == nil || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		err = unix.ESTALE
	}
	return nowhere, err
}
