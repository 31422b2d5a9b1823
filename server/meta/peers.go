package meta

import (
	"context"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// What the leaders of shards ask of each other. Only a hold, a phase and a drop wait for anything but the log.
var (
	briefMethod    = wire.Method[record.Brief, record.Report]{Name: "brief", Op: 48, Privileged: true, Urgent: true}
	errandMethod   = wire.Method[record.Errand, record.Number]{Name: "errand", Op: 49, Privileged: true, Urgent: true}
	fenceMethod    = wire.Method[pb.Eviction, pb.Eviction]{Name: "fence", Op: 50, Privileged: true, Urgent: true}
	holdMethod     = wire.Method[record.HoldRequest, record.Facts]{Name: "hold", Op: 51, Privileged: true, Unlimited: true}
	parentsMethod  = wire.Method[record.Number, record.Facts]{Name: "parents", Op: 52, Privileged: true, Urgent: true}
	finishMethod   = wire.Method[record.Finish, pb.Empty]{Name: "finish", Op: 53, Privileged: true, Urgent: true}
	verdictMethod  = wire.Method[record.Attempt, record.Verdict]{Name: "verdict", Op: 54, Privileged: true, Urgent: true}
	subjectsMethod = wire.Method[record.Subjects, pb.ChangeReply]{Name: "subjects", Op: 55, Privileged: true, Urgent: true}
	waitsMethod    = wire.Method[record.Waits, record.Waits]{Name: "waits", Op: 56, Privileged: true, Urgent: true}
	mendMethod     = wire.Method[record.Mend, record.Number]{Name: "mend", Op: 57, Privileged: true}
	phaseMethod    = wire.Method[record.Phase, record.Readiness]{Name: "phase", Op: 58, Privileged: true, Urgent: true}
	dropMethod     = wire.Method[pb.Remove, pb.Empty]{Name: "drop", Op: 59, Privileged: true}
	lineageMethod  = wire.Method[record.Number, record.Lineage]{Name: "lineage", Op: 60, Privileged: true, Urgent: true}
)

func (s *Server) registerPeers(port *rpc.Server) {
	if s.shard == 0 {
		rpc.Handle(port, fenceMethod, s.fence)
	} else {
		rpc.Handle(port, briefMethod, s.takeBrief)
	}
	rpc.Handle(port, errandMethod, s.errand)
	rpc.Handle(port, holdMethod, s.hold)
	rpc.Handle(port, parentsMethod, s.parents)
	rpc.Handle(port, finishMethod, s.finish)
	rpc.Handle(port, verdictMethod, s.verdict)
	rpc.Handle(port, subjectsMethod, s.subjects)
	rpc.Handle(port, waitsMethod, s.waits)
	rpc.Handle(port, mendMethod, s.mend)
	rpc.Handle(port, phaseMethod, s.phase)
	rpc.Handle(port, dropMethod, s.drop)
	rpc.Handle(port, lineageMethod, s.lineage)
}

// ask has a shard's leader answer a request that is safe to repeat, through any failover. This server answers its own.
func ask[Request, Reply any, RequestP rpc.Message[Request], ReplyP rpc.Message[Reply]](
	ctx context.Context, s *Server, shard uint32, method wire.Method[Request, Reply], own func(context.Context, *Request) (*Reply, error), r *Request,
) (*Reply, error) {
	if shard == s.shard {
		return own(ctx, r)
	}
	return rpc.Call[Request, Reply, RequestP, ReplyP](ctx, s.leaders.Link(shard), method, r)
}

// shardCount may lag for a moment, but on shard 0.
func (s *Server) shardCount() uint32 {
	state, _ := s.host.State()
	return max(state.Roster.Shards(), s.briefing.shards.Load())
}

// exists reports whether the cluster has a shard that a client has named.
func (s *Server) exists(ctx context.Context, shard uint32) (bool, error) {
	if shard < s.shardCount() || shard >= wire.MaxShards || s.shard == 0 {
		return shard < s.shardCount(), nil
	}
	reply, err := rpc.Call(ctx, s.leaders.Link(0), wire.Cluster, &pb.ClusterRequest{})
	return int(shard) < len(reply.GetShards()), err
}

// eachShard runs work for all side by side, from that one on.
func (s *Server) eachShard(from uint32, work func(shard uint32) error) error {
	var group errgroup.Group
	for shard, count := from, s.shardCount(); shard < count; shard++ {
		group.Go(func() error { return work(shard) })
	}
	return group.Wait()
}

// everywhere has each shard run an errand, and returns their answers.
func (s *Server) everywhere(ctx context.Context, errand *record.Errand) ([]uint64, error) {
	var answers [wire.MaxShards]uint64
	count := s.shardCount()
	err := s.eachShard(0, func(shard uint32) error {
		answer, err := ask(ctx, s, shard, errandMethod, s.errand, errand)
		answers[shard] = answer.GetValue()
		return err
	})
	return answers[:count], err
}

func (s *Server) errand(ctx context.Context, errand *record.Errand) (_ *record.Number, err error) {
	var answer uint64
	if err := s.briefing.await(ctx); err != nil {
		return nil, err
	}
	switch kind := errand.Kind.(type) {
	case *record.Errand_Forgo:
		err = s.forgo(ctx, kind.Forgo)
	case *record.Errand_CountSole:
		answer, err = s.countSoleCopies(kind.CountSole)
	case *record.Errand_Pause:
		answer, err = s.setPause(ctx, kind.Pause)
	case *record.Errand_Collect:
		s.collectDeferred(ctx)
	default:
		err = syscall.EOPNOTSUPP
	}
	return &record.Number{Value: answer}, err
}
