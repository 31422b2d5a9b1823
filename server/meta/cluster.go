package meta

import (
	"cmp"
	"context"
	"fmt"
	"hash/fnv"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	tickInterval = 100 * time.Millisecond
	// outlookPatience bounds one wait for a server to come or go. The client asks again.
	outlookPatience = time.Minute
	maxNamed        = 100 // damaged files
)

// copies is what the server keeps in memory to look after files' copies.
type copies struct {
	policy             atomic.Pointer[record.Policy] // with the defaults filled in
	mapVersion, duties atomic.Uint64
	censuses           atomic.Pointer[record.Censuses]
	rebalanced         atomic.Uint64 // the last round that the shard has planned
	mapChange          sync.Mutex
	forgoing           sync.Mutex
	awaited            sync.Map // the servers that restored layouts name, and that the backup did not know
	unhealable         sync.Map // the inodes whose last healing met damage
	cleaning           sync.Map // the inodes that nobody has been let write since their cleaning began
}

func (s *Server) registerCluster(port *rpc.Server) {
	rpc.Handle(port, wire.Cluster, s.cluster)
	rpc.Handle(port, wire.Heartbeat, s.heartbeat)
	rpc.Handle(port, wire.Fsck, s.fsck)
	rpc.Handle(port, wire.Admin, s.admin)
	rpc.Handle(port, wire.Health, s.health)
}

// keepCopies starts the work that lasts as long as the server.
func (s *Server) keepCopies() {
	if s.shard == 0 {
		s.briefNewShards()
		s.every(tickInterval, "watch the I/O servers", func() error {
			s.nodes.Tick(time.Now(), time.Duration(s.settings().DownAfter))
			return nil
		})
		s.every(choreInterval, "record absences", s.recordAbsences)
		s.every(briefInterval, "spread the leaders", s.spreadLeaders)
		s.every(choreInterval, "end drains and rebalancing", s.endSweeps)
		s.every(choreInterval, "keep the schedules of snapshots", s.keepSchedules)
		s.every(cleanInterval, "delete old snapshots", s.retain)
		s.chores.Go(s.dropAbandoned)
		s.every(tickInterval, "move the jobs' queue on", s.tickQueue)
		s.chores.Go(s.watchJobs)
	}
	s.every(cleanInterval, "purge deleted snapshots", (&purger{Server: s}).round)
	s.every(cleanInterval, "clean files", s.cleanAll)
	s.every(healInterval, "heal files", s.newHealer(layout.Degraded).round)
	s.every(healInterval, "copy lazy files", s.newHealer(layout.Behind).round)
	s.every(healInterval, "move files", s.newHealer(layout.Moving).round)
	s.every(healInterval, "go through all files", (&sweeper{Server: s}).round)
}

// every repeats work with a pause in between.
func (s *Server) every(pause time.Duration, what string, work func() error) {
	s.chores.Go(func() {
		for s.sleep(pause) {
			if err := work(); err != nil && s.lifetime.Err() == nil {
				s.log.Error("background work failed, and will be tried again", "work", what, "error", err)
				s.sleep(failurePause)
			}
		}
	})
}

// sleep returns false if the server ends first.
func (s *Server) sleep(pause time.Duration) bool {
	return await.Time(s.lifetime, pause) == nil
}

func (s *Server) loadPolicy() error {
	view := s.view()
	m := view.Map()
	s.copies.policy.Store(&record.Policy{
		Settings: m.Settings(), Rebalancing: m.Policy.GetRebalancing(), ScrubRound: m.Policy.GetScrubRound(),
		RebalanceRound: m.Policy.GetRebalanceRound(), Jobs: m.Policy.GetJobs(),
	})
	s.config.Key.Learn(m.Policy.GetRevocations())
	s.copies.mapVersion.Store(m.Version)
	s.copies.duties.Store(m.Duties)
	return view.Err()
}

func (s *Server) settings() *pb.Settings { return s.copies.policy.Load().Settings }

func outlookOf(servers []*pb.Server) uint64 {
	hash := fnv.New64a()
	for _, server := range servers {
		_, _ = fmt.Fprintln(hash, server.Id, server.Away, server.Address, server.Addresses)
	}
	return hash.Sum64() | 1
}

func (s *Server) cluster(ctx context.Context, r *pb.ClusterRequest) (*pb.ClusterReply, error) {
	ctx, cancel := context.WithTimeout(ctx, outlookPatience)
	defer cancel()
	var measured *pb.Space
	if r.Measure {
		measured = s.measureSpace()
	} else if r.Fresh {
		s.refresh(ctx)
	}
	news, servers := s.nodes.News(), s.nodes.Servers()
	for r.After == outlookOf(servers) && await.Closed(ctx, news) == nil {
		news, servers = s.nodes.News(), s.nodes.Servers()
	}
	own, err := s.counts()
	policy, reports := s.copies.policy.Load(), s.reports(own)
	reply := &pb.ClusterReply{
		Outlook: outlookOf(servers), Sessions: uint32(s.sessions.Count()), Conditions: make([]uint64, layout.Conditions),
		Settings: policy.Settings, Rebalancing: policy.Rebalancing, ScrubRound: policy.ScrubRound,
	}
	for _, report := range reports {
		reply.Inodes += report.GetInodes()
		reply.Shards = append(reply.Shards, &pb.Shard{Leader: report.leader().GetName(), Inodes: report.GetInodes(), Silent: !report.current()})
		for condition, count := range report.GetConditions() {
			reply.Conditions[condition] += count
		}
	}
	if reply.Shards[0].Leader = s.config.Name; r.Measure {
		reply.Space = measured
		return reply, err
	}
	census := sumCensuses(reports, s.copies.duties.Load())
	for _, server := range servers {
		server.Census = census[server.Id]
	}
	reply.Servers, reply.Space = servers, lastSpace(servers)
	return reply, err
}

// health names files by this member's copy of each shard.
func (s *Server) health(context.Context, *pb.Empty) (*pb.HealthReply, error) {
	own, err := s.counts()
	reply, snapshot := &pb.HealthReply{Members: s.members()}, s.db.NewSnapshot()
	whole := namespace.NewWhole(snapshot, s.shardCount())
	first := whole.Shards()[0]
	var inodes []uint64
	for _, view := range whole.Shards() {
		inodes = append(inodes, view.InCondition(layout.Lost, 0, maxNamed)...)
	}
	for _, server := range s.nodes.Servers() {
		inodes = append(inodes, s.nodes.Beat(server.Id).GetDamaged()...)
	}
	for _, report := range s.reports(own) {
		for _, id := range report.GetAwaited() {
			if first.Map().Member(id) == nil && !slices.Contains(reply.Awaited, id) {
				reply.Awaited = append(reply.Awaited, id)
			}
		}
	}
	slices.Sort(inodes)
	for _, number := range slices.Compact(inodes) {
		if path := first.AnyPath(number); path != nil && len(reply.Damaged) < maxNamed {
			reply.Damaged = append(reply.Damaged, path[max(len(path)-wire.MaxTarget, 0):])
		}
	}
	return reply, cmp.Or(err, whole.Err(), snapshot.Close())
}
