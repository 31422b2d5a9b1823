package meta

import (
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

type session struct {
	heard    time.Time
	attached bool              // to this run of the server, so that its holds are known
	holds    map[uint64]uint64 // inodes, by the id of the hold
}

// sessions knows which clients are alive and which files they hold open.
type sessions struct {
	timeout time.Duration
	mu      sync.Mutex // guards the rest
	byID    map[uint64]*session
	held    map[uint64]int  // the count of holds on each inode
	barred  map[uint64]bool // inodes that nobody may open now
}

func newSessions(recorded []uint64, timeout time.Duration, now time.Time) *sessions {
	s := &sessions{timeout: timeout, byID: map[uint64]*session{}, held: map[uint64]int{}, barred: map[uint64]bool{}}
	for _, id := range recorded {
		s.begin(id, now)
	}
	return s
}

func (s *sessions) begin(id uint64, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byID[id] == nil {
		s.byID[id] = &session{heard: now, holds: map[uint64]uint64{}}
	}
}

// attach only adds holds, so that a late copy of an older request can take none away.
func (s *sessions) attach(id uint64, holds []*pb.Hold, now time.Time) error {
	return s.with(id, func(found *session) error {
		found.heard, found.attached = now, true
		for _, hold := range holds {
			s.add(found, hold)
		}
		return nil
	})
}

func (s *sessions) renew(id uint64, released []uint64, now time.Time) error {
	return s.with(id, func(found *session) error {
		found.heard = now
		for _, hold := range released {
			s.release(found, hold)
		}
		return nil
	})
}

func (s *sessions) hold(id uint64, hold *pb.Hold) error {
	return s.with(id, func(found *session) error {
		if s.barred[hold.GetInode()] {
			return wire.Again
		}
		s.add(found, hold)
		return nil
	})
}

func (s *sessions) with(id uint64, change func(*session) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if found := s.byID[id]; found != nil {
		return change(found)
	}
	return wire.Expired
}

func (s *sessions) add(to *session, hold *pb.Hold) {
	s.release(to, hold.GetId())
	to.holds[hold.GetId()] = hold.GetInode()
	s.held[hold.GetInode()]++
}

func (s *sessions) release(from *session, hold uint64) {
	if inode, ok := from.holds[hold]; ok {
		delete(from.holds, hold)
		if s.held[inode]--; s.held[inode] == 0 {
			delete(s.held, inode)
		}
	}
}

// end forgets a session whose end is durable.
func (s *sessions) end(id uint64) {
	_ = s.with(id, func(found *session) error {
		for hold := range found.holds {
			s.release(found, hold)
		}
		delete(s.byID, id)
		return nil
	})
}

// silent returns the sessions whose time is up.
func (s *sessions) silent(now time.Time) (ids []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, found := range s.byID {
		if now.Sub(found.heard) > s.timeout {
			ids = append(ids, id)
		}
	}
	return ids
}

// excuse gives every session its full time again, after a pause in which the server could hear nobody.
func (s *sessions) excuse(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, found := range s.byID {
		found.heard = now
	}
}

func (s *sessions) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.byID)
}

// bar returns those of the inodes that surely nobody holds, and keeps them so until unbar.
func (s *sessions) bar(inodes []uint64) (unheld []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, found := range s.byID {
		if !found.attached {
			return nil
		}
	}
	for _, inode := range inodes {
		if s.held[inode] == 0 && !s.barred[inode] {
			s.barred[inode] = true
			unheld = append(unheld, inode)
		}
	}
	return unheld
}

func (s *sessions) unbar(inodes []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, inode := range inodes {
		delete(s.barred, inode)
	}
}
