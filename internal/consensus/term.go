package consensus

import (
	"context"
	"encoding/binary"
	"sync"
	"sync/atomic"
	"syscall"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire"
)

// maxCommand leaves room in a frame for what is wrapped round an entry.
const maxCommand = wire.MaxControl - 4<<10

// Term is one stretch of a member's leadership. Nothing that is proposed through it enters the log in another.
type Term[Result any] struct {
	group      *Group[Result]
	number     uint64
	lifetime   context.Context
	end        context.CancelFunc
	lease      atomic.Pointer[lease]
	othersFull atomic.Bool
	changing   sync.Mutex // Raft takes one change of members at a time

	// The rest belongs to the driver.
	announced bool
	lastID    uint64
	waiting   map[uint64]chan Result
}

func (g *Group[Result]) leads(t *Term[Result]) bool {
	status := g.node.BasicStatus()
	return g.term == t && status.RaftState == raft.StateLeader && status.GetTerm() == t.number
}

// beginTerm does so once a leader has applied an entry of its own.
func (g *Group[Result]) beginTerm() {
	if g.term != nil {
		return
	}
	status := g.node.BasicStatus()
	if status.RaftState != raft.StateLeader || status.GetTerm() != g.log.applied.GetTerm() {
		return
	}
	t := &Term[Result]{group: g, number: status.GetTerm(), waiting: map[uint64]chan Result{}}
	t.lifetime, t.end = context.WithCancel(context.Background())
	g.term = t
	g.resetLease()
	g.publish()
	g.workers.Go(t.tend)
}

func (g *Group[Result]) endTerm() {
	if g.term != nil {
		g.term.end()
		g.term = nil
		g.publish()
	}
}

// abdicate leaves the next election to the others. Raft's own handing over would have them break their promises.
func (g *Group[Result]) abdicate(t *Term[Result]) {
	if g.leads(t) {
		g.endTerm()
		g.abstains = uptime.Now() + 4*electionTicks*g.config.tick
		// Any word of a later term deposes a leader.
		_ = g.node.Step(&raftpb.Message{Type: raftpb.MsgAppResp.Enum(), From: &g.id, To: &g.id, Term: new(t.number + 1)})
	}
}

// Context ends with the term.
func (t *Term[Result]) Context() context.Context { return t.lifetime }

// Stopped is closed when the term has ended.
func (t *Term[Result]) Stopped() <-chan struct{} { return t.lifetime.Done() }

// Announce has the member tell those who ask that it leads.
func (t *Term[Result]) Announce() {
	_ = t.group.submit(t.lifetime, func() error { // or the term is over
		t.announced = true
		t.group.publish()
		return nil
	})
}

// Propose returns a command's result once it is durable on a majority and applied. After an error it may still be applied.
func (t *Term[Result]) Propose(ctx context.Context, command []byte) (result Result, err error) {
	if len(command) > maxCommand {
		return result, wire.Errorf(syscall.E2BIG, "a change of %d bytes, above the limit of %d", len(command), maxCommand)
	}
	return t.propose(ctx, func(id uint64) error {
		return t.group.node.Propose(append(binary.LittleEndian.AppendUint64(nil, id), command...))
	})
}

func (t *Term[Result]) propose(ctx context.Context, enter func(id uint64) error) (result Result, err error) {
	applied := make(chan Result, 1)
	task := func() error {
		if !t.group.leads(t) {
			return nil
		}
		t.lastID++
		t.waiting[t.lastID] = applied
		return enter(t.lastID)
	}
	for tasks := t.group.tasks; ; {
		select {
		case tasks <- task:
			tasks = nil
		case result = <-applied:
			return result, nil
		case <-t.lifetime.Done():
			return result, ErrStopped
		case <-ctx.Done():
			return result, ctx.Err()
		}
	}
}
