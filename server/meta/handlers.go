package meta

import (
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
	port.Screen(s.screen)
	rpc.Handle(port, wire.Attach, s.attach)
	rpc.Handle(port, wire.Renew, func(_ context.Context, r *pb.RenewRequest) (*pb.RenewReply, error) {
		if len(r.Standings) > 0 {
			defer s.stirred.Store(true)
		}
		term, err := s.sessions.Renew(r, time.Now())
		return &pb.RenewReply{Term: int64(term), Allowance: s.allowance()}, err
	})
	rpc.Handle(port, wire.Detach, func(_ context.Context, r *pb.DetachRequest) (*pb.Empty, error) {
		return &pb.Empty{}, s.endSession(r.Session, r.Clean)
	})
	rpc.Handle(port, wire.Recalls, s.recalls)
	rpc.Handle(port, wire.Change, s.change)
	rpc.Handle(port, wire.Commit, s.commit)
	rpc.Handle(port, wire.Lease, s.lease)
	rpc.Handle(port, wire.Leases, s.leases)
	rpc.Handle(port, wire.Journal, s.journal)
	rpc.Handle(port, wire.Grant, s.grant)
	rpc.Handle(port, wire.Lookup, s.lookup)
	rpc.Handle(port, wire.ReadDir, s.readDir)
	rpc.Handle(port, wire.Seek, s.seek)
	rpc.Handle(port, wire.Lock, s.lock)
	rpc.Handle(port, wire.AwaitLock, s.awaitLock)
	rpc.Handle(port, wire.Layouts, s.layouts)
	rpc.Handle(port, wire.Diff, s.diff)
	rpc.Handle(port, wire.Tiers, s.tiers)
	rpc.Handle(port, wire.MetaLoad, func(context.Context, *pb.Empty) (*pb.LoadReply, error) { return s.sessions.Load(), nil })
	if s.registerPeers(port); s.shard == 0 {
		s.registerMembers(port)
		s.registerCluster(port)
		s.registerSnapshots(port)
		s.registerJobs(port)
		s.registerHosts(port)
	}
}

func (s *Server) inode(number uint64) (*pb.Inode, error) {
	return read(s, func(view *namespace.View) (*pb.Inode, error) { return view.Inode(number) })
}

func (s *Server) attach(_ context.Context, r *pb.AttachRequest) (*pb.AttachReply, error) {
	defer s.stirred.Store(true)
	id := r.Caller.GetSession()
	if id == 0 || id == namespace.OwnSession {
		return nil, wire.Errorf(syscall.EINVAL, "a session needs an id")
	}
	if r.Begin {
		if err := s.beginSession(id); err != nil {
			return nil, err
		}
	}
	reply := &pb.AttachReply{Shards: s.shardCount(), Allowance: s.allowance()}
	if r.Barrier != 0 {
		result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Inherit{Inherit: &record.Inherit{Session: id, Barrier: r.Barrier}}})
		if err != nil {
			return nil, err
		}
		reply.Inherited = result.Inherited
	}
	term, err := s.sessions.Attach(r, time.Now())
	reply.Term = int64(term)
	return reply, err
}

// beginSession is not cut short by the caller: a session in the log must be in memory too, or it would never expire.
func (s *Server) beginSession(id uint64) error {
	leave, err := s.sessionGates.enter(s.lifetime, id, alone)
	if err != nil {
		return err
	}
	defer leave()
	if _, err = s.propose(s.lifetime, &record.Command{Kind: &record.Command_BeginSession{BeginSession: id}}); err == nil {
		s.sessions.Begin(id, time.Now())
	}
	return err
}

// endSession evicts a session unless it ends cleanly, since writes of its own may still be on their way.
func (s *Server) endSession(id uint64, clean bool) error {
	leave, err := s.sessionGates.enter(s.lifetime, id, alone)
	if err != nil {
		return err
	}
	defer leave()
	command := &record.Command{Kind: &record.Command_EvictSession{EvictSession: id}}
	if clean {
		command.Kind = &record.Command_EndSession{EndSession: id}
	} else if s.shard > 0 && s.sessions.Has(id) {
		eviction, err := rpc.Call(s.lifetime, s.leaders.Link(0), fenceMethod, &pb.Eviction{Session: id})
		if err != nil {
			return err
		}
		command.Kind = &record.Command_Evicted{Evicted: eviction}
	}
	result, err := s.propose(s.lifetime, command)
	if err == nil {
		s.sessions.End(id, result.Eviction)
	}
	return err
}

// fence numbers an eviction for another shard, and has the I/O servers told.
func (s *Server) fence(_ context.Context, r *pb.Eviction) (*pb.Eviction, error) {
	result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_FenceSession{FenceSession: r.Session}})
	if err == nil {
		s.sessions.Fence(r.Session)
	}
	return &pb.Eviction{Session: r.Session, Number: result.Eviction}, err
}
