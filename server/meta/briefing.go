package meta

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/server/record"
)

// clockSlack is how far this machine's clock may be ahead of what a brief says, and still be the better one to go by.
const clockSlack = time.Second

// briefing is what another shard has been told by shard 0.
type briefing struct {
	first  chan struct{} // closed once it has the cluster's clock and map
	shards atomic.Uint32
	clock  atomic.Pointer[reading]

	mu           sync.Mutex // one at a time
	term, number uint64
}

type reading struct {
	clock int64
	at    time.Time
}

func (b *briefing) await(ctx context.Context) error {
	select {
	case <-b.first:
		return nil
	default:
		return await.Closed(ctx, b.first)
	}
}

// now is on the clock of shard 0's leader, which the I/O servers follow too. It is 0 until that is known.
func (s *Server) now() int64 {
	own, last := time.Now(), s.briefing.clock.Load()
	switch {
	case s.shard == 0:
		return own.UnixNano()
	case last == nil:
		return 0
	}
	told := last.clock + int64(own.Sub(last.at))
	if ahead := own.UnixNano() - told; ahead > 0 && ahead < int64(clockSlack) { // by the time that the brief took, most likely
		return own.UnixNano()
	}
	return told
}

func (s *Server) takeBrief(ctx context.Context, brief *record.Brief) (*record.Report, error) {
	b, came := &s.briefing, time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	if cmp.Or(cmp.Compare(brief.Term, b.term), cmp.Compare(brief.Number, b.number)) <= 0 {
		return s.report()
	}
	b.clock.Store(&reading{brief.Clock, came})
	b.shards.Store(brief.Shards)
	if err := s.learnEpochs(brief.Epochs); err != nil { // before anything else is logged on a new shard
		return nil, err
	}
	if brief.Map.GetVersion() > s.copies.mapVersion.Load() {
		if _, err := s.proposeNow(s.lifetime, &record.Command{Kind: &record.Command_Map{Map: brief.Map}}); err != nil {
			return nil, err
		}
		for _, member := range brief.Map.Members {
			s.nodes.Set(member)
		}
		if err := s.loadPolicy(); err != nil {
			return nil, err
		}
	}
	if s.nodes.Mirror(brief.Servers); b.term == 0 {
		close(b.first)
	}
	b.term, b.number = brief.Term, brief.Number
	if err := s.group.Follow(ctx, brief.Members); err != nil {
		return nil, undecided(err)
	}
	if brief.Heir != 0 && s.sessions.Attentive(time.Now()) {
		s.group.HandOver(brief.Heir)
	}
	return s.report()
}

// report describes the shard.
func (s *Server) report() (*record.Report, error) {
	report, err := s.counts()
	if err == nil {
		report.Members, err = s.group.Members(s.lifetime)
	}
	return report, undecided(err)
}

// counts is a report without the members.
func (s *Server) counts() (*record.Report, error) {
	view := s.view()
	counters := view.Counters()
	report := &record.Report{
		MapVersion: s.copies.mapVersion.Load(), Inodes: counters.GetInodes(), Conditions: counters.GetConditions(),
		Censuses: s.copies.censuses.Load(), Rebalanced: s.copies.rebalanced.Load(),
	}
	for id := range s.copies.awaited.Range {
		report.Awaited = append(report.Awaited, id.(uint32))
	}
	return report, view.Err()
}
