package meta

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/cluster"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	choreInterval = 250 * time.Millisecond
	choreBatch    = 1024 // inodes
	failurePause  = time.Second
	// orphanGrace lets a client that has just found a file open it, although its name has gone meanwhile.
	orphanGrace   = time.Second
	orphansAtOnce = 64 * choreBatch
	// A gap this long between two rounds means that the server itself stood still.
	stall = time.Second
	// An idle server looks for work this rarely, since a scan steps over every deleted key that is not yet compacted.
	idleInterval = 5 * time.Second
)

// chore names work of which one instance runs at a time. All of it is found again in the log's state after a crash.
type chore struct {
	kind    string
	subject uint64 // an inode, a server or a session
}

// Run does the server's background work until ctx ends or the log fails.
func (s *Server) Run(ctx context.Context) error {
	s.keepCopies()
	ticker := time.NewTicker(choreInterval)
	defer ticker.Stop()
	for last, looked := time.Now(), (time.Time{}); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-s.group.Stopped():
			return consensus.ErrStopped
		case <-ticker.C:
		}
		now := time.Now()
		if now.Sub(last) > stall {
			s.sessions.ExcuseSilence(now)
		}
		if now.Sub(last) > stall || !s.nodes.AllUp() {
			s.sessions.ExcuseRecalls(now)
		}
		last = now
		s.endSilentSessions(now)
		// A chore that is running may have missed what stirred the server, so that counts again next time.
		if busy := s.busy(); s.stirred.Swap(busy) || busy || now.Sub(looked) > idleInterval {
			looked = now
			if err := s.startChores(); err != nil {
				return err
			}
		}
	}
}

func (s *Server) busy() bool {
	s.running.Lock()
	defer s.running.Unlock()
	return len(s.running.done) > 0
}

func (s *Server) endSilentSessions(now time.Time) {
	for _, id := range s.sessions.Silent(now) {
		s.start(chore{"end a silent session", id}, func() error {
			s.log.Warn("a client stopped answering, and is evicted", "session", id)
			return s.endSession(id, false)
		})
	}
}

func (s *Server) startChores() error {
	s.start(chore{kind: "free orphans"}, s.freeOrphans)
	for _, server := range s.nodes.Servers() {
		if server.Up {
			s.start(chore{"drop removed files", uint64(server.Id)}, func() error {
				return errors.Join(s.dropRemoved(server.Id), s.tellNews(server.Id))
			})
		}
	}
	view := shard.View(s.db)
	for _, inode := range view.Truncating(choreBatch) {
		s.startTruncation(inode)
	}
	for _, inode := range s.sessions.ToSettle(choreBatch) {
		s.start(chore{"settle an evicted client's file", inode}, func() error { return s.settleAlone(inode) })
	}
	if fenced := s.nodes.Fenced(); fenced > view.Counters().GetFenced() {
		s.start(chore{kind: "record fences"}, func() error {
			_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Fenced{Fenced: fenced}})
			return err
		})
	}
	return view.Err()
}

// start runs work unless that chore is running already. The channel closes when the running one ends.
func (s *Server) start(name chore, work func() error) <-chan struct{} {
	s.running.Lock()
	defer s.running.Unlock()
	if done, ok := s.running.done[name]; ok {
		return done
	}
	done := make(chan struct{})
	s.running.done[name] = done
	s.chores.Go(func() {
		if err := work(); err != nil && s.lifetime.Err() == nil && !errors.Is(err, cluster.ErrAway) {
			s.log.Error("background work failed, and will be tried again", "work", name.kind, "subject", name.subject, "error", err)
			select {
			case <-time.After(failurePause):
			case <-s.lifetime.Done():
			}
		}
		s.running.Lock()
		defer s.running.Unlock()
		delete(s.running.done, name)
		close(done)
	})
	return done
}

func (s *Server) settleAlone(inode uint64) error {
	leave, err := s.inodeGates.enter(s.lifetime, inode, alone)
	if err != nil {
		return err
	}
	defer leave()
	if _, err := s.settle(s.lifetime, inode); !errors.Is(err, syscall.ESTALE) {
		return err
	}
	return nil
}

func (s *Server) truncation(inode uint64) (*pb.Truncation, error) {
	return read(s, func(view *namespace.View) (*pb.Truncation, error) { return view.Truncation(inode), nil })
}

// awaitTruncation returns once the I/O servers have confirmed the truncations that the inode has had so far.
func (s *Server) awaitTruncation(ctx context.Context, inode uint64) error {
	for {
		task, err := s.truncation(inode)
		if err != nil || task == nil {
			return err
		}
		select {
		case <-s.startTruncation(inode):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Server) startTruncation(inode uint64) <-chan struct{} {
	return s.start(chore{"truncate", inode}, func() error {
		task, err := s.truncation(inode)
		if err != nil || task == nil {
			return err
		}
		reply, err := s.order(s.lifetime, inode, task, nil)
		if errors.Is(err, syscall.ESTALE) { // freed meanwhile
			return nil
		}
		if err == nil {
			done := &pb.Truncation{Inode: inode, Generation: task.Generation, Blocks: reply.Tally.Blocks}
			_, err = s.propose(s.lifetime, &record.Command{Kind: &record.Command_Truncated{Truncated: done}})
		}
		return err
	})
}

// freeOrphans frees the files that have neither a name nor a holder.
func (s *Server) freeOrphans() error {
	if err := await(s.lifetime, s.sessions.Reclaimed()); err != nil {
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
		select {
		case <-time.After(orphanGrace):
		case <-s.lifetime.Done():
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

// dropRemoved has a server drop the data of freed files.
func (s *Server) dropRemoved(server uint32) error {
	for {
		order, err := read(s, func(view *namespace.View) (*pb.Order, error) {
			return &pb.Order{Server: server, Clock: clock(view), Removals: view.Removals(server, choreBatch)}, nil
		})
		if err != nil || len(order.Removals) == 0 {
			return err
		}
		if _, err := s.nodes.Send(s.lifetime, order); err != nil {
			return err
		}
		removed := &record.Removed{Server: server, Inodes: order.Removals}
		if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Removed{Removed: removed}}); err != nil {
			return err
		}
	}
}
