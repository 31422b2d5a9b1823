package store

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	blocksAtOnce  = 256
	digestsAtOnce = 65536
)

// atGeneration runs work on a file whose layout is no newer than that generation.
func (s *Server) atGeneration(file *pb.Placed, work func(*inode) error) error {
	return s.cache.shared(file.Inode, func(n *inode) error {
		if n.fence.Removed {
			return syscall.ESTALE
		}
		if err := n.outdates(file.Layout.Generation); err != nil {
			return err
		}
		return work(n)
	})
}

// withSegment is atGeneration for one segment.
func (s *Server) withSegment(file *pb.Placed, id segmentID, work func(*segment) error) error {
	return s.atGeneration(file, func(n *inode) error {
		seg, err := s.cache.acquire(n, id)
		if err != nil {
			return err
		}
		defer s.releaseWritten(seg)
		return work(seg)
	})
}

// peek shows a copy to another server. From then on, no write of an older generation changes it.
func (s *Server) peek(ctx context.Context, r *pb.PeekRequest) (*pb.PeekReply, error) {
	if _, err := s.state.addressed(r.Server); err != nil {
		return nil, err
	}
	_, err := layout.StripesOf(r.File.GetLayout())
	if err != nil || len(r.Blocks) > blocksAtOnce || r.GetSegment() > math.MaxInt64/wire.SegmentSize || r.Past >= 1<<pastBits ||
		int(r.Datafile) >= len(r.File.Layout.Datafiles) || slices.ContainsFunc(r.Blocks, func(b uint32) bool { return b >= segmentBlocks }) {
		return nil, wire.Errorf(syscall.EINVAL, "a peek with a bad layout, datafile, segment or block")
	}
	if err := s.awaitsDemotion(r); err != nil {
		return nil, err
	}
	if r.Meek && s.activity.busy() {
		return &pb.PeekReply{Busy: true}, nil
	}
	n := s.cache.pin(r.File.Inode)
	defer s.cache.unpin(n)
	if err := s.cache.alone(n.number, func(n *inode) error { return s.learn(n, r.File.Layout) }); err != nil {
		return nil, err
	}
	if r.Segment == nil {
		digests, err := s.digests(r.File, r.Datafile, r.Pasts)
		first, _ := slices.BinarySearchFunc(digests, &pb.Digest{Segment: r.FromSegment, Past: r.Past}, inOrder)
		return &pb.PeekReply{Digests: digests[first:min(first+digestsAtOnce, len(digests))], Epochs: s.state.epochs()}, err
	}
	id := segmentID{n.number, r.Datafile, *r.Segment, r.Past}
	reply, err := s.show(ctx, n, id, r)
	if r.CatchingUp && (errors.Is(err, wire.Damaged) || slices.ContainsFunc(reply.Blocks, (*pb.Block).GetDamaged)) {
		if err := s.mend(ctx, id, between(0, wire.SegmentSize)); err != nil && !errors.Is(err, wire.Damaged) {
			return nil, err
		}
		return s.show(ctx, n, id, r)
	}
	return reply, err
}

func (s *Server) show(ctx context.Context, n *inode, id segmentID, r *pb.PeekRequest) (*pb.PeekReply, error) {
	reply := new(pb.PeekReply)
	if r.CatchingUp && len(r.Blocks) > 0 { // the asker may have a write already that is yet to be applied here
		start, end := blockExtent(slices.Min(r.Blocks), 0).Offset, blockExtent(slices.Max(r.Blocks), 1).End()
		leave, err := n.passing.enter(ctx, id.datafile, []wire.Extent{between(id.start()+start, id.start()+end)})
		if err != nil {
			return reply, err
		}
		defer leave()
	}
	return reply, s.withSegment(r.File, id, func(seg *segment) (err error) {
		defer func() { reply.Epochs = s.state.epochs() }()
		if export := seg.export; len(r.Blocks) > 0 {
			if s.jobs.of(r.File.Layout).GetCopyAfterDemotion() {
				export = seg.exportFromDisk
			}
			reply.Blocks, err = export(r.Blocks)
			seg.readPast(blockExtent(r.Blocks[0], 0).Offset)
			return err
		}
		table, u, err := seg.snapshot()
		if reply.Table = table; err == nil && table.usage(0).digest != u.digest {
			err = seg.damaged("the table does not match its record")
		}
		return err
	})
}

// digests returns those of a datafile's live segments, or else of its pasts, that hold something, in order.
func (s *Server) digests(file *pb.Placed, datafile uint32, pasts bool) (digests []*pb.Digest, err error) {
	err = s.withHoldings(file.Inode, func(n *inode) error {
		if n.fence.Removed {
			return syscall.ESTALE
		}
		each := n.holdings.each
		if pasts {
			each = n.holdings.eachPast
		}
		each(func(id segmentID, u usage) {
			if id.datafile == datafile && (u.blocks > 0 || u.digest != 0) {
				digests = append(digests, &pb.Digest{Segment: id.index, Past: id.past, Sum: u.digest})
			}
		})
		return n.outdates(file.Layout.Generation)
	})
	slices.SortFunc(digests, inOrder)
	return digests, err
}

func inOrder(a, b *pb.Digest) int {
	return cmp.Or(cmp.Compare(a.Segment, b.Segment), cmp.Compare(a.Past, b.Past))
}
