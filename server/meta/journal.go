package meta

import (
	"context"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const collectPatience = 2 * time.Second

// journal logs deferred changes. Like a commit it passes no inode's gate and waits for no snapshot: it may be what a recall waits
// for, and its session has held all that it touches since the changes were made. So a session's heir may send it unattached.
func (s *Server) journal(ctx context.Context, r *pb.Journal) (*pb.Allowance, error) {
	if len(r.Changes) > wire.MaxBatch {
		return nil, wire.Errorf(syscall.EINVAL, "a journal of %d changes: send at most %d", len(r.Changes), wire.MaxBatch)
	}
	changes := make([]*pb.Change, len(r.Changes))
	for i, deferred := range r.Changes {
		changes[i] = deferred.Change
	}
	f := footprintOf(changes)
	for inode := range f.inodes {
		if wire.Slot(inode) != 0 || !s.owns(inode) {
			return nil, wire.Errorf(syscall.EINVAL, "a deferred change to inode %d, which is not shard %d's to change", inode, s.shard)
		}
	}
	leave, err := s.journalGates.enter(ctx, r.Session, alone) // so that a repeat bestows nothing that has been given back
	if err != nil {
		return nil, err
	}
	defer leave()
	view := s.view()
	applied := view.Journaled(r.Session)
	if view.Err() != nil {
		return nil, view.Err()
	}
	for _, deferred := range r.Changes {
		if made := deferred.Change.GetMake(); made != nil && deferred.Serial > applied {
			s.sessions.Bestow(r.Session, made.Inode, deferred.Serial, lease.OfNew(made.Mode&syscall.S_IFMT == syscall.S_IFREG))
		}
	}
	s.cutting.recent.note(f.subject(), r.Session)
	_, err = s.propose(s.lifetime, &record.Command{Kind: &record.Command_Journal{Journal: r}})
	return s.allowance(), err
}

// allowance stops clients from deferring well before a disk is full, since what they have deferred cannot be refused.
func (s *Server) allowance() *pb.Allowance {
	if s.group.Short() {
		return &pb.Allowance{}
	}
	return &pb.Allowance{Defer: s.nodes.Any(), Spread: s.shardCount() > 1, SmallLimit: s.settings().GetSmallLimit()}
}

// collectDeferred has the changes that returned before it logged, but for those of a client that is slow to answer.
func (s *Server) collectDeferred(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, collectPatience)
	defer cancel()
	s.makeWay(ctx, nil, s.sessions.Owned(), lease.NeedRead)
}

// collectEverywhere comes before the metadata is read as a whole.
func (s *Server) collectEverywhere(ctx context.Context) error {
	_, err := s.everywhere(ctx, &record.Errand{Kind: &record.Errand_Collect{Collect: true}})
	return err
}
