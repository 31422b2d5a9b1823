package store

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/step"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// collectives counts the server's messages in trees.
type collectives struct {
	received, passedOn atomic.Uint64
	depth              atomic.Uint32
}

func (c *collectives) message() *pb.Collectives {
	return &pb.Collectives{Received: c.received.Load(), PassedOn: c.passedOn.Load(), Depth: c.depth.Load()}
}

// order passes a collective on while it does its own part. A failure of that is then a part of the reply.
func (s *Server) order(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	if _, err := s.state.addressed(order.Server); err != nil || order.Depth == 0 {
		return s.obey(ctx, order)
	}
	s.collectives.received.Add(1)
	s.collectives.depth.Store(order.Depth)
	below := make(chan *pb.OrderReply, 1)
	if len(order.Below) > 0 {
		step.Reached("relay-received", order)
		go func() { below <- tree.Spread(ctx, order, s.passOn) }()
	} else {
		step.Reached("leaf-received", order)
	}
	own, err := s.obey(ctx, order)
	if err != nil {
		own = tree.Failed(order.Server, err)
	}
	if len(order.Below) == 0 {
		step.Reached("leaf-done", order)
		return own, nil
	}
	reply := tree.Merge(own, <-below)
	step.Reached("relay-done", order)
	return reply, nil
}

// passOn waits for as long as the next server shows life. The cluster may hear one that this server cannot reach, and the
// metadata server then sends to it itself.
func (s *Server) passOn(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	s.collectives.passedOn.Add(1)
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	defer time.AfterFunc(s.downAfter(), func() {
		defer giveUp()
		for s.showsLife(ctx, order.Server) {
			_ = await.Time(ctx, s.downAfter())
		}
	}).Stop()
	return s.peers.Order(ctx, order)
}

func (s *Server) showsLife(ctx context.Context, server uint32) bool {
	ctx, cancel := context.WithTimeout(ctx, s.downAfter())
	defer cancel()
	_, err := s.peers.Order(ctx, &pb.Order{Server: server, Space: true})
	return err == nil
}
