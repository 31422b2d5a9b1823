package meta

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// members describes the metadata servers. It returns none if the term has ended, when no reply leaves anyway.
func (s *Server) members() []*pb.MetaMember {
	members, _ := s.group.Members(s.lifetime)
	return members
}

func (s *Server) registerMembers(port *rpc.Server) {
	rpc.Handle(port, wire.MetaList, func(context.Context, *pb.Empty) (*pb.MetaRoster, error) {
		return &pb.MetaRoster{Members: s.members()}, nil
	})
	rpc.Handle(port, wire.MetaAdd, func(ctx context.Context, r *pb.MetaMember) (*pb.MetaMember, error) {
		added, err := s.group.Add(ctx, r.Address)
		return added, undecided(err)
	})
	rpc.Handle(port, wire.MetaRemove, func(ctx context.Context, r *pb.MetaMember) (*pb.Empty, error) {
		return &pb.Empty{}, undecided(s.group.Remove(ctx, r.Id))
	})
	rpc.Handle(port, wire.MetaBackup, (&backups{server: s, byID: map[uint64]*pebble.Snapshot{}}).read)
}

// undecided has a caller ask the next leader what became of a command that may be in the log.
func undecided(err error) error {
	if errors.Is(err, consensus.ErrStopped) {
		return wire.Again
	}
	return err
}
