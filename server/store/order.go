package store

import (
	"context"
	"errors"
	"math"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// obey does the server's own part of an order.
func (s *Server) obey(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	boot, err := s.state.addressed(order.Server)
	if err == nil {
		err = s.state.learnEpochs(order.Epochs)
	}
	if err != nil {
		return nil, err
	}
	s.times.pass(order.Clock)
	// A fence must outlive every grant that was issued before it.
	clock := max(order.Clock, s.state.membership().Clock)
	reply := &pb.OrderReply{Found: math.MaxInt64}
	switch {
	case order.Truncation != nil:
		reply.Tally, err = s.truncate(order.Truncation, clock)
	case order.Survey != nil:
		err = s.survey(ctx, order.Survey, clock, reply)
	case order.CatchUp != nil:
		if err = s.catchUp(ctx, order.CatchUp); errors.Is(err, wire.Again) { // which would have it repeated, with the same source
			err = wire.Errorf(syscall.EAGAIN, "%v", err)
		}
	case order.Space:
		reply.Space, err = s.space.measure()
	case order.TellTime:
		err = s.recoverAll(ctx) // while what a crash has torn can still be dated in the epoch that is to end
		reply.Clocks = append(reply.Clocks, s.state.clock())
	case order.FlushAll:
		err = s.flushAll()
		reply.Clocks = append(reply.Clocks, s.state.clock())
	case order.Weigh:
		reply.Weights, err = s.weigh(ctx)
	case order.Calibration != nil:
		reply.Speeds, err = s.calibrate(ctx, order.Calibration)
	case order.Locate != nil:
		reply.Residence, err = s.locateFile(order.Locate)
	case len(order.Inspect) > 0:
		reply.Holdings, err = s.inspect(order.Inspect)
	case order.Inventory != nil:
		reply.Holdings, reply.Next, err = s.takeInventory(order.Inventory)
	case order.Recollect != 0:
		reply.Recollection, err = s.recollect(order.Recollect)
	case len(order.Flushes) > 0:
		reply.Digests, err = s.sumUp(ctx, order.Flushes, order.Epochs)
	default:
		err = errors.Join(s.remove(order.Removals, clock), s.discardAll(order.Layouts))
	}
	if order.Survey == nil && !order.Space && !order.TellTime && !order.Weigh && order.Inspect == nil && order.Inventory == nil && order.Locate == nil {
		s.state.promised.Store(true)
	}
	if err == nil && s.state.bootID() != boot {
		err = wire.Again
	}
	if err != nil {
		return nil, s.report(err)
	}
	return reply, nil
}

func (s *Server) discardAll(files []*pb.Placed) error {
	for _, file := range files {
		if _, err := layout.StripesOf(file.Layout); err != nil {
			return err
		}
		if err := s.discard(file); err != nil {
			return err
		}
	}
	if len(files) == 0 {
		return nil
	}
	return s.catalog.sync()
}

// remove leaves tombstones, durably, before it deletes any file. The metadata server repeats the order
// until it is confirmed, so a crash leaks nothing.
func (s *Server) remove(inodes []uint64, clock int64) error {
	if len(inodes) == 0 {
		return nil
	}
	for _, number := range inodes {
		if err := s.cache.alone(number, func(n *inode) error { return s.entomb(n, clock) }); err != nil {
			return err
		}
	}
	if err := s.catalog.sync(); err != nil {
		return err
	}
	var fast []segmentID
	for _, number := range inodes {
		fast = append(fast, s.flash.segmentsOf(number)...)
	}
	if err := s.flash.remove(fast); err != nil {
		return err
	}
	touched := map[string]bool{}
	for _, number := range inodes {
		if err := s.disk.RemoveAll(s.dir.inode(number)); err != nil {
			return err
		}
		touched[s.dir.bucket(number)] = true
	}
	for bucket := range touched {
		if err := s.syncDirIfThere(bucket); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) entomb(n *inode, clock int64) error {
	tombstone := &record.Fence{Removed: true, Clock: clock}
	if err := s.catalog.put(fenceKey(n.number), tombstone); err != nil {
		return err
	}
	n.fence, n.placement = tombstone, new(record.Placement)
	n.holdings.set(nil)
	s.cache.discard(n, func(segmentID) bool { return true })
	ids, err := s.catalog.segmentsOf(n.number)
	return errors.Join(err, s.deleteRecords(ids), s.catalog.delete(placementKeys.Uint(n.number)), s.noteDamage(n.number, false))
}
