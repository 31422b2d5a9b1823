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
	host        *Host[Result]
	group       *group[Result]
	number      uint64
	lifetime    context.Context
	end         context.CancelFunc
	lease       atomic.Pointer[lease]
	othersFull  atomic.Bool
	othersShort atomic.Bool
	changing    sync.Mutex // Raft takes one change of members at a time

	// The rest belongs to the driver.
	announced bool
	lastID    uint64
	applied   []applied[Result] // in this round
	waiting   map[uint64]chan Result
}

func (g *group[Result]) leads(t *Term[Result]) bool {
	status := g.node.BasicStatus()
	return g.term == t && status.RaftState == raft.StateLeader && status.GetTerm() == t.number
}

// beginTerm does so once a leader has applied an entry of its own.
func (g *group[Result]) beginTerm() {
	if g.term != nil {
		return
	}
	status := g.node.BasicStatus()
	if status.RaftState != raft.StateLeader || status.GetTerm() != g.log.applied.GetTerm() || status.GetTerm() == g.yielded {
		return
	}
	t := &Term[Result]{host: g.host, group: g, number: status.GetTerm(), waiting: map[uint64]chan Result{}}
	t.lifetime, t.end = context.WithCancel(context.Background())
	g.term = t
	g.resetLease()
	g.host.publish()
	g.host.workers.Go(t.tend)
}

func (g *group[Result]) endTerm() {
	if g.term != nil {
		g.term.end()
		g.term = nil
		g.host.publish()
	}
}

// abdicate leaves the next election to the others.
func (g *group[Result]) abdicate(t *Term[Result]) {
	if g.leads(t) {
		g.endTerm()
		g.abstains = uptime.Now() + 4*electionTicks*g.config.tick
		g.stepDown(t.number)
	}
}

// stepDown has no effect in a later term. Any word of one deposes a leader.
func (g *group[Result]) stepDown(term uint64) {
	if g.node.BasicStatus().GetTerm() == term {
		_ = g.node.Step(&raftpb.Message{Type: raftpb.MsgAppResp.Enum(), From: &g.host.id, To: &g.host.id, Term: new(term + 1)})
	}
}

// HandOver ends the term and has another voter lead at once, unless that is down or far behind.
func (t *Term[Result]) HandOver(to uint64) {
	_ = t.host.submit(t.lifetime, func() error { // or the term is over
		g := t.group
		status := g.node.Status()
		if heir, listed := status.Progress[to]; g.leads(t) && listed && !heir.IsLearner && t.host.up(to) && heir.Match+caughtUp >= status.GetCommit() {
			g.endTerm()
			g.yielded, g.yieldBy = t.number, uptime.Now()+electionTicks*g.config.tick
			g.node.TransferLeader(to)
		}
		return nil
	})
}

// Number grows from term to term.
func (t *Term[Result]) Number() uint64 { return t.number }

// Context ends with the term.
func (t *Term[Result]) Context() context.Context { return t.lifetime }

// Stopped is closed when the term has ended.
func (t *Term[Result]) Stopped() <-chan struct{} { return t.lifetime.Done() }

// Announce has the member tell those who ask that it leads.
func (t *Term[Result]) Announce() {
	_ = t.host.submit(t.lifetime, func() error { // or the term is over
		t.announced = true
		t.host.publish()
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
	for tasks := t.host.tasks; ; {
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
