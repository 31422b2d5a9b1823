package main

import (
	"math"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/tools/sim/measured"
)

// Values that encode to a usual length.
const (
	someInode = 1 << 20
	someClock = 1 << 60
	someRoom  = 1 << 40
)

// visit is an order to one server, which passes it on to those below.
type visit struct {
	order, reply int // encoded sizes
	below        []visit
}

// plan is the messages of an operation.
type plan struct {
	operation  measured.Operation
	reached    int
	inode      int // the size of the metadata server's replies
	tree, flat []visit
}

// newPlan places a file on a cluster, as wide as it can be.
func newPlan(operation measured.Operation, servers, copies int) (plan, error) {
	all, ids := make([]layout.Server, servers), make([]uint32, servers)
	for i := range all {
		all[i].ID, ids[i] = uint32(i+1), uint32(i+1)
	}
	file, err := layout.Place(someInode, &pb.Striping{Width: layout.MaxWidth, Copies: uint32(copies)}, all)
	if err != nil {
		return plan{}, err
	}
	order, reply := &pb.Order{Clock: someClock}, &pb.OrderReply{Found: math.MaxInt64}
	survey, tally := &pb.Survey{Inode: someInode, Layout: file}, &pb.Tally{End: someRoom, WrittenAt: someClock, Blocks: 8}
	switch operation {
	case measured.Create:
		survey.Reserve, survey.Reservation = &pb.Range{Length: int64(len(file.Datafiles)) * wire.BlockSize}, math.MaxUint32
		order.Survey, order.Below, reply.Tally = survey, tree.Members(layout.Gather(file, layout.Chain)), &pb.Tally{Blocks: 8}
	case measured.Stat:
		order.Survey, order.Below, reply.Tally = survey, tree.Members(layout.Gather(file, layout.First)), tally
	case measured.Remove:
		order.Below = tree.Members(layout.Servers(file))
		for _, member := range order.Below {
			member.Removals = []uint64{someInode}
		}
	case measured.StatFS:
		order, file = &pb.Order{Space: true, Below: tree.Members(ids)}, nil
		reply.Space = &pb.Space{Total: someRoom, Free: someRoom, Available: someRoom, Disk: make([]byte, 16)}
	}
	now := &pb.Time{Seconds: math.MaxInt32, Nanos: 1 << 29}
	attr := &pb.Attr{Inode: someInode, Mode: 0o100644, Links: 1, Size: someRoom, Atime: now, Mtime: now, Ctime: now}
	return plan{
		operation: operation, reached: len(order.Below),
		inode: proto.Size(&pb.Leased{Inode: &pb.Inode{Attr: attr, Layout: file}, Grant: make([]byte, 32)}),
		tree:  visits(order, reply, tree.FanOut), flat: visits(order, reply, len(order.Below)),
	}, nil
}

// visits splits an order as tree.Spread does.
func visits(order *pb.Order, reply *pb.OrderReply, fanOut int) (all []visit) {
	for _, branch := range tree.Branches(order.Below, fanOut) {
		next := &pb.Order{
			Server: branch[0].Server, Removals: branch[0].Removals, Below: branch[1:], Depth: order.Depth + 1,
			Clock: order.Clock, Survey: order.Survey, Space: order.Space,
		}
		answer := reply
		if len(next.Below) > 0 {
			answer = tree.Merge(reply)
		}
		all = append(all, visit{proto.Size(next), proto.Size(answer), visits(next, reply, fanOut)})
	}
	return all
}

func depth(all []visit) (deepest int) {
	for _, v := range all {
		deepest = max(deepest, 1+depth(v.below))
	}
	return deepest
}
