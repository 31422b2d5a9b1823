// Package cluster is the metadata server's view of the I/O servers: which are alive, how full they are,
// and the connections that carry orders to them.
//
// Who the members are is durable, and lives in shard 0. All that is here is learned again from heartbeats.
package cluster

import (
	"context"
	"fmt"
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
		nodes []*node // in the order in which they became known
		byID  map[uint32]*node
	}
}

// New returns a table of the members, all of them down.
func New(members []*record.Member, key *keys.Key) *Nodes {
	n := &Nodes{key: key}
	n.mu.byID = map[uint32]*node{}
	for _, member := range members {
		n.add(member)
	}
	return n
}

func (n *Nodes) add(member *record.Member) *node {
	added := &node{member: member}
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
func (n *Nodes) Heard(connection context.Context, member *record.Member, space *pb.Space) {
	n.mu.Lock()
	defer n.mu.Unlock()
	known := n.mu.byID[member.Id]
	if known == nil {
		known = n.add(member)
	}
	known.member, known.space, known.heard, known.connection = member, space, time.Now(), connection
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
func (n *Nodes) Send(ctx context.Context, order *pb.Order) error {
	n.mu.Lock()
	known := n.mu.byID[order.Server]
	n.mu.Unlock()
	if known == nil {
		return fmt.Errorf("no heartbeat has come from I/O server %d", order.Server)
	}
	_, err := rpc.Call(ctx, known.link, wire.Order, order)
	return err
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
