package store

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
)

// sync has all copies make a file durable, side by side. It changes nothing, so an old grant or truncate generation will do,
// and so will an evicted session. It succeeds only under the layout's generation, from which the client learns of any loss.
func (s *Server) sync(ctx context.Context, request *wire.Request) error {
	defer s.cache.unpin(s.cache.pin(request.Inode))
	at, err := s.postOf(ctx, request)
	if err != nil {
		return err
	}
	s.state.promised.Store(true)
	passed := make(chan error, 1)
	go func() { passed <- s.pass(ctx, at, *request, nil, nil) }()
	err = s.flushFiles([]uint64{request.Inode}, forClient)
	if alone := len(at.datafile.Servers) == 1 && at.first; s.state.bootID() != at.boot && (err == nil || !alone) { // the next generation says what that has cost
		_, err = s.report(err), wire.Again
	}
	return cmp.Or(err, <-passed)
}

// check fails unless the whole chain still goes by a request's generation. A later one would have reached one of them
// before it confirmed a write. So a copy that is cut off serves no stale read, and that takes no clock.
func (s *Server) check(ctx context.Context, request *wire.Request) error {
	at, err := s.postOf(ctx, request)
	if err != nil {
		return err
	}
	return s.pass(ctx, at, wire.Request{Op: wire.OpCheck, Access: request.Access, Datafile: request.Datafile}, nil, nil)
}

// flushFiles makes files durable, with the layouts that the server has learned of them.
func (s *Server) flushFiles(numbers []uint64, mode flushMode) error {
	var segments []*segment
	defer func() { s.cache.release(segments...) }()
	var unrecorded []*inode
	for _, number := range numbers {
		err := s.cache.shared(number, func(n *inode) (err error) {
			if n.fence.Removed && mode == forClient {
				return syscall.ESTALE
			}
			if s.state.recovering.Load() {
				err = s.cache.loadOpen(n)
			}
			if segments = append(segments, s.cache.acquireCached(n)...); n.unrecorded.Load() {
				unrecorded = append(unrecorded, n)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return s.flush(segments, mode, unrecorded...)
}

// flushAll makes every write so far durable, once the server has recovered.
func (s *Server) flushAll() error {
	segments := s.cache.acquireOldest(0)
	defer s.cache.release(segments...)
	return cmp.Or(s.flush(segments, forGood), s.catalog.sync())
}

// sumUp flushes files, and returns the digests of their datafiles. One file's failure holds up no other.
// Each copy frees its pasts in its own time, so they are compared as those epochs leave them.
func (s *Server) sumUp(ctx context.Context, numbers []uint64, epochs *pb.Epochs) (digests []*pb.Digest, err error) {
	together := s.flushFiles(numbers, forGood)
	for _, number := range numbers {
		var sums map[uint32]uint64
		if err = nil; together != nil {
			err = s.flushFiles([]uint64{number}, forGood)
		}
		if err == nil {
			err = s.prune(number, epochs)
		}
		if err == nil {
			sums, err = s.sumsOf(ctx, number)
		}
		if epoch.Deaths(s.state.epochs()) != epoch.Deaths(epochs) {
			digests = append(digests, &pb.Digest{Inode: number, Unsure: true})
		}
		if s.report(err) != nil {
			digests = append(digests, &pb.Digest{Inode: number, Failed: true})
		}
		for datafile, sum := range sums {
			digests = append(digests, &pb.Digest{Inode: number, Datafile: datafile, Sum: sum})
		}
	}
	return digests, nil
}

// sumsOf first rebuilds the segments that a crash left open and that are gone, or their old records would make good copies
// look stale.
func (s *Server) sumsOf(ctx context.Context, number uint64) (sums map[uint32]uint64, err error) {
	for tried := false; ; tried = true {
		var damaged []segmentID
		sums = map[uint32]uint64{}
		err := s.withHoldings(number, func(n *inode) error {
			add := func(id segmentID, u usage) {
				if sums[id.datafile] += placed(u.digest, id.index+scramble(id.past)); u.damaged {
					damaged = append(damaged, id)
				}
			}
			n.holdings.each(add)
			n.holdings.eachPast(add)
			return nil
		})
		if err != nil || tried || len(damaged) == 0 {
			return sums, err
		}
		for _, id := range damaged {
			if err := s.mend(ctx, id, between(0, wire.SegmentSize)); err != nil && !errors.Is(err, wire.Damaged) && !errors.Is(err, wire.Outdated) {
				return nil, err
			}
		}
	}
}
