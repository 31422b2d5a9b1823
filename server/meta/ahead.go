package meta

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
)

const (
	// aheadPatience is how long a request for many leases waits for recalls. Its caller can do without any of them.
	aheadPatience = 250 * time.Millisecond
	aheadBytes    = 1 << 20
	// rivalryLife is for at least how long a client that has changed an inode keeps others from owning it.
	rivalryLife = 250 * time.Millisecond
)

// leases gives those that can be had soon. It wins none before it has stopped waiting.
func (s *Server) leases(ctx context.Context, r *pb.LeasesRequest) (*pb.LeasesReply, error) {
	need := lease.Need(r.Need)
	if len(r.Inodes)+int(r.Below) > wire.MaxLeases || (need != lease.NeedAttr && need != lease.NeedOwn) {
		return nil, syscall.EINVAL
	}
	if err := cmp.Or(s.sessions.Check(r.Caller), await.Closed(ctx, s.sessions.Reclaimed()), s.briefing.await(ctx)); err != nil {
		return nil, err
	}
	reply := &pb.LeasesReply{}
	if need == lease.NeedOwn && (s.sessions.Through() || (len(r.Inodes) > 0 && !s.rivalry.note(r.Inodes[0], r.Caller.Session))) {
		return reply, nil
	}
	inodes := slices.DeleteFunc(r.Inodes, func(inode uint64) bool { return !s.owns(inode) || (need == lease.NeedOwn && wire.Slot(inode) != 0) })
	inodes, listings, err := s.descend(inodes, int(r.Below))
	if err != nil {
		return nil, err
	}
	patient, cancel := context.WithTimeout(ctx, aheadPatience)
	defer cancel()
	s.makeWay(patient, r.Caller, inodes, need)
	for bytes := 0; len(inodes) > 0 && bytes < aheadBytes; inodes = inodes[1:] {
		leased := s.tryOffer(r.Caller, inodes[0], need)
		if listing := listings[inodes[0]]; leased != nil && listing != nil && listing.Dir.Inode.Attr.Version == leased.Inode.Attr.Version {
			listing.Dir = leased
			reply.Listed, bytes = append(reply.Listed, listing), bytes+proto.Size(listing)
		} else if leased != nil {
			reply.Leased, bytes = append(reply.Leased, leased), bytes+proto.Size(leased)
		}
	}
	return reply, nil
}

// descend adds to some inodes what the directories among them hold, depth first, as long as whole ones fit the budget.
// It returns their listings too, each with the version of its directory.
func (s *Server) descend(inodes []uint64, budget int) (all []uint64, listings map[uint64]*pb.ReadDirReply, err error) {
	if budget == 0 {
		return inodes, nil, nil
	}
	listings = map[uint64]*pb.ReadDirReply{}
	all, err = read(s, func(view *namespace.View) (all []uint64, _ error) {
		var visit func(number uint64, isDir bool)
		visit = func(number uint64, isDir bool) {
			if all = append(all, number); !isDir || budget == 0 || listings[number] != nil {
				return
			}
			dir, _, _ := view.Seen(number)
			if !posix.IsDir(dir) || dir.Attr.Size > int64(budget) {
				return
			}
			listing, _ := view.List(&pb.ReadDirRequest{Dir: number, Limit: wire.MaxReadDir})
			if !listing.GetEnd() || len(listing.Entries) < 2 {
				return
			}
			listing.Dir, listings[number], budget = &pb.Leased{Inode: dir}, listing, max(budget-len(listing.Entries)+2, 0)
			for _, entry := range listing.Entries[2:] {
				if s.owns(entry.Inode) {
					visit(entry.Inode, entry.Type == syscall.S_IFDIR)
				}
			}
		}
		for _, number := range inodes {
			visit(number, true)
		}
		return all, nil
	})
	return all, listings, err
}

// makeWay recalls all that is in the way of those leases at once, and waits for it until ctx ends.
func (s *Server) makeWay(ctx context.Context, caller *pb.Caller, inodes []uint64, need lease.Need) {
	for waiting, _ := s.sessions.Foresee(caller, inodes, need, time.Now()); len(waiting) > 0; {
		if _, later := s.sessions.Foresee(caller, waiting[:1], need, time.Now()); later == nil {
			waiting = waiting[1:]
		} else if await.Closed(ctx, later) != nil {
			return
		}
	}
}

// rivalry knows who has lately changed which directories and files. Where several do, they are faster side by side than
// if each took the lease from the last.
type rivalry struct {
	mu         sync.Mutex
	young, old map[uint64]uint64 // the session, or 0 for several
	turnedAt   time.Time
}

// note reports whether a session is the only one.
func (r *rivalry) note(inode, session uint64) (only bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if since := time.Since(r.turnedAt); since > rivalryLife {
		if r.young, r.old, r.turnedAt = map[uint64]uint64{}, r.young, time.Now(); since > 2*rivalryLife {
			r.old = nil
		}
	}
	if last, known := r.young[inode]; known && last != session {
		session = 0
	}
	r.young[inode] = session
	last, known := r.old[inode]
	return session != 0 && (!known || last == session)
}
