package client

import (
	"context"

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
	// Firsts has the server that takes each datafile's writes, or 0 if the datafile is lost. A small file has none:
	// see [Inodes.ReadSmall].
	Firsts []uint32
	Reads  layout.Plan
	// Expires says that Reads should be asked for again after PlanLifetime.
	Expires bool
	// Queued says that the file is a job's, whose writes come after [File.AwaitTurn].
	Queued bool
}

// grant is the right to reach a file's data. It never changes.
type grant struct {
	wire.Access
	stripes layout.Stripes
	layout  *pb.Layout
	small   bool // the shard has the bytes. Unless the file is being unfolded, the layout is empty
}

func (g *grant) hasCopies() bool {
	return g.layout.Copies > 1 || layout.ConditionOf(g.layout) == layout.Moving
}

func newGrant(session uint64, leased *pb.Leased) (*grant, error) {
	placed, attr := leased.GetInode().GetLayout(), leased.GetInode().GetAttr()
	if placed == nil && leased.GetInode().GetSmall() {
		return &grant{small: true, layout: &pb.Layout{}, Access: wire.Access{
			Session: session, Inode: attr.GetInode(), Epoch: leased.Epoch, TruncateGeneration: attr.GetTruncateGeneration(),
		}}, nil
	}
	stripes, err := layout.StripesOf(placed)
	if err != nil {
		return nil, err
	}
	if len(leased.Grant) != wire.GrantSize {
		return nil, wire.ErrMalformed
	}
	return &grant{small: leased.Inode.Small, stripes: stripes, layout: placed, Access: wire.Access{
		Session: session, Inode: attr.GetInode(), Epoch: leased.Epoch, Generation: placed.Generation,
		TruncateGeneration: attr.GetTruncateGeneration(), Grant: [wire.GrantSize]byte(leased.Grant),
	}}, nil
}

func (c *Client) access(g *grant, size int64) Access {
	if g == nil {
		return Access{}
	}
	if g.small {
		return Access{Session: g.Session, Inode: g.Inode, Epoch: g.Epoch, TruncateGeneration: g.TruncateGeneration}
	}
	access := Access{
		Session: g.Session, Inode: g.Inode, Epoch: g.Epoch, Generation: g.Generation, TruncateGeneration: g.TruncateGeneration,
		Grant: g.Grant, StripeSize: uint32(g.stripes.Size), Reads: c.plan(g, size), Expires: g.hasCopies(),
		Queued: g.layout.Checkpoint != nil,
	}
	for _, d := range g.layout.Datafiles {
		access.Firsts = append(access.Firsts, d.Servers[0])
	}
	return access
}

// Access returns the access that allows what a lease does. It is zero unless the inode is a regular file.
func (n *Inodes) Access(u *Use) Access { return n.client.access(u.grant, u.Attr.Size) }

// Refresh returns an access with a new plan for a file of that size. If the last was outdated, or its server out of reach, the
// layout is new too. It waits for no recall.
func (n *Inodes) Refresh(ctx context.Context, inode uint64, size int64, outdated bool) (access Access, err error) {
	s := n.client.session
	s.mu.Lock()
	e := s.held.pin(inode)
	current := e.grant
	s.mu.Unlock()
	if outdated || current == nil {
		current, err = s.refresh(ctx, e, current)
	} else {
		s.lookForCopies(e)
	}
	access = n.client.access(current, size)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.held.unpin(e)
	return access, err
}

// refresh replaces a grant, unless a newer lease has done so meanwhile.
func (s *session) refresh(ctx context.Context, e *entry, stale *grant) (current *grant, err error) {
	var malformed error
	q := &query[pb.LeaseRequest, pb.Leased]{
		method: wire.Grant, inode: e.number,
		build: func(caller *pb.Caller) *pb.LeaseRequest { return &pb.LeaseRequest{Caller: caller, Inode: e.number} },
		take: func(f *flight, reply *pb.Leased) {
			if e.grant == stale && !f.void {
				if current, malformed = newGrant(s.id, reply); malformed == nil && e.outlived(current) {
					current, malformed = nil, errDeleted
				} else if malformed == nil {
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
