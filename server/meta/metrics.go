package meta

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/plaitfs/plait/internal/monitor"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
)

const readyPatience = 2 * time.Second

// Ready says why the member is of no use to clients now.
func (m *Member) Ready() error {
	if state, _ := m.host.State(); state.Roster.GetIndex() == 0 {
		return errors.New("the metadata server is no member yet")
	}
	ctx, cancel := context.WithTimeout(context.Background(), readyPatience)
	defer cancel()
	if _, err := rpc.Call(ctx, m.leaders.Link(0), wire.Cluster, &pb.ClusterRequest{}); err != nil {
		return errors.New("the metadata servers have no leader that answers")
	}
	return nil
}

// Measure reports the member's metrics, by its own copy of each shard.
func (m *Member) Measure(metrics monitor.Metrics) {
	state, _ := m.host.State()
	for shard := range min(state.Roster.Shards(), wire.MaxShards) {
		counters, label := namespace.Shard(shard).View(m.db).Counters(), fmt.Sprint(shard)
		metrics.Flag("meta_leader", "Whether this server leads the shard.", state.Term(shard) != 0, "shard", label)
		metrics.Gauge("meta_inodes", "The shard's inodes.", float64(counters.GetInodes()), "shard", label)
	}
	first := namespace.Shard(0).View(m.db)
	metrics.Gauge("meta_sessions", "Clients that have a session.", float64(len(first.Sessions())))
	metrics.Counter("meta_evictions_total", "Clients that were evicted.", float64(first.Counters().GetEvicted()))
	metrics.Gauge("meta_store_bytes", "The disk that the metadata takes.", float64(m.db.Metrics().DiskSpaceUsage()))
}
