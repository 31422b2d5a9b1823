package meta

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

func (s *Server) admin(ctx context.Context, r *pb.AdminRequest) (*pb.ClusterReply, error) {
	if r.Server != 0 {
		if err := s.setDuty(ctx, r); err != nil {
			return nil, err
		}
	}
	if r.Settings != nil || r.Rebalance || r.Scrub {
		err := s.changePolicy(func(m namespace.Map, policy *record.Policy) error {
			if r.Rebalance {
				policy.Rebalancing, policy.RebalanceRound = true, policy.RebalanceRound+1
			}
			if r.Scrub {
				policy.ScrubRound++
			}
			proto.Merge(policy, &record.Policy{Settings: r.Settings})
			return checkSettings(r.Settings, m)
		})
		if err != nil {
			return nil, err
		}
	}
	if r.Shards != 0 {
		if err := s.grow(ctx, r.Shards); err != nil {
			return nil, err
		}
	}
	return s.cluster(ctx, &pb.ClusterRequest{Fresh: true})
}

func (s *Server) changePolicy(change func(namespace.Map, *record.Policy) error) error {
	s.copies.mapChange.Lock()
	defer s.copies.mapChange.Unlock()
	policy, err := read(s, func(view *namespace.View) (*record.Policy, error) {
		m := view.Map()
		policy := cmp.Or(m.Policy, &record.Policy{})
		return policy, change(m, policy)
	})
	if err == nil {
		_, err = s.propose(s.lifetime, &record.Command{Kind: &record.Command_Policy{Policy: policy}})
	}
	return cmp.Or(err, s.loadPolicy())
}

// checkSettings leaves their ranges to the command, which has the names that people know them by.
func checkSettings(settings *pb.Settings, m namespace.Map) error {
	least := min(settings.GetDownAfter(), settings.GetReplaceAfter(), settings.GetLazyLimit(), settings.GetCopyRate(), settings.GetScrubInterval())
	if mode := settings.GetMode(); least < 0 || mode < pb.Striping_DEFAULT || mode > pb.Striping_LAZY {
		return wire.Errorf(syscall.EINVAL, "a negative setting, or an unknown mode")
	}
	if limit := settings.GetSmallLimit(); limit < 0 || limit > wire.MaxSmall {
		return wire.Errorf(syscall.EINVAL, "small files of %d bytes: use 0 to %d", limit, wire.MaxSmall)
	}
	if settings.GetCopies() == 0 {
		return nil
	}
	return layout.Meet(0, int64(settings.Copies), m.Servers(0))
}

func (s *Server) setDuty(ctx context.Context, r *pb.AdminRequest) error {
	var sole uint64
	if r.Duty == pb.Duty_REMOVED && !r.Force {
		counts, err := s.everywhere(ctx, &record.Errand{Kind: &record.Errand_CountSole{CountSole: r.Server}})
		if err != nil {
			return err
		}
		for _, count := range counts {
			sole += count
		}
	}
	_, err := s.changeMember(func(m namespace.Map) (*record.Member, error) {
		member := m.Member(r.Server)
		switch {
		case member != nil && member.Duty >= pb.Duty_REMOVED && r.Duty == pb.Duty_REMOVED,
			member.GetDuty() == pb.Duty_DRAINED && r.Duty == pb.Duty_DRAINING:
			return nil, nil
		case member == nil && r.Duty == pb.Duty_REMOVED && r.Force && r.Server < m.FirstNewId: // it joined after the backup
			return &record.Member{Id: r.Server, Uuid: fmt.Append(nil, "lost ", r.Server), Duty: pb.Duty_REMOVED}, nil
		case member == nil || member.Duty >= pb.Duty_REMOVED:
			return nil, wire.Errorf(syscall.ENOENT, "the cluster has no I/O server %d: see `plait node list`", r.Server)
		case r.Duty == pb.Duty_REMOVED && !r.Force && member.Duty != pb.Duty_DRAINED && !s.nodes.Away(member.Id):
			return nil, wire.Errorf(syscall.EBUSY, "%q is up, and not drained: run `plait node drain %d` first", member.Name, member.Id)
		case sole > 0:
			return nil, wire.Errorf(syscall.EBUSY, "%q has the only current copy of a part of some files (%d): bring it back and drain it, "+
				"or give those files up with --force", member.Name, sole)
		case r.Duty != pb.Duty_ACTIVE && r.Duty != pb.Duty_DRAINING && r.Duty != pb.Duty_REMOVED:
			return nil, syscall.EINVAL
		}
		if member.Duty = r.Duty; r.Duty == pb.Duty_DRAINING {
			if err := layout.Meet(0, int64(m.Settings().Copies), m.Servers(0)); err != nil {
				return nil, fmt.Errorf("without %q, %w", member.Name, err)
			}
		}
		return member, nil
	})
	return err
}

func (s *Server) countSoleCopies(server uint32) (files uint64, err error) {
	m := s.view().Map()
	other := func(id uint32) bool {
		return id != server && id != layout.Nobody && m.Member(id).GetDuty() < pb.Duty_REMOVED
	}
	err = s.walk(func(inode *pb.Inode) {
		if slices.ContainsFunc(inode.Layout.Datafiles, func(d *pb.Datafile) bool {
			return slices.Contains(d.Servers, server) && !slices.ContainsFunc(d.Servers, other)
		}) {
			files++
		}
	})
	return files, err
}
