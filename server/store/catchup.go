package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// maxRounds bounds the tries at a segment whose blocks keep being written in part.
const maxRounds = 8

// copier carries out one order to catch up. It fetches the blocks whose entries differ, and no others.
//
// A joining copy gets writes meanwhile, each before the source does. So it reads its own entries first, then the source's
// blocks behind the writes that are under way, and takes a block only if its own entry is still the same.
// Once a block is alike, writes keep it so.
type copier struct {
	*Server
	*pb.CatchUp
	meekUntil time.Time
}

func (s *Server) catchUp(ctx context.Context, order *pb.CatchUp) error {
	c, self := copier{s, order, time.Now().Add(time.Duration(order.MeekFor))}, s.state.membership().Id
	l := order.File.GetLayout()
	if _, err := layout.StripesOf(l); err != nil || int(order.Datafile) >= len(l.Datafiles) || slices.Contains(l.Datafiles[order.Datafile].Servers, self) {
		return wire.Errorf(syscall.EINVAL, "an order to catch up with a bad layout or datafile")
	}
	number := order.File.Inode
	defer s.cache.unpin(s.cache.pin(number))
	err := s.cache.alone(number, func(n *inode) error {
		if err := n.outdates(l.Generation); err != nil || n.fence.Removed {
			return err
		}
		return s.place(n, &record.Placement{Layout: l, CopiedAt: l.Generation})
	})
	if err != nil {
		return err
	}
	var damage error                            // which does not keep the rest from being copied
	for _, pasts := range []bool{false, true} { // once the live blocks are alike, writes add the same to the pasts
		differing, err := c.compare(ctx, pasts)
		if err != nil {
			return err
		}
		for _, id := range differing {
			if err := c.copySegment(ctx, id); errors.Is(err, wire.Damaged) {
				damage = err
			} else if err != nil {
				return err
			}
		}
	}
	return cmp.Or(s.flushFiles([]uint64{number}, forClient), s.prune(number, s.state.epochs()), damage)
}

// ask waits until the copy may use the network and the disks for so many blocks.
func (c copier) ask(ctx context.Context, r *pb.PeekRequest) (*pb.PeekReply, error) {
	r.Server, r.File, r.Datafile, r.CatchingUp = c.Source, c.File, c.Datafile, true
	for {
		if r.Meek = time.Now().Before(c.meekUntil); !r.Meek || !c.activity.busy() {
			if r.Meek || !c.Hurry {
				if err := c.copyPace.WaitN(ctx, len(r.Blocks)*wire.BlockSize); err != nil {
					return nil, err
				}
			}
			if reply, err := c.peersFor(c.File.Layout).Peek(ctx, r); !reply.GetBusy() {
				return reply, cmp.Or(err, c.state.learnEpochs(reply.GetEpochs()))
			}
		}
		if await.Time(ctx, idleTime) != nil {
			return nil, ctx.Err()
		}
	}
}

// compare returns the segments whose digests differ, and those that are damaged here.
func (c copier) compare(ctx context.Context, pasts bool) (differing []segmentID, err error) {
	own, err := c.digests(c.File, c.Datafile, pasts)
	if err != nil {
		return nil, err
	}
	idOf := func(d *pb.Digest) segmentID { return segmentID{c.File.Inode, c.Datafile, d.Segment, d.Past} }
	sums := map[segmentID]uint64{}
	for _, d := range own {
		sums[idOf(d)] = d.Sum
		if c.lacksFile(idOf(d)) {
			differing = append(differing, idOf(d))
		}
	}
	for next, more := (segmentID{}), true; more; {
		reply, err := c.ask(ctx, &pb.PeekRequest{Pasts: pasts, FromSegment: next.index, Past: next.past})
		if err != nil {
			return nil, err
		}
		for _, d := range reply.Digests {
			if sum, held := sums[idOf(d)]; !held || sum != d.Sum {
				differing = append(differing, idOf(d))
			}
			delete(sums, idOf(d))
			next = idOf(d).in(d.Past + 1)
		}
		more = len(reply.Digests) == digestsAtOnce
	}
	return slices.Compact(slices.SortedFunc(slices.Values(slices.AppendSeq(differing, maps.Keys(sums))), segmentID.compare)), nil
}

func (c copier) copySegment(ctx context.Context, id segmentID) error {
	for range maxRounds {
		var own entries
		err := c.withSegment(c.File, id, func(seg *segment) (err error) {
			own, _, err = seg.snapshot()
			return err
		})
		if errors.Is(err, wire.Damaged) {
			if err = c.startAfresh(id); err == nil {
				continue
			}
		}
		if err != nil {
			return err
		}
		reply, err := c.ask(ctx, &pb.PeekRequest{Segment: &id.index, Past: id.past})
		if err != nil {
			return err
		}
		var differing []uint32
		for block := range uint32(max(own.count(), entries(reply.Table).count())) {
			if !bytes.Equal(own.get(block), entries(reply.Table).get(block)) {
				differing = append(differing, block)
			}
		}
		if all, err := c.copyBlocks(ctx, id, own, differing); all || err != nil {
			return err
		}
	}
	return wire.Errorf(wire.Again, "inode %d changes faster than it can be copied", id.inode)
}

// startAfresh drops a segment whose file is missing or foreign.
func (c copier) startAfresh(id segmentID) error {
	return c.cache.alone(id.inode, func(n *inode) error {
		if err := n.outdates(c.File.Layout.Generation); err != nil {
			return err
		}
		return c.dropWhole(n, []segmentID{id})
	})
}

// copyBlocks copies a block of which no copy is good as a damaged one, so that it does not keep the rest from being safe.
func (c copier) copyBlocks(ctx context.Context, id segmentID, own entries, differing []uint32) (all bool, err error) {
	all = true
	for blocks := range slices.Chunk(differing, blocksAtOnce) {
		reply, err := c.ask(ctx, &pb.PeekRequest{Segment: &id.index, Past: id.past, Blocks: blocks})
		if err != nil || len(reply.Blocks) != len(blocks) {
			return false, cmp.Or(err, wire.ErrMalformed)
		}
		for _, block := range reply.Blocks {
			c.copiedBytes.Add(uint64(len(block.Data)))
		}
		err = c.withSegment(c.File, id, func(seg *segment) error {
			for first, e := range consecutive(blocks) {
				done, err := seg.conform(e, own, reply.Blocks[first:][:e.PieceCount()])
				if all = all && done; err != nil {
					return err
				}
			}
			if !slices.ContainsFunc(reply.Blocks, (*pb.Block).GetDamaged) {
				return nil
			}
			return errors.Join(c.noteDamage(id.inode, true), c.flush([]*segment{seg}, forGood)) // or a crash would have it summed afresh
		})
		if err != nil {
			return false, err
		}
	}
	return all, nil
}
