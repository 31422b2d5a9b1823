package sessions

import (
	"errors"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func span(inode uint64, kind lock.Kind) *pb.Lock {
	return &pb.Lock{Inode: inode, Kind: uint32(kind), Last: 9}
}

func in(family lock.Family, l *pb.Lock) *pb.Lock {
	l.Family = uint32(family)
	return l
}

func (c *client) asks(action pb.LockRequest_Action, l *pb.Lock) *Obstacle {
	c.Helper()
	obstacle, err := c.Lock(&pb.LockRequest{Caller: c.next(), Action: action, Lock: l}, c.now, true)
	c.must(err)
	return obstacle
}

func (c *client) tries(l *pb.Lock) *Obstacle { return c.asks(pb.LockRequest_SET, l) }

func (c *client) sets(l *pb.Lock) {
	c.Helper()
	if obstacle := c.tries(l); obstacle != nil {
		c.Fatalf("%v met %v", l, obstacle.Lock)
	}
}

func (c *client) awaits(l *pb.Lock) (*Waiter, error) {
	return c.Wait(&pb.LockRequest{Caller: c.next(), Action: pb.LockRequest_WAIT, Lock: l}, 0)
}

func TestAWaiterIsWokenAndGivenNothing(t *testing.T) {
	s := begin(t)
	s.ann.sets(span(file, lock.Exclusive))
	waiter, err := s.bob.awaits(span(file, lock.Shared))
	s.expect(err == nil && waiter != nil && !closed(waiter.Changed), "it does not wait")
	s.ann.sets(span(file, lock.Unlocked))
	s.expect(closed(waiter.Changed), "it sleeps on")
	s.Leave(waiter)
	s.expect(s.bob.asks(pb.LockRequest_TEST, span(file, lock.Shared)) == nil, "the lock is still there")
	s.expect(len(s.files)+len(s.waiters) == 0, "waiting or testing left something behind")
}

func TestTheWaitThatClosesARingIsRefused(t *testing.T) {
	s := begin(t)
	cat := &client{story: s, id: 3}
	s.Begin(cat.id, s.now)
	cat.attach(nil)
	for _, c := range []*client{s.ann, s.bob, cat} {
		c.sets(span(c.id, lock.Exclusive))
	}
	_, annErr := s.ann.awaits(span(s.bob.id, lock.Shared))
	_, bobErr := s.bob.awaits(span(cat.id, lock.Shared))
	s.must(errors.Join(annErr, bobErr))
	_, err := cat.awaits(span(s.ann.id, lock.Shared))
	s.expect(errors.Is(err, syscall.EDEADLK), "three processes wait for each other")

	s.bob.asks(pb.LockRequest_STOP_WAITING, span(cat.id, lock.Shared))
	_, err = cat.awaits(span(s.ann.id, lock.Shared))
	s.must(err)
}

func TestDescriptionsAreNeverTakenForDeadlocked(t *testing.T) {
	s := begin(t)
	for _, c := range []*client{s.ann, s.bob} {
		c.sets(in(lock.Description, span(file, lock.Shared)))
	}
	for _, c := range []*client{s.ann, s.bob} { // another thread may yet unlock
		waiter, err := c.awaits(in(lock.Description, span(file, lock.Exclusive)))
		s.expect(waiter != nil && err == nil, "a description is not left to wait")
	}
}

func TestOfTwoWhoConvertAFlockTheSecondGetsIt(t *testing.T) {
	s := begin(t)
	s.ann.sets(in(lock.Flock, span(file, lock.Shared)))
	s.bob.sets(in(lock.Flock, span(file, lock.Shared)))
	s.expect(s.ann.tries(in(lock.Flock, span(file, lock.Exclusive))) != nil, "converted beside another holder")
	s.bob.sets(in(lock.Flock, span(file, lock.Exclusive)))
}

func TestALockThatIsClosingLeavesARequestUndecidedForAWhile(t *testing.T) {
	s := begin(t)
	s.ann.sets(span(file, lock.Exclusive))
	s.ann.asks(pb.LockRequest_CLOSING, span(file, lock.Unlocked))
	s.expect(s.bob.tries(span(file, lock.Shared)).Closing == closingTime, "it is refused at once")
	s.pass(closingTime)
	s.expect(s.bob.tries(span(file, lock.Shared)).Closing == 0, "it is never refused")
}

func TestASessionAtItsLimitOfLocksCanStillUnlock(t *testing.T) {
	s := begin(t)
	claims := make([]*pb.Lock, MaxLocks)
	for i := range claims {
		claims[i] = &pb.Lock{Inode: file, Kind: uint32(lock.Shared), Start: 2 * int64(i), Last: 2 * int64(i)}
	}
	s.ann.attach(nil, claims...)
	_, err := s.Lock(&pb.LockRequest{Caller: s.ann.next(), Lock: span(file+1, lock.Shared)}, s.now, true)
	s.expect(errors.Is(err, syscall.ENOLCK), "there is no limit")
	s.bob.sets(span(file, lock.Shared))
	s.ann.sets(span(file, lock.Unlocked))
	s.ann.sets(span(file+1, lock.Shared))
}
