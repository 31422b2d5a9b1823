package meta

import (
	"bytes"
	"context"
	"syscall"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

func (s *Server) registerCluster(port *rpc.Server) {
	rpc.Handle(port, wire.Cluster, func(context.Context, *pb.Empty) (*pb.ClusterReply, error) {
		return read(s, func(view *namespace.View) (*pb.ClusterReply, error) {
			return &pb.ClusterReply{
				Servers: s.nodes.Servers(), Inodes: view.Counters().GetInodes(), Sessions: uint32(s.sessions.Count()),
			}, nil
		})
	})
	rpc.Handle(port, wire.Heartbeat, s.heartbeat)
}

func (s *Server) heartbeat(ctx context.Context, beat *pb.HeartbeatRequest) (*pb.HeartbeatReply, error) {
	if len(beat.FileSystem) > 0 && !bytes.Equal(beat.FileSystem, s.fileSystem.Id) {
		return nil, wire.Errorf(wire.Refused, "this node holds the data of another file system: "+
			"start the metadata server with its old directory, or give this node an empty one")
	}
	if len(beat.Uuid) == 0 || len(beat.Uuid)+len(beat.Name)+len(beat.Address) > wire.MaxHello {
		return nil, wire.Errorf(syscall.EINVAL, "a node needs an id, and a name and an address of less than 1 KiB")
	}
	member := &record.Member{Id: s.nodes.Known(beat), Uuid: beat.Uuid, Name: beat.Name, Address: beat.Address}
	if member.Id == 0 {
		result, err := s.propose(ctx, &record.Command{Kind: &record.Command_Join{Join: member}})
		if err != nil {
			return nil, err
		}
		member.Id = result.Member
		s.log.Info("an I/O server joined", "id", member.Id, "name", member.Name, "address", member.Address)
	}
	s.nodes.Heard(ctx, member, beat)
	return read(s, func(view *namespace.View) (*pb.HeartbeatReply, error) {
		return &pb.HeartbeatReply{
			Id: member.Id, FileSystem: s.fileSystem.Id, GrantKey: s.fileSystem.GrantKey,
			Clock: clock(view), Epoch: view.Counters().GetEpoch(),
			Evictions: view.Evictions(beat.Fenced, choreBatch), Evicted: view.Counters().GetEvicted(),
		}, nil
	})
}
