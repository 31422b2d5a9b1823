package tree_test

import (
	"context"
	"math"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// forest is servers that each tally their own id.
type forest struct {
	sync.Mutex
	mute, dying map[uint32]bool // before they pass an order on, and after
	sent        map[uint32]int
	depth       uint32
}

func (f *forest) from(sender uint32) tree.Send {
	return func(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
		f.Lock()
		f.sent[sender]++
		f.depth = max(f.depth, order.Depth)
		f.Unlock()
		if f.mute[order.Server] {
			return nil, wire.Again
		}
		below := tree.Spread(ctx, order, f.from(order.Server))
		if f.dying[order.Server] {
			return nil, wire.Again
		}
		return tree.Merge(below, &pb.OrderReply{Found: int64(order.Server), Tally: &pb.Tally{Blocks: int64(order.Removals[0])}}), nil
	}
}

func (f *forest) spread(servers int) *pb.OrderReply {
	f.sent = map[uint32]int{}
	order := &pb.Order{}
	for id := range uint32(servers) {
		order.Below = append(order.Below, &pb.Relay{Server: id + 1, Removals: []uint64{uint64(id) + 1}})
	}
	return tree.Spread(context.Background(), order, f.from(0))
}

func TestDepthIsLogarithmicAndNobodySendsToMoreThanTheFanOut(t *testing.T) {
	for servers, depth := range map[int]uint32{0: 0, 1: 1, 8: 1, 9: 2, 60: 2, 72: 2, 73: 3, 1000: 4, 10000: 5} {
		var f forest
		f.spread(servers)
		messages := 0
		for sender, count := range f.sent {
			if messages += count; count > tree.FanOut {
				t.Errorf("of %d servers, %d sent to %d", servers, sender, count)
			}
		}
		if f.depth != depth || messages != servers {
			t.Errorf("%d servers took %d messages and a depth of %d", servers, messages, f.depth)
		}
	}
}

func TestEachServerCountsOnceOrHasFailedWhoeverDies(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		servers := rapid.IntRange(1, 200).Draw(t, "servers")
		some := rapid.MapOfN(rapid.Uint32Range(1, uint32(servers)), rapid.Just(true), 0, 20)
		f := &forest{mute: some.Draw(t, "mute"), dying: some.Draw(t, "dying")}
		reply := f.spread(servers)
		var failed, wantFailed []uint32
		for _, failure := range reply.Failures {
			failed = append(failed, failure.Server)
		}
		blocks, found := int64(0), int64(math.MaxInt64)
		for id := uint32(1); int(id) <= servers; id++ {
			if f.mute[id] || f.dying[id] {
				wantFailed = append(wantFailed, id)
			} else {
				blocks, found = blocks+int64(id), min(found, int64(id))
			}
		}
		if slices.Sort(failed); !slices.Equal(failed, wantFailed) || reply.Tally.Blocks != blocks || reply.Found != found {
			t.Fatalf("got %v, want %d blocks and the failures %v", reply, blocks, wantFailed)
		}
	})
}
