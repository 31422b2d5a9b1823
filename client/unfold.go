package client

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// unfold moves a small file to the I/O servers, under the lease Alone. It goes on if its caller gives up, since a write that is
// abandoned could land on a later one.
func (f *openFile) unfold(ctx context.Context, id uint64) error {
	done := make(chan error, 1)
	if err := f.small.turn.take(ctx); err != nil {
		return err
	}
	go func() {
		defer f.small.turn.give()
		done <- f.moveOut(f.client.lifetime, id)
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// moveOut logs the second step before any other write can reach the I/O servers, so they never have more than the shard while
// the file is small. Bytes that anyone may take for durable are synced before the shard drops them.
func (f *openFile) moveOut(ctx context.Context, id uint64) error {
	s, e := f.client.session, f.entry
	s.mu.Lock()
	defer s.mu.Unlock()
	step := func(done bool) error {
		if err := f.checkSmall(id); err != nil || e.mode != lease.Alone {
			return cmp.Or(err, errEvicted)
		}
		s.deferWrite(e, &pb.Change{Kind: &pb.Change_Unfold{Unfold: &pb.Unfold{Inode: f.inode, Done: done}}}, true)
		return nil
	}
	if errors.Is(f.checkSmall(id), ErrUnfolded) {
		return nil
	}
	content, err := f.fetch(ctx, id)
	if errors.Is(f.checkSmall(id), ErrUnfolded) { // which an heir learns only now
		return nil
	}
	if err == nil {
		err = step(false)
	}
	if err == nil && len(content) > 0 {
		young := time.Since(e.bornAt) < writeLeaseAge && e.bornAt.After(s.backlog.syncedAt)
		stale := e.grant
		s.mu.Unlock()
		err = f.store(ctx, id, stale, content, !young)
		s.mu.Lock()
		if err == nil && young && !e.bornAt.After(s.backlog.syncedAt) {
			s.mu.Unlock()
			err = f.store(ctx, id, nil, nil, true)
			s.mu.Lock()
		}
	}
	if err == nil {
		err = step(true)
	}
	if err != nil {
		return err
	}
	f.small.bytes, f.small.known = nil, false
	stale := e.grant
	if len(content) > 0 { // for which it has a layout already
		err = s.flush(ctx, e.deferred)
		if g := e.grant; err == nil && g != nil && g.Session == id && g.stripes.Width > 0 {
			e.grant = &grant{Access: g.Access, stripes: g.stripes, layout: g.layout}
			return nil
		}
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	_, err = s.refresh(ctx, e, stale)
	return err
}

// store writes a small file's bytes to its I/O servers.
func (f *openFile) store(ctx context.Context, id uint64, stale *grant, content []byte, sync bool) error {
	g, err := f.currentGrant(ctx, stale)
	for err == nil && g.stripes.Width == 0 && g.Session == id { // a reply from before the first step
		g, err = f.currentGrant(ctx, g)
	}
	if err != nil {
		return err
	}
	if g.Session != id {
		return errEvicted
	}
	for span := range g.stripes.Split(0, len(content)) {
		confirmed, err := f.exchange(ctx, &transfer{
			op: wire.OpWrite, session: id, stripes: g.stripes, datafile: span.Datafile,
			extents: []wire.Extent{span.Extent}, data: content[span.FileOffset:][:span.Length],
		})
		if err != nil {
			return err
		}
		f.mu.Lock()
		f.noteUnsynced(confirmed.Generation, span.FileOffset+int64(span.Length), 0)
		f.mu.Unlock()
	}
	if !sync {
		return nil
	}
	before := f.newCursor()
	before.taken = before.atWrite
	return cmp.Or(f.syncWritten(ctx), f.peekFailure(&before))
}

// unfolded returns a use of the same lease that reaches the I/O servers.
func (f *openFile) unfolded(ctx context.Context, under *Use) (*Use, error) {
	g, err := f.currentGrant(ctx, nil)
	for err == nil && g.small && g.Session == under.id {
		g, err = f.currentGrant(ctx, g)
	}
	if err == nil && g.Session != under.id {
		err = errEvicted
	}
	use := *under
	use.grant = g
	return &use, err
}

// ensureUnfolded comes before a change in which the I/O servers have a part.
func (n *Inodes) ensureUnfolded(ctx context.Context, inode uint64) error {
	if found, err := n.get(ctx, inode); err != nil || !found.Small || wire.Slot(inode) != 0 {
		return nil //nolint:nilerr // the change meets the same error
	}
	use, err := n.Use(ctx, inode, lease.NeedAlone)
	if err != nil {
		return err
	}
	defer use.End()
	return n.Unfold(ctx, inode, use.id)
}

// Unfold moves a small file to the I/O servers, for a caller who has that session's lease for writing. It waits for no recall.
func (n *Inodes) Unfold(ctx context.Context, inode, session uint64) error {
	return n.withFile(inode, func(f *openFile) error { return f.unfold(ctx, session) })
}
