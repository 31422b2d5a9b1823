package client

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
)

var errEvicted = wire.Errorf(syscall.EIO, "the client was evicted, and lost its locks and unsynced writes: open the file again")

// openFile is what all of a client's descriptors of one inode share. It stays after they close for as
// long as it knows something that the servers do not.
type openFile struct {
	client     *Client
	inode      uint64
	entry      *entry
	refreshing turn
	committing turn
	small      smallFile
	planned    atomic.Pointer[planned]
	sweeping   atomic.Bool   // a commit in the background is under way
	evictions  atomic.Uint64 // that cost it writes or locks: older descriptors are of no use

	mu struct {
		sync.Mutex
		reach    int64          // of the writes under this lease
		filling  map[int]*chunk // by datafile
		timer    *time.Timer    // launches them
		flying   map[*chunk]bool
		batches  []*batch // not yet committed, oldest first
		unsynced unsynced
		failure  failure
	}
}

// fileOf needs the session's mutex.
func (c *Client) fileOf(e *entry) *openFile {
	if e.file == nil {
		e.file = &openFile{client: c, inode: e.number, entry: e, refreshing: newTurn(), committing: newTurn(), small: smallFile{turn: newTurn()}}
		c.session.held.files[e.file] = true
	}
	return e.file
}

// newFile needs the session's mutex. It returns a descriptor, of which the server must learn before the lease goes.
func (c *Client) newFile(e *entry, options OpenOptions) *File {
	c.fileOf(e)
	if e.opens++; options.Write {
		e.writers++
	}
	d := &descriptor{shared: e.file, options: options, cursor: e.file.newCursor(), evictions: e.file.evictions.Load()}
	if options.Write && e.grant != nil && e.grant.layout.Checkpoint != nil {
		d.queued = c.queue.join(e.grant.layout.Checkpoint.Job)
	}
	return &File{ctx: context.Background(), descriptor: d}
}

// closed counts a descriptor out.
func (f *openFile) closed(options OpenOptions) {
	s, e := f.client.session, f.entry
	s.mu.Lock()
	if e.opens--; options.Write {
		if e.writers--; e.writers == 0 && e.mode == lease.Shared {
			s.spawn(func() { s.lower(e.number, 0, lease.Read) })
		}
	}
	if e.opens == 0 && e.toldOpen {
		s.giveBack(e)
	}
	s.mu.Unlock()
	f.retire()
}

// retire lets go of an unused file, if it can go.
func (f *openFile) retire() {
	s, e := f.client.session, f.entry
	s.mu.Lock()
	defer s.mu.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	if e.file == f && e.opens == 0 && len(f.mu.batches) == 0 && !f.mu.unsynced.any && !f.mu.failure.unreported && len(f.small.turn) == 0 {
		e.file = nil
		delete(s.held.files, f)
		s.held.tidy(e)
	}
}

func (f *openFile) isOpen() bool {
	s := f.client.session
	s.mu.Lock()
	defer s.mu.Unlock()
	return f.entry.opens > 0
}

func (c *Client) known(inode uint64) *openFile {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.held.entries[inode]; e != nil {
		return e.file
	}
	return nil
}

func (c *Client) allFiles() []*openFile {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.held.files))
}

// overlay returns the attributes as they will be once this client's writes are committed.
func (f *openFile) overlay(attr Attr) Attr {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, b := range f.mu.batches {
		if b.chunks == 0 && b.end == 0 { // all lost
			continue
		}
		if attr.Size = max(attr.Size, b.end); b.chunks > 0 {
			attr.Size = max(attr.Size, b.reach)
		}
		attr.Blocks = max(attr.Blocks, min(attr.Blocks+b.blocks, blocksIn(0, attr.Size))) // until the I/O servers have counted
		if attr.Mtime = b.mtime; b.mtime.After(attr.Ctime) {
			attr.Ctime = b.mtime
		}
	}
	return attr
}

// evicted ends the descriptors of a file that had locks or deferred changes, as the caller knows, or writes that are not synced.
func (f *openFile) evicted(lost bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if lost || len(f.mu.batches) > 0 || f.mu.unsynced.any {
		f.evictions.Add(1)
	}
}

// leaseFell says that others may change the file from now on. told says that its writers know of all that was lost.
func (f *openFile) leaseFell(told bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.mu.reach, f.mu.failure.unreported = 0, f.mu.failure.unreported && !told
}

// currentGrant returns a grant other than the refused one. Requests that were refused together share one refresh.
func (f *openFile) currentGrant(ctx context.Context, refused *grant) (*grant, error) {
	s := f.client.session
	held := func() *grant {
		s.mu.Lock()
		defer s.mu.Unlock()
		return f.entry.grant
	}
	if g := held(); g != nil && g != refused {
		return g, nil
	}
	if err := f.refreshing.take(ctx); err != nil {
		return nil, err
	}
	defer f.refreshing.give()
	g := held()
	if g != nil && g != refused {
		return g, nil
	}
	return s.refresh(ctx, f.entry, g)
}
