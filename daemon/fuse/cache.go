package fuse

import (
	"context"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/lock"
)

const (
	// attrLife bounds what a stopped daemon can leave stale.
	attrLife = time.Second
	// entryAttrLife is for an inode that the kernel may not have yet, and so cannot be told to forget.
	entryAttrLife = 100 * time.Millisecond
	lastKnownSize = 8192
)

// generations is a map that forgets what was put in before the last turn but one.
type generations[Value any] struct {
	young, old map[uint64]Value
	turnedAt   time.Time
}

func (g *generations[Value]) turn() { g.young, g.old = map[uint64]Value{}, g.young }

// age turns if the last turn was long enough ago.
func (g *generations[Value]) age(now time.Time, life time.Duration) {
	if now.Sub(g.turnedAt) > life {
		g.turn()
		g.turnedAt = now
	}
}

func (g *generations[Value]) get(inode uint64) (Value, bool) {
	if value, ok := g.young[inode]; ok {
		return value, true
	}
	value, ok := g.old[inode]
	return value, ok
}

// cache keeps what the kernel has within the client's leases.
type cache struct {
	inodes  *client.Inodes
	server  *fuse.Server
	renewed func(client.Term)

	mu       sync.Mutex // guards the rest
	term     client.Term
	lapse    *time.Timer
	nodes    map[uint64]*node
	promised generations[time.Time] // until when the attributes in a reply to a lookup hold
	names    names
	// lastKnown answers for what is not a regular file, once it is gone: FUSE does not say who still uses it.
	lastKnown generations[client.Attr]
}

func newCache(inodes *client.Inodes) *cache {
	c := &cache{inodes: inodes, nodes: map[uint64]*node{}}
	c.lastKnown.turn()
	return c
}

func (c *cache) node(inode uint64) *node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes[inode]
}

func (c *cache) open(attr client.Attr) *node {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := c.nodes[attr.Inode]
	if n == nil {
		n = &node{
			inode: attr.Inode, size: attr.Size, toldSize: attr.Size, cached: attr.Size > 0,
			changed: make(chan struct{}), holds: map[*hold]bool{}, lockers: map[lock.Holder]*handle{},
		}
		c.nodes[attr.Inode] = n
	}
	n.handles++
	return n
}

func (c *cache) close(n *node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if n.handles--; n.handles == 0 {
		delete(c.nodes, n.inode)
	}
}

func (c *cache) session() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.term.Session
}

// offer returns the attributes to send in place of those that a call found, for how long the kernel may keep them,
// and whether a lease covers them whose recall has not begun.
func (c *cache) offer(attr client.Attr, life time.Duration, reader uint32) (_ client.Attr, _ time.Duration, leased bool) {
	use := c.inodes.TryUse(attr.Inode)
	if use != nil {
		defer use.End()
	}
	if leased = use != nil && use.Settled && use.Mode.Caches(); leased {
		attr = use.Attr
	} else if life = 0; attr.Mode == 0 { // the caller has none of its own
		return attr, 0, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if attr.Mode&unix.S_IFMT != unix.S_IFREG {
		if c.lastKnown.young[attr.Inode] = attr; len(c.lastKnown.young) == lastKnownSize {
			c.lastKnown.turn()
		}
	}
	if n := c.nodes[attr.Inode]; n != nil {
		n.told(attr.Size, reader)
		if n.written() { // a commit changes its count of blocks, unknown to the kernel
			life = 0
		}
	}
	if life == entryAttrLife {
		now := time.Now()
		c.promised.age(now, entryAttrLife)
		c.promised.young[attr.Inode] = now.Add(entryAttrLife)
	}
	return attr, max(min(life, c.term.Left()), 0), leased
}

func (n *node) written() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.writers > 0
}

func (c *cache) removed(inode uint64) (client.Attr, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	attr, known := c.lastKnown.get(inode)
	attr.Links = 0
	return attr, known
}

// Recall implements client.Cache.
func (c *cache) Recall(ctx context.Context, r client.Recall) {
	if r.Keep.Caches() {
		return
	}
	defer c.outwaitNames(ctx, r.Inode)
	c.mu.Lock()
	n := c.nodes[r.Inode]
	promised, _ := c.promised.get(r.Inode)
	c.mu.Unlock()
	if !r.Held.Caches() && !r.Lost {
		if c.notify(r.Inode, attributes); n != nil { // for the ACLs, which have no time limit
			n.stir()
		}
		return
	}
	if n != nil {
		if c.purge(ctx, n, r.Lost); r.Last != nil {
			n.narrow(ctx, r.Last)
		}
		return
	}
	for c.notify(r.Inode, everything) == fuse.ENOENT && time.Now().Before(promised) {
		time.Sleep(time.Millisecond)
	}
}

// Renewed implements client.Cache.
func (c *cache) Renewed(term client.Term) {
	c.mu.Lock()
	if c.term = term; c.lapse != nil {
		c.lapse.Stop()
	}
	c.lapse = time.AfterFunc(term.Left(), c.lapsed)
	c.mu.Unlock()
	c.renewed(term)
}

// lapsed empties the open files. Nothing else can be reached without a call, which waits for the next term.
func (c *cache) lapsed() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		go c.purge(context.Background(), n, false)
	}
}
