package client

import (
	"context"
	"slices"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Access is what a caller with its own strands puts into a file's data requests, and where it sends them.
type Access struct {
	Session, Inode, Epoch          uint64
	Generation, TruncateGeneration uint32
	Grant                          [32]byte
	StripeSize                     uint32
	Datafiles                      [][]uint32 // for each, the servers that hold its copies
}

// grant is the right to reach a file's data. It never changes.
type grant struct {
	wire.Access
	stripes   layout.Stripes
	datafiles [][]uint32
}

func newGrant(session uint64, leased *pb.Leased) (*grant, error) {
	placed, attr := leased.GetInode().GetLayout(), leased.GetInode().GetAttr()
	stripes, err := layout.StripesOf(placed)
	if err != nil {
		return nil, err
	}
	if len(leased.Grant) != wire.GrantSize {
		return nil, wire.ErrMalformed
	}
	g := &grant{stripes: stripes, Access: wire.Access{
		Session: session, Inode: attr.GetInode(), Epoch: leased.Epoch, Generation: placed.Generation,
		TruncateGeneration: attr.GetTruncateGeneration(), Grant: [wire.GrantSize]byte(leased.Grant),
	}}
	for _, datafile := range placed.Datafiles {
		g.datafiles = append(g.datafiles, datafile.Servers)
	}
	return g, nil
}

func (g *grant) access() Access {
	if g == nil {
		return Access{}
	}
	access := Access{
		Session: g.Session, Inode: g.Inode, Epoch: g.Epoch, Generation: g.Generation, TruncateGeneration: g.TruncateGeneration,
		Grant: g.Grant, StripeSize: uint32(g.stripes.Size),
	}
	for _, servers := range g.datafiles {
		access.Datafiles = append(access.Datafiles, slices.Clone(servers))
	}
	return access
}

// Access returns the access that allows what the lease does. It is zero unless the inode is a regular file.
func (u *Use) Access() Access { return u.grant.access() }

// Refresh gets a new access, after a server has called the last one outdated. It waits for no recall.
func (n *Inodes) Refresh(ctx context.Context, inode uint64) (Access, error) {
	s := n.client.session
	s.mu.Lock()
	e := s.held.pin(inode)
	stale := e.grant
	s.mu.Unlock()
	fresh, err := s.refresh(ctx, e, stale)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held.unpin(e)
	return fresh.access(), err
}

// refresh replaces a grant, unless a newer lease has done so meanwhile.
func (s *session) refresh(ctx context.Context, e *entry, stale *grant) (current *grant, err error) {
	var malformed error
	q := &query[pb.LeaseRequest, pb.Leased]{
		method: wire.Grant,
		build:  func(caller *pb.Caller) *pb.LeaseRequest { return &pb.LeaseRequest{Caller: caller, Inode: e.number} },
		take: func(f *flight, reply *pb.Leased) {
			if e.grant == stale && !f.void {
				if current, malformed = newGrant(s.id, reply); malformed == nil {
					e.grant = current
				}
			} else if e.grant != stale {
				current = e.grant
			}
		},
	}
	for current == nil && err == nil {
		if _, err = ask(ctx, s, q); err == nil {
			err = malformed
		}
	}
	return current, err
}
