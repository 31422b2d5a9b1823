package sessions

import (
	"testing"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestADrainRecallsBufferedWritesOnceAndAHoldRecallsAll(t *testing.T) {
	s := begin(t)
	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.Prepare(1, false)
	s.ann.wins(lease.NeedAny, lease.Alone) // which does not empty her buffers
	waiting := s.RecallWriters(s.now)
	s.expect(len(waiting.Obstacles) == 1 && waiting.Obstacles[0].Inode == file, "a writer with buffers is not in the way")
	s.ann.renew(s.ann.hears(lease.Read))
	s.expect(closed(waiting.Progress), "the drain is not woken")

	s.ann.wins(lease.NeedWrite, lease.Alone)
	s.expect(s.Through() && len(s.RecallWriters(s.now).Obstacles) == 0, "a drain waits for one who writes through")
	s.Prepare(1, true)
	s.expect(len(s.RecallWriters(s.now).Obstacles) == 1, "a hold does not wait for her")
	s.ann.waits(lease.NeedAny) // or that would call the recall off
	s.ann.renew(s.ann.hears(lease.Read))
	s.bob.wins(lease.NeedRead, lease.Read)
	lifted := s.bob.waits(lease.NeedWrite)
	s.Prepare(0, false)
	s.expect(closed(lifted) && !s.Through(), "the hold outlasts its end")
}

func TestAPollIsAskedAgainAfterAnAttachAndAnOldAnswerDoesNotCount(t *testing.T) {
	s := begin(t)
	held := s.ann.wins(lease.NeedRead, lease.Read)
	answer := func(poll uint64, writing ...uint64) {
		_, err := s.Renew(&pb.RenewRequest{Caller: s.ann.next(), Poll: poll, Writing: writing}, s.now)
		s.must(err)
	}
	s.Poll(7)
	for range 2 {
		reply, _, _ := s.Recalls(s.ann.next())
		s.expect(reply.GetPoll() == 7, "she is not asked")
		s.ann.hearsNothing()
		s.ann.attach([]*pb.Standing{held})
	}
	answer(5)
	_, silent := s.Polled()
	s.expect(len(silent.Obstacles) == 1, "she alone should be waited for")
	answer(7, file)
	open, silent := s.Polled()
	s.expect(len(open) == 1 && open[0].Inode == file && len(silent.Obstacles) == 0, "her file is not in the way")
}
