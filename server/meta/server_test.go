package meta

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// rig is a server that does no chores, with an empty file and one I/O server that is never called.
type rig struct {
	*Server
	t      *testing.T
	serial uint64
	file   uint64
}

const ann, bob = 1, 2 // sessions

// lead returns the server of a lone member that has no port.
func lead(t *testing.T, dir string) *Server {
	must := (&rig{t: t}).must
	keyDir := t.TempDir()
	must(nil, keys.Generate(keyDir, "host"))
	key, err := keys.Load(filepath.Join(keyDir, keys.ServerFile))
	must(key, err)
	const address = "127.0.0.1:0"
	m, err := Open(Config{Dir: dir, Key: key, Log: slog.New(slog.DiscardHandler), Address: address, Seeds: []string{address}})
	must(m, err)
	ended := make(chan error)
	go func() { ended <- m.host.Run(t.Context()) }()
	t.Cleanup(func() { must(nil, errors.Join(<-ended, m.Close())) })
	term, err := m.host.Lead(t.Context(), 0)
	must(term, err)
	s, err := newServer(m, 0, term)
	must(s, err)
	t.Cleanup(s.Close)
	return s
}

func newRig(t *testing.T) *rig {
	r := &rig{Server: lead(t, t.TempDir()), t: t}
	r.reportFenced(0)
	for _, session := range []uint64{ann, bob} {
		r.must(r.attach(t.Context(), &pb.AttachRequest{Caller: r.caller(session), Begin: true}))
	}
	r.file = r.send(1, &pb.Change{Kind: &pb.Change_GrantInodes{GrantInodes: &pb.GrantInodes{}}})[0].Granted.First
	r.send(2, &pb.Change{Kind: &pb.Change_Make{Make: &pb.Make{
		Name: &pb.Name{Dir: wire.RootInode, Name: []byte("f")}, Inode: r.file, Mode: syscall.S_IFREG,
	}}})
	return r
}

func (r *rig) must(_ any, err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) caller(session uint64) *pb.Caller {
	r.serial++
	return &pb.Caller{Session: session, Serial: r.serial}
}

func (r *rig) reportFenced(eviction uint64) {
	r.must(r.heartbeat(r.t.Context(), &pb.HeartbeatRequest{Uuid: []byte("io"), Fenced: eviction}))
}

func (r *rig) send(sequence uint64, changes ...*pb.Change) []*pb.Outcome {
	r.t.Helper()
	reply, err := r.change(r.t.Context(), &pb.ChangeRequest{Caller: r.caller(ann), Batch: &pb.Batch{Session: ann, Sequence: sequence, Changes: changes}})
	r.must(reply, err)
	return reply.Outcomes
}

func TestARepeatedBeginDoesNotBringBackAnEvictedSession(t *testing.T) {
	r := newRig(t)
	r.must(nil, r.endSession(bob, false))
	if _, err := r.attach(t.Context(), &pb.AttachRequest{Caller: r.caller(bob), Begin: true}); !errors.Is(err, wire.Expired) || r.sessions.Count() != 1 {
		t.Errorf("%d sessions, %v", r.sessions.Count(), err)
	}
}

func TestARepeatedBatchHasItsFirstOutcomeWhateverHappenedSince(t *testing.T) {
	r := newRig(t)
	change := &pb.Change{Kind: &pb.Change_SetStriping{SetStriping: &pb.SetStriping{Inode: wire.RootInode}}}
	r.send(3, change)
	r.must(r.attach(t.Context(), &pb.AttachRequest{Caller: r.caller(bob), Standings: []*pb.Standing{{Inode: wire.RootInode, Open: true}}}))
	if outcome := r.send(3, change)[0]; outcome.Status != 0 {
		t.Error(outcome)
	}
}

func TestACommitToAFreedFileFailsByItself(t *testing.T) {
	r := newRig(t)
	outcomes := r.send(3,
		&pb.Change{Kind: &pb.Change_Commit{Commit: &pb.Commit{Inode: r.file + 1}}},
		&pb.Change{Kind: &pb.Change_SetAttr{SetAttr: &pb.SetAttr{Inode: r.file}}})
	if outcomes[0].Status != uint32(syscall.ESTALE) || outcomes[1].Status != 0 {
		t.Error(outcomes)
	}
}

func TestAnEvictedWritersLockIsHandedOnOnlyOnceItIsFenced(t *testing.T) {
	r := newRig(t)
	set := func(ctx context.Context, session uint64) (*pb.LockReply, error) {
		return r.lock(ctx, &pb.LockRequest{Caller: r.caller(session), Lock: &pb.Lock{Inode: r.file, Kind: uint32(lock.Exclusive)}})
	}
	r.must(r.lease(t.Context(), &pb.LeaseRequest{Caller: r.caller(ann), Inode: r.file, Need: uint32(lease.NeedWrite)}))
	r.must(set(t.Context(), ann))
	r.must(nil, r.endSession(ann, false))
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	for range 20 { // the wait for claims may notice first that the caller has gone
		if _, err := set(impatient, bob); !errors.Is(err, context.Canceled) {
			t.Fatalf("the lock was not waited for: %v", err)
		}
	}
	r.reportFenced(1)
	if reply, err := set(t.Context(), bob); err != nil || reply.Conflict != nil {
		t.Error(reply, err)
	}
}
