package consensus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/kv"
)

func proposeMany(t *testing.T, term *Term[uint64], commands int) []uint64 {
	results := make([]uint64, commands)
	var proposers sync.WaitGroup
	for i := range results {
		proposers.Go(func() {
			var err error
			if results[i], err = term.Propose(t.Context(), nil); err != nil {
				t.Error(err)
			}
		})
	}
	proposers.Wait()
	slices.Sort(results)
	return results
}

func (m *member) storedEntries() (entries uint64) {
	must(m.rig.t, kv.Scan(m.db, prefixOf(0).Byte(keyEntry), nil, func(kv.Key, *raftpb.Entry) bool {
		entries++
		return true
	}))
	return entries
}

func TestEachConfirmedCommandIsAppliedOnceThroughLossesOfPower(t *testing.T) {
	r, confirmed := newRig(t, 1, compactEvery), uint64(0)
	for _, commands := range []int{1, 100, compactEvery + 1, 3, 1} {
		m, term := r.leader()
		if m.counter() != confirmed {
			t.Fatalf("a term began with %d of %d commands applied", m.counter(), confirmed)
		}
		for _, result := range proposeMany(t, term, commands) {
			if confirmed++; result != confirmed {
				t.Fatalf("command %d had the result %d", confirmed, result)
			}
		}
		m.losePower()
		m.start()
	}
}

func TestTheLogIsBounded(t *testing.T) {
	m, term := newRig(t, 1, compactEvery).leader()
	proposeMany(t, term, 2*compactEvery)
	if entries := m.storedEntries(); entries > compactEvery {
		t.Errorf("the log has %d entries", entries)
	}
}

func TestAMachineThatFailsStopsTheGroup(t *testing.T) {
	m, term := newRig(t, 1, compactEvery).leader()
	for _, command := range []string{"break", "any"} {
		if _, err := term.Propose(t.Context(), []byte(command)); !errors.Is(err, ErrStopped) {
			t.Errorf("%s: %v", command, err)
		}
	}
	if <-m.ended; !errors.Is(m.err, errBroken) {
		t.Errorf("ended with %v", m.err)
	}
}

func TestALeaderThatIsCutOffConfirmsNothingAndItsEntriesAreOverruled(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	old, term := r.leader()
	r.isolate(old, true)
	var proposers sync.WaitGroup
	for range 20 {
		proposers.Go(func() {
			if _, err := term.Propose(t.Context(), []byte("lost")); !errors.Is(err, ErrStopped) {
				t.Errorf("a proposal without a majority: %v", err)
			}
		})
	}
	proposers.Wait()
	r.propose([]byte("kept"))
	r.isolate(old, false)
	r.converge()
	must(t, kv.Scan(old.db, prefixOf(0).Byte(keyEntry), nil, func(_ kv.Key, entry *raftpb.Entry) bool {
		if bytes.HasSuffix(entry.Data, []byte("lost")) {
			t.Errorf("entry %d is still on disk", entry.GetIndex())
		}
		return true
	}))
	if _, err := term.Propose(t.Context(), nil); !errors.Is(err, ErrStopped) {
		t.Errorf("a proposal of an old term: %v", err)
	}
}

func TestALeaderThatStandsStillLosesItsLeaseBeforeAnotherIsElected(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	old, term := r.leader()
	frozen, thaw := make(chan struct{}), make(chan struct{})
	defer close(thaw)
	must(t, old.submit(t.Context(), func() error {
		close(frozen)
		<-thaw
		return nil
	}))
	<-frozen
	eventually(t, "another member led", func() bool {
		return slices.ContainsFunc(r.members, func(m *member) bool { return m != old && m.currentTerm() != nil })
	})
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	if term.Confirm(impatient) == nil {
		t.Error("two members were sure to lead")
	}
}

func TestAMemberThatHasJustStartedVotesForNobody(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	m := r.members[0]
	m.halt()
	db, err := kv.Open(m.fs, "store", 8<<20, quiet)
	must(t, err)
	defer db.Close()
	config := m.config
	config.DB, config.tick = db, time.Hour
	h, err := Open(config, count)
	must(t, err)
	g := h.groups[0]
	later := new(uint64(1 << 20))
	must(t, g.step(&raftpb.Message{Type: raftpb.MsgVote.Enum(), From: &r.members[1].id, To: &h.id, Term: later, LogTerm: later, Index: later}))
	if g.node.BasicStatus().GetTerm() == *later {
		t.Error("it broke a promise that it may have made before the restart")
	}
}

func TestAMemberThatIsFarBehindGetsASnapshotOfManyFrames(t *testing.T) {
	r := newRig(t, 3, 8)
	r.converge()
	away := r.follower()
	away.losePower()
	for i := range 40 {
		r.propose(slices.Repeat([]byte{byte(i)}, 128<<10))
	}
	away.start()
	r.converge()
	if entries := away.storedEntries(); entries > 20 {
		t.Errorf("it has %d entries", entries)
	}
	away.losePower()
	away.start()
	r.converge()
}

func TestASnapshotWaitsUntilThereIsRoomForIt(t *testing.T) {
	r := newRig(t, 3, 8)
	r.converge()
	away := r.follower()
	away.losePower()
	for range 40 {
		r.propose([]byte("missed"))
	}
	leader, _ := r.leader()
	must(t, leader.db.Flush())
	var room atomic.Int64
	away.room = room.Load
	away.start()
	own, _ := leader.State()
	to, instant := &peer{config: &leader.config, group: own.Group, from: own.Id, id: away.id}, leader.db.NewSnapshot()
	defer instant.Close()
	if err := to.stream(t.Context(), away.address, 0, instant, &raftpb.Message{Snapshot: &raftpb.Snapshot{}}, own.Roster); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a snapshot with no room for it: %v", err)
	}
	room.Store(1 << 20)
	r.converge()
}

// Each writer checks that results only grow, so that nothing confirmed is lost, and that a confirmed read is no older.
func TestNothingConfirmedIsLostOrReadStaleThroughFaults(t *testing.T) {
	for seed, size := range []int{3, 3, 5} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			r, random := newRig(t, size, 16), rand.New(rand.NewPCG(uint64(seed), 0))
			var confirmed uint64
			use := func(m *member) {
				term := m.currentTerm()
				if term == nil {
					return
				}
				ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
				defer cancel()
				if seen := m.counter(); term.Confirm(ctx) == nil && seen < confirmed {
					t.Fatalf("read %d after %d was confirmed", seen, confirmed)
				}
				if result, err := term.Propose(ctx, fmt.Append(nil, random.Uint64())); err == nil {
					if result <= confirmed {
						t.Fatalf("the result %d came after %d", result, confirmed)
					}
					confirmed = result
				}
			}
			for range 10 {
				victim, other := r.members[random.IntN(size)], r.members[random.IntN(size)]
				if random.IntN(2) == 0 {
					victim, _ = r.leader()
				}
				injure(r, random.IntN(5), victim, other)
				for start := time.Now(); time.Since(start) < 200*time.Millisecond; time.Sleep(time.Millisecond) {
					use(r.members[random.IntN(size)])
				}
				r.isolate(victim, false)
			}
			if r.converge(); r.members[0].counter() <= confirmed {
				t.Errorf("%d commands are left of %d", r.members[0].counter()-1, confirmed)
			}
		})
	}
}

func injure(r *rig, kind int, victim, other *member) {
	switch kind {
	case 0:
		victim.losePower()
		victim.start()
	case 1:
		for _, m := range r.members {
			m.losePower()
		}
		for _, m := range r.members {
			m.start()
		}
	case 2:
		r.isolate(victim, true)
	case 3:
		r.sever(victim, other, true)
	default: // it is heard, and hears nothing
		for _, m := range r.members {
			r.sever(m, victim, true)
		}
	}
}
