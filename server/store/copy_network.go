package store

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"sync"

	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/strand"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// copyNetworks holds the connections over the networks that jobs have named for their copies.
type copyNetworks struct {
	sync.Mutex
	pools map[netip.Prefix]*strand.Pool
}

// peersFor returns the connections over which to copy a file.
func (s *Server) peersFor(l *pb.Layout) *strand.Pool {
	network, err := netip.ParsePrefix(s.jobs.of(l).GetCopyNetwork())
	if err != nil {
		return s.peers
	}
	s.networks.Lock()
	defer s.networks.Unlock()
	if s.networks.pools[network] == nil {
		s.networks.pools[network] = strand.NewPool(rand.Uint64(), s.config.Key, func(ctx context.Context, id uint32, suspect bool) (string, error) {
			return s.locateIn(ctx, network, id, suspect)
		}, s.config.Log)
	}
	return s.networks.pools[network]
}

// locateIn falls back on the usual address of a server that has no live link in the network: a copy matters more than its way.
func (s *Server) locateIn(ctx context.Context, network netip.Prefix, id uint32, suspect bool) (string, error) {
	reply, err := rpc.Call(ctx, s.meta, wire.Cluster, &pb.ClusterRequest{})
	if err != nil {
		return "", err
	}
	for _, server := range reply.Servers {
		if address, found := rail.Within(network, server.Address, server.Addresses); found && server.Id == id {
			return address, nil
		}
	}
	s.config.Log.Warn("a server has no live address in a job's copy network, so its usual one is used", "id", id, "network", network)
	return s.locate(ctx, id, suspect)
}

func (c *copyNetworks) each(visit func(*strand.Pool)) {
	c.Lock()
	defer c.Unlock()
	for _, pool := range c.pools {
		visit(pool)
	}
}
