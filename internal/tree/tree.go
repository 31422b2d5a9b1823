// Package tree is how one server has many I/O servers carry out an order. It sends to a few, and each of those does its own
// part while it passes the order on in the same way. Replies are merged on the way up.
//
// A server that does not answer is passed by, so those below it may get the order twice. Every order can be repeated.
package tree

import (
	"context"
	"math"
	"sync"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// FanOut is the most servers that one sends to, as long as they answer.
const FanOut = 8

// Branches cuts members into at most fanOut runs of nearly one length. The first of each run gets the order, for itself and the rest.
func Branches[Member any](members []Member, fanOut int) (branches [][]Member) {
	for left := min(fanOut, len(members)); left > 0; left-- {
		length := (len(members) + left - 1) / left
		branches, members = append(branches, members[:length]), members[length:]
	}
	return branches
}

// Members returns servers as the members of a collective that is the same for all.
func Members(servers []uint32) []*pb.Relay {
	members := make([]*pb.Relay, len(servers))
	for i, server := range servers {
		members[i] = &pb.Relay{Server: server}
	}
	return members
}

// Send tries once to have order.Server answer.
type Send func(ctx context.Context, order *pb.Order) (*pb.OrderReply, error)

// Spread has the servers in order.Below carry it out. Each is either a part of the reply, or among its failures.
func Spread(ctx context.Context, order *pb.Order, send Send) *pb.OrderReply {
	branches := Branches(order.Below, FanOut)
	replies := make([]*pb.OrderReply, len(branches))
	var group sync.WaitGroup
	for i, branch := range branches {
		group.Go(func() { replies[i] = descend(ctx, order, branch, send) })
	}
	group.Wait()
	return Merge(replies...)
}

func descend(ctx context.Context, order *pb.Order, branch []*pb.Relay, send Send) *pb.OrderReply {
	var replies []*pb.OrderReply
	for i, head := range branch {
		reply, err := send(ctx, &pb.Order{
			Server: head.Server, Removals: head.Removals, Below: branch[i+1:], Depth: order.Depth + 1,
			Clock: order.Clock, Truncation: order.Truncation, Survey: order.Survey, Space: order.Space,
			Epochs: order.Epochs, TellTime: order.TellTime, FlushAll: order.FlushAll, Weigh: order.Weigh,
		})
		if err == nil {
			return Merge(append(replies, reply)...)
		}
		replies = append(replies, Failed(head.Server, err))
	}
	return Merge(replies...)
}

// Failed returns the reply that stands for a server which has none.
func Failed(server uint32, err error) *pb.OrderReply {
	status, reason := wire.StatusOf(err)
	return &pb.OrderReply{Found: math.MaxInt64, Failures: []*pb.Failure{{Server: server, Status: uint32(status), Reason: reason}}}
}

// Merge does not care for order or grouping.
func Merge(replies ...*pb.OrderReply) *pb.OrderReply {
	sum := &pb.OrderReply{Found: math.MaxInt64, Tally: &pb.Tally{}}
	for _, reply := range replies {
		tally := reply.Tally
		sum.Found, sum.Failures = min(sum.Found, reply.Found), append(sum.Failures, reply.Failures...)
		sum.Tally.End, sum.Tally.WrittenAt = max(sum.Tally.End, tally.GetEnd()), max(sum.Tally.WrittenAt, tally.GetWrittenAt())
		if sum.Tally.Blocks += tally.GetBlocks(); reply.Space != nil {
			sum.Space = AddSpace(sum.Space, reply.Space)
		}
		if sum.Clocks = append(sum.Clocks, reply.Clocks...); reply.Weights != nil {
			sum.Weights = addWeights(sum.Weights, reply.Weights)
		}
	}
	return sum
}

// AddSpace returns the room of two sets of disks together.
func AddSpace(a, b *pb.Space) *pb.Space {
	return &pb.Space{Total: a.GetTotal() + b.GetTotal(), Free: a.GetFree() + b.GetFree(), Available: a.GetAvailable() + b.GetAvailable()}
}

func addWeights(sum, more *pb.Weights) *pb.Weights {
	if sum == nil {
		sum = &pb.Weights{Own: map[uint32]uint64{}, Held: map[uint32]uint64{}}
	}
	sum.Total += more.Total
	for epoch, bytes := range more.Held {
		sum.Held[epoch], sum.Own[epoch] = sum.Held[epoch]+bytes, sum.Own[epoch]+more.Own[epoch]
	}
	return sum
}
