package meta

import (
	"cmp"
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/step"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// holdPatience is how long a hold lies idle before its driver is asked, or asked again, whether it still counts.
const holdPatience = 500 * time.Millisecond

// hold is the gates that are shut on this shard for an attempt at a crossing.
type hold struct {
	attempt  *record.Attempt
	lifetime context.Context // ends with its Finish
	end      context.CancelFunc

	mu     sync.Mutex // guards the rest, for as long as a request works on it
	all    record.Hold
	inside passes
	logged bool
	since  time.Time // when it was last known to count
}

func (s *Server) newHold(attempt *record.Attempt, since time.Time) *hold {
	h := &hold{attempt: attempt, since: since}
	h.lifetime, h.end = context.WithCancel(s.lifetime)
	s.crossings.holds.Store(attempt.GetId(), h)
	return h
}

func (s *Server) findHold(id uint64) *hold {
	found, _ := s.crossings.holds.Load(id)
	h, _ := found.(*hold)
	return h
}

// resumeHolds comes before any request. The leases were recalled before the holds were logged.
func (s *Server) resumeHolds(logged []*record.Hold) (err error) {
	for _, stored := range logged {
		h := s.newHold(stored.Attempt, time.Time{})
		if h.logged = true; stored.Move {
			err = cmp.Or(err, h.inside.add(s.moveGate.enter(s.lifetime, struct{}{}, alone)))
		}
		_, failed := s.enterNames(s.lifetime, stored.Names, &h.inside)
		err = cmp.Or(err, failed)
		for _, claim := range stored.Inodes {
			err = cmp.Or(err, s.enterInode(s.lifetime, claim, &h.inside))
		}
	}
	return err
}

func (s *Server) hold(ctx context.Context, r *record.HoldRequest) (*record.Facts, error) {
	attempt := r.More.GetAttempt()
	h := s.findHold(attempt.GetId())
	if r.Follows != (h != nil) || attempt == nil {
		return nil, wire.Again
	}
	if h == nil {
		h = s.newHold(attempt, time.Now())
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	defer func() { h.since = time.Now() }()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.lifetime, cancel)()
	facts, err := s.extendHold(ctx, h, r.More)
	if h.lifetime.Err() != nil {
		return nil, wire.Again
	}
	if err != nil || !r.Log {
		return facts, err
	}
	step.Reached("hold-taken", h.attempt.Id)
	h.logged = true
	result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Hold{Hold: &h.all}})
	if facts.Made = result.Made; err == nil && facts.Made != 0 { // out of order, since nobody else knows of it
		err = s.enterInode(s.lifetime, &record.Claim{Inode: facts.Made, Alone: true}, &h.inside)
	}
	step.Reached("hold-logged", h.attempt.Id)
	return facts, err
}

// extendHold needs h.mu.
func (s *Server) extendHold(ctx context.Context, h *hold, more *record.Hold) (*record.Facts, error) {
	err := cmp.Or(h.lifetime.Err(), await.Closed(ctx, s.sessions.Reclaimed()))
	if err == nil && more.Move {
		err = h.inside.add(s.moveGate.enter(ctx, struct{}{}, alone))
	}
	if err != nil {
		return nil, err
	}
	proto.Merge(&h.all, more)
	facts, err := s.enterNames(ctx, more.Names, &h.inside)
	if err == nil {
		err = s.enterInodes(ctx, more.Inodes, h.attempt.Session, &h.inside)
	}
	if err != nil {
		return nil, err
	}
	view := s.view()
	for _, claim := range more.Inodes {
		if fact := view.Fact(claim.Inode); fact != nil {
			facts.Inodes = append(facts.Inodes, fact)
		}
	}
	return facts, view.Err()
}

// finish returns once the hold is off the record, if it ever was on it.
func (s *Server) finish(_ context.Context, r *record.Finish) (*pb.Empty, error) {
	h := s.findHold(r.Attempt)
	if h == nil {
		return &pb.Empty{}, nil
	}
	h.end()
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.logged {
		step.Reached("hold-finishing", h.attempt.Id)
		result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Finish{Finish: r}})
		if result.Err != nil {
			s.log.Error("cannot do this shard's part of a change: run `plait fsck`", "error", err)
		} else if err != nil {
			return nil, err
		}
		step.Reached("hold-finished", h.attempt.Id)
	}
	h.logged = false
	h.inside.leave()
	s.crossings.holds.Delete(r.Attempt)
	return &pb.Empty{}, nil
}

func (h *hold) due(now time.Time) bool {
	if !h.mu.TryLock() {
		return false
	}
	defer h.mu.Unlock()
	due := now.Sub(h.since) > holdPatience
	if due {
		h.since = now
	}
	return due
}

// doubtHolds undoes those whose drivers have given up or died.
func (s *Server) doubtHolds(now time.Time) {
	for _, found := range s.crossings.holds.Range {
		if h := found.(*hold); h.due(now) {
			s.start(chore{"ask after a change on another shard", h.attempt.Id}, func() error {
				verdict, err := ask(s.lifetime, s, h.attempt.Driver, verdictMethod, s.verdict, h.attempt)
				if verdict.GetVoid() && err == nil {
					_, err = s.finish(s.lifetime, &record.Finish{Attempt: h.attempt.Id})
				}
				return err
			})
		}
	}
}
