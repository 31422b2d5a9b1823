package namespace

import (
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
	"github.com/plaitfs/plait/server/record"
)

func TestAnEmptyBatchLearnsItsSequenceOrUsesItUp(t *testing.T) {
	s := newShard(t)
	s.batch(10, 10, s.making(in(root, "f"), syscall.S_IFREG))
	if learned := s.batch(10, 10); len(learned.Outcomes) != 1 {
		t.Errorf("learned %+v", learned)
	}
	s.batch(11, 10)
	if late := s.batch(11, 10, removing(in(root, "f"), false)); late.Err != nil || late.Outcomes != nil || s.named(in(root, "f")) == nil {
		t.Errorf("a late batch got %+v", late)
	}
}

func TestAnHeirLearnsWhatWasAppliedAndNothingOlderIsAppliedLater(t *testing.T) {
	s := newShard(t)
	inherit := func(session, barrier uint64) Result {
		return s.apply(&record.Command{Kind: &record.Command_Inherit{Inherit: &record.Inherit{Session: session, Barrier: barrier}}})
	}
	keyed := func(sequence, key uint64, name string) Result {
		return s.apply(&record.Command{Kind: &record.Command_Batch{Batch: &pb.Batch{
			Session: testSession, Sequence: sequence, Floor: 10, Key: key, Changes: []*pb.Change{s.making(in(root, name), syscall.S_IFREG)},
		}}})
	}
	keyed(10, 0, "a")
	keyed(11, 77, "b")
	for range 2 {
		got := inherit(testSession, 20).Inherited
		if len(got) != 1 || got[0].Key != 77 || got[0].Sequence != 11 || got[0].Outcomes[0].Attr.Inode != s.named(in(root, "b")).Inode {
			t.Errorf("inherited %v", got)
		}
		if late, next := keyed(19, 78, "c"), keyed(20, 79, "d"); !errors.Is(late.Err, syscall.ECANCELED) || next.Err != nil {
			t.Errorf("below the barrier: %+v; at it: %+v", late, next)
		}
	}
	s.batch(21, 21)
	if got := inherit(testSession, 20); got.Inherited != nil || !errors.Is(inherit(99, 20).Err, wire.Expired) {
		t.Errorf("after the floor rose: %+v", got)
	}
}

func TestAnEvictionIsKeptUntilItIsFencedAndItsGrantsHaveExpired(t *testing.T) {
	s := newShard(t)
	evict := func(session uint64, at time.Duration) uint64 {
		return s.apply(&record.Command{Time: int64(at), Kind: &record.Command_EvictSession{EvictSession: session}}).Eviction
	}
	expect := func(fenced uint64, at time.Duration, want ...uint64) {
		t.Helper()
		s.apply(&record.Command{Time: int64(at), Kind: &record.Command_Fenced{Fenced: fenced}})
		var got []uint64
		for _, eviction := range s.Evictions(0, 9) {
			got = append(got, eviction.Session)
		}
		if !slices.Equal(got, want) {
			t.Errorf("fenced up to %d at %v, the evictions of %v are kept, want %v", fenced, at, got, want)
		}
	}
	s.apply(&record.Command{Kind: &record.Command_BeginSession{BeginSession: 8}})
	if got := []uint64{evict(testSession, time.Hour), evict(testSession, 0), evict(8, time.Hour)}; !slices.Equal(got, []uint64{1, 0, 2}) {
		t.Errorf("the evictions are numbered %v", got)
	}
	if first, next := s.Evictions(0, 1), s.Evictions(1, 9); len(first) != 1 || len(next) != 1 || next[0].Number != 2 {
		t.Errorf("first %v, then %v", first, next)
	}
	if result := s.batch(9, 9); !errors.Is(result.Err, wire.Expired) {
		t.Errorf("an evicted session got %+v", result)
	}
	if result := s.apply(&record.Command{Kind: &record.Command_BeginSession{BeginSession: 8}}); !errors.Is(result.Err, wire.Expired) {
		t.Errorf("an evicted session began again: %+v", result)
	}
	expect(1, grant.Lifetime, testSession, 8)
	expect(0, 2*grant.Lifetime, 8)
	expect(5, 2*grant.Lifetime)
	if fenced := s.Counters().Fenced; fenced != 2 {
		t.Errorf("%d of 2 evictions are fenced", fenced)
	}
}
