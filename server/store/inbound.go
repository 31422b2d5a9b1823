package store

import (
	"bytes"
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/grant"
)

// A strand's reads and syncs share a budget, of which each takes its memory or a minimum. That bounds
// their number, and keeps a client that has stopped reading from holding the server's whole budget.
const (
	strandBudget  = 8 << 20
	minimumCharge = strandBudget / 32
)

// Its writes that wait for pasts have a budget of their own, so that they too leave memory for other strands.
const (
	preservingBudget = 8 << 20
	preservingCharge = preservingBudget / 256
)

// maxIdlers bounds the goroutines that a quiet strand keeps.
const maxIdlers = 2

// encrypted is the key of a context's value, which says that the request came inside TLS.
type encrypted struct{}

// inbound serves one strand. Its goroutine takes writes in, in order, and starts one for each other request.
type inbound struct {
	server *Server
	slot   *slot
	holder *keys.Credential // who got its ticket
	in     rpc.PatientReader
	out    *sender

	ended   context.Context
	cancel  context.CancelFunc
	budget  *semaphore.Weighted
	running sync.WaitGroup
	idle    chan func()
	idlers  atomic.Int32
	done    chan struct{} // closed when no request is left

	preserving *semaphore.Weighted
	linedUp    atomic.Int32 // the writes that hold some of it

	// The latest access that was verified: a stream repeats it.
	verified bool
	key      []byte
	access   wire.Access
	terms    grant.Terms
	counts   *sessionCounts // of its session
}

func newInbound(server *Server, socket *rpc.Socket) (*inbound, error) {
	out, err := newSender(socket)
	if err != nil {
		return nil, err
	}
	t := &inbound{
		server: server, in: rpc.NewPatientReader(socket.Stream()), out: out,
		budget: semaphore.NewWeighted(strandBudget), idle: make(chan func()), done: make(chan struct{}), preserving: semaphore.NewWeighted(preservingBudget),
	}
	t.ended, t.cancel = context.WithCancel(context.WithValue(context.Background(), encrypted{}, socket.Secure != nil))
	return t, nil
}

func (t *inbound) end() {
	t.cancel()
	_ = t.out.socket.Close()
}

func (t *inbound) serve() {
	defer t.server.config.Key.Guard(t.holder.Host, t.end)()
	var err error
	for err == nil {
		err = t.next()
	}
	if errors.Is(err, wire.ErrMalformed) {
		t.server.config.Log.Warn("dropped a strand", "peer", t.out.socket.TCP.RemoteAddr(), "error", err)
	}
	t.end()
	t.running.Wait()
	t.server.slots.vacate(t, time.Now())
	close(t.done)
}

// next takes in one request. An error ends the strand.
func (t *inbound) next() error {
	if err := t.in.AwaitFrame(); err != nil {
		return err
	}
	request, err := wire.ReadRequest(t.in)
	if err != nil {
		return err
	}
	t.server.activity.begin()
	defer t.server.activity.end()
	if request.Op == wire.OpWrite {
		return t.write(request)
	}
	if err := t.authorize(request); err != nil {
		return t.answer(request, err)
	}
	var asOf uint32
	if wire.Slot(request.Inode) != 0 {
		if request.Op != wire.OpRead { // a snapshot is durable
			return t.answer(request, nil)
		}
		asOf = uint32(request.Epoch)
		request.Inode, request.TruncateGeneration, request.Stable = wire.Live(request.Inode), math.MaxUint32, true
	}
	charge, terms, counts := int64(min(max(readMemory(request), minimumCharge), strandBudget)), t.terms, t.counts
	if err := t.budget.Acquire(t.ended, charge); err != nil {
		return err
	}
	t.beside(func() {
		defer t.budget.Release(charge)
		var err error
		switch request.Op {
		case wire.OpSync:
			err = t.answer(request, t.server.sync(t.ended, request))
		case wire.OpCheck:
			err = t.answer(request, t.server.check(t.ended, request))
		default:
			err = t.read(request, terms, asOf, counts)
		}
		if err != nil {
			t.end()
		}
	})
	return nil
}

// beside finishes a request while the strand takes in the next.
func (t *inbound) beside(work func()) {
	t.server.activity.begin()
	select {
	case t.idle <- work:
	default:
		t.running.Go(func() { t.work(work) })
	}
}

// work stays for further requests, since growing a new goroutine's stack costs a small read a tenth of its time.
func (t *inbound) work(next func()) {
	for {
		next()
		t.server.activity.end()
		if t.idlers.Add(1) > maxIdlers {
			t.idlers.Add(-1)
			return
		}
		select {
		case next = <-t.idle:
			t.idlers.Add(-1)
		case <-t.ended.Done():
			return
		}
	}
}

// authorize checks a request's grant, and leaves its terms in t.terms.
func (t *inbound) authorize(request *wire.Request) error {
	// The key changes when the metadata is restored.
	if key := t.server.state.membership().GrantKey; !t.verified || t.access != request.Access || !bytes.Equal(key, t.key) {
		t.access, t.key = request.Access, key
		t.terms, t.verified = grant.Verify(key, &t.access)
	}
	switch {
	case !t.verified:
		return wire.Errorf(syscall.EACCES, "a forged grant for inode %d", request.Inode)
	case request.Op == wire.OpWrite && !t.terms.Write:
		return wire.Errorf(syscall.EACCES, "a write to inode %d with a grant for reading", request.Inode)
	case request.Op == wire.OpWrite && t.holder.Limits.GetReadOnly():
		return wire.Errorf(syscall.EROFS, "a write to inode %d by %q, whose key is read-only", request.Inode, t.holder.Name)
	case t.holder.Realm != 0 && t.terms.Realm != t.holder.Realm:
		return wire.Errorf(syscall.EACCES, "%q has used another host's grant for inode %d", t.holder.Name, request.Inode)
	}
	t.counts = t.server.load.of(request.Session, t.counts)
	return nil
}

// within runs work on a request's inode, if its session, its grant and its generations are still good.
func (s *Server) within(request *wire.Request, terms grant.Terms, work func(*inode) error) error {
	return s.cache.shared(request.Inode, func(n *inode) error {
		if err := s.admitRequest(n, request, terms); err != nil {
			return err
		}
		return work(n)
	})
}

// admitRequest needs the gate.
func (s *Server) admitRequest(n *inode, request *wire.Request, terms grant.Terms) error {
	if s.evictions.refuses(request.Session) {
		return wire.Expired
	}
	if terms.Issued < s.state.floor.Load() { // checked under the gate, since the floor stands in for dropped fences
		return wire.Outdated
	}
	if request.Op == wire.OpWrite && wire.MomentOf(request.Epoch).Epoch < s.state.epochs().GetFloor() {
		return wire.Outdated
	}
	return n.admits(&request.Access)
}

func (t *inbound) reply(request *wire.Request, result error) wire.Reply {
	status, _ := wire.StatusOf(t.server.report(result))
	return wire.Reply{Op: request.Op, Tag: request.Tag, Status: status, Epoch: uint64(max(t.server.state.epochs().GetFloor(), epoch.First))}
}

func (t *inbound) answer(request *wire.Request, result error) error {
	return t.out.send(t.reply(request, result), nil, nil)
}
