package consensus

import (
	"context"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	messageSize = 256 << 10 // unless one entry is larger
	// peerPatience ends a dial or a call to a member that is cut off, so that a new connection can find the link healed.
	peerPatience = 3 * time.Second
	// searchEvery is how many dials go to a member's known addresses before one goes to all the seeds.
	searchEvery = 16
)

// peer carries the messages of all groups to another member, in order. It drops what it cannot deliver, and Raft sends that again.
type peer struct {
	config          *Config
	group, from, id uint64
	lifetime        context.Context
	stop            context.CancelFunc
	outbox          chan []*pb.RaftMessage

	listed, announced atomic.Pointer[string] // its address in the roster, and by its own word
	reached           atomic.Pointer[string] // where it answers, or nil
	lost              atomic.Bool            // messages were dropped

	// The rest belongs to the driver.
	heard   time.Duration // since boot
	full    bool
	short   bool
	pending []*pb.RaftMessage // of this round
}

// post hands over the messages of a round, and reports whether all so far may have arrived.
func (p *peer) post() bool {
	messages := p.pending
	if p.pending = nil; len(messages) == 0 {
		return true
	}
	select {
	case p.outbox <- messages:
		return !p.lost.Swap(false)
	default:
		return false
	}
}

func (p *peer) envelope(messages ...*pb.RaftMessage) *pb.RaftEnvelope {
	return &pb.RaftEnvelope{
		Group: p.group, From: p.from, To: p.id,
		Address: p.config.Address, Full: p.config.full(), Short: p.config.short(), Messages: messages,
	}
}

// shortOfRoom is the room below which a member is short of it.
const shortOfRoom = 64 << 20

func (c *Config) room() int64 {
	if c.Room == nil {
		return math.MaxInt64
	}
	return c.Room()
}

func (c *Config) full() bool { return c.room() < 0 }

func (c *Config) short() bool { return c.room() < shortOfRoom }

func (p *peer) run() {
	var conn *rpc.Conn
	hangUp := func() {
		if p.reached.Store(nil); conn != nil {
			conn.Close()
			conn = nil
		}
	}
	defer hangUp()
	for dials := 0; ; {
		var broken <-chan struct{}
		if conn != nil {
			broken = conn.Broken()
		}
		select {
		case <-p.lifetime.Done():
			return
		case <-broken:
			hangUp()
		case first := <-p.outbox:
			if conn == nil {
				dials++
				conn = p.dial(dials%searchEvery == 0)
			}
			if conn == nil || p.flush(conn, first) != nil {
				hangUp()
				for range len(p.outbox) {
					<-p.outbox
				}
				p.lost.Store(true)
			}
		}
	}
}

// flush sends messages and all that has queued behind them.
func (p *peer) flush(conn *rpc.Conn, messages []*pb.RaftMessage) error {
	for range len(p.outbox) {
		messages = append(messages, <-p.outbox...)
	}
	for len(messages) > 0 {
		count := 1
		for size := len(messages[0].Body); count < len(messages); count++ {
			if size += len(messages[count].Body); size > messageSize {
				break
			}
		}
		ctx, cancel := context.WithTimeout(p.lifetime, peerPatience)
		_, err := rpc.Call(ctx, conn, wire.RaftMessages, p.envelope(messages[:count]...))
		if cancel(); err != nil {
			return err
		}
		messages = messages[count:]
	}
	return nil
}

// dial returns a connection to wherever the member answers, or nil.
func (p *peer) dial(search bool) *rpc.Conn {
	listed := *p.listed.Load()
	addresses := []string{listed, *p.announced.Load()}
	if search || listed+addresses[1] == "" {
		addresses = append(addresses, p.config.Seeds...)
	}
	ctx, cancel := context.WithTimeout(p.lifetime, peerPatience)
	defer cancel()
	var best answer
	for found := range p.config.canvass(ctx, addresses) {
		if found.state.Id != p.id || (best.conn != nil && found.address != listed) {
			found.conn.Close()
			continue
		}
		if best.conn != nil {
			best.conn.Close()
		}
		if best = found; found.address == listed { // any other counts as a move, so it must not merely be quicker
			break
		}
	}
	if best.conn != nil {
		p.reached.Store(&best.address)
	}
	return best.conn
}

// answer is a member's state, and the connection that it came on.
type answer struct {
	address string
	conn    *rpc.Conn
	state   *pb.MetaState
}

func (c *Config) probe(ctx context.Context, address string) (answer, error) {
	conn, err := c.Dial(ctx, address)
	if err != nil {
		return answer{}, err
	}
	state, err := rpc.Call(ctx, conn, wire.MetaProbe, &pb.MetaProbeRequest{})
	if err != nil {
		conn.Close()
	}
	return answer{address, conn, state}, err
}

// canvass probes the addresses side by side, and yields the answers as they come. The caller closes their connections.
func (c *Config) canvass(ctx context.Context, addresses []string) func(yield func(answer) bool) {
	addresses = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(addresses))), func(a string) bool { return a == "" })
	return func(yield func(answer) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		answers := make(chan *answer)
		for _, address := range addresses {
			go func() {
				if found, err := c.probe(ctx, address); err == nil {
					answers <- &found
				} else {
					answers <- nil
				}
			}()
		}
		wanted := true
		for range addresses {
			switch found := <-answers; {
			case found == nil:
			case !wanted:
				found.conn.Close()
			case !yield(*found):
				wanted = false
				cancel()
			}
		}
	}
}
