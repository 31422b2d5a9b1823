package meta

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

type name struct {
	dir  uint64
	text string
}

func (n name) message() *pb.Name { return &pb.Name{Dir: n.dir, Name: []byte(n.text)} }

// touch is what a batch does to an inode. Each is more than the one before.
type touch int

const (
	changed touch = iota + 1
	made
	cut // I/O servers have a part in it, and the caller's own lease must go too
)

// footprint is all that a batch can alter.
type footprint struct {
	names  []name // sorted
	inodes map[uint64]touch
}

func (f *footprint) touch(inode uint64, how touch) {
	if inode != 0 {
		f.inodes[inode] = max(f.inodes[inode], how)
	}
}

func (f *footprint) name(n *pb.Name) {
	f.names = append(f.names, name{n.GetDir(), string(n.GetName())})
	f.touch(n.GetDir(), changed)
}

func footprintOf(changes []*pb.Change) footprint {
	f := footprint{inodes: map[uint64]touch{}}
	for _, change := range changes {
		switch kind := change.GetKind().(type) {
		case *pb.Change_Make:
			if f.touch(kind.Make.GetInode(), made); !kind.Make.GetNameless() {
				f.name(kind.Make.GetName())
			}
		case *pb.Change_Link:
			f.name(kind.Link.GetName())
			f.touch(kind.Link.GetInode(), changed)
		case *pb.Change_Remove:
			f.name(kind.Remove.GetName())
		case *pb.Change_Rename:
			f.name(kind.Rename.GetFrom())
			f.name(kind.Rename.GetTo())
		case *pb.Change_SetAttr:
			if f.touch(kind.SetAttr.GetInode(), changed); kind.SetAttr != nil && kind.SetAttr.Size != nil {
				f.touch(kind.SetAttr.Inode, cut)
			}
		default:
			f.touch(cmp.Or(change.GetCommit().GetInode(), change.GetSetXattr().GetInode()), changed)
			f.touch(cmp.Or(change.GetAllocate().GetInode(), change.GetSetStriping().GetInode()), cut)
		}
	}
	slices.SortFunc(f.names, func(a, b name) int { return cmp.Or(cmp.Compare(a.dir, b.dir), cmp.Compare(a.text, b.text)) })
	f.names = slices.Compact(f.names)
	return f
}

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
	if err := cmp.Or(s.checkBatch(r), await(ctx, s.sessions.Reclaimed())); err != nil {
		return nil, err
	}
	var inside passes
	defer inside.leave()
	f := footprintOf(r.Batch.Changes)
	if err := s.isolate(ctx, r, &f, &inside); err != nil {
		return nil, err
	}
	if err := s.prepareBatch(ctx, r.Batch); err != nil {
		return nil, err
	}
	reply, err := s.apply(ctx, r, f)
	if err != nil || r.Need == nil || len(reply.Outcomes) == 0 {
		return reply, err
	}
	last := reply.Outcomes[len(reply.Outcomes)-1]
	if inode := last.Attr.GetInode(); last.Status == 0 && f.inodes[inode] >= made {
		reply.Leased = s.offer(r.Caller, inode, lease.Need(*r.Need))
	}
	return reply, nil
}

// isolate keeps all others away from a footprint, to which it adds what the names stand for. Gates are entered
// in one order, so no two changes wait for each other.
func (s *Server) isolate(ctx context.Context, r *pb.ChangeRequest, f *footprint, inside *passes) error {
	for _, n := range f.names {
		leave, err := s.nameGates.enter(ctx, n, alone)
		if err != nil {
			return err
		}
		*inside = append(*inside, leave)
		view := shard.View(s.db)
		inode, _ := view.Entry(n.message()) // a bad name fails in the log
		if f.touch(inode, changed); view.Err() != nil {
			return view.Err()
		}
	}
	inodes := slices.Sorted(maps.Keys(f.inodes))
	for _, inode := range inodes {
		how := int64(beside)
		if f.inodes[inode] > changed {
			how = alone
		}
		leave, err := s.inodeGates.enter(ctx, inode, how)
		if err != nil {
			return err
		}
		*inside = append(*inside, leave)
	}
	for _, inode := range inodes {
		var spared uint64
		if f.inodes[inode] != cut && slices.Contains(r.Spared, inode) {
			spared = r.Batch.Session
		}
		if err := s.clear(ctx, inode, spared); err != nil {
			return err
		}
	}
	return nil
}

// prepareBatch leaves a batch alone that is being repeated: it must neither fail now nor reserve room again.
func (s *Server) prepareBatch(ctx context.Context, batch *pb.Batch) error {
	if view := shard.View(s.db); view.Applied(batch) || view.Err() != nil {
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

// apply logs a batch, has the I/O servers do their part, and describes the result.
func (s *Server) apply(ctx context.Context, r *pb.ChangeRequest, f footprint) (*pb.ChangeReply, error) {
	// Not cut short by the caller: the gates must stay shut until the batch is applied.
	result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Batch{Batch: r.Batch}})
	if err != nil {
		return nil, err
	}
	for inode, how := range f.inodes {
		if how == cut {
			if err := s.awaitTruncation(ctx, inode); err != nil {
				return nil, err
			}
		}
	}
	for _, inode := range r.Spared { // a batch that is repeated finds other inodes at its names
		f.touch(inode, changed)
	}
	return read(s, func(view *namespace.View) (*pb.ChangeReply, error) {
		reply := &pb.ChangeReply{Outcomes: result.Outcomes}
		for number := range f.inodes {
			if inode, err := view.Inode(number); err == nil {
				reply.Touched = append(reply.Touched, inode)
			}
		}
		for _, n := range f.names {
			if inode, err := view.Entry(n.message()); err == nil {
				reply.Names = append(reply.Names, &pb.Named{Name: n.message(), Inode: inode})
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
	return s.apply(ctx, r, footprintOf(r.Batch.Changes))
}
