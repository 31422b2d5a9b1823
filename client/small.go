package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// maxSmallKept is how many files may be open before their bytes are no longer kept.
const maxSmallKept = 512

// ErrUnfolded says that a file's bytes are on the I/O servers, which [Inodes.Refresh] then gives access to.
var ErrUnfolded = wire.Errorf(syscall.EREMOTE, "the file is no longer small")

// smallFile is the bytes of one, while it is open under a lease.
type smallFile struct {
	turn turn // is had by each read and write, and by an unfolding until it ends

	// The session's mutex guards the rest.
	bytes []byte
	known bool
	// written is the serial of the last write, and synced that of the last that an fsync has covered.
	written, synced uint64
}

// onSmall runs work under the session's mutex, while the file stays small and that session has a lease on it.
func (f *openFile) onSmall(ctx context.Context, id uint64, work func(*session, *entry) error) error {
	if err := f.small.turn.take(ctx); err != nil {
		return err
	}
	defer f.small.turn.give()
	s, e := f.client.session, f.entry
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.inode == nil && e.mode != lease.None { // the lease was inherited
		if _, err := f.fetch(ctx, id); err != nil {
			return err
		}
	}
	if err := cmp.Or(s.awaitRoom(ctx), f.checkSmall(id)); err != nil {
		return err
	}
	return work(s, e)
}

// checkSmall needs the session's mutex.
func (f *openFile) checkSmall(id uint64) error {
	switch e := f.entry; {
	case f.client.session.id != id || e.inode == nil:
		return errEvicted
	case !e.inode.Small:
		return ErrUnfolded
	}
	return nil
}

// fetch needs the session's mutex, and lets go of it. It waits for no recall.
func (f *openFile) fetch(ctx context.Context, id uint64) ([]byte, error) {
	s, e := f.client.session, f.entry
	if f.small.known || (e.inode != nil && e.inode.Attr.Blocks == 0) {
		return f.small.bytes, nil
	}
	s.mu.Unlock()
	reply, err := ask(ctx, s, &query[pb.LeaseRequest, pb.Leased]{
		method: wire.Grant, inode: f.inode, session: id,
		build: func(caller *pb.Caller) *pb.LeaseRequest {
			return &pb.LeaseRequest{Caller: caller, Inode: f.inode, Bytes: true}
		},
	})
	switch s.mu.Lock(); {
	case errors.Is(err, wire.Expired) || s.id != id:
		return nil, errEvicted
	case err != nil:
		return nil, err
	case e.asOf != 0 && e.asOf != reply.Epoch:
		return nil, errDeleted
	case e.inode == nil && e.mode != lease.None:
		e.inode = reply.Inode
	}
	f.keep(reply.Bytes)
	return reply.Bytes, nil
}

// keep needs the session's mutex.
func (f *openFile) keep(bytes []byte) {
	if f.small.known = len(f.client.session.held.files) <= maxSmallKept && f.entry.mode != lease.None; !f.small.known {
		bytes = nil
	}
	f.small.bytes = bytes
}

// readSmall fills the ranges, with zeros where the file has no bytes.
func (f *openFile) readSmall(ctx context.Context, id uint64, ranges []Range) error {
	return f.onSmall(ctx, id, func(*session, *entry) error {
		content, err := f.fetch(ctx, id)
		for _, r := range ranges {
			clear(r.Data[copy(r.Data, content[min(r.Offset, int64(len(content))):]):])
		}
		return err
	})
}

// writeSmall returns where the write ended. It unfolds a file that cannot take it, and then fails with ErrUnfolded.
func (f *openFile) writeSmall(ctx context.Context, id uint64, r Range) (end int64, err error) {
	fits := false
	err = f.onSmall(ctx, id, func(s *session, e *entry) error {
		if e.mode != lease.Alone {
			return errEvicted
		}
		if r.Offset == atEnd {
			r.Offset = e.inode.Attr.Size
		}
		limit := s.attachmentTo(wire.ShardOf(f.inode)).allowance.GetSmallLimit()
		if fits = !e.contended && posix.StaysSmall(e.inode.Attr, r.Offset, len(r.Data), limit); !fits {
			return nil
		}
		if f.small.known || e.inode.Attr.Blocks == 0 {
			f.keep(posix.Patch(f.small.bytes, r.Offset, r.Data))
		}
		s.deferWrite(e, &pb.Change{Kind: &pb.Change_Write{Write: &pb.Write{Inode: f.inode, Offset: r.Offset, Data: slices.Clone(r.Data)}}}, true)
		f.small.written = e.deferred
		f.mu.Lock()
		defer f.mu.Unlock()
		f.mu.reach = max(f.mu.reach, e.inode.Attr.Size)
		return nil
	})
	if err == nil && !fits {
		err = cmp.Or(f.unfold(ctx, id), ErrUnfolded)
	}
	return r.Offset + int64(len(r.Data)), err
}

// syncDeferred sends all that the file depends on.
func (f *openFile) syncDeferred(ctx context.Context) error {
	s := f.client.session
	s.mu.Lock()
	written := f.small.written
	s.mu.Unlock()
	if err := cmp.Or(s.syncNames(ctx), s.flushOthers(ctx, f.inode)); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	f.small.synced = max(f.small.synced, written)
	return nil
}

// withFile keeps a file from being retired during work.
func (n *Inodes) withFile(inode uint64, work func(*openFile) error) error {
	s := n.client.session
	s.mu.Lock()
	e := s.held.pin(inode)
	f := n.client.fileOf(e)
	e.opens++
	s.held.unpin(e)
	s.mu.Unlock()
	defer f.closed(OpenOptions{})
	return work(f)
}

// ReadSmall reads for a caller with its own strands, whose [Access] names no server. It waits for no recall.
func (n *Inodes) ReadSmall(ctx context.Context, inode uint64, r Range) error {
	return n.withFile(inode, func(f *openFile) error { return f.readSmall(ctx, n.client.session.currentID(), []Range{r}) })
}

// WriteSmall writes for such a caller, under that session's lease. [Inodes.Commit] must follow.
func (n *Inodes) WriteSmall(ctx context.Context, inode, id uint64, r Range) error {
	return n.withFile(inode, func(f *openFile) error {
		_, err := f.writeSmall(ctx, id, r)
		return err
	})
}
