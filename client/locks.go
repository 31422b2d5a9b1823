package client

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// noticePatience bounds the wait for a request that only helps others.
const noticePatience = time.Second

type lockKey struct {
	inode  uint64
	holder lock.Holder
}

// lockTurn keeps the requests of one holder in order, so that the client's copy of its locks matches the server's.
type lockTurn struct {
	turn
	users int
}

func (s *session) lockTurn(key lockKey) (t turn, leave func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := s.lockTurns[key]
	if found == nil {
		found = &lockTurn{turn: newTurn()}
		s.lockTurns[key] = found
	}
	found.users++
	return found.turn, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if found.users--; found.users == 0 {
			delete(s.lockTurns, key)
		}
	}
}

// setLocks needs s.mu.
func (s *session) setLocks(inode uint64, locks lock.Set) {
	if s.locks[inode] = locks; len(locks) == 0 {
		delete(s.locks, inode)
	}
}

func lockQuery(action pb.LockRequest_Action, inode uint64, l lock.Lock) *query[pb.LockRequest, pb.LockReply] {
	method := wire.Lock
	if action == pb.LockRequest_WAIT {
		method = wire.AwaitLock
	}
	return &query[pb.LockRequest, pb.LockReply]{method: method, inode: inode, build: func(caller *pb.Caller) *pb.LockRequest {
		return &pb.LockRequest{Caller: caller, Action: action, Lock: l.Message(inode)}
	}}
}

// SetLock sets or clears a lock of an open file, or fails with EAGAIN. Its holder's Session does not count.
// A lock is cleared even if ctx ends first, and clearing what the holder does not have asks no server.
func (n *Inodes) SetLock(ctx context.Context, inode uint64, wanted lock.Lock) error {
	s := n.client.session
	wanted, err := lock.Parse(0, wanted.Message(inode))
	if err != nil {
		return err
	}
	turn, leave := s.lockTurn(lockKey{inode, wanted.Holder})
	defer leave()
	if err = turn.take(ctx); err == nil {
		defer turn.give()
	}
	if wanted.Kind == lock.Unlocked && !s.unlock(inode, wanted) {
		return nil
	}
	clears := wanted.Kind == lock.Unlocked || s.convert(inode, wanted)
	q, answered := lockQuery(pb.LockRequest_SET, inode, wanted), false
	q.take = func(f *flight, reply *pb.LockReply) {
		switch answered = !f.void; {
		case !answered: // an attach has put back what the client held before
		case reply.Conflict == nil:
			s.setLocks(inode, s.locks[inode].With(wanted))
		default:
			s.setLocks(inode, s.locks[inode].Refused(wanted))
		}
	}
	var reply *pb.LockReply
	for err == nil && !answered {
		if wanted.Kind != lock.Unlocked {
			q.session = s.currentID()
			if err = checkGuard(ctx, q.session); err != nil {
				break
			}
		}
		if reply, err = ask(ctx, s, q); errors.Is(err, wire.Expired) {
			err = nil
		}
	}
	if err != nil && (q.doubt || (clears && ctx.Err() != nil)) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if a := s.attachments[wire.ShardOf(inode)]; a != nil {
			a.reattach()
		}
	}
	if reply.GetConflict() != nil && err == nil {
		return syscall.EAGAIN
	}
	return err
}

// unlock comes before the request, or an attach could claim a lock that another client has been given.
func (s *session) unlock(inode uint64, cleared lock.Lock) (held bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	held = s.locks[inode].Has(cleared.Holder)
	s.setLocks(inode, s.locks[inode].With(cleared))
	return held
}

// convert gives up a flock that is to change its kind, as the server does even if it refuses the new one.
func (s *session) convert(inode uint64, wanted lock.Lock) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	converts := wanted.Family == lock.Flock &&
		slices.ContainsFunc(s.locks[inode], func(l lock.Lock) bool { return l.Holder == wanted.Holder && l.Kind != wanted.Kind })
	if converts {
		s.setLocks(inode, s.locks[inode].Refused(wanted))
	}
	return converts
}

// AwaitLock returns when it is worth calling SetLock again, or fails with EDEADLK. It sets nothing, so it may be given up.
func (n *Inodes) AwaitLock(ctx context.Context, inode uint64, wanted lock.Lock) error {
	_, err := ask(ctx, n.client.session, lockQuery(pb.LockRequest_WAIT, inode, wanted))
	if errors.Is(err, context.Canceled) {
		n.notify(ctx, pb.LockRequest_STOP_WAITING, inode, wanted)
	}
	return err
}

// TestLock returns a lock that is in the way, or one that is Unlocked. That of another client has no PID.
func (n *Inodes) TestLock(ctx context.Context, inode uint64, wanted lock.Lock) (lock.Lock, error) {
	reply, err := ask(ctx, n.client.session, lockQuery(pb.LockRequest_TEST, inode, wanted))
	if err != nil || reply.Conflict == nil {
		return lock.Lock{}, err
	}
	found, err := lock.Parse(0, reply.Conflict)
	if reply.Remote {
		found.PID = 0
	}
	return found, err
}

// MayUnlock says that a holder's locks may be about to go, for a front end that hears of a last close only after it has
// returned. Requests that they are in the way of then wait for a moment.
func (n *Inodes) MayUnlock(ctx context.Context, inode uint64, holder lock.Holder) {
	s := n.client.session
	s.mu.Lock()
	held := s.locks[inode].Has(holder)
	s.mu.Unlock()
	if held {
		n.notify(ctx, pb.LockRequest_CLOSING, inode, lock.Lock{Holder: holder})
	}
}

func (n *Inodes) notify(ctx context.Context, action pb.LockRequest_Action, inode uint64, l lock.Lock) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), noticePatience)
	defer cancel()
	_, _ = ask(ctx, n.client.session, lockQuery(action, inode, l))
}

// Locks returns those that this client holds on a file. The result must not be changed.
func (n *Inodes) Locks(inode uint64) lock.Set {
	s := n.client.session
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.locks[inode]
}
