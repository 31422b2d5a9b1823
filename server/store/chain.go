package store

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/strand"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	// strandsPerHop is how many strands lead to another server for each length that the rest of a chain can have. With strands
	// and memory of their own for each, requests wait only for those with fewer hops to go, and so never in a circle.
	strandsPerHop = 4
	maxHops       = wire.MaxSlots / strandsPerHop

	// A server that sends heartbeats but does not answer is waited for this many times down_after, for each hop.
	writePatience = 3
	syncPatience  = 60
)

// passing keeps the writes to a file that overlap in one order on all copies.
type passing struct {
	mu      sync.Mutex
	current []*passage
}

type passage struct {
	datafile   uint32
	start, end int64
	done       chan struct{}
}

// enter waits for the earlier writes that overlap these extents. Unless it fails, leave must be called.
func (p *passing) enter(ctx context.Context, datafile uint32, extents []wire.Extent) (leave func(), err error) {
	own := &passage{datafile: datafile, start: math.MaxInt64, done: make(chan struct{})}
	for _, e := range extents {
		own.start, own.end = min(own.start, e.Offset), max(own.end, e.End())
	}
	p.mu.Lock()
	earlier := slices.DeleteFunc(slices.Clone(p.current), func(other *passage) bool {
		return other.datafile != datafile || other.end <= own.start || own.end <= other.start
	})
	p.current = append(p.current, own)
	p.mu.Unlock()
	leave = func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.current = slices.DeleteFunc(p.current, func(other *passage) bool { return other == own })
		close(own.done)
	}
	for _, other := range earlier {
		select {
		case <-other.done:
		case <-ctx.Done():
			leave()
			return nil, ctx.Err()
		}
	}
	return leave, nil
}

// awaited is a kind of answer from another server.
type awaited struct {
	server uint32
	op     wire.Op
}

// patienceWith bounds a wait for another server. It counts earlier waits that their senders gave up, or a client that is
// less patient than the server would have it start afresh for ever.
func (s *Server) patienceWith(ctx context.Context, what awaited, limit time.Duration) (_ context.Context, end func()) {
	stored, carried := s.waited.Load(what)
	waited, _ := stored.(time.Duration)
	began := time.Now().Add(-waited)
	limited, cancel := context.WithDeadline(ctx, began.Add(limit))
	return limited, func() {
		if cancel(); ctx.Err() != nil {
			s.waited.Store(what, time.Since(began))
		} else if carried {
			s.waited.Delete(what)
		}
	}
}

// pass has the rest of the chain carry out a request. If the next server cannot, its copy is recorded as stale, and the
// request is outdated. After an error, a strand may still be reading data.
func (s *Server) pass(ctx context.Context, at post, request wire.Request, sums, data []byte) error {
	if len(at.onward) == 0 {
		return nil
	}
	next, hops, patience := at.onward[0], len(at.onward), writePatience
	if request.Op == wire.OpSync {
		patience = syncPatience
	}
	limited, end := s.patienceWith(ctx, awaited{next, request.Op}, time.Duration(patience*hops)*s.downAfter())
	defer end()
	slot := min(hops, maxHops-1)*strandsPerHop + int((request.Inode+uint64(request.Datafile))%strandsPerHop)
	peers := s.peers
	if ctx.Value(encrypted{}) == true {
		peers = s.encryptedPeers
	}
	var err error = wire.Again
	for backoff, rechecked := (rpc.Backoff{}), false; errors.Is(err, wire.Again); {
		passed := &strand.Request{Request: request, Sums: sums, Data: data}
		if err = peers.Strand(next, slot).Do(limited, passed); err == nil {
			err = passed.Reply.Status.Err("")
		}
		switch {
		case errors.Is(err, wire.Again):
			err = cmp.Or(backoff.Wait(limited), err)
		case errors.Is(err, strand.ErrUnreachable) && !rechecked && !s.isAway(limited, next):
			// The dial may have gone by old news of a server that has restarted, which must not cost a good copy.
			peers.SetBack(next)
			err, rechecked = wire.Again, true
		}
	}
	switch status, _ := wire.StatusOf(err); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return wire.Again
	case status == wire.Outdated, status == wire.Expired, status == wire.Status(syscall.ESTALE):
		return err
	case status == wire.Status(syscall.EIO), slices.Contains(at.datafile.Joining, next):
		return s.blame(ctx, &request, next, wire.Errorf(wire.Again, "%v", err))
	}
	return err
}
