package meta

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/meta/sessions"
)

func (s *Server) lease(ctx context.Context, r *pb.LeaseRequest) (*pb.Leased, error) {
	if lease.Need(r.Need) > lease.NeedAlone {
		return nil, syscall.EINVAL
	}
	own, _ := s.sessions.Held(r.Caller, r.Inode) // win meets the same error
	contended := lease.Need(r.Need) == lease.NeedWrite && !own.Writes() && s.sessions.Written(r.Inode)
	mode, err := s.win(ctx, sessions.Request{Caller: r.Caller, Inode: r.Inode, Need: lease.Need(r.Need)})
	if err != nil {
		return nil, err
	}
	if mode == lease.None {
		inode, err := s.surveyed(ctx, r.Inode)
		return &pb.Leased{Inode: inode}, err
	}
	leased, err := s.describe(r.Caller, r.Inode, mode)
	if err == nil {
		leased.Contended = contended && leased.Inode.Small
	}
	return leased, err
}

// win gets a lease for a request, after recalling what is in its way.
func (s *Server) win(ctx context.Context, r sessions.Request) (lease.Mode, error) {
	if wire.Slot(r.Inode) != 0 && r.Need.Writes() {
		return lease.None, wire.ErrReadOnly
	}
	if err := cmp.Or(await.Closed(ctx, s.sessions.Reclaimed()), s.briefing.await(ctx)); err != nil {
		return lease.None, err
	}
	leave, err := s.inodeGates.enter(ctx, r.Inode, alone)
	if err != nil {
		return lease.None, err
	}
	defer leave()
	for {
		inode, err := s.settle(ctx, r.Inode)
		if err != nil {
			return lease.None, err
		}
		if inode.Ghost {
			return lease.None, syscall.ESTALE
		}
		if !posix.IsRegular(inode) && r.Need.Writes() {
			return lease.None, wire.Errorf(syscall.EINVAL, "not a regular file")
		}
		fitted := r
		if fitted.Need, err = s.prepareFor(inode, r.Need); err != nil {
			return lease.None, err
		}
		mode, later, err := s.sessions.Grant(fitted, time.Now())
		switch {
		case errors.Is(err, sessions.ErrUnsettled):
		case later == nil:
			return mode, err
		case await.Closed(ctx, later) != nil:
			return lease.None, ctx.Err()
		}
	}
}

// prepareFor comes before a grant, and returns the need to grant. Writers of a small file take turns.
func (s *Server) prepareFor(inode *pb.Inode, need lease.Need) (_ lease.Need, err error) {
	if need.Writes() && inode.Layout != nil {
		_, err = s.soil(inode.Attr.Inode)
	}
	if need.Writes() && inode.Small {
		need = lease.NeedAlone
	}
	return need, err
}

// offer returns an inode with a lease if that takes no waiting, and otherwise nil. The caller is alone in its gate.
func (s *Server) offer(caller *pb.Caller, number uint64, need lease.Need) *pb.Leased {
	view := s.view()
	inode, _, err := view.Seen(number)
	if l := inode.GetLayout(); err != nil || (l != nil && (l.Doubtful || view.Truncation(wire.Live(number)) != nil)) ||
		(need == lease.NeedOwn && posix.IsDir(inode) && view.InJob(inode)) {
		return nil
	}
	if need, err = s.prepareFor(inode, need); err != nil || view.Err() != nil {
		return nil
	}
	mode, _, _ := s.sessions.Grant(sessions.Request{Caller: caller, Inode: number, Need: need, Meek: true}, time.Now())
	if mode == lease.None {
		return nil
	}
	leased, _ := s.describe(caller, number, mode) // the client then asks again, and hears why
	return leased
}

// describe returns an inode, and for a regular file a grant that allows what the lease does.
func (s *Server) describe(caller *pb.Caller, number uint64, mode lease.Mode) (*pb.Leased, error) {
	return read(s, func(view *namespace.View) (*pb.Leased, error) {
		inode, asOf, err := view.Seen(number)
		if err != nil {
			return nil, err
		}
		leased := &pb.Leased{Inode: inode, Lease: uint32(mode), Through: (mode.Writes() || mode.Owns()) && s.sessions.Through()}
		if inode.Small && asOf != 0 {
			leased.Epoch = uint64(asOf)
		}
		if inode.Layout != nil {
			for i := 0; inode.Bereft && i < len(inode.Layout.Datafiles); i++ {
				inode.Layout.Datafiles[i] = &pb.Datafile{Servers: []uint32{layout.Nobody}}
			}
			access := wire.Access{
				Session: caller.GetSession(), Inode: number, Epoch: cmp.Or(uint64(asOf), namespace.MomentOf(view.Counters(), inode).Pack()),
				Generation: inode.Layout.Generation, TruncateGeneration: inode.Attr.TruncateGeneration,
			}
			grant.Sign(s.fileSystem.GrantKey, &access, grant.Terms{Write: mode.Writes(), Dirty: inode.Layout.Dirty, Issued: s.clock(view)})
			leased.Epoch, leased.Grant = access.Epoch, access.Grant[:]
		}
		return leased, nil
	})
}

// grant passes no gate: its caller may be answering a recall. Without a lease, the grant serves to sync.
func (s *Server) grant(ctx context.Context, r *pb.LeaseRequest) (*pb.Leased, error) {
	mode, err := s.sessions.Held(r.Caller, r.Inode)
	if err == nil && r.Bytes {
		return read(s, func(view *namespace.View) (*pb.Leased, error) {
			inode, asOf, err := view.Seen(r.Inode)
			return &pb.Leased{Inode: inode, Epoch: uint64(asOf), Bytes: view.Bytes(r.Inode)}, err
		})
	}
	var inode *pb.Inode
	if err == nil {
		inode, err = s.truncated(ctx, r.Inode)
	}
	if err == nil && inode.Layout != nil {
		_, err = s.relayout(wire.Live(r.Inode), s.bypass)
	}
	if err != nil {
		return nil, err
	}
	return s.describe(r.Caller, r.Inode, mode)
}

func (s *Server) lookup(ctx context.Context, r *pb.LookupRequest) (*pb.LookupReply, error) {
	reply := &pb.LookupReply{}
	var err error
	reply.Dir, err = s.readDirectory(ctx, r.Caller, r.Name.GetDir(), func(view *namespace.View) (err error) {
		reply.Inode, err = view.Lookup(r.Name)
		return err
	})
	if err != nil || reply.Inode == 0 || !s.owns(reply.Inode) {
		return reply, err
	}
	reply.Found = s.tryOffer(r.Caller, reply.Inode, lease.NeedAttr)
	return reply, nil
}

// tryOffer is offer for a caller who is outside the gate.
func (s *Server) tryOffer(caller *pb.Caller, number uint64, need lease.Need) *pb.Leased {
	if eviction, _ := s.sessions.Unsettled(number); eviction > s.nodes.Fenced() {
		return nil
	}
	leave := s.inodeGates.tryAlone(number)
	if leave == nil {
		return nil
	}
	defer leave()
	return s.offer(caller, number, need)
}

func (s *Server) readDir(ctx context.Context, r *pb.ReadDirRequest) (reply *pb.ReadDirReply, err error) {
	dir, err := s.readDirectory(ctx, r.Caller, r.Dir, func(view *namespace.View) (err error) {
		reply, err = view.List(r)
		return err
	})
	if err != nil {
		return nil, err
	}
	reply.Dir = dir
	return reply, nil
}

// readDirectory leases a directory, and returns it as of the instant that query saw.
func (s *Server) readDirectory(ctx context.Context, caller *pb.Caller, dir uint64, query func(*namespace.View) error) (*pb.Leased, error) {
	mode, err := s.win(ctx, sessions.Request{Caller: caller, Inode: dir, Need: lease.NeedAttr})
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.ENOENT
	}
	if err != nil {
		return nil, err
	}
	return read(s, func(view *namespace.View) (*pb.Leased, error) {
		if err := query(view); err != nil {
			return nil, err
		}
		inode, _, err := view.Seen(dir)
		return &pb.Leased{Inode: inode, Lease: uint32(mode)}, err
	})
}

func (s *Server) recalls(ctx context.Context, r *pb.RecallsRequest) (*pb.RecallsReply, error) {
	for {
		reply, later, err := s.sessions.Recalls(r.Caller)
		if later == nil {
			return reply, err
		}
		if err := await.Closed(ctx, later); err != nil {
			return nil, err
		}
	}
}

// clear returns once no session but the spared one has a lease on an inode. The caller is inside its gate.
func (s *Server) clear(ctx context.Context, inode, spared uint64) error {
	for {
		if _, err := s.settle(ctx, inode); err != nil && !errors.Is(err, syscall.ESTALE) {
			return err
		}
		later, err := s.sessions.Clear(inode, spared, time.Now())
		switch {
		case err != nil:
		case later == nil:
			return nil
		case await.Closed(ctx, later) != nil:
			return ctx.Err()
		}
	}
}
