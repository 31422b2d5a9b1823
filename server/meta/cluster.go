package meta

import (
	"context"
	"fmt"
	"hash/fnv"
	"slices"
	"sync"
	"sync/atomic"
	"time"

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
	policy     atomic.Pointer[record.Policy] // with the defaults filled in
	census     atomic.Pointer[map[uint32]*pb.Census]
	mapChange  sync.Mutex
	forgoing   sync.Mutex
	awaited    sync.Map // the servers that restored layouts name, and that the backup did not know
	unhealable sync.Map // the inodes whose last healing met damage
	cleaning   sync.Map // the inodes that nobody has been let write since their cleaning began
}

func (s *Server) registerCluster(port *rpc.Server) {
	rpc.Handle(port, wire.Cluster, s.cluster)
	rpc.Handle(port, wire.Heartbeat, s.heartbeat)
	rpc.Handle(port, wire.Layouts, s.layouts)
	rpc.Handle(port, wire.Admin, s.admin)
	rpc.Handle(port, wire.Health, s.health)
}

// keepCopies starts the work that lasts as long as the server.
func (s *Server) keepCopies() {
	s.every(tickInterval, "watch the I/O servers", func() error {
		s.nodes.Tick(time.Now(), time.Duration(s.settings().DownAfter))
		return nil
	})
	s.every(choreInterval, "record absences", s.recordAbsences)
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
	select {
	case <-time.After(pause):
		return true
	case <-s.lifetime.Done():
		return false
	}
}

func (s *Server) loadPolicy() error {
	view := shard.View(s.db)
	m := view.Map()
	s.copies.policy.Store(&record.Policy{Settings: m.Settings(), Rebalancing: m.Policy.GetRebalancing(), ScrubRound: m.Policy.GetScrubRound()})
	return view.Err()
}

func (s *Server) settings() *pb.Settings { return s.copies.policy.Load().Settings }

func outlookOf(servers []*pb.Server) uint64 {
	hash := fnv.New64a()
	for _, server := range servers {
		_, _ = fmt.Fprintln(hash, server.Id, server.Away, server.Address)
	}
	return hash.Sum64() | 1
}

func (s *Server) cluster(ctx context.Context, r *pb.ClusterRequest) (*pb.ClusterReply, error) {
	ctx, cancel := context.WithTimeout(ctx, outlookPatience)
	defer cancel()
	news, servers := s.nodes.News(), s.nodes.Servers()
	for r.After == outlookOf(servers) && await(ctx, news) == nil {
		news, servers = s.nodes.News(), s.nodes.Servers()
	}
	if census := s.copies.census.Load(); census != nil {
		for _, server := range servers {
			server.Census = (*census)[server.Id]
		}
	}
	policy, space := s.copies.policy.Load(), lastSpace(servers)
	if r.Measure {
		space = s.measureSpace()
	}
	outlook := outlookOf(servers)
	if r.Measure {
		servers = nil
	}
	return read(s, func(view *namespace.View) (*pb.ClusterReply, error) {
		counters := view.Counters()
		return &pb.ClusterReply{
			Servers: servers, Space: space, Outlook: outlook, Inodes: counters.GetInodes(), Sessions: uint32(s.sessions.Count()),
			Conditions: counters.GetConditions(), Settings: policy.Settings, Rebalancing: policy.Rebalancing, ScrubRound: policy.ScrubRound,
		}, nil
	})
}

func (s *Server) health(context.Context, *pb.Empty) (*pb.HealthReply, error) {
	return read(s, func(view *namespace.View) (*pb.HealthReply, error) {
		inodes, reply := view.InCondition(layout.Lost, 0, maxNamed), &pb.HealthReply{Members: s.members()}
		for _, server := range s.nodes.Servers() {
			inodes = append(inodes, s.nodes.Beat(server.Id).GetDamaged()...)
		}
		for id := range s.copies.awaited.Range {
			if view.Map().Member(id.(uint32)) == nil {
				reply.Awaited = append(reply.Awaited, id.(uint32))
			}
		}
		slices.Sort(inodes)
		for _, number := range slices.Compact(inodes) {
			if path := view.Path(number); path != nil && len(reply.Damaged) < maxNamed {
				reply.Damaged = append(reply.Damaged, path[max(len(path)-wire.MaxTarget, 0):])
			}
		}
		return reply, nil
	})
}
