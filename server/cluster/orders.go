package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/step"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// ErrAway says that an order was not confirmed, because its server is away.
var ErrAway = errors.New("the I/O server is away")

// Failure is why a member of a collective has not done its part.
type Failure struct {
	Server uint32
	Err    error
}

func (f Failure) Error() string { return fmt.Sprintf("I/O server %d: %v", f.Server, f.Err) }
func (f Failure) Unwrap() error { return f.Err }

// Send has one server carry out an order, and waits until it has or is away.
func (n *Nodes) Send(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	return n.whilePresent(ctx, order.Server, func(ctx context.Context, link *rpc.Link) (*pb.OrderReply, error) {
		return rpc.Call(ctx, link, wire.Order, order)
	})
}

func (n *Nodes) whilePresent(ctx context.Context, id uint32, call func(context.Context, *rpc.Link) (*pb.OrderReply, error)) (*pb.OrderReply, error) {
	var link *rpc.Link
	var present context.Context
	if !n.is(id, func(known *node) bool { link, present = known.link, known.present; return !known.away() }) {
		return nil, ErrAway
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(present, cancel)()
	reply, err := call(ctx, link)
	if err != nil && present.Err() != nil {
		err = ErrAway
	}
	return reply, err
}

// try fails with wire.Again unless the server answers, so that a tree can go round it at once.
func (n *Nodes) try(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	reply, err := n.whilePresent(ctx, order.Server, func(ctx context.Context, link *rpc.Link) (*pb.OrderReply, error) {
		conn, err := link.Conn(ctx)
		if err != nil {
			return nil, err
		}
		return rpc.Call(ctx, conn, wire.Order, order)
	})
	if errors.Is(err, ErrAway) || errors.Is(err, rpc.ErrBroken) {
		err = wire.Again
	}
	return reply, err
}

// Collect has the servers in order.Below carry it out as a tree, which uses the order up. Those that were not reached
// get it in a smaller one, until they answer or are away. The reply merges all that did not fail.
func (n *Nodes) Collect(ctx context.Context, order *pb.Order) (reply *pb.OrderReply, failures []Failure) {
	step.Reached("collective-begun", order)
	defer step.Reached("collective-gathered", order)
	reply = tree.Merge()
	for backoff := (rpc.Backoff{}); ; {
		order.Below = slices.DeleteFunc(slices.Clone(order.Below), func(member *pb.Relay) bool {
			var err error
			if err = ctx.Err(); err == nil && n.Away(member.Server) {
				err = ErrAway
			}
			if err != nil {
				failures = append(failures, Failure{member.Server, err})
			}
			return err != nil
		})
		round, again := tree.Spread(ctx, order, n.try), map[uint32]bool{}
		for _, failure := range round.Failures {
			if status := wire.Status(failure.Status); status == wire.Again || ctx.Err() != nil {
				again[failure.Server] = true
			} else {
				failures = append(failures, Failure{failure.Server, status.Err(failure.Reason)})
			}
		}
		round.Failures = nil
		if reply = tree.Merge(reply, round); len(again) == 0 {
			return reply, failures
		}
		order.Below = slices.DeleteFunc(order.Below, func(member *pb.Relay) bool { return !again[member.Server] })
		_ = backoff.Wait(ctx) // the next round finds that ctx has ended
	}
}
