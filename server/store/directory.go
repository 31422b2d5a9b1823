package store

import (
	"cmp"
	"context"
	"fmt"
	"sync"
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
	askedAt, addresses := time.Now(), map[uint32]string{}
	reply, err := rpc.Call(ctx, s.meta, wire.Cluster, &pb.ClusterRequest{})
	for _, server := range reply.GetServers() {
		addresses[server.Id] = server.Address
	}
	if addresses[id] == "" {
		return "", cmp.Or(err, fmt.Errorf("the cluster has no I/O server %d", id))
	}
	d.Lock()
	defer d.Unlock()
	d.addresses, d.askedAt = addresses, askedAt
	return addresses[id], nil
}
