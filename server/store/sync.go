package store

import (
	"cmp"
	"context"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// sync has all copies make a file durable, side by side. It changes nothing, so an old grant or truncate generation will do,
// and so will an evicted session. It succeeds only under the layout's generation, from which the client learns of any loss.
func (s *Server) sync(ctx context.Context, request *wire.Request) error {
	defer s.cache.unpin(s.cache.pin(request.Inode))
	at, err := s.postOf(ctx, request)
	if err != nil {
		return err
	}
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

// sumUp flushes files, and returns the digests of their datafiles.
func (s *Server) sumUp(numbers []uint64) (digests []*pb.Digest, err error) {
	if err := s.flushFiles(numbers, forGood); err != nil {
		return nil, err
	}
	for _, number := range numbers {
		sums := map[uint32]uint64{}
		err := s.withHoldings(number, func(n *inode) error {
			n.holdings.each(func(id segmentID, u usage) { sums[id.datafile] += placed(u.digest, id.index) })
			return nil
		})
		if err != nil {
			return nil, err
		}
		for datafile, sum := range sums {
			digests = append(digests, &pb.Digest{Inode: number, Datafile: datafile, Sum: sum})
		}
	}
	return digests, nil
}
