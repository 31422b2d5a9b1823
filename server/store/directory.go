package store

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// directoryLifetime paces the questions about a server that cannot be dialled, since the answer grows with the cluster.
const directoryLifetime = 250 * time.Millisecond

// directory is where the other I/O servers were last said to be.
type directory struct {
	sync.Mutex
	servers map[uint32]*pb.Server
	askedAt time.Time
	moves   uint64 // of servers' addresses, that it reflects
	due     atomic.Uint64
	asking  singleflight.Group
}

// locate returns the address of another I/O server.
func (s *Server) locate(ctx context.Context, id uint32, suspect bool) (string, error) {
	d := &s.directory
	d.Lock()
	address, askedAt := d.servers[id].GetAddress(), d.askedAt
	d.Unlock()
	if address != "" && (!suspect || time.Since(askedAt) < directoryLifetime) {
		return address, nil
	}
	servers, err := s.readDirectory(ctx)
	if address = servers[id].GetAddress(); address == "" {
		return "", cmp.Or(err, fmt.Errorf("the cluster has no I/O server %d", id))
	}
	return address, nil
}

// isAway reports whether the cluster has missed a server, by news that is no older than the call.
func (s *Server) isAway(ctx context.Context, id uint32) bool {
	d := &s.directory
	for since := time.Now(); ; {
		d.Lock()
		server, askedAt := d.servers[id], d.askedAt
		d.Unlock()
		if !askedAt.Before(since) {
			return server == nil || server.Away
		}
		_, err, _ := d.asking.Do("", func() (any, error) { // a server's death makes many ask at once
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), metaPatience)
			defer cancel()
			return s.readDirectory(ctx)
		})
		if err != nil {
			return false
		}
	}
}

func (s *Server) readDirectory(ctx context.Context) (map[uint32]*pb.Server, error) {
	d := &s.directory
	askedAt, moves, servers := time.Now(), d.due.Load(), map[uint32]*pb.Server{}
	reply, err := rpc.Call(ctx, s.meta, wire.Cluster, &pb.ClusterRequest{})
	if err != nil {
		return nil, err
	}
	for _, server := range reply.Servers {
		servers[server.Id] = server
	}
	d.Lock()
	defer d.Unlock()
	if askedAt.Before(d.askedAt) { // a later question has been answered
		return d.servers, nil
	}
	d.servers, d.askedAt, d.moves = servers, askedAt, moves
	for _, server := range servers {
		s.peers.Announce(server)
		s.encryptedPeers.Announce(server)
	}
	return servers, nil
}

// followMoves takes the strands to other servers off a link that has gone down there.
func (s *Server) followMoves(ctx context.Context) error {
	d := &s.directory
	d.Lock()
	outdated := d.servers != nil && d.moves != d.due.Load()
	d.Unlock()
	if outdated {
		_, _ = s.readDirectory(ctx) // it stays outdated otherwise
	}
	return nil
}
