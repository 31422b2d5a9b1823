package consensus

import (
	"context"
	"slices"
	"syscall"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Grow has the cluster keep that many shards. It is for shard 0, whose voters found the new groups.
func (t *Term[Result]) Grow(shards uint32) error {
	t.changing.Lock()
	defer t.changing.Unlock()
	roster, err := t.roster()
	switch {
	case err != nil || shards == roster.Shards():
		return err
	case shards < roster.Shards() || shards > wire.MaxShards:
		return wire.Errorf(syscall.EINVAL, "%d shards: use %d to %d, since none can be taken away", shards, roster.Shards(), wire.MaxShards)
	}
	founding := &pb.MetaFounding{}
	for _, member := range roster.Members {
		if !member.Learner {
			founding.Voters = append(founding.Voters, member.Id)
		}
	}
	roster.Foundings = append(roster.Foundings, slices.Repeat([]*pb.MetaFounding{founding}, int(shards-roster.Shards()))...)
	return t.changeTo(raftpb.ConfChangeUpdateNode, t.host.id, roster)
}

// Follow gives the group of another shard the members of shard 0's. It takes one in only once that has its vote there.
func (t *Term[Result]) Follow(ctx context.Context, members []*pb.MetaMember) error {
	roster, err := t.roster()
	for _, member := range roster.GetMembers() {
		if err == nil && pb.FindMember(members, member.Id) == nil {
			err = t.Remove(ctx, member.Id, func() error { return nil })
		}
	}
	for _, member := range members {
		if err == nil && !member.Learner && find(roster, member.Id) == nil {
			t.changing.Lock()
			err = t.change(raftpb.ConfChangeAddLearnerNode, &pb.MetaMember{Id: member.Id, Learner: true})
			t.changing.Unlock()
		}
	}
	return err
}
