package meta

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/meta/sessions"
	"github.com/plaitfs/plait/server/record"
)

const (
	// recheck bounds a wait for progress that no signal tells of.
	recheck = 10 * time.Millisecond
	// drainSlack is how long clients go on writing through if no hold follows a drain.
	drainSlack = 5 * time.Second
)

var errHoldEnded = wire.Errorf(syscall.EAGAIN, "its hold on changes ended too soon")

// cutting is a shard's part in taking a snapshot.
//
// Once it is still, no client has a lease for writing, no change is being logged and no crossing that it drives is unfinished.
// So all that has returned is in the epoch that ends, and nothing else returns until it is released. If all shards were still from
// before the first cut until after the last, no call in the snapshot can have followed one that is not.
type cutting struct {
	changes *semaphore.Weighted // each passes beside the others while it is logged
	recent  recent

	mu    sync.Mutex
	epoch uint32 // that is about to end, or 0
	state cutState
	timer *time.Timer // ends it all, in case its caller has died
}

type cutState int

const (
	draining cutState = iota
	holding           // it has the semaphore
	still
	ended
)

// recent is the latest changes and commits, by which a shard knows for how long it has been quiet.
type recent struct {
	mu     sync.Mutex
	since  time.Time // nothing is known of what came before
	latest [16]change
	count  int
}

type change struct {
	inode, session uint64
	at             time.Time
}

func (r *recent) note(inode, session uint64) {
	if inode == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latest[r.count%len(r.latest)] = change{inode, session, time.Now()}
	r.count++
}

// noise returns what has broken the quiet, the latest first.
func (s *Server) noise(quiet time.Duration) (obstacles []*pb.Obstacle) {
	r := &s.cutting.recent
	r.mu.Lock()
	latest := r.latest
	r.mu.Unlock()
	slices.SortFunc(latest[:], func(a, b change) int { return b.at.Compare(a.at) })
	seen := map[uint64]bool{0: true}
	for _, c := range latest {
		if ago := time.Since(c.at); !seen[c.inode] && ago < quiet {
			seen[c.inode] = true
			obstacles = append(obstacles, &pb.Obstacle{
				Inode: c.inode, Client: s.sessions.Client(c.session), Reason: fmt.Sprintf("it was changed %.1fs ago", ago.Seconds()),
			})
		}
	}
	if ago := time.Since(r.since); len(obstacles) == 0 && ago < quiet {
		return obstacle("the leader of shard %d knows only of the last %.1fs", s.shard, ago.Seconds())
	}
	return obstacles
}

func obstacle(format string, args ...any) []*pb.Obstacle {
	return []*pb.Obstacle{{Reason: fmt.Sprintf(format, args...)}}
}

// phase does one step, and answers with what is in its way if its patience runs out.
func (s *Server) phase(ctx context.Context, p *record.Phase) (_ *record.Readiness, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(p.Patience))
	defer cancel()
	if p.Step != record.Phase_RELEASE && (s.briefing.await(ctx) != nil || await.Closed(ctx, s.sessions.Reclaimed()) != nil) {
		return &record.Readiness{Obstacles: obstacle("shard %d has a new leader, who waits for its clients to say what they hold", s.shard)}, nil
	}
	var obstacles []*pb.Obstacle
	switch p.Step {
	case record.Phase_LOOK:
		if obstacles, err = s.secure(p.Silent); len(obstacles) == 0 {
			obstacles = s.unrest(ctx, p)
		}
	case record.Phase_DRAIN:
		obstacles = s.drain(ctx, p)
	case record.Phase_HOLD:
		obstacles, err = s.holdChanges(ctx, p)
	case record.Phase_CUT:
		err = s.cut(p)
	case record.Phase_RELEASE:
		err = s.resume(p.Epoch)
	case record.Phase_SECURE:
		obstacles, err = s.secure(p.Silent)
	case record.Phase_LEARN:
		if err = s.learnEpochs(p.Epochs); err == nil {
			obstacles = outwait(ctx, s.recallDeleted)
		}
	default:
		err = syscall.EOPNOTSUPP
	}
	return &record.Readiness{Obstacles: obstacles, Clock: s.clock(s.view())}, err
}

// outwait returns what is still in the way when ctx ends.
func outwait(ctx context.Context, look func() sessions.Wait) []*pb.Obstacle {
	for {
		w := look()
		if len(w.Obstacles) == 0 || ctx.Err() != nil {
			return w.Obstacles
		}
		select {
		case <-w.Progress:
		case <-time.After(recheck):
		case <-ctx.Done():
		}
	}
}

// unrest returns what keeps the shard from being as quiet, or as closed, as was asked; or from knowing its files.
func (s *Server) unrest(ctx context.Context, p *record.Phase) []*pb.Obstacle {
	obstacles := s.noise(time.Duration(p.Quiet))
	if doubtful := s.view().Counters().GetDoubtful(); doubtful > 0 { // whose sizes may not be those of their bytes
		obstacles = append(obstacles, obstacle("the I/O servers have yet to be asked about %d files of a restored backup", doubtful)...)
	}
	if !p.Closed {
		return obstacles
	}
	s.sessions.Poll(rand.Uint64() | 1)
	var open []*pb.Obstacle
	silent := outwait(ctx, func() (silent sessions.Wait) {
		open, silent = s.sessions.Polled()
		return silent
	})
	return slices.Concat(open, silent, obstacles)
}

// writers recalls those who may have writes that are not on record, and waits for the I/O servers to shut out the evicted.
func (s *Server) writers() sessions.Wait {
	w, view := s.sessions.RecallWriters(time.Now()), s.view()
	if evicted := view.Counters().GetEvicted(); len(w.Obstacles) == 0 && evicted > s.nodes.Fenced() {
		for _, server := range s.nodes.Servers() {
			if !server.Away && !s.nodes.Enforce([]uint32{server.Id}, evicted) {
				return sessions.Wait{Obstacles: obstacle("I/O server %q has yet to shut an evicted client out", server.Name)}
			}
		}
	}
	return w
}

// prepareCut needs the mutex. It gives up an earlier try, and reports whether this is the latest.
func (s *Server) prepareCut(epoch uint32, limit time.Duration) bool {
	c := &s.cutting
	if epoch < max(c.epoch, s.view().Counters().GetEpoch()) || (epoch == c.epoch && c.state != draining) {
		return false
	}
	if epoch > c.epoch {
		s.endCut()
	} else {
		c.timer.Stop()
	}
	c.epoch, c.timer = epoch, time.AfterFunc(limit, func() { _ = s.resume(epoch) })
	return true
}

// endCut needs the mutex.
func (s *Server) endCut() {
	c := &s.cutting
	if c.epoch == 0 {
		return
	}
	c.timer.Stop()
	if s.sessions.Prepare(0, false); c.state != draining {
		c.changes.Release(alone)
	}
	c.epoch, c.state = 0, draining
}

// drain holds nothing up. It leaves little for the hold to wait for.
func (s *Server) drain(ctx context.Context, p *record.Phase) []*pb.Obstacle {
	s.cutting.mu.Lock()
	if s.prepareCut(p.Epoch, time.Duration(p.Patience)+drainSlack) {
		s.sessions.Prepare(p.Epoch, false)
	}
	s.cutting.mu.Unlock()
	return append(outwait(ctx, s.writers), s.noise(time.Duration(p.Quiet))...)
}

func (s *Server) holdChanges(ctx context.Context, p *record.Phase) ([]*pb.Obstacle, error) {
	c := &s.cutting
	c.mu.Lock()
	defer c.mu.Unlock()
	if !s.prepareCut(p.Epoch, 2*time.Duration(p.Patience)) { // half is left for the cut
		return nil, errHoldEnded
	}
	s.sessions.Prepare(p.Epoch, true)
	s.sessions.RecallWriters(time.Now())
	if c.changes.Acquire(ctx, alone) != nil {
		s.endCut()
		return obstacle("the log of shard %d is slow", s.shard), nil
	}
	c.state = holding
	obstacles, view := outwait(ctx, s.writers), s.view()
	for _, crossing := range view.Crossings() {
		for len(obstacles) == 0 && !s.isFinished(crossing) && view.Crossing(crossing.Attempt.Session, crossing.Attempt.Sequence) != nil {
			if await.Closed(ctx, s.startFinishing(crossing)) != nil {
				obstacles = obstacle("a change that shard %d drives has yet to reach the others", s.shard)
			}
		}
	}
	if len(obstacles) == 0 {
		obstacles = s.unrest(ctx, p)
	}
	if c.state = still; len(obstacles) > 0 || view.Err() != nil {
		s.endCut()
	}
	return obstacles, view.Err()
}

func (s *Server) cut(p *record.Phase) error {
	c := &s.cutting
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.epoch != p.Epoch || c.state < still {
		return errHoldEnded
	}
	_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Cut{Cut: &record.Cut{Epoch: p.Epoch, Epochs: p.Epochs}}})
	if err == nil {
		c.state = ended
	}
	return err
}

// resume lets changes go on. It fails unless the shard has been still since before it ended that epoch.
func (s *Server) resume(epoch uint32) error {
	c := &s.cutting
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.epoch != epoch {
		return errHoldEnded
	}
	defer s.endCut()
	if c.state != ended {
		return errHoldEnded
	}
	return nil
}

// secure takes servers that cannot be flushed out of the chains of dirty files, and returns those that cannot do without them.
func (s *Server) secure(silent []uint32) (obstacles []*pb.Obstacle, err error) {
	if len(silent) == 0 {
		return nil, nil
	}
	isSilent := func(id uint32) bool { return slices.Contains(silent, id) }
	answers := func(id uint32) bool { return !isSilent(id) && s.nodes.Up(id) }
	err = s.eachPage((*namespace.View).Dirty, func(page []uint64) error {
		for all := false; !all; {
			inodes, err := s.files(page)
			if err != nil {
				return err
			}
			var drafts []*redraft
			for _, inode := range inodes {
				drafts = append(drafts, draft(inode, func(l *pb.Layout) {
					if !l.Dirty || l.Doubtful {
						return
					}
					layout.Bypass(l, isSilent, answers)
					chain := layout.Gather(l, layout.Chain)
					if i := slices.IndexFunc(chain, isSilent); i >= 0 && len(obstacles) < maxObstacles {
						obstacles = append(obstacles, &pb.Obstacle{
							Inode: inode.Attr.Inode, Reason: fmt.Sprintf("I/O server %d does not answer, and has the only copy of its latest writes", chain[i]),
						})
					}
				}))
			}
			if all, err = s.replace(drafts...); err != nil {
				return err
			}
		}
		return nil
	})
	return obstacles, err
}
