package meta

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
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
	// A gap this long between two rounds means that the server itself stood still.
	stall = time.Second
	// An idle server looks for work this rarely, since a scan steps over every deleted key that is not yet compacted.
	idleInterval = 5 * time.Second
)

// chore names work of which one instance runs at a time. All of it is found again in the log's state after a crash.
type chore struct {
	kind    string
	subject uint64 // an inode, a server, a session or an attempt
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
		s.doubtHolds(now)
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
	s.start(chore{kind: "drop removed files"}, s.dropRemoved)
	view := s.view()
	for _, server := range view.Uninformed() {
		if s.nodes.Up(server) {
			s.start(chore{"drop moved copies", uint64(server)}, func() error { return s.tellNews(server) })
		}
	}
	for _, inode := range view.Reserving(choreBatch) {
		s.start(chore{"undo a fallocate", inode}, func() error { return s.releaseAbandoned(inode) })
	}
	s.resumeCrossings(view.Crossings())
	for _, inode := range view.Truncating(choreBatch) {
		s.startTruncation(inode)
	}
	for _, inode := range s.sessions.ToSettle(choreBatch) {
		s.start(chore{"settle an evicted client's file", inode}, func() error { return s.settleAlone(inode) })
	}
	if fenced := min(s.nodes.Fenced(), view.Counters().GetEvicted()); fenced > view.Counters().GetFenced() {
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
			_ = await.Time(s.lifetime, failurePause)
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
