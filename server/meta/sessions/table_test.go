package sessions

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	timeout = 30 * time.Second
	file    = 100
)

// story is a table, the time, and two clients.
type story struct {
	*testing.T
	*Table
	now      time.Time
	ann, bob *client
}

type client struct {
	*story
	id, serial uint64
}

// restarted begins with both sessions on record, and neither attached.
func restarted(t *testing.T) *story {
	s := &story{T: t, now: time.Unix(1e9, 0)}
	s.Table = New([]uint64{1, 2}, 0, timeout, s.now)
	s.ann, s.bob = &client{story: s, id: 1}, &client{story: s, id: 2}
	return s
}

func begin(t *testing.T) *story {
	s := restarted(t)
	s.ann.attach(nil)
	s.bob.attach(nil)
	return s
}

func (s *story) expect(holds bool, otherwise string) {
	s.Helper()
	if !holds {
		s.Fatal(otherwise)
	}
}

func (s *story) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *story) pass(d time.Duration) { s.now = s.now.Add(d) }

func closed(channel <-chan struct{}) bool {
	select {
	case <-channel:
		return true
	default:
		return false
	}
}

func (c *client) next() *pb.Caller {
	c.serial++
	return &pb.Caller{Session: c.id, Serial: c.serial}
}

func (c *client) attach(standings []*pb.Standing, locks ...*pb.Lock) time.Duration {
	c.Helper()
	term, err := c.Attach(&pb.AttachRequest{Caller: c.next(), Standings: standings, Locks: locks}, c.now)
	c.must(err)
	return term
}

func (c *client) renew(standings ...*pb.Standing) time.Duration {
	c.Helper()
	term, err := c.Renew(&pb.RenewRequest{Caller: c.next(), Standings: standings}, c.now)
	c.must(err)
	return term
}

func TestASilentSessionIsEvictedOnlyAfterItsTerm(t *testing.T) {
	s := begin(t)
	s.pass(s.ann.renew() + time.Second)
	s.expect(s.Silent(s.now) == nil, "a session is evicted as soon as its leases end")
	s.bob.renew()
	s.pass(timeout / 2)
	s.expect(slices.Equal(s.Silent(s.now), []uint64{s.ann.id}), "not just the silent session is evicted")

	s.ExcuseSilence(s.now)
	_, err := s.Attach(&pb.AttachRequest{Caller: s.ann.next()}, s.now)
	s.expect(errors.Is(err, wire.Again) && errors.Is(s.Check(s.ann.next()), wire.Again), "it is served while its end is logged")
	s.End(s.ann.id, 1)
	s.expect(errors.Is(s.Check(s.ann.next()), wire.Expired) && s.Count() == 1, "it outlives its end")
}

func TestAServerThatStoodStillEvictsNobody(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.bob.waits(lease.NeedRead)
	s.pass(time.Hour)
	s.ExcuseSilence(s.now)
	s.ExcuseRecalls(s.now)
	s.expect(s.Silent(s.now) == nil && s.ann.renew() > 0, "the server's pause counts against a client")
}

func TestARequestThatIsOvertakenTakesNoTimeAway(t *testing.T) {
	s := begin(t)
	early := s.now
	s.pass(timeout)
	s.ann.renew()
	_, err := s.Renew(&pb.RenewRequest{Caller: s.ann.next()}, early)
	s.must(err)
	s.expect(!slices.Contains(s.Silent(s.now.Add(time.Second)), s.ann.id), "evicted within its term")
}

func TestASessionThatSitsOnARecallIsEvictedHoweverItCalls(t *testing.T) {
	for _, attaching := range []bool{false, true} {
		s := begin(t)
		held := s.ann.wins(lease.NeedWrite, lease.Alone)
		var leasedUntil time.Time
		for rounds := 0; s.Silent(s.now) == nil; rounds++ {
			s.expect(rounds < 20, "it is never evicted")
			s.bob.waits(lease.NeedRead)
			term := s.ann.renew()
			if attaching {
				term = s.ann.attach([]*pb.Standing{held})
			}
			if term > 0 {
				leasedUntil = s.now.Add(term)
			}
			s.bob.renew()
			s.pass(timeout / 3)
		}
		s.expect(slices.Equal(s.Silent(s.now), []uint64{s.ann.id}) && s.now.After(leasedUntil), "the wrong session is evicted, or too early")
	}
}

func TestALateAnswerToARecallSavesTheSession(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.bob.waits(lease.NeedRead)
	s.pass(2*timeout + time.Second)
	s.expect(s.ann.renew() == 0, "an overdue session gets more time")
	s.expect(s.ann.renew(s.ann.hears(lease.Read)) > 0, "its answer does not count")
}

func TestAShortTimeoutLeavesARecallTimeForAServerToCountAsDown(t *testing.T) {
	s := begin(t)
	s.timeout = 2 * time.Second
	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.bob.waits(lease.NeedRead)
	s.pass(11 * time.Second)
	s.expect(s.ann.renew() > 0, "the session is overdue already")
}

func TestAnEvictedWritersFileWaitsUntilItIsSettled(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.ann.sets(span(file, lock.Exclusive))
	later := s.bob.waits(lease.NeedRead)
	s.End(s.ann.id, 7)
	s.expect(closed(later) && slices.Equal(s.ToSettle(9), []uint64{file}), "nobody hears of the eviction")
	s.Settled(file, 6)
	_, _, grantErr := s.Grant(Request{Caller: s.bob.next(), Inode: file}, s.now)
	_, clearErr := s.Clear(file, 0, s.now)
	s.expect(errors.Is(grantErr, ErrUnsettled) && errors.Is(clearErr, ErrUnsettled), "the file is used unsettled")
	s.Settled(file, 7)
	s.bob.wins(lease.NeedWrite, lease.Alone)
	s.bob.sets(span(file, lock.Exclusive))

	s.End(s.bob.id, 0)
	s.expect(len(s.unsettled)+len(s.inodes)+len(s.files) == 0, "a clean end leaves something behind")
}

func TestSessionsClaimWhatTheyHeldAfterARestart(t *testing.T) {
	s := restarted(t)
	s.expect(errors.Is(s.Check(s.ann.next()), wire.Again), "a session is served before it attaches")
	s.ann.attach([]*pb.Standing{{Inode: file, Serial: 1, Lease: uint32(lease.Alone), Open: true}}, span(file, lock.Exclusive))
	s.expect(!closed(s.Reclaimed()), "one session is not waited for")
	s.bob.attach(nil)
	s.expect(closed(s.Reclaimed()) && s.Open(file), "the claims are not in")
	s.expect(s.bob.tries(span(file, lock.Shared)) != nil, "the lock is lost")
	s.bob.waits(lease.NeedRead)
	s.expect(s.ann.hears(lease.Read).Serial == 1, "the lease is known by another serial")
}

func TestASessionThatNeverReturnsMayHaveWrittenAnyFile(t *testing.T) {
	s := restarted(t)
	s.ann.attach(nil)
	s.End(s.bob.id, 3)
	eviction, written := s.Unsettled(file)
	s.expect(closed(s.Reclaimed()) && eviction == 3 && !written, "files are used before the session is fenced")
}

func TestAnAttachReplacesAllAndOutdatesEarlierRequests(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.ann.sets(span(file, lock.Exclusive))
	later, stalled := s.bob.waits(lease.NeedWrite), s.ann.next()
	_, err := s.Attach(&pb.AttachRequest{Caller: s.ann.next(), Locks: []*pb.Lock{{Start: -1}}}, s.now)
	s.expect(err != nil && !closed(later), "a bad attach has an effect")
	s.ann.attach(nil)
	_, err = s.Attach(&pb.AttachRequest{Caller: stalled}, s.now)
	s.expect(errors.Is(err, wire.Again) && errors.Is(s.Check(stalled), wire.Again), "an earlier request is served")
	s.expect(closed(later), "the waiter sleeps on")
	s.bob.wins(lease.NeedWrite, lease.Alone)
	s.bob.sets(span(file, lock.Exclusive))
}

func TestAFencedSessionKeepsItsLeasesUntilTheyHaveLapsed(t *testing.T) {
	began := time.Now()
	table := New([]uint64{1}, 0, time.Minute, began)
	claim := &pb.AttachRequest{Caller: &pb.Caller{Session: 1, Serial: 1}, Standings: []*pb.Standing{{Inode: 5, Lease: uint32(lease.Read)}}}
	if _, err := table.Attach(claim, began); err != nil {
		t.Fatal(err)
	}
	table.Fence(1)
	_, err := table.Renew(&pb.RenewRequest{Caller: &pb.Caller{Session: 1, Serial: 2}}, began.Add(time.Second))
	if later, _ := table.Clear(5, 0, began); !errors.Is(err, wire.Expired) || later == nil || len(table.Silent(began.Add(time.Minute))) > 0 {
		t.Errorf("its renewal gave %v, and it must keep its lease for a minute", err)
	}
	if len(table.Silent(began.Add(time.Minute+1))) != 1 {
		t.Error("it is never ended")
	}
}
