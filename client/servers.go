package client

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	dialTimeout = 15 * time.Second
	// A redial waits this long for news of a server's address, and then tries the old one.
	addressTimeout = time.Second
)

// servers holds the connections to the I/O servers.
type servers struct {
	client *Client
	key    *keys.Key

	mu struct {
		sync.Mutex
		byID   map[uint32]*server
		closed bool
	}
}

// server is guarded by servers.mu, apart from link.
type server struct {
	link    *rpc.Link
	address string
	suspect bool // the last dial failed, so the address may have changed
	strands []*strand
	turn    int
}

func newServers(c *Client, key *keys.Key) *servers {
	s := &servers{client: c, key: key}
	s.mu.byID = map[uint32]*server{}
	return s
}

// find needs s.mu.
func (s *servers) find(id uint32) *server {
	found := s.mu.byID[id]
	if found == nil {
		found = &server{suspect: true, strands: make([]*strand, s.client.config.Strands)}
		found.link = rpc.NewLink(func(ctx context.Context) (*rpc.Conn, error) { return s.dialControl(ctx, id, found) })
		if s.mu.closed {
			found.link.Close()
		}
		s.mu.byID[id] = found
	}
	return found
}

// cluster asks the metadata server about the I/O servers, and notes their addresses.
func (s *servers) cluster(ctx context.Context) (*pb.ClusterReply, error) {
	s.client.session.requests.Add(1)
	reply, err := rpc.Call(ctx, s.client.session.link, wire.Cluster, &pb.Empty{})
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, described := range reply.GetServers() {
		known := s.find(described.Id)
		known.address, known.suspect = described.Address, false
	}
	return reply, err
}

func (s *servers) dialControl(ctx context.Context, id uint32, to *server) (*rpc.Conn, error) {
	s.mu.Lock()
	suspect, patience := to.suspect, addressTimeout
	if to.address == "" {
		patience = dialTimeout
	}
	s.mu.Unlock()
	if suspect {
		ctx, cancel := context.WithTimeout(ctx, patience)
		_, _ = s.cluster(ctx)
		cancel()
	}
	s.mu.Lock()
	address := to.address
	s.mu.Unlock()
	if address == "" {
		return nil, fmt.Errorf("the address of I/O server %d is not known", id)
	}
	return rpc.Dial(ctx, address, s.key)
}

// dial tries once to open the strand of a slot.
func (s *servers) dial(ctx context.Context, id uint32, slot int) (socket *net.TCPConn, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	s.mu.Lock()
	to := s.find(id)
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		to.suspect = err != nil
	}()
	conn, err := to.link.Conn(ctx)
	if err != nil {
		return nil, err
	}
	ticket, err := rpc.Call(ctx, conn, wire.Ticket, &pb.TicketRequest{Server: id, Client: s.client.session.self, Slot: uint32(slot)})
	if err != nil {
		conn.Close() // it may lead to another server by now
		return nil, err
	}
	return rpc.DialStrand(ctx, conn.RemoteAddr().String(), ticket.Ticket)
}

// pick returns the strand that the policy gives to a request from a descriptor of that thread.
func (s *servers) pick(id uint32, op wire.Op, thread uint32) *strand {
	s.mu.Lock()
	defer s.mu.Unlock()
	to := s.find(id)
	if s.client.config.Policy.takesTurns(op) {
		to.turn = (to.turn + 1) % len(to.strands)
		return s.strand(id, to.turn)
	}
	return s.strand(id, int(thread%uint32(len(to.strands))))
}

// strand needs s.mu.
func (s *servers) strand(id uint32, index int) *strand {
	to := s.find(id)
	if to.strands[index] == nil {
		c := s.client
		made := newStrand(c.lifetime, id, index, c.config.Log)
		to.strands[index] = made
		if !s.mu.closed {
			c.background.Go(func() { made.run(func() (*net.TCPConn, error) { return s.dial(c.lifetime, id, index) }) })
		}
	}
	return to.strands[index]
}

func (s *servers) close() {
	s.mu.Lock()
	s.mu.closed = true
	all := slices.Collect(maps.Values(s.mu.byID))
	s.mu.Unlock()
	for _, known := range all {
		known.link.Close()
	}
}

// Servers returns the ids of the I/O servers.
func (c *Client) Servers(ctx context.Context) ([]uint32, error) {
	reply, err := c.servers.cluster(ctx)
	var ids []uint32
	for _, described := range reply.GetServers() {
		ids = append(ids, described.Id)
	}
	return ids, err
}

// DialStrands dials all strands to the servers that are up, which are otherwise dialled when first needed.
// It returns once each has been tried.
func (c *Client) DialStrands(ctx context.Context) error {
	reply, err := c.servers.cluster(ctx)
	if err != nil {
		return err
	}
	var strands []*strand
	c.servers.mu.Lock()
	for _, described := range reply.Servers {
		for index := 0; described.Up && index < c.config.Strands; index++ {
			strands = append(strands, c.servers.strand(described.Id, index))
		}
	}
	c.servers.mu.Unlock()
	for _, strand := range strands {
		if err := await(ctx, strand.tried); err != nil {
			return err
		}
	}
	return nil
}

// DialStrand tries once to open a strand for a caller that speaks the wire format itself, as the kernel module
// does. Its indexes are apart from those of the client's own strands. Dialling an index again fences the older socket.
func (c *Client) DialStrand(ctx context.Context, server uint32, index int) (*net.TCPConn, error) {
	if index < 0 || index >= MaxStrands {
		return nil, wire.Errorf(syscall.EINVAL, "strand %d: use 0 to %d", index, MaxStrands-1)
	}
	return c.servers.dial(ctx, server, MaxStrands+index)
}

// StrandStats returns what each of the client's own strands has carried, by server and index.
func (c *Client) StrandStats() []StrandStats {
	s := c.servers
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []StrandStats
	for _, id := range slices.Sorted(maps.Keys(s.mu.byID)) {
		for _, strand := range s.mu.byID[id].strands {
			if strand != nil {
				all = append(all, strand.stats())
			}
		}
	}
	return all
}
