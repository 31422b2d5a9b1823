package client

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// batch is the writes between two commits. Its size is committed only when all its chunks have landed,
// so no other client sees zeros where bytes are still on their way. It is guarded by its file's mutex.
type batch struct {
	session            uint64
	truncateGeneration uint32 // a truncation recalls the lease, so it comes between batches

	chunks int // filling or flying
	reach  int64
	end    int64 // how far the confirmed writes reach
	blocks int64 // the most that the file gains
	gaps   bool
	mtime  time.Time
	sealed bool
	landed chan struct{} // closed once it is sealed and has no chunk left
}

func (b *batch) land() {
	if b.chunks--; b.chunks == 0 && b.sealed {
		close(b.landed)
	}
}

// openBatch needs f.mu.
func (f *openFile) openBatch(under *grant) *batch {
	if n := len(f.mu.batches); n == 0 || f.mu.batches[n-1].sealed {
		f.mu.batches = append(f.mu.batches, &batch{session: under.Session, truncateGeneration: under.TruncateGeneration, landed: make(chan struct{})})
	}
	return f.mu.batches[len(f.mu.batches)-1]
}

// seal ends the open batch, and returns all that are not committed.
func (f *openFile) seal() []*batch {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.mu.filling {
		f.launch(c)
	}
	if n := len(f.mu.batches); n > 0 && !f.mu.batches[n-1].sealed {
		last := f.mu.batches[n-1]
		if last.sealed = true; last.chunks == 0 {
			close(last.landed)
		}
	}
	return slices.Clone(f.mu.batches)
}

// commit waits for the writes so far, and has the metadata server record their size and time.
// It fails only if it gave up waiting. What the servers refused is noted as the file's failure.
func (f *openFile) commit(ctx context.Context) error {
	if err := f.committing.take(ctx); err != nil {
		return err
	}
	defer f.committing.give()
	if err := f.small.turn.take(ctx); err != nil { // which an unfolding may have
		return err
	}
	f.small.turn.give()
	batches := f.seal()
	if len(batches) == 0 {
		return f.client.session.flushUnkept(ctx, f.entry)
	}
	all := Commit{Inode: f.inode}
	for _, b := range batches {
		if err := await.Closed(ctx, b.landed); err != nil {
			return err
		}
		all.Session, all.TruncateGeneration, all.Mtime = b.session, b.truncateGeneration, b.mtime
		all.End, all.Gaps = max(all.End, b.end), all.Gaps || b.gaps
	}
	var err error
	if all.End > 0 {
		if _, err = f.client.Inodes().Commit(ctx, all); err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil {
		f.fail(err)
	}
	f.mu.batches = slices.Delete(f.mu.batches, 0, len(batches))
	return nil
}

// Commit is writes that I/O servers have confirmed.
type Commit struct {
	Inode              uint64
	Session            uint64 // of the access under which they were made,
	TruncateGeneration uint32 // as is this
	End                int64
	Gaps               bool // some began past the end of the file
	Mtime              time.Time
}

// Commit records the writes of a caller with its own strands, under a lease that allows them. It waits for no recall.
func (n *Inodes) Commit(ctx context.Context, c Commit) (Attr, error) {
	commit := &pb.Commit{Inode: c.Inode, TruncateGeneration: c.TruncateGeneration, End: c.End, Gaps: c.Gaps, Mtime: pb.NewTime(c.Mtime)}
	s, change := n.client.session, &pb.Change{Kind: &pb.Change_Commit{Commit: commit}}
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.held.pin(c.Inode)
	defer s.held.unpin(e)
	if s.id == c.Session && s.deferCommit(e, change) {
		return e.view(e.inode.Attr), s.flush(ctx, min(e.deferred, s.backlog.unkept))
	}
	e.asking++
	s.mu.Unlock()
	done, err := s.repeatable(ctx, c.Session, c.Inode, change)
	s.mu.Lock()
	if e.asking--; errors.Is(err, wire.Expired) {
		err = errEvicted
	}
	return done.attr, err
}

// deferCommit needs s.mu. It defers one whose result the shard would not have to ask the I/O servers for.
func (s *session) deferCommit(e *entry, change *pb.Change) bool {
	switch commit := change.GetCommit(); {
	case !e.meets(lease.NeedAlone) || commit.TruncateGeneration != e.inode.Attr.TruncateGeneration:
		return false
	case e.inode.Small:
		return s.deferWrite(e, change, true)
	default:
		return !commit.Gaps && posix.Dense(e.inode.Attr) && e.quiet() && s.mayDefer(wire.ShardOf(e.number)) && s.deferWrite(e, change, false)
	}
}

// failure is the latest loss of writes. Each descriptor that was open then reports it once; if none does,
// the next to be opened does.
type failure struct {
	err        error
	count      uint64
	unreported bool
}

// fail needs f.mu.
func (f *openFile) fail(err error) {
	if !f.mu.failure.unreported {
		f.client.config.Log.Error("writes to a file were lost", "inode", f.inode, "error", err)
	}
	// Nobody can open a file again that is gone for good, so nobody is left to tell.
	f.mu.failure = failure{err: err, count: f.mu.failure.count + 1, unreported: !errors.Is(err, syscall.ESTALE)}
}

func (f *openFile) noteLoss(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fail(err)
}

// takeFailure returns the failure, unless the descriptor has taken it before.
func (f *openFile) takeFailure(c *cursor) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.show(c)
	c.taken, c.atWrite = f.mu.failure.count, f.mu.failure.count
	return err
}

// peekFailure leaves the failure for the descriptor to take. Under a kernel, any process that inherited the
// descriptor flushes it, and must not use up what its parent's fsync has to report.
func (f *openFile) peekFailure(c *cursor) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.show(c)
}

// show needs f.mu.
func (f *openFile) show(c *cursor) error {
	if c.taken == f.mu.failure.count {
		return nil
	}
	f.mu.failure.unreported = false
	return f.mu.failure.err
}

// warnWriter stops a writer early, once for each failure, and returns their count. That is no report: a kernel
// turns the error of a part of a write into a short count.
func (f *openFile) warnWriter(c *cursor) (count uint64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if count = f.mu.failure.count; c.atWrite != count {
		c.atWrite, err = count, f.mu.failure.err
	}
	return count, err
}

// cursor is how many of its file's failures a descriptor has told of. It is guarded by the file's mutex.
type cursor struct{ taken, atWrite uint64 }

func (f *openFile) newCursor() cursor {
	f.mu.Lock()
	defer f.mu.Unlock()
	c := cursor{taken: f.mu.failure.count, atWrite: f.mu.failure.count}
	if f.mu.failure.unreported {
		c.taken--
	}
	return c
}

func (f *openFile) unreportedFailure() error { return f.takeFailure(new(f.newCursor())) }
