package meta

import (
	"context"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

func (s *Server) change(ctx context.Context, r *pb.ChangeRequest) (*pb.ChangeReply, error) {
	changes := r.Batch.GetChanges()
	if len(changes) == 0 || len(changes) > wire.MaxBatch {
		return nil, wire.Errorf(syscall.EINVAL, "a batch of %d changes: send 1 to %d", len(changes), wire.MaxBatch)
	}
	if r.Open != nil { // before the file has a name, by which another client could remove it
		if err := s.sessions.hold(r.Open.Session, r.Open.Hold); err != nil {
			return nil, err
		}
	}
	outcomes, err := s.applyBatch(r.Batch)
	if err != nil {
		return nil, err
	}
	for i, change := range changes[:min(len(changes), len(outcomes))] {
		cuts := change.GetSetStriping() != nil || (change.GetSetAttr() != nil && change.GetSetAttr().Size != nil)
		if cuts && outcomes[i].Status == 0 {
			if err := s.awaitTruncation(ctx, outcomes[i].Attr.GetInode()); err != nil {
				return nil, err
			}
		}
	}
	reply := &pb.ChangeReply{Outcomes: outcomes}
	if r.Open != nil && !slices.ContainsFunc(outcomes, func(o *pb.Outcome) bool { return o.Status != 0 }) {
		reply.Opened, err = s.open(ctx, r.Open)
	}
	return reply, err
}

// applyBatch keeps each file whose layout changes closed until the batch is applied.
func (s *Server) applyBatch(batch *pb.Batch) ([]*pb.Outcome, error) {
	var files []uint64
	for _, change := range batch.Changes {
		if set := change.GetSetStriping(); set != nil {
			if inode, err := s.inode(set.Inode); err != nil || inode.Layout != nil {
				files = append(files, set.Inode)
			}
		}
	}
	if len(files) > 0 {
		barred := s.sessions.bar(files)
		defer s.sessions.unbar(barred)
		if len(barred) < len(files) {
			return nil, wire.Errorf(syscall.EBUSY, "the file may be open: close it on every client, and try again")
		}
	}
	result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Batch{Batch: batch}})
	return result.Outcomes, err
}

// open holds a file for a session and grants access to its data, once no truncation is under way.
func (s *Server) open(ctx context.Context, r *pb.OpenRequest) (*pb.OpenReply, error) {
	if err := s.sessions.hold(r.Session, r.Hold); err != nil {
		return nil, err
	}
	for {
		reply, err := read(s, func(view *namespace.View) (*pb.OpenReply, error) { return s.grant(view, r) })
		if reply != nil || err != nil {
			return reply, err
		}
		if err := s.awaitTruncation(ctx, r.Hold.GetInode()); err != nil {
			return nil, err
		}
	}
}

// grant returns nil while the file is being truncated.
func (s *Server) grant(view *namespace.View, r *pb.OpenRequest) (*pb.OpenReply, error) {
	inode, err := view.Inode(r.Hold.GetInode())
	switch {
	case err != nil:
		return nil, err
	case inode.Attr.Mode&syscall.S_IFMT == syscall.S_IFDIR:
		return nil, syscall.EISDIR
	case inode.Layout == nil:
		return nil, wire.Errorf(syscall.EINVAL, "not a regular file")
	case view.Truncation(inode.Attr.Inode) != nil:
		return nil, nil
	}
	access := wire.Access{
		Session: r.Session, Inode: inode.Attr.Inode, Epoch: view.Counters().GetEpoch(),
		Generation: inode.Layout.Generation, TruncateGeneration: inode.Attr.TruncateGeneration,
	}
	grant.Sign(s.fileSystem.GrantKey, &access, r.Write, clock(view))
	return &pb.OpenReply{Attr: inode.Attr, Layout: inode.Layout, Session: r.Session, Epoch: access.Epoch, Grant: access.Grant[:]}, nil
}
