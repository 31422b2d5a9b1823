package sessions

import (
	"testing"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func (c *client) wins(need lease.Need, want lease.Mode) *pb.Standing {
	c.Helper()
	mode, later, err := c.Grant(Request{Caller: c.next(), Inode: file, Need: need}, c.now)
	if mode != want || later != nil || err != nil {
		c.Fatalf("session %d won %d, want %d; waits: %v, %v", c.id, mode, want, later != nil, err)
	}
	return &pb.Standing{Inode: file, Serial: c.serial, Lease: uint32(mode)}
}

func (c *client) waits(need lease.Need) <-chan struct{} {
	c.Helper()
	mode, later, err := c.Grant(Request{Caller: c.next(), Inode: file, Need: need}, c.now)
	if later == nil || closed(later) {
		c.Fatalf("session %d does not wait: %d, %v", c.id, mode, err)
	}
	return later
}

// hears returns the one recall that is due. Sending it back answers it.
func (c *client) hears(keep lease.Mode) *pb.Standing {
	c.Helper()
	reply, _, err := c.Recalls(c.next())
	recalls := reply.GetRecalls()
	if len(recalls) != 1 || recalls[0].Inode != file || lease.Mode(recalls[0].Lease) != keep {
		c.Fatalf("session %d heard %v, %v; want to keep %d", c.id, recalls, err, keep)
	}
	return recalls[0]
}

func (c *client) hearsNothing() (news <-chan struct{}) {
	c.Helper()
	recalls, news, err := c.Recalls(c.next())
	if news == nil {
		c.Fatalf("session %d heard %v, %v", c.id, recalls, err)
	}
	return news
}

func TestAReaderWaitsForTheWriterWhoKeepsItsCache(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	news := s.ann.hearsNothing()
	later := s.bob.waits(lease.NeedRead)
	s.expect(closed(news), "the writer is not woken")
	s.ann.renew(s.ann.hears(lease.Read))
	s.expect(closed(later), "the reader is not woken")
	s.bob.wins(lease.NeedRead, lease.Read)
	s.ann.wins(lease.NeedRead, lease.Read)
}

func TestWritersShareAFileUntilOneWantsToCacheIt(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.bob.waits(lease.NeedWrite)
	s.ann.renew(s.ann.hears(lease.Shared))
	s.bob.wins(lease.NeedWrite, lease.Shared)
	s.bob.wins(lease.NeedAttr, lease.None)
	s.ann.hearsNothing()

	s.bob.waits(lease.NeedRead)
	s.ann.renew(s.ann.hears(lease.None))
	s.bob.waits(lease.NeedRead) // for its own writes
	s.bob.renew(s.bob.hears(lease.None))
	s.bob.wins(lease.NeedRead, lease.Read)
}

func TestAMeekRequestRecallsNobodyAndLeavesNoTrace(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	mode, _, err := s.Grant(Request{Caller: s.bob.next(), Inode: file, Meek: true}, s.now)
	s.expect(mode == lease.None && err == nil && len(s.inodes[file].by) == 1, "it got something")
	s.ann.hearsNothing()
}

func TestGivingBackALeaseLeavesALaterOneAlone(t *testing.T) {
	s := begin(t)
	old := s.ann.wins(lease.NeedRead, lease.Read)
	current := s.ann.wins(lease.NeedWrite, lease.Alone)
	s.ann.renew(&pb.Standing{Inode: file, Serial: old.Serial})
	s.bob.waits(lease.NeedRead)
	s.expect(s.ann.hears(lease.Read).Serial == current.Serial, "the recall names the old lease")
}

func TestARequestThatWasOvertakenWinsNothing(t *testing.T) {
	s := begin(t)
	stalled := s.ann.next()
	s.ann.wins(lease.NeedRead, lease.Read)
	mode, later, err := s.Grant(Request{Caller: stalled, Inode: file, Need: lease.NeedWrite}, s.now)
	held, _ := s.Held(s.ann.next(), file)
	s.expect(mode == lease.None && later == nil && err == nil && held == lease.Read, "the old request replaced the new lease")
}

func TestARecallThatWasLostWithItsConnectionComesAgain(t *testing.T) {
	s := begin(t)
	held := s.ann.wins(lease.NeedWrite, lease.Alone)
	s.bob.waits(lease.NeedRead)
	s.ann.hears(lease.Read)
	s.ann.attach([]*pb.Standing{held})
	s.ann.attach([]*pb.Standing{s.ann.hears(lease.Read)})
	s.ann.hearsNothing()
	s.bob.wins(lease.NeedRead, lease.Read)
}

func TestAChangeSparesItsOwnSessionAndLearnsWhoHasTheFileOpen(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedRead, lease.Read)
	s.bob.wins(lease.NeedRead, lease.Read)
	later, err := s.Clear(file, s.bob.id, s.now)
	s.must(err)
	s.bob.hearsNothing()
	stalled, answer := s.ann.next(), s.ann.hears(lease.None)
	answer.Open = true
	s.ann.renew(answer)
	again, err := s.Clear(file, s.bob.id, s.now)
	s.expect(closed(later) && again == nil && err == nil && s.Open(file), "the answer is not taken in")

	_, err = s.Renew(&pb.RenewRequest{Caller: stalled, Standings: []*pb.Standing{{Inode: file}}}, s.now)
	s.expect(err == nil && s.Open(file), "an earlier close overtook the open")
	s.ann.renew(&pb.Standing{Inode: file})
	s.expect(!s.Open(file), "the file stays open")
}
