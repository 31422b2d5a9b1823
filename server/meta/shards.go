package meta

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	briefInterval = time.Second
	// briefPatience ends a try at a leader that stands still, and has no successor yet.
	briefPatience = 10 * time.Second
	// reportLifetime is how long a shard that does not answer still counts as serving.
	reportLifetime = 3 * briefInterval
)

// others is what shard 0 knows of the other shards.
type others struct {
	briefs  atomic.Uint64
	leaving atomic.Uint64 // a member that is being removed
	reports [wire.MaxShards]atomic.Pointer[dated]
	pausing sync.Mutex
	growing sync.Mutex
	briefed uint32 // the last shard for which keepBriefed runs
}

type dated struct {
	*record.Report
	number uint64
	at     time.Time // zero once a brief has gone unanswered
}

func (d *dated) current() bool { return d != nil && time.Since(d.at) < reportLifetime }

// briefNewShards starts to keep them informed.
func (s *Server) briefNewShards() {
	s.others.growing.Lock()
	defer s.others.growing.Unlock()
	for ; s.others.briefed+1 < s.shardCount(); s.others.briefed++ {
		shard := s.others.briefed + 1
		s.chores.Go(func() { s.keepBriefed(shard) })
	}
}

func (s *Server) keepBriefed(shard uint32) {
	for s.lifetime.Err() == nil {
		news := s.nodes.News()
		conn, err := s.brief(s.lifetime, shard, 0)
		var broken <-chan struct{}
		if err == nil {
			broken = conn.Broken()
		}
		select {
		case <-news:
		case <-broken:
		case <-time.After(briefInterval):
		case <-s.lifetime.Done():
		}
	}
}

// brief tells a shard's leader what is known now, through any failover, and returns the connection that served.
func (s *Server) brief(ctx context.Context, shard uint32, heir uint64) (*rpc.Conn, error) {
	for backoff := (rpc.Backoff{}); ; {
		conn, err := s.leaders.Link(shard).Conn(ctx)
		if err == nil {
			err = s.briefOnce(ctx, conn, shard, heir)
			if !errors.Is(err, rpc.ErrBroken) && !errors.Is(err, wire.Again) && !errors.Is(err, context.DeadlineExceeded) {
				return conn, err
			}
		}
		if heir != 0 {
			return nil, err
		}
		if err := backoff.Wait(ctx); err != nil {
			return nil, err
		}
	}
}

func (s *Server) briefOnce(ctx context.Context, conn *rpc.Conn, shard uint32, heir uint64) error {
	number := s.others.briefs.Add(1) // first, so that a later one never knows less than was so when this began
	leaving, view, last := s.others.leaving.Load(), s.view(), s.others.reports[shard].Load()
	state, _ := s.host.State()
	brief := &record.Brief{
		Term: s.group.Number(), Number: number, Clock: s.clock(view), Servers: s.nodes.Presences(), Shards: state.Roster.Shards(), Heir: heir,
		Epochs:  view.Epochs(),
		Members: slices.DeleteFunc(slices.Clone(state.Roster.Members), func(m *pb.MetaMember) bool { return m.Id == leaving }),
	}
	if last == nil || last.MapVersion != s.copies.mapVersion.Load() {
		brief.Map = view.Map().Map
	}
	ctx, cancel := context.WithTimeout(ctx, briefPatience)
	defer cancel()
	if err := cmp.Or(view.Err(), s.group.Confirm(ctx)); err != nil {
		return err
	}
	report, err := rpc.Call(ctx, conn, briefMethod, brief)
	for ; err == nil && (last == nil || last.number < number); last = s.others.reports[shard].Load() {
		s.others.reports[shard].CompareAndSwap(last, &dated{report, number, time.Now()})
	}
	return err
}

// briefAll returns once every shard has answered.
func (s *Server) briefAll(ctx context.Context) error {
	return s.eachShard(1, func(shard uint32) error {
		_, err := s.brief(ctx, shard, 0)
		if last := s.others.reports[shard].Load(); err != nil && last != nil {
			s.others.reports[shard].CompareAndSwap(last, &dated{Report: last.Report, number: last.number})
		}
		return err
	})
}

// refresh brings the reports up to date, but for those of shards that do not answer soon.
func (s *Server) refresh(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, max(reportLifetime, time.Duration(s.settings().DownAfter)))
	defer cancel()
	_ = s.briefAll(ctx) // their reports say so
}

// reports returns the latest of each shard, given this one's own. One that has never answered has a nil Report.
func (s *Server) reports(own *record.Report) []*dated {
	all := []*dated{{Report: own, at: time.Now()}}
	for shard := uint32(1); shard < s.shardCount(); shard++ {
		all = append(all, cmp.Or(s.others.reports[shard].Load(), &dated{}))
	}
	return all
}

func (d *dated) leader() *pb.MetaMember {
	if index := slices.IndexFunc(d.GetMembers(), (*pb.MetaMember).GetLeader); index >= 0 && d.current() {
		return d.Members[index]
	}
	return nil
}

// grow returns once the new shards serve.
func (s *Server) grow(ctx context.Context, shards uint32) error {
	if err := s.group.Grow(shards); err != nil {
		return undecided(err)
	}
	s.briefNewShards()
	return s.briefAll(ctx)
}

// spreadLeaders hands shards over, one at a time, until no member leads two more than another.
func (s *Server) spreadLeaders() error {
	s.briefNewShards()
	tried := map[uint32]bool{}
	for fresh := false; s.shardCount() > 1; fresh = true {
		shard, heir := nextHandOver(s.members(), s.shardCount(), tried)
		if heir == 0 || s.others.leaving.Load() != 0 {
			break
		}
		if fresh {
			ctx, cancel := context.WithTimeout(s.lifetime, briefInterval)
			_, _ = s.brief(ctx, shard, heir) // whose end may cut the reply off
			cancel()
			tried[shard] = true
		}
		s.refresh(s.lifetime)
	}
	return nil
}

// nextHandOver returns no heir if the leaders are even, or some shard has none. Shard 0 stays where it is.
func nextHandOver(members []*pb.MetaMember, shards uint32, tried map[uint32]bool) (shard uint32, heir uint64) {
	led := 0
	for _, member := range members {
		led += len(member.Leads)
	}
	members = slices.DeleteFunc(slices.Clone(members), func(m *pb.MetaMember) bool { return !m.Up || m.Learner })
	slices.SortStableFunc(members, func(a, b *pb.MetaMember) int { return cmp.Compare(len(b.Leads), len(a.Leads)) })
	for _, busy := range members {
		idlest := members[len(members)-1]
		for _, shard := range busy.Leads {
			if led == int(shards) && len(busy.Leads) > len(idlest.Leads)+1 && shard != 0 && !tried[shard] {
				return shard, idlest.Id
			}
		}
	}
	return 0, 0
}
