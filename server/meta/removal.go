package meta

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/cluster"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	// orphanGrace lets a client that has just found a file open it, although its name has gone meanwhile.
	orphanGrace   = time.Second
	orphansAtOnce = 64 * choreBatch
	// removalsAtOnce bounds a collective, for all its servers together.
	removalsAtOnce = 64 * choreBatch
)

// freeOrphans frees the files that have neither a name nor a holder.
func (s *Server) freeOrphans() error {
	if err := await.Closed(s.lifetime, s.sessions.Reclaimed()); err != nil {
		return err
	}
	for start := uint64(0); ; {
		orphans, err := read(s, func(view *namespace.View) ([]uint64, error) { return view.Orphans(start, orphansAtOnce), nil })
		if err != nil || len(orphans) == 0 {
			return err
		}
		start = orphans[len(orphans)-1] + 1
		if orphans = slices.DeleteFunc(orphans, s.sessions.Open); len(orphans) == 0 {
			continue
		}
		if await.Time(s.lifetime, orphanGrace) != nil {
			return nil
		}
		for batch := range slices.Chunk(orphans, choreBatch) {
			if err := s.freeUnheld(batch); err != nil {
				return err
			}
		}
	}
}

// freeUnheld recalls the leases on the others. Their return says who has them open.
func (s *Server) freeUnheld(orphans []uint64) error {
	var inside passes
	defer inside.leave()
	var unheld []uint64
	for _, inode := range orphans {
		leave := s.inodeGates.tryAlone(inode)
		if leave == nil {
			continue
		}
		inside = append(inside, leave)
		if later, err := s.sessions.Clear(inode, 0, time.Now()); err == nil && later == nil && !s.sessions.Open(inode) {
			unheld = append(unheld, inode)
		}
	}
	if len(unheld) == 0 {
		return nil
	}
	_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_FreeOrphans{FreeOrphans: &record.Inodes{Inodes: unheld}}})
	return err
}

// dropRemoved has the servers that are up drop the data of freed files. One whose disk fails waits for the next round.
func (s *Server) dropRemoved() (failed error) {
	for failing := map[uint32]bool{}; ; {
		order, err := read(s, func(view *namespace.View) (*pb.Order, error) {
			order := &pb.Order{Clock: s.clock(view)}
			servers := slices.DeleteFunc(view.Owing(), func(id uint32) bool { return failing[id] || !s.nodes.Up(id) })
			for _, id := range servers {
				order.Below = append(order.Below, &pb.Relay{Server: id, Removals: view.Removals(id, min(choreBatch, 1+removalsAtOnce/len(servers)))})
			}
			return order, nil
		})
		if err != nil || len(order.Below) == 0 {
			return cmp.Or(err, failed)
		}
		removed := &record.Removed{Servers: order.Below}
		_, failures := s.nodes.Collect(s.lifetime, order)
		for _, failure := range failures {
			if failing[failure.Server] = true; !errors.Is(failure, cluster.ErrAway) {
				failed = failure
			}
		}
		removed.Servers = slices.DeleteFunc(removed.Servers, func(member *pb.Relay) bool { return failing[member.Server] })
		if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Removed{Removed: removed}}); err != nil {
			return err
		}
	}
}
