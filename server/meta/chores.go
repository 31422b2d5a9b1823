package meta

import (
	"context"
	"time"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	choreInterval = 250 * time.Millisecond
	choreBatch    = 1024 // inodes
	failurePause  = time.Second
	// A gap this long between two rounds means that the server itself stood still.
	stall = 5 * time.Second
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
			s.sessions.excuse(now)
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
	for _, id := range s.sessions.silent(now) {
		s.start(chore{"end a silent session", id}, func() error {
			s.log.Warn("a client fell silent, and loses its session", "session", id)
			return s.endSession(id)
		})
	}
}

func (s *Server) startChores() error {
	s.start(chore{kind: "free orphans"}, s.freeOrphans)
	for _, server := range s.nodes.Servers() {
		if server.Up {
			s.start(chore{"drop removed files", uint64(server.Id)}, func() error { return s.dropRemoved(server.Id) })
		}
	}
	view := shard.View(s.db)
	for _, inode := range view.Truncating(choreBatch) {
		s.startTruncation(inode)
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
		if err := work(); err != nil && s.lifetime.Err() == nil {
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

func (s *Server) truncation(inode uint64) (*pb.Order, error) {
	return read(s, func(view *namespace.View) (*pb.Order, error) {
		return &pb.Order{Clock: clock(view), Truncation: view.Truncation(inode)}, nil
	})
}

// awaitTruncation returns once the I/O servers have confirmed the truncations that the inode has had so far.
func (s *Server) awaitTruncation(ctx context.Context, inode uint64) error {
	for {
		order, err := s.truncation(inode)
		if err != nil || order.Truncation == nil {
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
		order, err := s.truncation(inode)
		task := order.Truncation
		if err != nil || task == nil {
			return err
		}
		err = tree.Broadcast(s.lifetime, layout.Servers(task.Layout), func(ctx context.Context, server uint32) error {
			return s.nodes.Send(ctx, &pb.Order{Server: server, Clock: order.Clock, Truncation: task})
		})
		if err == nil {
			done := &pb.Truncation{Inode: inode, Generation: task.Generation}
			_, err = s.propose(s.lifetime, &record.Command{Kind: &record.Command_Truncated{Truncated: done}})
		}
		return err
	})
}

// freeOrphans frees the files that have neither a name nor a holder.
func (s *Server) freeOrphans() error {
	for start := uint64(0); ; {
		orphans, err := read(s, func(view *namespace.View) ([]uint64, error) { return view.Orphans(start, choreBatch), nil })
		if err != nil || len(orphans) == 0 {
			return err
		}
		start = orphans[len(orphans)-1] + 1
		if unheld := s.sessions.bar(orphans); len(unheld) > 0 {
			_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_FreeOrphans{FreeOrphans: &record.Inodes{Inodes: unheld}}})
			s.sessions.unbar(unheld)
			if err != nil {
				return err
			}
		}
	}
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
		if err := s.nodes.Send(s.lifetime, order); err != nil {
			return err
		}
		removed := &record.Removed{Server: server, Inodes: order.Removals}
		if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Removed{Removed: removed}}); err != nil {
			return err
		}
	}
}
