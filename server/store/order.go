package store

import (
	"context"
	"errors"
	"math"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

func (s *Server) order(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	if err := s.state.addressed(order.Server); err != nil {
		return nil, err
	}
	s.times.pass(order.Clock)
	// A fence must outlive every grant that was issued before it.
	clock := max(order.Clock, s.state.membership().Clock)
	reply := &pb.OrderReply{Found: math.MaxInt64}
	var err error
	if order.Truncation != nil {
		reply.Tally, err = s.truncate(order.Truncation, clock)
	}
	if err == nil && order.Survey != nil {
		err = s.survey(ctx, order.Survey, reply)
	}
	if err == nil {
		err = s.remove(order.Removals, clock)
	}
	if err != nil {
		return nil, s.report(err)
	}
	return reply, nil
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
	n.fence = tombstone
	n.holdings.set(nil)
	s.cache.discard(n, func(segmentID) bool { return true })
	ids, err := s.catalog.segmentsOf(n.number)
	return errors.Join(err, s.deleteRecords(ids))
}
