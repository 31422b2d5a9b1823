package client

import (
	"context"
	"errors"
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

// unsynced says that a server has confirmed writes to a datafile which it may hold in memory alone.
type unsynced struct {
	server uint32 // if a new layout has moved the datafile, the file was emptied and these writes with it
	bootID uint64
	thread uint32
	since  time.Time
	writes uint64 // the file's count of confirmed writes, as of the last one here
}

func (u unsynced) lostAt(r receipt) bool { return u.server == r.server && u.bootID != r.bootID }

func lostWrites(server uint32) error {
	return wire.Errorf(syscall.EIO, "I/O server %d restarted, and may have lost writes that were not synced", server)
}

// noteUnsynced needs f.mu.
func (f *openFile) noteUnsynced(c *chunk, confirmed receipt) {
	if f.mu.unsynced == nil {
		f.mu.unsynced = map[int]unsynced{}
	}
	u, ok := f.mu.unsynced[c.datafile]
	if !ok {
		u.since = time.Now()
	} else if u.lostAt(confirmed) {
		f.fail(lostWrites(confirmed.server))
	}
	f.mu.confirmed++
	u.server, u.bootID, u.thread, u.writes = confirmed.server, confirmed.bootID, c.thread, f.mu.confirmed
	f.mu.unsynced[c.datafile] = u
}

// syncAll makes all of the file's confirmed writes durable, whoever made them.
func (f *openFile) syncAll(ctx context.Context, thread uint32) error {
	g, err := f.currentGrant(ctx, nil)
	if err != nil {
		return err
	}
	threads := map[int]uint32{}
	for datafile := range g.datafiles {
		threads[datafile] = thread
	}
	return f.sync(ctx, threads)
}

// syncWritten makes this client's confirmed writes durable.
func (f *openFile) syncWritten(ctx context.Context) error {
	threads := map[int]uint32{}
	f.mu.Lock()
	for datafile, u := range f.mu.unsynced {
		threads[datafile] = u.thread
	}
	f.mu.Unlock()
	return f.sync(ctx, threads)
}

// sync syncs datafiles, each on the strand of a thread. It fails only if it gave up waiting.
func (f *openFile) sync(ctx context.Context, threads map[int]uint32) error {
	var group errgroup.Group
	for datafile, thread := range threads {
		group.Go(func() error { return f.syncDatafile(ctx, datafile, thread) })
	}
	return group.Wait()
}

func (f *openFile) syncDatafile(ctx context.Context, datafile int, thread uint32) error {
	f.mu.Lock()
	before, written := f.mu.unsynced[datafile]
	f.mu.Unlock()
	g, err := f.currentGrant(ctx, nil)
	if err == nil && datafile < g.stripes.Width { // else the file has been emptied, and given a narrower layout
		var confirmed receipt
		confirmed, err = f.exchange(ctx, &transfer{op: wire.OpSync, thread: thread, stripes: g.stripes, datafile: datafile})
		if err == nil && written && before.lostAt(confirmed) {
			err = lostWrites(confirmed.server)
		}
	}
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	lost := err != nil && (!errors.Is(err, syscall.ESTALE) || f.isOpen())
	f.mu.Lock()
	defer f.mu.Unlock()
	if lost {
		f.fail(err)
	}
	if now, ok := f.mu.unsynced[datafile]; ok && now.writes == before.writes {
		delete(f.mu.unsynced, datafile)
	} else if ok {
		now.since = time.Now()
		f.mu.unsynced[datafile] = now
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
	for _, u := range f.mu.unsynced {
		if time.Since(u.since) > syncDelay {
			return true
		}
	}
	return false
}
