package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"
	"maps"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// spot is a part of a segment.
type spot struct {
	id segmentID
	wire.Extent
}

// damageAt is wire.Damaged that a request's own extents do not lead to.
type damageAt struct {
	spot
	error
}

func (d damageAt) Unwrap() error { return d.error }

// locatedAt marks err if it is damage.
func locatedAt(id segmentID, e wire.Extent, err error) error {
	if errors.Is(err, wire.Damaged) {
		return damageAt{spot{id, e}, err}
	}
	return err
}

// withMending runs a request's work again once the damage that it met is mended. If this server's disk fails it, the
// request is left to the other copies.
func (s *Server) withMending(ctx context.Context, request *wire.Request, work func() error) error {
	failed := func(err error) bool {
		status, _ := wire.StatusOf(err)
		return status == wire.Status(syscall.EIO) || status == wire.Status(syscall.EROFS) || errors.Is(err, fs.ErrNotExist)
	}
	err := work()
	for tried := map[spot]bool{}; ; {
		found, ok := errors.AsType[damageAt](s.report(err))
		if !ok || tried[found.spot] {
			break
		}
		if tried[found.spot], err = true, s.mend(ctx, found.id, found.Extent); err == nil {
			err = work()
		}
	}
	if !errors.Is(err, wire.Damaged) && !failed(err) {
		return err
	}
	for _, e := range request.Extents {
		id, local := locate(request, e)
		if request.Op == wire.OpRead {
			err = s.mend(ctx, id, local)
		} else if err = s.mend(ctx, id, wire.Extent{Offset: local.Offset, Length: 1}); err == nil { // a write keeps its edges alone
			err = s.mend(ctx, id, wire.Extent{Offset: local.End() - 1, Length: 1})
		}
		if err != nil && (request.Op == wire.OpRead || !errors.Is(err, wire.Damaged)) {
			break
		}
	}
	if err == nil || errors.Is(err, wire.Damaged) {
		err = work()
	}
	if failed(err) && ctx.Err() == nil {
		return s.blame(ctx, request, s.state.membership().Id, wire.Errorf(syscall.EIO, "%v", err))
	}
	return err
}

// mender gets what is damaged in a segment from the other copies.
type mender struct {
	*Server
	id   segmentID
	file *pb.Placed
	away bool // a current copy could not be asked
}

// mend verifies a part of a segment, and mends it. It fails with wire.Damaged, and notes that, if no copy has a block;
// and with wire.Again if one that may have it cannot be asked now.
func (s *Server) mend(ctx context.Context, id segmentID, e wire.Extent) error {
	n := s.cache.pin(id.inode)
	defer s.cache.unpin(n)
	n.mending.Lock()
	defer n.mending.Unlock()
	current, err := s.fetchLayout(ctx, id.inode, nil)
	if err != nil {
		return err
	}
	if int(id.datafile) >= len(current.Datafiles) || !slices.Contains(layout.Chain(current.Datafiles[id.datafile]), s.state.membership().Id) {
		return wire.Outdated
	}
	m := &mender{Server: s, id: id, file: &pb.Placed{Inode: id.inode, Layout: current}}
	if err := s.flash.evictIfDemoted(id); err != nil {
		return err
	}
	if err = m.mend(ctx, e); errors.Is(err, wire.Damaged) && m.away {
		return wire.Errorf(wire.Again, "%v, and another copy is away", err)
	}
	if errors.Is(err, wire.Damaged) {
		return errors.Join(err, s.noteDamage(id.inode, true))
	}
	return err
}

func (m *mender) mend(ctx context.Context, e wire.Extent) (damage error) {
	err := m.withSegment(m.file, m.id, func(*segment) error { return nil })
	if errors.Is(err, wire.Damaged) {
		e, err = between(0, wire.SegmentSize), m.rebuild(ctx, err)
	}
	for start := e.Offset; err == nil && start < e.End(); start = blockStart(start) + rangeSize {
		if err = m.mendRange(ctx, between(start, min(e.End(), blockStart(start)+rangeSize))); errors.Is(err, wire.Damaged) {
			damage, err = err, nil
		}
	}
	if err == nil && damage == nil && e.Length == wire.SegmentSize {
		err = m.mendTable(ctx)
	}
	return cmp.Or(err, damage)
}

// others yields what each other copy answers, and whether that copy is current.
func (m *mender) others(ctx context.Context, blocks func() []uint32) iter.Seq2[*pb.PeekReply, bool] {
	return func(yield func(*pb.PeekReply, bool) bool) {
		d := m.file.Layout.Datafiles[m.id.datafile]
		for i, server := range layout.Holders(d) {
			if server == m.state.membership().Id || server == layout.Nobody {
				continue
			}
			limited, cancel := context.WithTimeout(ctx, writePatience*m.downAfter())
			reply, err := m.peers.Peek(limited, &pb.PeekRequest{
				Server: server, File: m.file, Datafile: m.id.datafile, Segment: &m.id.index, Past: m.id.past, Blocks: blocks(),
			})
			cancel()
			err = cmp.Or(err, m.state.learnEpochs(reply.GetEpochs()))
			current := i < len(d.Servers)
			m.away = m.away || (current && (errors.Is(err, wire.Again) || errors.Is(err, wire.Outdated)))
			if err == nil && !yield(reply, current) {
				return
			}
		}
	}
}

func (m *mender) mendRange(ctx context.Context, e wire.Extent) error {
	var bad map[uint32]entries
	if err := m.withSegment(m.file, m.id, func(seg *segment) (err error) { bad, err = seg.rotten(e); return err }); err != nil || len(bad) == 0 {
		return err
	}
	var asked []uint32
	for reply, current := range m.others(ctx, func() []uint32 { asked = slices.Sorted(maps.Keys(bad)); return asked }) {
		err := m.withSegment(m.file, m.id, func(seg *segment) error {
			for i, block := range reply.Blocks[:min(len(reply.Blocks), len(asked))] {
				// A stale copy will do where it has the very same write.
				if data := padded(block); data != nil && (current || bytes.Equal(block.Entry, bad[asked[i]])) {
					if err := m.preserveBefore(seg, asked[i], block); err != nil {
						return err
					}
					if err := seg.replace(asked[i], bad[asked[i]], block, data); err != nil {
						return err
					}
					delete(bad, asked[i])
					m.mendedBlocks.Add(1)
				}
			}
			return seg.syncMended()
		})
		if err != nil || len(bad) == 0 {
			return err
		}
	}
	return wire.Errorf(wire.Damaged, "%s: %d blocks have no good copy", m.dir.segment(m.id), len(bad))
}

// preserveBefore allows for a copy that has a write already which is yet to be applied here.
func (m *mender) preserveBefore(seg *segment, number uint32, block *pb.Block) error {
	theirs := entries(block.Entry).origin(0).epoch
	if m.id.isPast() || !m.file.Layout.Dirty || theirs == 0 {
		return nil
	}
	return m.preserve(seg.inode, wire.Moment{Epoch: theirs, Kept: theirs - 1}, spot{seg.id, blockExtent(number, 1)})
}

// rebuild gives a segment whose file is missing, short or foreign the table of a current copy. The blocks that it lacks are
// then damaged one by one, and never holes. The file gets its full length last, so a crash leaves it short.
func (m *mender) rebuild(ctx context.Context, cause error) error {
	for reply, current := range m.others(ctx, func() []uint32 { return nil }) {
		if !current || len(reply.Table) > tableSize {
			continue
		}
		return m.cache.alone(m.id.inode, func(n *inode) error {
			if err := n.outdates(m.file.Layout.Generation); err != nil || n.fence.Removed {
				return cmp.Or[error](err, syscall.ESTALE)
			}
			n.holdings.set(nil)
			m.cache.discard(n, func(id segmentID) bool { return id == m.id })
			return (&segment{id: m.id, inode: n, volume: m.volume}).rebuild(reply.Table)
		})
	}
	return cause
}

func (s *segment) rebuild(table entries) error {
	v, length := s.volume, int64(table.count())*wire.BlockSize
	if err := v.removeFiles(s.id); err != nil {
		return err
	}
	if err := v.syncDirIfThere(v.dir.inode(s.id.inode)); err != nil {
		return err
	}
	s.mu.usage = s.usageIn(table)
	if err := v.catalog.putDurably(segmentKey(s.id), s.record(allRanges, length)); err != nil {
		return err
	}
	if err := s.create(false); err != nil {
		return err
	}
	defer s.close()
	f := s.mu.file
	for _, step := range []func() error{
		func() error { _, err := f.WriteAt(table, 0); return err }, f.Sync,
		func() error { return f.Truncate(tableSize + length) }, f.Sync,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return errors.Join(v.disk.SyncDir(v.dir.inode(s.id.inode)), v.disk.SyncDir(v.dir.bucket(s.id.inode)), v.disk.SyncDir(string(v.dir)))
}

// mendTable deals with entries that have changed although their blocks match them, such as a table that is all zeros.
func (m *mender) mendTable(ctx context.Context) error {
	var own entries
	var recorded usage
	look := func(seg *segment) (err error) {
		own, recorded, err = seg.snapshot()
		return err
	}
	if err := m.withSegment(m.file, m.id, look); err != nil || own.usage(0).digest == recorded.digest {
		return err
	}
	for reply, current := range m.others(ctx, func() []uint32 { return nil }) {
		if theirs := entries(reply.Table); current && len(theirs) <= tableSize {
			adopted := false
			err := m.withSegment(m.file, m.id, func(seg *segment) (err error) {
				adopted, err = seg.adoptTable(theirs)
				return err
			})
			if err != nil {
				return err
			}
			if adopted {
				return m.mend(ctx, between(0, wire.SegmentSize))
			}
		}
	}
	return wire.Errorf(wire.Damaged, "%s: the table does not match its record", m.dir.segment(m.id))
}

// adoptTable takes another copy's table if that is the one on record here, or puts it on record if it is the one here.
func (s *segment) adoptTable(theirs entries) (adopted bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	own, buf, err := s.readEntries(between(0, s.mu.length))
	if err != nil {
		return false, err
	}
	defer buf.Free()
	switch u := s.usageIn(theirs); u.digest {
	case s.mu.usage.digest:
		clear(own)
		copy(own, theirs)
		if _, err := s.mu.file.WriteAt(own, 0); err != nil {
			return false, err
		}
		return own.usage(0).digest == u.digest, s.mu.file.SyncData()
	case own.usage(0).digest:
		s.setUsage(u)
		return true, s.retreat(s.mu.sealed, s.mu.recordedLength)
	}
	return false, nil
}
