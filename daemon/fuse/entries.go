package fuse

import (
	"context"
	"time"

	"github.com/plaitfs/plait/internal/await"
)

// The kernel can be told to forget a name only under its directory's lock, which a call may hold while it waits for that very
// recall. So it keeps a name for a moment, and a recall waits that out. Only a rush of lookups is worth the wait, and
// only for inodes that nobody else has wanted lately.
const (
	nameLife = 10 * time.Millisecond
	// nameWait adds two ticks of the kernel's clock, and the time that a thread may take to get round to its reply.
	nameWait = 60 * time.Millisecond
	// A rush is this many lookups within nameWait. It lasts for as long as there is one in each.
	rushLookups  = 64
	contendedFor = 5 * time.Second
)

// names is guarded by the cache's mutex.
type names struct {
	promised  generations[time.Time] // by inode: when a name of it, or in it, was last given a life
	contended generations[bool]
	rushAt    time.Time // when the lookups below began
	lookups   int
	rush      bool
}

// offerName returns for how long the kernel may keep a name that stood for an inode just now.
func (c *cache) offerName(dir uint64, name string, inode uint64, lookedUp bool) time.Duration {
	c.mu.Lock()
	now, n := time.Now(), &c.names
	if since := now.Sub(n.rushAt); since > nameWait {
		n.rushAt, n.lookups, n.rush = now, 0, n.rush && n.lookups > 1 && since < 2*nameWait
	}
	if lookedUp {
		n.lookups++
	}
	n.rush = n.rush || n.lookups > rushLookups
	n.contended.age(now, contendedFor)
	_, dirContended := n.contended.get(dir)
	_, contended := n.contended.get(inode)
	worthwhile := n.rush && !dirContended && !contended && c.term.Left() > nameWait
	if worthwhile { // before the leases are looked at, so that a recall which that misses finds this
		n.promised.age(now, nameWait)
		n.promised.young[dir], n.promised.young[inode] = now, now
	}
	c.mu.Unlock()
	if !worthwhile || !c.inodes.Covers(dir, name, inode) {
		return 0
	}
	return nameLife
}

// outwaitNames returns once the kernel has no name of an inode, nor any in it.
func (c *cache) outwaitNames(ctx context.Context, inode uint64) {
	c.mu.Lock()
	promised, _ := c.names.promised.get(inode)
	left := nameWait - time.Since(promised)
	if left > 0 {
		c.names.contended.age(time.Now(), contendedFor)
		c.names.contended.young[inode] = true
	}
	c.mu.Unlock()
	if left > 0 {
		_ = await.Time(ctx, left)
	}
}
