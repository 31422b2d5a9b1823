package store

import (
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
)

func (m *mockMeta) evict(session uint64) {
	number := m.evicted.Load() + 1
	m.evictions.Store(new(append(*m.evictions.Load(), &pb.Eviction{Number: number, Session: session, Clock: m.clock.Load()})))
	m.evicted.Store(number)
}

func (r *rig) accessOf(session, inode uint64) wire.Access {
	access := wire.Access{Session: session, Inode: inode, Epoch: 1, Generation: 1}
	grant.Sign(grantKey, &access, grant.Terms{Write: true, Issued: r.meta.clock.Load()})
	return access
}

func (r *rig) awaitFenced(number uint64) {
	r.t.Helper()
	eventually(r.t, "the eviction is reported as fenced", func() bool { return r.meta.heard.Load().Fenced == number })
}

func TestAnEvictedSessionCanOnlySync(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	evicted, other := r.accessOf(5, 1), r.accessOf(6, 1)
	must(t, r.writeAt(evicted, 0, fill('a', 10)))
	r.meta.evict(5)
	r.awaitFenced(1)
	wantError(t, r.writeAt(evicted, 0, fill('b', 10)), wire.Expired)
	wantError(t, r.readError(evicted, 0, 10), wire.Expired)
	must(t, r.syncFile(evicted))
	r.expect(other, 0, fill('a', 10))
	must(t, r.writeAt(other, 0, fill('c', 10)))
}

func TestAnEvictionIsNotFencedWhileItsSessionIsWriting(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	reached, resume := make(chan struct{}), make(chan struct{})
	r.disk.intercept(func(call string) error {
		if call == "write data" {
			close(reached)
			<-resume
		}
		return nil
	})
	_, err := r.socket.Write(encodeWrite(r.newWrite(r.accessOf(5, 1), wire.Extent{Length: 1}), []byte("a")))
	must(t, err)
	<-reached
	for _, session := range []uint64{4, 5, 6} {
		r.meta.evict(session)
	}
	eventually(t, "all are refused", func() bool { return r.evictions.refuses(6) })
	last := r.meta.heard.Load()
	eventually(t, "another heartbeat comes", func() bool { return r.meta.heard.Load() != last })
	fenced := r.meta.heard.Load().Fenced
	close(resume)
	if fenced != 1 {
		t.Errorf("%d evictions were reported as fenced, want 1", fenced)
	}
	r.awaitFenced(3)
}

func TestARestartedServerLearnsEveryEvictionBeforeItServes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.kill()
	r.meta.evicted.Store(10)              // all pruned
	const count = 100 * evictionsPerReply // more than the patience allows, at one reply a second
	for session := range uint64(count) {
		r.meta.evict(100 + session)
	}
	r.start()
	for _, session := range []uint64{100 + count - 1, 100} {
		wantError(t, r.writeAt(r.accessOf(session, 1), 0, fill('a', 1)), wire.Expired)
	}
	r.awaitFenced(10 + count)

	r.kill()
	r.meta.evictions.Store(new([]*pb.Eviction))
	r.meta.heard.Store(new(pb.HeartbeatRequest))
	r.start()
	r.awaitFenced(10 + count)
}

func TestAnEvictionIsForgottenOnlyWithItsSessionsGrants(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	old := r.accessOf(5, 1)
	r.meta.evict(5)
	r.meta.clock.Add(time.Hour.Nanoseconds())
	r.meta.evict(6)
	r.meta.clock.Add(grant.Lifetime.Nanoseconds())
	r.stop()
	r.start()
	eventually(t, "the old eviction is forgotten", func() bool { return !r.evictions.refuses(5) })
	wantError(t, r.writeAt(old, 0, fill('a', 1)), wire.Outdated)
	wantError(t, r.writeAt(r.accessOf(6, 1), 0, fill('a', 1)), wire.Expired)
}
