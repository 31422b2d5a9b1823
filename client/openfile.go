package client

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// grant is the right to reach a file's data, as of one open. It never changes.
type grant struct {
	wire.Access
	stripes   layout.Stripes
	datafiles [][]uint32
}

func (g *grant) olderThan(other *grant) bool {
	return g.Generation < other.Generation || g.TruncateGeneration < other.TruncateGeneration
}

// openFile is what all of a client's descriptors of one inode share. It stays after they close for as
// long as it knows something that the servers do not.
type openFile struct {
	client     *Client
	inode      uint64
	refreshing turn
	committing turn
	sweeping   atomic.Bool // a commit in the background is under way

	// Lock order: client.files, then mu.
	mu struct {
		sync.Mutex
		users int
		hold  uint64 // 0 when there is none
		attr  Attr   // the newest that a server has sent
		read  *grant
		write *grant

		filling   map[int]*chunk // by datafile
		timer     *time.Timer    // launches them
		flying    map[*chunk]bool
		batches   []*batch         // not yet committed, oldest first
		unsynced  map[int]unsynced // by datafile
		confirmed uint64           // writes
		written   time.Time        // when the last commit returned
		failure   failure
	}
}

// openFiles is the client's table of them.
type openFiles struct {
	sync.Mutex
	byInode map[uint64]*openFile
}

// use returns an inode's openFile, held until a matching done.
func (c *Client) use(inode uint64) *openFile {
	c.files.Lock()
	defer c.files.Unlock()
	f := c.files.byInode[inode]
	if f == nil {
		f = &openFile{client: c, inode: inode, refreshing: newTurn(), committing: newTurn()}
		c.files.byInode[inode] = f
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.mu.users++
	if f.mu.hold == 0 {
		f.mu.hold = c.session.hold(inode)
	}
	return f
}

func (f *openFile) done() {
	f.mu.Lock()
	f.mu.users--
	f.mu.Unlock()
	f.retire()
}

// retire lets go of as much of an unused file as can go.
func (f *openFile) retire() {
	c := f.client
	c.files.Lock()
	defer c.files.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.mu.users > 0 || len(f.mu.batches) > 0 {
		return
	}
	if f.mu.hold != 0 {
		c.session.release(f.mu.hold)
		f.mu.hold = 0
	}
	needed := len(f.mu.unsynced) > 0 || f.mu.failure.unreported || time.Since(f.mu.written) < linger
	if !needed && c.files.byInode[f.inode] == f {
		delete(c.files.byInode, f.inode)
	}
}

func (c *Client) known(inode uint64) *openFile {
	c.files.Lock()
	defer c.files.Unlock()
	return c.files.byInode[inode]
}

// attr converts what a server sent, and adds what this client knows better.
func (c *Client) attr(sent *pb.Attr) Attr {
	attr := newAttr(sent)
	f := c.known(attr.Inode)
	if f == nil {
		return attr
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.learn(attr)
	return f.view()
}

// learn needs f.mu. Replies overtake each other, so only a newer version counts.
func (f *openFile) learn(attr Attr) {
	if attr.Version > f.mu.attr.Version {
		f.mu.attr = attr
	}
}

// view needs f.mu. It returns the attributes as they will be once this client's writes are committed.
func (f *openFile) view() Attr {
	attr := f.mu.attr
	for _, b := range f.mu.batches {
		switch {
		case b.chunks > 0:
			attr.Size = max(attr.Size, b.reach)
		case b.end > 0 && b.truncateGeneration >= attr.TruncateGeneration:
			attr.Size = max(attr.Size, b.end)
		default:
			continue
		}
		attr.Mtime = b.mtime
		if b.mtime.After(attr.Ctime) {
			attr.Ctime = b.mtime
		}
	}
	attr.Blocks = blocks(attr.Size)
	return attr
}

func (f *openFile) attr() Attr {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.view()
}

func (f *openFile) openRequest(write bool) *pb.OpenRequest {
	f.mu.Lock()
	defer f.mu.Unlock()
	return &pb.OpenRequest{Hold: &pb.Hold{Id: f.mu.hold, Inode: f.inode}, Write: write}
}

// open gets a new grant.
func (f *openFile) open(ctx context.Context, write bool) error {
	defer f.client.use(f.inode).done()
	reply, err := f.client.session.open(ctx, f.openRequest(write).Hold, write)
	if err != nil {
		return err
	}
	return f.opened(reply, write)
}

func (f *openFile) opened(reply *pb.OpenReply, write bool) error {
	stripes, err := layout.StripesOf(reply.GetLayout())
	if err != nil {
		return err
	}
	if len(reply.Grant) != wire.GrantSize {
		return wire.ErrMalformed
	}
	g := &grant{stripes: stripes, Access: wire.Access{
		Session: reply.Session, Inode: f.inode, Epoch: reply.Epoch, Generation: reply.Layout.Generation,
		TruncateGeneration: reply.Attr.GetTruncateGeneration(), Grant: [wire.GrantSize]byte(reply.Grant),
	}}
	for _, datafile := range reply.Layout.Datafiles {
		g.datafiles = append(g.datafiles, datafile.Servers)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.learn(newAttr(reply.Attr))
	if f.mu.read == nil || !g.olderThan(f.mu.read) {
		f.mu.read = g
	}
	if write && (f.mu.write == nil || !g.olderThan(f.mu.write)) {
		f.mu.write = g
	}
	return nil
}

// grant returns the newest grant of a kind, and whether the file has been truncated since.
func (f *openFile) grant(write bool) (g *grant, outdated bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if g = f.mu.read; write {
		g = f.mu.write
	}
	return g, g.TruncateGeneration < f.mu.attr.TruncateGeneration
}

// currentGrant returns a grant other than the refused one. Requests that were refused together share one open.
func (f *openFile) currentGrant(ctx context.Context, write bool, refused *grant) (*grant, error) {
	stale, outdated := f.grant(write)
	if stale != refused && !outdated {
		return stale, nil
	}
	if err := f.refreshing.take(ctx); err != nil {
		return nil, err
	}
	defer f.refreshing.give()
	if g, _ := f.grant(write); g != stale {
		return g, nil
	}
	err := f.open(ctx, write)
	g, _ := f.grant(write)
	return g, err
}
