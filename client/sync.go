package client

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/wire"
)

const (
	sweepInterval = time.Second
	// syncDelay is how long writes stay unsynced if nobody asks, as on a local disk.
	syncDelay = 30 * time.Second
	// atOnce bounds the files that one sweep, Sync or Close works on side by side.
	atOnce = 64
)

// unsynced is the confirmed writes that servers may hold in memory alone.
type unsynced struct {
	any        bool
	serial     uint64 // grows with each, and never starts again
	generation uint32 // of the layout, at the oldest
	end        int64
	thread     uint32
	since      time.Time
}

var errLostWrites = wire.Errorf(syscall.EIO, "an I/O server lost power or its disk failed, and no other copy had the writes that were not synced")

// noteUnsynced needs f.mu.
func (f *openFile) noteUnsynced(generation uint32, end int64, thread uint32) {
	u := &f.mu.unsynced
	if !u.any {
		u.generation, u.since = generation, time.Now()
	}
	u.any, u.serial, u.generation, u.end, u.thread = true, u.serial+1, min(u.generation, generation), max(u.end, end), thread
}

// NoteWrites tells of writes up to end that a caller with its own strands has had confirmed, under that generation of
// the layout or later ones. The client then syncs them in time, and [File.Sync] fails if they were lost.
func (n *Inodes) NoteWrites(inode uint64, generation uint32, end int64) {
	s := n.client.session
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.held.pin(inode)
	defer s.held.unpin(e)
	f := n.client.fileOf(e)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.noteUnsynced(generation, end, 0)
}

// findLoss needs f.mu. It notes a loss that the layout has on record, once.
func (f *openFile) findLoss(g *grant) {
	u := &f.mu.unsynced
	for _, d := range g.layout.Datafiles[:g.reach(u.end)] {
		if u.any && d.LostAt > u.generation {
			u.generation = d.LostAt
			f.fail(errLostWrites)
		}
	}
}

// reach returns how many datafiles the bytes before end fall to.
func (g *grant) reach(end int64) int {
	if g.stripes.Width == 0 {
		return 0
	}
	return int(min((min(end, math.MaxInt64/2)+g.stripes.Size-1)/g.stripes.Size, int64(g.stripes.Width)))
}

// syncAll makes all of the file's confirmed writes durable, whoever made them.
func (f *openFile) syncAll(ctx context.Context, thread uint32) error {
	s := f.client.session
	s.mu.Lock()
	doubted := f.entry.grant
	if doubted != nil && (doubted.layout.Dirty || (f.entry.mode.Caches() && s.live())) {
		doubted = nil // either servers check it, or nobody has written since it was clean
	}
	s.mu.Unlock()
	g, err := f.currentGrant(ctx, doubted)
	if err != nil {
		return err
	}
	return f.sync(ctx, g, thread, math.MaxInt64)
}

// syncWritten makes this client's confirmed writes durable.
func (f *openFile) syncWritten(ctx context.Context) error {
	f.mu.Lock()
	u := f.mu.unsynced
	f.mu.Unlock()
	if !u.any {
		return nil
	}
	g, err := f.currentGrant(ctx, nil)
	if err != nil {
		return f.synced(ctx, u, err)
	}
	return f.sync(ctx, g, u.thread, 0)
}

// sync syncs the datafiles that this client wrote, and those before end. It fails only if it gave up waiting.
func (f *openFile) sync(ctx context.Context, g *grant, thread uint32, end int64) error {
	f.mu.Lock()
	before := f.mu.unsynced
	f.mu.Unlock()
	var group errgroup.Group
	for datafile := range g.reach(max(end, before.end)) {
		group.Go(func() error {
			confirmed, err := f.exchange(ctx, &transfer{op: wire.OpSync, thread: thread, stripes: g.stripes, datafile: datafile})
			if err == nil {
				f.mu.Lock()
				defer f.mu.Unlock()
				f.findLoss(confirmed)
			}
			return err
		})
	}
	return f.synced(ctx, before, group.Wait())
}

// synced ends a sync of the writes that came before it.
func (f *openFile) synced(ctx context.Context, before unsynced, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	lost := err != nil && (!errors.Is(err, syscall.ESTALE) || f.isOpen())
	f.mu.Lock()
	defer f.mu.Unlock()
	if lost {
		f.fail(err)
	}
	if f.mu.unsynced.serial == before.serial {
		f.mu.unsynced = unsynced{serial: before.serial}
	} else {
		f.mu.unsynced.since = time.Now()
	}
	return nil
}

func forEach(files []*openFile, work func(*openFile) error) error {
	var group errgroup.Group
	group.SetLimit(atOnce)
	for _, f := range files {
		group.Go(func() error { return work(f) })
	}
	return group.Wait()
}

// sweep commits what nobody else does, and retires files, until the client closes.
func (c *Client) sweep() {
	var commits sync.WaitGroup
	defer commits.Wait()
	c.every(sweepInterval, func() {
		for _, f := range c.allFiles() {
			f.retire()
			// Each on its own, so that a file on a server that is away holds up no other.
			if f.uncommitted() && f.sweeping.CompareAndSwap(false, true) {
				commits.Go(func() {
					defer f.sweeping.Store(false)
					_ = f.commit(c.lifetime) // it fails only when the client closes
				})
			}
		}
	})
}

// syncOld syncs old writes, so that the client can forget them, until it closes.
func (c *Client) syncOld() {
	c.every(sweepInterval, func() {
		due := slices.DeleteFunc(c.allFiles(), func(f *openFile) bool { return !f.syncDue() })
		_ = forEach(due, func(f *openFile) error { return f.syncWritten(c.lifetime) }) // it fails only when the client closes
	})
}

func (c *Client) every(interval time.Duration, work func()) {
	for ticker := time.Tick(interval); ; {
		select {
		case <-c.lifetime.Done():
			return
		case <-ticker:
			work()
		}
	}
}

func (f *openFile) uncommitted() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.mu.batches) > 0
}

func (f *openFile) syncDue() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.mu.unsynced.any && time.Since(f.mu.unsynced.since) > syncDelay
}
