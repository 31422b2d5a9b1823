package store

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// directoryLifetime paces the questions about a server that cannot be dialled, since the answer grows with the cluster.
const directoryLifetime = 250 * time.Millisecond

// directory is where the other I/O servers were last said to be.
type directory struct {
	sync.Mutex
	addresses map[uint32]string
	askedAt   time.Time
	moves     uint64 // of servers' addresses, that it reflects
	due       atomic.Uint64
}

// locate returns the address of another I/O server.
func (s *Server) locate(ctx context.Context, id uint32, suspect bool) (string, error) {
	d := &s.directory
	d.Lock()
	address, askedAt := d.addresses[id], d.askedAt
	d.Unlock()
	if address != "" && (!suspect || time.Since(askedAt) < directoryLifetime) {
		return address, nil
	}
	addresses, err := s.readDirectory(ctx)
	if addresses[id] == "" {
		return "", cmp.Or(err, fmt.Errorf("the cluster has no I/O server %d", id))
	}
	return addresses[id], nil
}

func (s *Server) readDirectory(ctx context.Context) (map[uint32]string, error) {
	d := &s.directory
	askedAt, moves, addresses := time.Now(), d.due.Load(), map[uint32]string{}
	reply, err := rpc.Call(ctx, s.meta, wire.Cluster, &pb.ClusterRequest{})
	if err != nil {
		return nil, err
	}
	for _, server := range reply.Servers {
		addresses[server.Id] = server.Address
		s.peers.Announce(server)
		s.encryptedPeers.Announce(server)
	}
	d.Lock()
	defer d.Unlock()
	d.addresses, d.askedAt, d.moves = addresses, askedAt, moves
	return addresses, nil
}

// followMoves takes the strands to other servers off a link that has gone down there.
func (s *Server) followMoves(ctx context.Context) error {
	d := &s.directory
	d.Lock()
	outdated := d.addresses != nil && d.moves != d.due.Load()
	d.Unlock()
	if outdated {
		_, _ = s.readDirectory(ctx) // it stays outdated otherwise
	}
	return nil
}
