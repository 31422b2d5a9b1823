// Package cluster is the metadata server's view of the I/O servers: which are alive, how full they are,
// and the connections that carry orders to them.
//
// Who the members are is durable, and lives in shard 0. All that is here is learned again from heartbeats.
package cluster

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// A server that has sent no heartbeat for this long is down.
const silenceLimit = 10 * time.Second

type node struct {
	member *record.Member
	space  *pb.Space
	heard  time.Time
	fenced uint64 // the last eviction that it is known to enforce. It learns them all again before it serves after a restart
	// connection ends with the connection that brought the last heartbeat.
	connection context.Context
	link       *rpc.Link
}

func (n *node) up() bool {
	return n.connection != nil && n.connection.Err() == nil && time.Since(n.heard) < silenceLimit
}

// Nodes tracks the I/O servers.
type Nodes struct {
	key *keys.Key
	mu  struct {
		sync.Mutex
		nodes  []*node // in the order in which they became known
		byID   map[uint32]*node
		fenced uint64        // by all of them
		news   chan struct{} // closed when one has fenced more
	}
}

// New returns a table of the members, all of them down, which have fenced up to that eviction.
func New(members []*record.Member, fenced uint64, key *keys.Key) *Nodes {
	n := &Nodes{key: key}
	n.mu.byID, n.mu.fenced, n.mu.news = map[uint32]*node{}, fenced, make(chan struct{})
	for _, member := range members {
		n.add(member)
	}
	return n
}

func (n *Nodes) add(member *record.Member) *node {
	added := &node{member: member, fenced: n.mu.fenced}
	added.link = rpc.NewLink(func(ctx context.Context) (*rpc.Conn, error) {
		n.mu.Lock()
		address := added.member.Address
		n.mu.Unlock()
		conn, err := rpc.Dial(ctx, address, n.key)
		if err != nil { // even a refusal may pass: another cluster's node can have taken the address
			return nil, wire.Errorf(wire.Again, "%v", err)
		}
		return conn, nil
	})
	n.mu.nodes, n.mu.byID[member.Id] = append(n.mu.nodes, added), added
	return added
}

// Known returns the id of the member that a heartbeat describes exactly, or 0.
func (n *Nodes) Known(beat *pb.HeartbeatRequest) uint32 {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, known := range n.mu.nodes {
		if m := known.member; string(m.Uuid) == string(beat.Uuid) && m.Name == beat.Name && m.Address == beat.Address {
			return m.Id
		}
	}
	return 0
}

// Heard notes a member's heartbeat. The member is down as soon as connection ends.
func (n *Nodes) Heard(connection context.Context, member *record.Member, beat *pb.HeartbeatRequest) {
	n.mu.Lock()
	defer n.mu.Unlock()
	known := n.mu.byID[member.Id]
	if known == nil {
		known = n.add(member)
	}
	known.member, known.space, known.heard, known.connection = member, beat.Space, time.Now(), connection
	if beat.Fenced > known.fenced {
		known.fenced = beat.Fenced
		n.mu.fenced = slices.MinFunc(n.mu.nodes, func(a, b *node) int { return cmp.Compare(a.fenced, b.fenced) }).fenced
		close(n.mu.news)
		n.mu.news = make(chan struct{})
	}
}

// Fenced returns the last eviction that every server enforces.
func (n *Nodes) Fenced() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.mu.fenced
}

// AwaitFence returns once these servers enforce an eviction.
func (n *Nodes) AwaitFence(ctx context.Context, servers []uint32, eviction uint64) error {
	for {
		n.mu.Lock()
		behind := slices.ContainsFunc(servers, func(id uint32) bool { return n.mu.byID[id] == nil || n.mu.byID[id].fenced < eviction })
		news := n.mu.news
		n.mu.Unlock()
		if !behind {
			return nil
		}
		select {
		case <-news:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// AllUp reports whether no server is down.
func (n *Nodes) AllUp() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !slices.ContainsFunc(n.mu.nodes, func(known *node) bool { return !known.up() })
}

// Servers describes every member.
func (n *Nodes) Servers() []*pb.Server {
	n.mu.Lock()
	defer n.mu.Unlock()
	servers := make([]*pb.Server, len(n.mu.nodes))
	for i, known := range n.mu.nodes {
		m := known.member
		servers[i] = &pb.Server{Id: m.Id, Name: m.Name, Address: m.Address, Up: known.up(), Space: known.space}
	}
	return servers
}

// Send has a server carry out an order, and waits for that server until ctx ends.
func (n *Nodes) Send(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	n.mu.Lock()
	known := n.mu.byID[order.Server]
	n.mu.Unlock()
	if known == nil {
		return nil, fmt.Errorf("no heartbeat has come from I/O server %d", order.Server)
	}
	return rpc.Call(ctx, known.link, wire.Order, order)
}

// Close ends the connections.
func (n *Nodes) Close() {
	n.mu.Lock()
	nodes := n.mu.nodes
	n.mu.Unlock()
	for _, known := range nodes {
		known.link.Close()
	}
}
