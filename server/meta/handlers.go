package meta

import (
	"bytes"
	"context"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// Register has the server answer its operations on a node's port.
func (s *Server) Register(port *rpc.Server) {
	rpc.Handle(port, wire.Attach, s.attach)
	rpc.Handle(port, wire.Renew, func(_ context.Context, r *pb.RenewRequest) (*pb.Empty, error) {
		if len(r.Released) > 0 {
			defer s.stirred.Store(true)
		}
		return &pb.Empty{}, s.sessions.renew(r.Session, r.Released, time.Now())
	})
	rpc.Handle(port, wire.Detach, func(_ context.Context, r *pb.DetachRequest) (*pb.Empty, error) {
		return &pb.Empty{}, s.endSession(r.Session)
	})
	rpc.Handle(port, wire.Change, s.change)
	rpc.Handle(port, wire.Open, s.open)
	rpc.Handle(port, wire.Lookup, func(_ context.Context, name *pb.Name) (*pb.Attr, error) {
		return read(s, func(view *namespace.View) (*pb.Attr, error) { return view.Lookup(name) })
	})
	rpc.Handle(port, wire.GetInode, func(_ context.Context, r *pb.InodeRequest) (*pb.Inode, error) {
		return s.inode(r.Inode)
	})
	rpc.Handle(port, wire.ReadDir, func(_ context.Context, r *pb.ReadDirRequest) (*pb.ReadDirReply, error) {
		return read(s, func(view *namespace.View) (*pb.ReadDirReply, error) { return view.ReadDir(r) })
	})
	rpc.Handle(port, wire.Cluster, func(context.Context, *pb.Empty) (*pb.ClusterReply, error) {
		return read(s, func(view *namespace.View) (*pb.ClusterReply, error) {
			return &pb.ClusterReply{
				Servers: s.nodes.Servers(), Inodes: view.Counters().GetInodes(), Sessions: uint32(s.sessions.count()),
			}, nil
		})
	})
	rpc.Handle(port, wire.Heartbeat, s.heartbeat)
}

func (s *Server) inode(number uint64) (*pb.Inode, error) {
	return read(s, func(view *namespace.View) (*pb.Inode, error) { return view.Inode(number) })
}

func (s *Server) attach(_ context.Context, r *pb.AttachRequest) (*pb.Empty, error) {
	defer s.stirred.Store(true)
	if r.Begin {
		// Not cut short by the caller: a session in the log must be in memory too, or it would never expire.
		if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_BeginSession{BeginSession: r.Session}}); err != nil {
			return nil, err
		}
		s.sessions.begin(r.Session, time.Now())
	}
	return &pb.Empty{}, s.sessions.attach(r.Session, r.Holds, time.Now())
}

func (s *Server) endSession(id uint64) error {
	_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_EndSession{EndSession: id}})
	if err == nil {
		s.sessions.end(id)
	}
	return err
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
	s.nodes.Heard(ctx, member, beat.Space)
	return read(s, func(view *namespace.View) (*pb.HeartbeatReply, error) {
		return &pb.HeartbeatReply{
			Id: member.Id, FileSystem: s.fileSystem.Id, GrantKey: s.fileSystem.GrantKey,
			Clock: clock(view), Epoch: view.Counters().GetEpoch(),
		}, nil
	})
}
