package meta

import (
	"cmp"
	"context"
	"syscall"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

func (s *Server) checkBatch(r *pb.ChangeRequest) error {
	if r.Batch == nil || r.Batch.Session != r.Caller.GetSession() || lease.Need(r.GetNeed()) > lease.NeedAlone {
		return syscall.EINVAL
	}
	if count := max(len(r.Batch.Changes), len(r.Spared)); count > wire.MaxBatch {
		return wire.Errorf(syscall.EINVAL, "a batch of %d changes: send at most %d", count, wire.MaxBatch)
	}
	return s.sessions.Check(r.Caller)
}

func (s *Server) change(ctx context.Context, r *pb.ChangeRequest) (*pb.ChangeReply, error) {
	if err := s.checkBatch(r); err != nil {
		return nil, err
	}
	return s.carryOut(ctx, r)
}

func (s *Server) carryOut(ctx context.Context, r *pb.ChangeRequest) (*pb.ChangeReply, error) {
	if err := await.Closed(ctx, s.sessions.Reclaimed()); err != nil {
		return nil, err
	}
	var inside passes
	defer inside.leave()
	f := footprintOf(r.Batch.Changes)
	for inode := range f.inodes {
		if wire.Slot(inode) != 0 {
			return nil, wire.ErrReadOnly
		}
	}
	for _, n := range f.names {
		s.rivalry.note(n.dir, r.Batch.Session)
	}
	plan, err := s.isolate(ctx, r, &f, &inside)
	if err != nil {
		return nil, err
	}
	if plan != nil {
		inside.leave()
		return s.cross(ctx, r, *plan)
	}
	if err := s.prepareBatch(ctx, r.Batch); err != nil {
		return nil, err
	}
	result, err := s.logChange(ctx, r.Batch, f, nil)
	if err != nil {
		return nil, err
	}
	reply, err := s.conclude(ctx, r, f, result)
	if err != nil || r.Need == nil || len(reply.Outcomes) == 0 {
		return reply, err
	}
	last := reply.Outcomes[len(reply.Outcomes)-1]
	if inode := last.Attr.GetInode(); last.Status == 0 && f.inodes[inode] >= made {
		reply.Leased = s.offer(r.Caller, inode, lease.Need(*r.Need))
	}
	return reply, nil
}

// isolate keeps all others away from a footprint, to which it adds what the names stand for. Or it finds that the batch is a crossing.
func (s *Server) isolate(ctx context.Context, r *pb.ChangeRequest, f *footprint, inside *passes) (*plan, error) {
	if !f.within(s.shard) {
		return &plan{}, nil
	}
	names := make([]*pb.Name, len(f.names))
	for i, n := range f.names {
		names[i] = n.message()
	}
	found, err := s.enterNames(ctx, names, inside)
	if err != nil {
		return nil, err
	}
	f.learn(found.Names)
	if plan := s.planFor(r.Batch.Changes, found); plan.move || plan.home != nil || !f.within(s.shard) {
		return &plan, nil
	}
	return nil, s.enterInodes(ctx, f.holds(r.Spared)[s.shard].GetInodes(), r.Batch.Session, inside)
}

// enterNames returns what they stand for.
func (s *Server) enterNames(ctx context.Context, names []*pb.Name, inside *passes) (*record.Facts, error) {
	found, view := &record.Facts{}, s.view()
	for _, n := range names {
		if err := inside.add(s.nameGates.enter(ctx, nameOf(n), alone)); err != nil {
			return nil, err
		}
		inode, directory := view.Named(n)
		found.Names, found.Directories = append(found.Names, &pb.Named{Name: n, Inode: inode}), found.Directories || directory
	}
	return found, view.Err()
}

// enterInodes also recalls their leases, but for those that the session is spared.
func (s *Server) enterInodes(ctx context.Context, claims []*record.Claim, session uint64, inside *passes) error {
	for _, claim := range claims {
		if err := s.enterInode(ctx, claim, inside); err != nil {
			return err
		}
	}
	for _, claim := range claims {
		var spared uint64
		if claim.Spared {
			spared = session
		}
		if err := s.clear(ctx, claim.Inode, spared); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) enterInode(ctx context.Context, claim *record.Claim, inside *passes) error {
	how := int64(beside)
	if claim.Alone {
		how = alone
	}
	return inside.add(s.inodeGates.enter(ctx, claim.Inode, how))
}

// prepareBatch leaves a batch alone that is being repeated: it must neither fail now nor reserve room again.
func (s *Server) prepareBatch(ctx context.Context, batch *pb.Batch) error {
	if view := s.view(); view.Applied(batch) || view.Err() != nil {
		return view.Err()
	}
	for _, change := range batch.Changes {
		if err := s.prepare(ctx, change); err != nil {
			return err
		}
	}
	return nil
}

// prepare does what must come before a change is logged, and fills in the fields that are the server's.
func (s *Server) prepare(ctx context.Context, change *pb.Change) error {
	switch kind := change.GetKind().(type) {
	case *pb.Change_SetStriping:
		if pin := kind.SetStriping.GetStriping().GetPin(); pin != 0 && pin != wire.Unpin {
			if exists, err := s.exists(ctx, pin-1); !exists {
				return cmp.Or(err, wire.Errorf(syscall.EINVAL, "there is no shard %d: see `plait shard list`", pin-1))
			}
		}
		inode, err := s.inode(kind.SetStriping.GetInode())
		if err == nil && namespace.Reshapes(inode, kind.SetStriping.Striping) && s.sessions.Open(inode.Attr.Inode) {
			return wire.Errorf(syscall.EBUSY, "the file is open: close it on every client, and try again")
		}
	case *pb.Change_Allocate:
		return s.reserve(ctx, kind.Allocate)
	case *pb.Change_Commit:
		return s.tallyCommit(ctx, kind.Commit, lease.Shared)
	}
	return nil
}

// logChange waits while a snapshot holds changes.
func (s *Server) logChange(ctx context.Context, batch *pb.Batch, f footprint, crossing *record.Crossing) (namespace.Result, error) {
	if err := s.cutting.changes.Acquire(ctx, beside); err != nil {
		return namespace.Result{Err: err}, err
	}
	defer s.cutting.changes.Release(beside)
	return s.logBatch(batch, f, crossing)
}

// logBatch is not cut short by the caller: the gates must stay shut until the batch is applied.
func (s *Server) logBatch(batch *pb.Batch, f footprint, crossing *record.Crossing) (namespace.Result, error) {
	s.cutting.recent.note(f.subject(), batch.Session)
	return s.propose(s.lifetime, &record.Command{Kind: &record.Command_Batch{Batch: batch}, Crossing: crossing})
}

// conclude has the I/O servers do their part of a batch that is logged, and describes the result.
func (s *Server) conclude(ctx context.Context, r *pb.ChangeRequest, f footprint, result namespace.Result) (*pb.ChangeReply, error) {
	for inode, how := range f.inodes {
		if how == cut {
			if err := s.awaitTruncation(ctx, inode); err != nil {
				return nil, err
			}
		}
	}
	return s.describeChange(ctx, r, f, result)
}

// describeChange first waits for the other shards, if they have a part in the batch.
func (s *Server) describeChange(ctx context.Context, r *pb.ChangeRequest, f footprint, result namespace.Result) (*pb.ChangeReply, error) {
	abroad := result.Crossed || result.Repeated
	if abroad {
		if err := s.awaitCrossing(ctx, r.Batch); err != nil {
			return nil, err
		}
	}
	for _, inode := range r.Spared { // a batch that is repeated finds other inodes at its names
		f.touch(inode, changed)
	}
	reply := &pb.ChangeReply{Outcomes: result.Outcomes}
	for shard, part := range f.holds(nil) {
		if shard != s.shard && !abroad {
			continue
		}
		subjects := &record.Subjects{Names: part.Names}
		for _, claim := range part.Inodes {
			subjects.Inodes = append(subjects.Inodes, claim.Inode)
		}
		var found *pb.ChangeReply
		exists, err := s.exists(ctx, shard)
		if exists {
			found, err = ask(ctx, s, shard, subjectsMethod, s.subjects, subjects)
		}
		if err != nil {
			return nil, err
		}
		reply.Touched, reply.Names = append(reply.Touched, found.GetTouched()...), append(reply.Names, found.GetNames()...)
	}
	for _, inode := range reply.Touched {
		if last := len(reply.Outcomes) - 1; last >= 0 && !s.owns(inode.Attr.Inode) && reply.Outcomes[last].Attr.GetInode() == inode.Attr.Inode {
			reply.Outcomes[last].Attr = inode.Attr // of which this shard had only facts
		}
	}
	return reply, nil
}

func (s *Server) subjects(_ context.Context, r *record.Subjects) (*pb.ChangeReply, error) {
	return read(s, func(view *namespace.View) (*pb.ChangeReply, error) {
		reply := &pb.ChangeReply{}
		for _, number := range r.Inodes {
			if inode, err := view.Extant(number); err == nil {
				reply.Touched = append(reply.Touched, inode)
			}
		}
		for _, n := range r.Names {
			if inode, err := view.Entry(n); err == nil {
				reply.Names = append(reply.Names, &pb.Named{Name: n, Inode: inode})
			}
		}
		return reply, nil
	})
}

// commit passes no inode's gate: it may be what a recall waits for, and nobody else caches what it changes.
func (s *Server) commit(ctx context.Context, r *pb.ChangeRequest) (*pb.ChangeReply, error) {
	if err := s.checkBatch(r); err != nil {
		return nil, err
	}
	if len(r.Batch.Changes) != 1 || r.Batch.Changes[0].GetCommit() == nil {
		return s.change(ctx, r)
	}
	commit := r.Batch.Changes[0].GetCommit()
	mode, err := s.sessions.Held(r.Caller, commit.Inode)
	if err != nil {
		return nil, err
	}
	if !mode.Writes() {
		return s.change(ctx, r)
	}
	leave, err := s.commitGates.enter(ctx, commit.Inode, alone) // or an older tally could be logged last
	if err != nil {
		return nil, err
	}
	defer leave()
	if err := s.tallyCommit(ctx, commit, mode); err != nil {
		return nil, err
	}
	f := footprintOf(r.Batch.Changes)
	result, err := s.logBatch(r.Batch, f, nil)
	if err != nil {
		return nil, err
	}
	return s.conclude(ctx, r, f, result)
}
