package meta

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// members describes the metadata servers, each of which is a learner until it has its vote on every shard. It returns none if
// the term has ended, when no reply leaves anyway.
func (s *Server) members() []*pb.MetaMember {
	members, _ := s.group.Members(s.lifetime)
	for shard, report := range s.reports(&record.Report{Members: members}) {
		for _, member := range members {
			if report.leader().GetId() == member.Id {
				member.Leads = append(member.Leads, uint32(shard))
			}
			if there := report.member(member.Id); shard > 0 && report.current() {
				member.Learner, member.Behind = member.Learner || there == nil || there.Learner, member.Behind+there.GetBehind()
			}
		}
	}
	return members
}

func (d *dated) member(id uint64) *pb.MetaMember { return pb.FindMember(d.GetMembers(), id) }

// removeMember takes it out of shard 0 last, since it stops on that word. If that fails, the other shards take it in again.
func (s *Server) removeMember(ctx context.Context, r *pb.MetaMember) (*pb.Empty, error) {
	defer s.others.leaving.CompareAndSwap(r.Id, 0)
	return &pb.Empty{}, undecided(s.group.Remove(ctx, r.Id, func() error {
		s.others.leaving.Store(r.Id)
		ctx, cancel := context.WithTimeout(ctx, briefPatience)
		defer cancel()
		err := s.briefAll(ctx)
		if errors.Is(err, context.DeadlineExceeded) || (err == nil && slices.ContainsFunc(s.reports(nil), func(d *dated) bool { return d.member(r.Id) != nil })) {
			return wire.Errorf(syscall.EBUSY, "a shard cannot change its members now: see `plait shard list`")
		}
		return err
	}))
}

func (s *Server) registerMembers(port *rpc.Server) {
	rpc.Handle(port, wire.MetaList, func(ctx context.Context, _ *pb.Empty) (*pb.MetaRoster, error) {
		s.refresh(ctx)
		return &pb.MetaRoster{Members: s.members()}, nil
	})
	rpc.Handle(port, wire.MetaAdd, func(ctx context.Context, r *pb.MetaMember) (*pb.MetaMember, error) {
		added, err := s.group.Add(ctx, r.Address)
		return added, undecided(err)
	})
	rpc.Handle(port, wire.MetaRemove, s.removeMember)
	rpc.Handle(port, wire.MetaBackup, (&backups{server: s, byID: map[uint64]*pebble.Snapshot{}}).read)
}

// undecided has a caller ask the next leader what became of a command that may be in the log.
func undecided(err error) error {
	if errors.Is(err, consensus.ErrStopped) {
		return wire.Again
	}
	return err
}
