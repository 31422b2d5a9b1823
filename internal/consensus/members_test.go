package consensus

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func (r *rig) awaitRoster(what string, holds func([]*pb.MetaMember) bool) {
	r.t.Helper()
	eventually(r.t, what, func() bool {
		_, term := r.leader()
		members, err := term.Members(r.t.Context())
		return err == nil && holds(members)
	})
}

func (r *rig) add(m *member) error {
	_, err := r.withLeader(func(term *Term[uint64]) error {
		_, err := term.Add(r.t.Context(), m.address)
		return err
	})
	if err == nil {
		r.awaitRoster("it got its vote", func(members []*pb.MetaMember) bool {
			return !slices.ContainsFunc(members, func(m *pb.MetaMember) bool { return m.Learner })
		})
	}
	return err
}

func (r *rig) remove(id uint64) error {
	_, err := r.withLeader(func(term *Term[uint64]) error { return term.Remove(r.t.Context(), id, func() error { return nil }) })
	return err
}

func TestAGroupGrowsFromOneAndShrinksToAnother(t *testing.T) {
	r := newRig(t, 1, 8)
	for range 2 {
		r.propose([]byte("before"))
		m := r.blank()
		m.join = true
		m.start()
		must(t, r.add(m))
	}
	r.converge()
	for range 2 {
		leader, _ := r.leader()
		must(t, r.remove(leader.id))
		if <-leader.ended; !errors.Is(leader.err, ErrRemoved) {
			t.Fatalf("a removed leader ended with %v", leader.err)
		}
		r.converge()
	}
	last, _ := r.leader()
	if err := r.remove(last.id); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("removing the last member: %v", err)
	}
	last.losePower()
	last.start()
	r.converge()
}

func TestAMemberThatHasLostItsStoreIsRefusedUntilItIsReplaced(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	wiped := r.follower()
	lost := wiped.id
	wiped.halt()
	wiped.fs = vfs.NewCrashableMem()
	wiped.start()
	if <-wiped.ended; !errors.Is(wiped.err, ErrBlank) {
		t.Fatalf("it ended with %v", wiped.err)
	}
	wiped.halt()
	wiped.join = true
	wiped.start()
	if err := r.add(wiped); !errors.Is(err, syscall.EEXIST) {
		t.Fatalf("adding it beside its old self: %v", err)
	}
	live := slices.IndexFunc(r.members, func(m *member) bool { return m != wiped })
	if err := r.remove(r.members[live].id); !errors.Is(err, syscall.EBUSY) {
		t.Fatalf("removing one of two live members: %v", err)
	}
	must(t, errors.Join(r.remove(lost), r.add(wiped)))
	r.converge()
}

func TestAnOldCopyOfAStoreIsRefused(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	m := r.follower()
	for m.running() { // a new leader does not know what it had confirmed
		old := m.fs.CrashClone(vfs.CrashCloneCfg{})
		r.converge()
		r.converge()
		_, term := r.leader()
		m.halt()
		m.fs = old
		m.start()
		select {
		case <-m.ended:
		case <-term.Stopped():
		}
	}
	if m.err == nil || !strings.Contains(m.err.Error(), "old copy") {
		t.Errorf("it ended with %v", m.err)
	}
}

func TestSwappedStoresAreRefused(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	a, b := r.members[0], r.members[1]
	a.halt()
	b.halt()
	a.fs, b.fs = b.fs, a.fs
	if err := a.tryStart(); err == nil || !strings.Contains(err.Error(), "back in its place") {
		t.Errorf("it started with %v", err)
	}
}

func TestMembersAreFoundAtNewAddresses(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	r.seeds = nil
	for _, m := range r.members {
		m.halt()
		m.address = r.freeAddress()
		r.seeds = append(r.seeds, m.address)
	}
	for _, m := range r.members {
		m.start()
	}
	r.awaitRoster("the roster had the new addresses", func(members []*pb.MetaMember) bool {
		return !slices.ContainsFunc(members, func(m *pb.MetaMember) bool { return !slices.Contains(r.seeds, m.Address) })
	})
	r.converge()
}

func TestAConnectionToTheLeaderBreaksWhenAnotherTakesOver(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	for _, m := range r.members {
		group := m.Host
		go func() {
			for term, err := group.Lead(t.Context(), 0); err == nil; term, err = group.Lead(t.Context(), 0) {
				term.Announce()
				<-term.Stopped()
			}
		}()
	}
	leaders := rpc.NewLeaders([]string{r.follower().address}, r.key)
	defer leaders.Close()
	conn, err := leaders.Dial(t.Context(), 0)
	must(t, err)
	old := r.members[slices.Index(r.seeds, conn.RemoteAddr().String())]
	thaw := make(chan struct{})
	defer close(thaw)
	must(t, old.submit(t.Context(), func() error { // it goes on saying that it leads
		<-thaw
		return nil
	}))
	<-conn.Broken()
	for range 20 {
		conn, err := leaders.Dial(t.Context(), 0)
		must(t, err)
		if conn.Close(); conn.RemoteAddr().String() == old.address {
			t.Fatal("the stuck member was taken for the leader again")
		}
	}
}

func TestAGroupThatIsFoundedByMistakeStopsNoOlderOne(t *testing.T) {
	r := newRig(t, 3, compactEvery)
	r.converge()
	reinstalled, others := r.members[0], r.members[1:]
	for _, m := range r.members {
		m.halt()
	}
	seeds := r.seeds
	r.seeds, reinstalled.fs = seeds[:1], vfs.NewCrashableMem()
	reinstalled.start()
	_, err := reinstalled.Lead(t.Context(), 0)
	must(t, err)

	r.seeds, r.members = seeds, others
	for _, m := range others {
		m.start()
		select {
		case <-m.Admitted():
		case <-m.ended:
			t.Fatalf("a member of the older group ended with %v", m.err)
		}
	}
	r.converge()
}
