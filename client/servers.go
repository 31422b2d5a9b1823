package client

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/layer"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/strand"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// A redial waits this long for news of a server's address, and then tries the old one.
const addressTimeout = time.Second

// StrandStats counts what a strand has carried.
type StrandStats struct {
	Server       uint32 `json:"server"`
	Index        int    `json:"index"`
	Connected    bool   `json:"connected"`
	Requests     uint64 `json:"requests"`
	BytesRead    uint64 `json:"bytes_read"`
	BytesWritten uint64 `json:"bytes_written"`
	Redials      uint64 `json:"redials"`
	// Link, and the rest up to Retransmits, are of its present socket.
	Link        string        `json:"link,omitempty"`
	Local       netip.Addr    `json:"local,omitzero"`
	Remote      netip.Addr    `json:"remote,omitzero"`
	RoundTrip   time.Duration `json:"round_trip_ns"`
	Retransmits uint32        `json:"retransmits"`
	// Rate is in bytes a second. It is for whoever compares two readings to fill in.
	Rate uint64 `json:"rate"`
}

// servers is what the client knows of the I/O servers, and its connections to them.
type servers struct {
	client    *Client
	pool      *strand.Pool
	lastWrite atomic.Uint64 // numbers the writes

	mu struct {
		sync.Mutex
		byID    map[uint32]*server
		askedAt time.Time // for their rates
		onAway  func(server uint32)
	}
}

// server is guarded by servers.mu, apart from its meter.
type server struct {
	described *pb.Server
	turn      int
	speed
}

func newServers(c *Client, key *keys.Key) *servers {
	s := &servers{client: c}
	s.pool, s.mu.byID = strand.NewPool(c.session.self, key, s.locate, c.config.Log), map[uint32]*server{}
	if s.pool.Restrict(c.config.Networks); c.config.Encrypt {
		s.pool.Encrypt()
	}
	s.lastWrite.Store(rand.Uint64() >> 1) // apart from those of a kernel, or of an earlier client, in the same session
	return s
}

// find needs s.mu.
func (s *servers) find(id uint32) *server {
	if s.mu.byID[id] == nil {
		s.mu.byID[id] = &server{}
	}
	return s.mu.byID[id]
}

// cluster asks the metadata server about the I/O servers.
func (s *servers) cluster(ctx context.Context) (*pb.ClusterReply, error) {
	s.client.session.requests.Add(1)
	return s.ask(ctx, 0)
}

func (s *servers) ask(ctx context.Context, after uint64) (*pb.ClusterReply, error) {
	reply, err := rpc.Call(ctx, s.client.session.link, wire.Cluster, &pb.ClusterRequest{After: after})
	for _, described := range reply.GetServers() {
		s.pool.Announce(described)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, described := range reply.GetServers() {
		s.find(described.Id).described = described
	}
	return reply, err
}

// watch gives up the connections to servers as soon as the cluster misses them, until the client closes.
func (s *servers) watch() {
	var outlook uint64
	for backoff := (rpc.Backoff{}); ; {
		reply, err := s.ask(s.client.lifetime, outlook)
		if err != nil {
			if backoff.Wait(s.client.lifetime) != nil {
				return
			}
			continue
		}
		s.mu.Lock()
		away, onAway := slices.Collect(maps.Keys(s.mu.byID)), s.mu.onAway // one that is left out was removed
		s.mu.Unlock()
		away = slices.DeleteFunc(away, func(id uint32) bool {
			return slices.ContainsFunc(reply.Servers, func(described *pb.Server) bool { return described.Id == id && !described.Away })
		})
		s.pool.SetAway(away)
		for _, id := range away {
			if onAway != nil {
				onAway(id)
			}
		}
		outlook = reply.Outlook
	}
}

// OnAway has a caller with its own strands told to end those to a server, each time that the cluster misses it.
func (c *Client) OnAway(tell func(server uint32)) {
	c.servers.mu.Lock()
	defer c.servers.mu.Unlock()
	c.servers.mu.onAway = tell
}

func (s *servers) locate(ctx context.Context, id uint32, suspect bool) (string, error) {
	address := func() string {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.find(id).described.GetAddress()
	}
	if address() == "" {
		_, _ = s.cluster(ctx)
	} else if suspect {
		ctx, cancel := context.WithTimeout(ctx, addressTimeout)
		defer cancel()
		_, _ = s.cluster(ctx)
	}
	if found := address(); found != "" {
		return found, nil
	}
	return "", fmt.Errorf("the address of I/O server %d is not known", id)
}

// pick returns the slot that the policy gives to a request from a descriptor of that thread.
func (s *servers) pick(id uint32, op wire.Op, thread uint32) int {
	if op == wire.OpSync || !s.client.config.Policy.TakesTurns(op == wire.OpRead) { // a sync takes no turn from data
		return int(thread % uint32(s.client.config.Strands))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	to := s.find(id)
	to.turn = (to.turn + 1) % s.client.config.Strands
	return to.turn
}

// do sends a request once.
func (s *servers) do(ctx context.Context, id uint32, slot int, r *strand.Request) (err error) {
	if layer.StopsAt("socket") {
		return nil
	}
	if r.Op == wire.OpRead {
		s.mu.Lock()
		meter := &s.find(id).meter
		s.mu.Unlock()
		meter.Begin()
		defer func() { meter.End(r.Reply.Payload) }()
	}
	return s.pool.Strand(id, slot).Do(ctx, r)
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
	var strands []*strand.Strand
	for _, described := range reply.Servers {
		for index := 0; described.Up && index < c.config.Strands; index++ {
			strands = append(strands, c.servers.pool.Strand(described.Id, index))
		}
	}
	for _, s := range strands {
		if err := await.Closed(ctx, s.Tried()); err != nil {
			return err
		}
	}
	return nil
}

// DialStrand tries once to open a strand for a caller that speaks the wire format itself, as the kernel module
// does. Its indexes are apart from those of the client's own strands. Dialling an index again fences the older socket.
// The socket is a TCP one; or, with [Config.Encrypt], a local one whose bytes this client carries through TLS.
func (c *Client) DialStrand(ctx context.Context, server uint32, index int) (Socket, error) {
	if index < 0 || index >= MaxStrands {
		return nil, wire.Errorf(syscall.EINVAL, "strand %d: use 0 to %d", index, MaxStrands-1)
	}
	socket, err := c.servers.pool.Dial(ctx, server, MaxStrands+index)
	if err != nil {
		return nil, err
	}
	if socket.Secure != nil {
		return c.relay(socket, server, MaxStrands+index)
	}
	return socket.TCP, nil
}

// StrandStats returns what each of the client's own strands has carried, by server and index.
func (c *Client) StrandStats() (all []StrandStats) {
	links, _ := rail.Current()
	for _, s := range c.servers.pool.Stats() {
		all = append(all, StrandStats{
			Server: s.Server, Index: s.Index, Connected: s.Connected, Requests: s.Requests, BytesRead: s.BytesRead, BytesWritten: s.BytesWritten,
			Redials: s.Redials, Link: links.Holder(s.Local).Name, Local: s.Local, Remote: s.Remote, RoundTrip: s.RoundTrip, Retransmits: s.Retransmits,
		})
	}
	return all
}

// OnRailChange has a caller with strands from [Client.DialStrand] told when some may have to move. It should end those that misplaced reports.
func (c *Client) OnRailChange(tell func(misplaced func(StrandStats) bool)) {
	c.servers.pool.OnRailChange(func() {
		tell(func(s StrandStats) bool {
			return s.Local.IsValid() && c.servers.pool.Misplaced(s.Server, MaxStrands+s.Index, s.Local, s.Remote)
		})
	})
}

// checkNetworks refuses one in which no server has an address, which is most likely a slip.
func (s *servers) checkNetworks(ctx context.Context) error {
	if len(s.client.config.Networks) == 0 {
		return nil
	}
	reply, err := s.cluster(ctx)
	var all []string
	for _, described := range reply.GetServers() {
		all = append(append(all, described.Address), described.Addresses...)
	}
	all = slices.Compact(slices.Sorted(slices.Values(all)))
	for _, network := range s.client.config.Networks {
		if err == nil && !slices.ContainsFunc(all, func(address string) bool {
			parsed, _ := netip.ParseAddrPort(address)
			return network.Contains(parsed.Addr())
		}) {
			err = wire.Errorf(syscall.EINVAL, "no I/O server has a live address in %s: name some that `plait status` shows", network)
		}
	}
	return err
}
