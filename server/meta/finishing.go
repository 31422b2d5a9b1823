package meta

import (
	"context"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/step"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// verdict looks at the record last, since an attempt gets there before it stops running.
func (s *Server) verdict(_ context.Context, id *record.Attempt) (*record.Verdict, error) {
	_, running := s.crossings.running.Load(id.Id)
	view := s.view()
	decided := view.Crossing(id.Session, id.Sequence).GetAttempt().GetId() == id.Id
	return &record.Verdict{Void: !running && !decided}, view.Err()
}

// awaitCrossing returns once every shard has done its part of a batch.
func (s *Server) awaitCrossing(ctx context.Context, batch *pb.Batch) error {
	for {
		view := s.view()
		crossing := view.Crossing(batch.Session, batch.Sequence)
		if crossing == nil || s.isFinished(crossing) {
			return view.Err()
		}
		if err := await.Closed(ctx, s.startFinishing(crossing)); err != nil {
			return err
		}
	}
}

func (s *Server) isFinished(crossing *record.Crossing) bool {
	_, finished := s.crossings.finished.Load(crossing.Attempt.Id)
	return finished
}

func (s *Server) startFinishing(crossing *record.Crossing) <-chan struct{} {
	return s.start(chore{"finish a change on other shards", crossing.Attempt.Id}, func() error {
		step.Reached("crossing-decided", crossing.Attempt.Id)
		for _, shard := range crossing.Shards {
			if _, err := ask(s.lifetime, s, shard, finishMethod, s.finish, &record.Finish{Attempt: crossing.Attempt.Id, Crossing: crossing}); err != nil {
				return err
			}
			step.Reached("crossing-advanced", crossing.Attempt.Id)
		}
		s.crossings.finished.Store(crossing.Attempt.Id, true)
		if s.view().Crossing(crossing.Attempt.Session, crossing.Attempt.Sequence) == nil { // it was forgotten before this began
			s.crossings.finished.Delete(crossing.Attempt.Id)
		}
		return nil
	})
}

// resumeCrossings finishes those that nobody waits for, and takes the finished ones off the record, many at a time.
func (s *Server) resumeCrossings(recorded []*record.Crossing) {
	finished := &record.Attempts{}
	for _, crossing := range recorded {
		if !s.isFinished(crossing) {
			s.startFinishing(crossing)
		} else if len(finished.Attempts) < 16*choreBatch {
			finished.Attempts = append(finished.Attempts, crossing.Attempt)
		}
	}
	if len(finished.Attempts) == 0 {
		return
	}
	s.start(chore{kind: "forget changes on other shards"}, func() error {
		step.Reached("crossing-finished", 0)
		_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Forget{Forget: finished}})
		for _, attempt := range finished.Attempts {
			s.crossings.finished.Delete(attempt.Id)
		}
		return err
	})
}
