package client

import (
	"context"
	"net"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Use is a lease in use, which is not given back before End. Until then its holder must make no call that may wait for
// another client: none but those of a [File.Under] it.
type Use struct {
	Mode lease.Mode
	// Attr is as of the use's beginning. Its size and times may be behind unless Mode caches.
	Attr Attr
	// Settled says that no change of this client's to the inode was on its way, so that Attr may be cached.
	Settled bool
	Bare    bool // it has no extended attribute
	// Through says that a write should not return before the I/O servers have it.
	Through bool

	session *session
	id      uint64    // of the session
	since   time.Time // the lease has been what it is
	entry   *entry
	grant   *grant
}

// Use waits for a lease that meets a need.
func (n *Inodes) Use(ctx context.Context, inode uint64, need lease.Need) (*Use, error) {
	return n.client.session.use(ctx, inode, need)
}

// TryUse returns the lease that the client holds, or nil. It never waits.
func (n *Inodes) TryUse(inode uint64) *Use {
	s := n.client.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.held.entries[inode]; e != nil {
		return s.begin(e, lease.NeedAny)
	}
	return nil
}

// Session returns the id of the session whose lease it is.
func (u *Use) Session() uint64 { return u.id }

// End must be called once.
func (u *Use) End() {
	s, e := u.session, u.entry
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.users--; e.users == 0 {
		e.changed.Raise()
	}
	s.held.unpin(e)
}

// begin needs s.mu. It returns nil if the lease cannot be used now.
func (s *session) begin(e *entry, need lease.Need) *Use {
	if e.recalling || !e.meets(need) || !s.live() {
		return nil
	}
	e.users++
	s.held.pin(e.number)
	return s.newUse(e)
}

// newUse needs s.mu.
func (s *session) newUse(e *entry) *Use {
	return &Use{
		Mode: e.mode, Attr: e.view(e.inode.Attr), Settled: e.changing == 0, Bare: len(e.inode.Xattrs) == 0,
		Through: e.mode == lease.Shared || (e.through && e.mode.Writes()),
		session: s, id: s.id, since: e.wonAt, entry: e, grant: e.grant,
	}
}

// pause needs s.mu, and lets go of it until the signal is raised.
func (s *session) pause(ctx context.Context, until *await.Signal) error {
	raised := until.Next()
	s.mu.Unlock()
	defer s.mu.Lock()
	select {
	case <-raised:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-s.lifetime.Done():
		return net.ErrClosed
	}
}

func (s *session) use(ctx context.Context, number uint64, need lease.Need) (use *Use, err error) {
	need = max(need, lease.NeedAny)
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.held.pin(number)
	defer s.held.unpin(e)
	for use = s.begin(e, need); use == nil && err == nil; {
		switch {
		case e.recalling:
			err = s.pause(ctx, &e.changed)
		case e.lost: // ahead of the others that went with it
			s.spawn(func() { s.lower(number, 0, lease.Alone) })
			err = s.pause(ctx, &e.changed)
		case !s.live():
			err = s.pause(ctx, &s.renewed)
		default:
			// The use begins as the reply is taken in, so that no recall can come first, time after time.
			e.asking++
			s.mu.Unlock()
			err = s.askLease(ctx, number, need, func(*pb.Leased) { use = s.begin(e, need) })
			s.mu.Lock()
			e.asking--
		}
		if use == nil && err == nil {
			use = s.begin(e, need)
		}
	}
	return use, err
}

func (s *session) askLease(ctx context.Context, number uint64, need lease.Need, then func(*pb.Leased)) error {
	var malformed error
	_, err := ask(ctx, s, &query[pb.LeaseRequest, pb.Leased]{
		method: wire.Lease, inode: number,
		build: func(caller *pb.Caller) *pb.LeaseRequest {
			return &pb.LeaseRequest{Caller: caller, Inode: number, Need: uint32(need)}
		},
		take: func(f *flight, reply *pb.Leased) {
			if _, malformed = s.install(f, reply); malformed == nil {
				then(reply)
			}
		},
	})
	if err != nil {
		return err
	}
	return malformed
}

// install needs s.mu. It takes in a lease, and returns its entry if the inode that came with it is the newest.
// The server learns that a lease was void when it recalls it.
func (s *session) install(f *flight, leased *pb.Leased) (*entry, error) {
	attr, mode := leased.GetInode().GetAttr(), lease.Mode(leased.GetLease())
	if attr == nil || mode > lease.Sole {
		return nil, wire.ErrMalformed
	}
	e := s.held.pin(attr.Inode)
	defer s.held.unpin(e)
	if mode == lease.None || !f.wins(attr) || e.recalling || e.lost || f.serial < e.serial {
		return nil, nil
	}
	if leased.Inode.Layout != nil || leased.Inode.Small {
		granted, err := newGrant(s.id, leased)
		if err != nil {
			return nil, err
		}
		if e.outlived(granted) {
			return nil, errDeleted
		}
		if e.grant != nil && e.grant.Generation > granted.Generation { // its first copy may lack this client's own writes
			return nil, nil
		}
		e.grant = granted
	}
	e.serial, e.through, e.contended = f.serial, leased.Through, leased.Contended
	if s.held.setMode(e, mode); s.held.weight > maxWeight {
		nudge(s.crowded)
	}
	if !e.learn(leased.Inode) {
		return nil, nil
	}
	return e, nil
}

// describe returns an inode as it is now, as far as the need goes, and its attributes with this client's writes.
func (s *session) describe(ctx context.Context, number uint64, need lease.Need) (inode *pb.Inode, attr Attr, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.held.pin(number)
	defer s.held.unpin(e)
	for inode == nil && err == nil {
		if e.meets(need) && e.changing == 0 && s.live() {
			if e.mode == lease.Read {
				s.hit(&s.looking, e)
			}
			return e.inode, e.view(e.inode.Attr), nil
		}
		buffered := e.mode == lease.Alone
		s.mu.Unlock()
		err = s.askLease(ctx, number, need, func(reply *pb.Leased) {
			switch inode = reply.Inode; {
			case e.meets(lease.NeedAttr) && e.version() >= inode.Attr.Version:
				inode = e.inode
			case buffered && e.mode != lease.Alone: // the writes have been committed since
				inode = nil
				return
			case e.mode == lease.Shared && e.inode != nil && e.version() <= inode.Attr.Version &&
				e.inode.Attr.TruncateGeneration == inode.Attr.TruncateGeneration:
				e.inode = inode // whose size spares the next read a survey
			}
			attr = e.view(inode.Attr)
		})
		s.mu.Lock()
	}
	return inode, attr, err
}
