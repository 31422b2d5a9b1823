// Package cluster is the metadata server's view of the I/O servers: which are alive, what they report,
// and the connections that carry orders to them.
//
// Who the members are is durable, and lives in shard 0. All that is here is learned again from heartbeats.
// A server is up, or away, or for a moment neither. No promise depends on that being right: it decides only which
// copies are waited for.
package cluster

import (
	"bytes"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	// redialTime is how long a server whose connection has ended has to make another.
	redialTime = 500 * time.Millisecond
	// A gap this long between two ticks means that the metadata server itself stood still.
	stall = 500 * time.Millisecond
)

type node struct {
	member *record.Member
	beat   *pb.HeartbeatRequest
	heard  time.Time // or when it was first waited for
	fenced uint64    // the last eviction that it is known to enforce. It learns them all again before it serves after a restart
	// connection ends with the connection that brought the last heartbeat.
	connection context.Context
	link       *rpc.Link
	// present ends when the server is found to be away, and is replaced when it is back.
	present context.Context
	leave   context.CancelFunc
}

func (n *node) away() bool { return n.present.Err() != nil }
func (n *node) up() bool   { return n.connection != nil && n.connection.Err() == nil && !n.away() }

// Nodes tracks the I/O servers that are not removed.
type Nodes struct {
	key *keys.Key
	mu  struct {
		sync.Mutex
		byID     map[uint32]*node
		fenced   uint64        // by all of them
		news     chan struct{} // closed when one has come, gone or fenced more
		tickedAt time.Time
		moves    uint64
	}
}

// New returns a table of the members, none of them heard from yet, which have fenced up to that eviction.
func New(members []*record.Member, fenced uint64, key *keys.Key) *Nodes {
	n := &Nodes{key: key}
	n.mu.byID, n.mu.fenced, n.mu.news, n.mu.tickedAt = map[uint32]*node{}, fenced, make(chan struct{}), time.Now()
	for _, member := range members {
		n.Set(member)
	}
	return n
}

// Set takes in a member's entry in the map.
func (n *Nodes) Set(member *record.Member) {
	n.mu.Lock()
	defer n.mu.Unlock()
	defer n.announce()
	known := n.mu.byID[member.Id]
	switch {
	case member.Duty < pb.Duty_REMOVED && known == nil:
		n.add(member)
	case member.Duty < pb.Duty_REMOVED:
		known.member = member
	case known != nil:
		known.leave()
		delete(n.mu.byID, member.Id)
		go known.link.Close() // which waits for a dial that takes the lock
	}
}

func (n *Nodes) add(member *record.Member) {
	added := &node{member: member, fenced: n.mu.fenced, heard: time.Now()}
	if added.present, added.leave = context.WithCancel(context.Background()); member.AwaySince != 0 {
		added.leave()
	}
	added.link = rpc.NewLink(func(ctx context.Context) (*rpc.Conn, error) {
		n.mu.Lock()
		address, others, present := added.member.Address, added.beat.GetAddresses(), added.present
		n.mu.Unlock()
		conn, err := rpc.DialAny(ctx, address, others, n.key)
		if err != nil { // even a refusal may pass: another cluster's node can have taken the address
			return nil, wire.Errorf(wire.Again, "%v", err)
		}
		context.AfterFunc(present, conn.Close)
		return conn, nil
	})
	n.mu.byID[member.Id] = added
}

// announce needs n.mu.
func (n *Nodes) announce() {
	if len(n.mu.byID) > 0 {
		n.mu.fenced = math.MaxUint64
	}
	for _, known := range n.mu.byID {
		n.mu.fenced = min(n.mu.fenced, known.fenced)
	}
	close(n.mu.news)
	n.mu.news = make(chan struct{})
}

// Moves counts the changes of servers' addresses.
func (n *Nodes) Moves() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.mu.moves
}

// News returns a channel that closes when a server comes, goes, moves or fences more.
func (n *Nodes) News() <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.mu.news
}

// Member returns the entry of the server with that uuid, or nil.
func (n *Nodes) Member(id uint32, uuid []byte) *record.Member {
	n.mu.Lock()
	defer n.mu.Unlock()
	if known := n.mu.byID[id]; known != nil && bytes.Equal(known.member.Uuid, uuid) {
		return known.member
	}
	return nil
}

// Heard notes the heartbeat of a server that may serve.
func (n *Nodes) Heard(connection context.Context, id uint32, beat *pb.HeartbeatRequest) {
	n.mu.Lock()
	defer n.mu.Unlock()
	known := n.mu.byID[id]
	if known == nil {
		return
	}
	news := !known.up() || beat.Fenced > known.fenced
	if known.beat != nil && !slices.Equal(known.beat.Addresses, beat.Addresses) {
		news, n.mu.moves = true, n.mu.moves+1
	}
	if known.away() {
		known.present, known.leave = context.WithCancel(context.Background())
	}
	if known.beat, known.heard, known.connection, known.fenced = beat, time.Now(), connection, max(known.fenced, beat.Fenced); news {
		n.announce()
	}
}

// Presences returns what another shard's table needs, to Mirror this one.
func (n *Nodes) Presences() (all []*record.Presence) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for id, known := range n.mu.byID {
		all = append(all, &record.Presence{Id: id, Up: known.up(), Away: known.away(), Fenced: known.fenced, Space: known.beat.GetSpace()})
	}
	return all
}

// Mirror stands in for Heard and Tick on a shard that gets no heartbeats.
func (n *Nodes) Mirror(all []*record.Presence) {
	n.mu.Lock()
	defer n.mu.Unlock()
	news := false
	for _, told := range all {
		known := n.mu.byID[told.Id]
		if known == nil {
			continue
		}
		news = news || known.up() != told.Up || known.away() != told.Away || told.Fenced > known.fenced
		if told.Away {
			known.leave()
		} else if known.away() {
			known.present, known.leave = context.WithCancel(context.Background())
		}
		if known.connection = nil; told.Up {
			known.connection = context.Background()
		}
		known.fenced, known.beat = max(known.fenced, told.Fenced), &pb.HeartbeatRequest{Space: told.Space}
	}
	if news {
		n.announce()
	}
}

// Dismiss takes a server for away until it is heard from again.
func (n *Nodes) Dismiss(id uint32) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if known := n.mu.byID[id]; known != nil && !known.away() {
		known.leave()
		n.announce()
	}
}

// Tick finds the servers that have been silent for too long. It is called several times a second.
func (n *Nodes) Tick(now time.Time, downAfter time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	stalled := now.Sub(n.mu.tickedAt) > stall
	n.mu.tickedAt = now
	for _, known := range n.mu.byID {
		limit := downAfter
		if known.connection != nil && known.connection.Err() != nil {
			limit = max(redialTime, downAfter/4)
		}
		if stalled {
			known.heard = now
		} else if !known.away() && now.Sub(known.heard) > limit {
			known.leave()
			n.announce()
		}
	}
}

func (n *Nodes) is(id uint32, holds func(*node) bool) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.mu.byID[id] != nil && holds(n.mu.byID[id])
}

func (n *Nodes) those(holds func(*node) bool) (ids []uint32) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for id, known := range n.mu.byID {
		if holds(known) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// Up reports whether a server's heartbeats are coming.
func (n *Nodes) Up(id uint32) bool { return n.is(id, (*node).up) }

// Away reports whether a server is known to be down, or is removed.
func (n *Nodes) Away(id uint32) bool {
	return !n.is(id, func(known *node) bool { return !known.away() })
}

// Absentees returns the servers that are away.
func (n *Nodes) Absentees() []uint32 { return n.those((*node).away) }

// AllUp reports whether no server is down.
func (n *Nodes) AllUp() bool { return len(n.those(func(known *node) bool { return !known.up() })) == 0 }

// Decided reports whether each server is up or away.
func (n *Nodes) Decided() bool {
	return len(n.those(func(known *node) bool { return !known.up() && !known.away() })) == 0
}

// Fenced returns the last eviction that every server enforces.
func (n *Nodes) Fenced() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.mu.fenced
}

// Enforce reports whether these servers enforce an eviction.
func (n *Nodes) Enforce(servers []uint32, eviction uint64) bool {
	return !slices.ContainsFunc(servers, func(id uint32) bool { return n.is(id, func(known *node) bool { return known.fenced < eviction }) })
}

// Beat returns a server's last heartbeat, or nil.
func (n *Nodes) Beat(id uint32) (beat *pb.HeartbeatRequest) {
	n.is(id, func(known *node) bool { beat = known.beat; return true })
	return beat
}

// Servers describes every member.
func (n *Nodes) Servers() (servers []*pb.Server) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(n.mu.byID)) {
		known := n.mu.byID[id]
		m, beat := known.member, known.beat
		servers = append(servers, &pb.Server{
			Id: id, Name: m.Name, Address: m.Address, Addresses: beat.GetAddresses(), Rack: m.Rack, Duty: m.Duty, Up: known.up(), Away: known.away(),
			Space: beat.GetSpace(), Rates: beat.GetRates(), Scrub: beat.GetScrub(), Repairs: beat.GetRepairs(), Collectives: beat.GetCollectives(),
			Flash: beat.GetFlash(), Served: beat.GetServed(),
		})
	}
	return servers
}

// Any reports whether the cluster has an I/O server.
func (n *Nodes) Any() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.mu.byID) > 0
}

// Close ends the connections.
func (n *Nodes) Close() {
	n.mu.Lock()
	nodes := slices.Collect(maps.Values(n.mu.byID))
	n.mu.Unlock()
	for _, known := range nodes {
		known.link.Close()
	}
}
