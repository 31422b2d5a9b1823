package store

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/grant"
)

// A strand's reads and syncs share a budget, of which each takes its memory or a minimum. That bounds
// their number, and keeps a client that has stopped reading from holding the server's whole budget.
const (
	strandBudget  = 8 << 20
	minimumCharge = strandBudget / 32
)

// strand serves one connection. Its goroutine applies writes, in order, and starts one for each read or sync.
type strand struct {
	server *Server
	slot   *slot
	in     rpc.PatientReader
	out    *sender

	ended   context.Context
	cancel  context.CancelFunc
	budget  *semaphore.Weighted
	running sync.WaitGroup
	done    chan struct{} // closed when no request is left

	// The latest access that was verified: a stream repeats it.
	verified bool
	access   wire.Access
	terms    grant.Terms

	sums []byte // of the write that is being applied
}

func newStrand(server *Server, socket *net.TCPConn) (*strand, error) {
	out, err := newSender(socket)
	if err != nil {
		return nil, err
	}
	t := &strand{
		server: server, in: rpc.NewPatientReader(socket), out: out,
		budget: semaphore.NewWeighted(strandBudget), done: make(chan struct{}),
	}
	t.ended, t.cancel = context.WithCancel(context.Background())
	return t, nil
}

func (t *strand) end() {
	t.cancel()
	_ = t.out.socket.Close()
}

func (t *strand) serve() {
	var err error
	for err == nil {
		err = t.next()
	}
	if errors.Is(err, wire.ErrMalformed) {
		t.server.config.Log.Warn("dropped a strand", "peer", t.out.socket.RemoteAddr(), "error", err)
	}
	t.end()
	t.running.Wait()
	t.server.slots.vacate(t, time.Now())
	close(t.done)
}

// next takes in one request. An error ends the strand.
func (t *strand) next() error {
	if err := t.in.AwaitFrame(); err != nil {
		return err
	}
	request, err := wire.ReadRequest(t.in)
	if err != nil {
		return err
	}
	if request.Op == wire.OpWrite {
		return t.write(request)
	}
	if err := t.authorize(request); err != nil {
		return t.answer(request, t.server.state.bootID(), err)
	}
	charge, issued := int64(min(max(readMemory(request), minimumCharge), strandBudget)), t.terms.Issued
	if err := t.budget.Acquire(t.ended, charge); err != nil {
		return err
	}
	t.running.Go(func() {
		defer t.budget.Release(charge)
		var err error
		if request.Op == wire.OpSync {
			err = t.sync(request)
		} else {
			err = t.read(request, issued)
		}
		if err != nil {
			t.end()
		}
	})
	return nil
}

// authorize checks a request's grant, and leaves its terms in t.terms.
func (t *strand) authorize(request *wire.Request) error {
	if !t.verified || t.access != request.Access {
		t.access = request.Access
		t.terms, t.verified = grant.Verify(t.server.state.membership().GrantKey, &t.access)
	}
	switch {
	case !t.verified:
		return wire.Errorf(syscall.EACCES, "a forged grant for inode %d", request.Inode)
	case request.Op == wire.OpWrite && !t.terms.Write:
		return wire.Errorf(syscall.EACCES, "a write to inode %d with a grant for reading", request.Inode)
	}
	return nil
}

// within runs work on a request's inode, if its session, its grant and its truncate generation are still good.
func (s *Server) within(request *wire.Request, issued int64, work func(*inode) error) error {
	return s.cache.shared(request.Inode, func(n *inode) error {
		if s.evictions.refuses(request.Session) {
			return wire.Expired
		}
		if issued < s.state.floor.Load() { // checked under the gate, since the floor stands in for dropped fences
			return wire.Outdated
		}
		if err := n.admits(request.TruncateGeneration); err != nil {
			return err
		}
		return work(n)
	})
}

func (t *strand) reply(request *wire.Request, boot uint64, result error) wire.Reply {
	status, _ := wire.StatusOf(t.server.report(result))
	return wire.Reply{Op: request.Op, Tag: request.Tag, Status: status, BootID: boot, Epoch: t.server.state.membership().Epoch}
}

func (t *strand) answer(request *wire.Request, boot uint64, result error) error {
	return t.out.send(t.reply(request, boot, result), nil, nil)
}

func (t *strand) write(request *wire.Request) error {
	dataBytes, sumBytes := wire.Measure(request.Extents)
	memory := int64(wire.BufferSize(dataBytes))
	if err := t.server.buffers.Acquire(t.ended, memory); err != nil {
		return err
	}
	buf := wire.NewBuffer(dataBytes)
	t.sums = slices.Grow(t.sums[:0], sumBytes)[:sumBytes]
	_, err := io.ReadFull(t.in, t.sums)
	if err == nil {
		_, err = io.ReadFull(t.in, buf.Bytes)
	}
	var boot uint64
	var result error
	if err == nil {
		boot, result = t.apply(request, t.sums, buf.Bytes)
	}
	buf.Free()
	t.server.buffers.Release(memory)
	if err != nil {
		return err
	}
	return t.answer(request, boot, result)
}

// apply returns the boot id from before the write, so that any later loss shows as a change.
func (t *strand) apply(request *wire.Request, sums, data []byte) (boot uint64, err error) {
	boot = t.server.state.bootID()
	if err := t.authorize(request); err != nil {
		return boot, err
	}
	if request.Sequence == 0 {
		return boot, wire.Errorf(syscall.EINVAL, "a write with no sequence number")
	}
	if !t.server.evictions.beginWrite(request.Session) {
		return boot, wire.Expired
	}
	defer t.server.evictions.endWrite(request.Session)
	if first, repeated := t.slot.history.find(request.Sequence); repeated {
		return first, nil
	}
	if !intact(request.Extents, sums, data) {
		return boot, wire.Garbled
	}
	err = t.server.within(request, t.terms.Issued, func(n *inode) error {
		defer t.server.times.stamp(n.number)
		for _, e := range request.Extents {
			id, local := locate(request, e)
			seg, err := t.server.cache.acquire(n, id)
			if err != nil {
				return err
			}
			err = seg.write(local, sums, data[:e.Length], request.Epoch)
			t.server.releaseWritten(seg)
			if err != nil {
				return err
			}
			sums, data = sums[e.PieceCount()*wire.SumSize:], data[e.Length:]
		}
		return nil
	})
	if err == nil {
		t.slot.history.add(request.Sequence, boot)
	}
	return boot, err
}

func intact(extents []wire.Extent, sums, data []byte) (ok bool) {
	for _, e := range extents {
		if sums, ok = wire.VerifySums(sums, e.Offset, data[:e.Length]); !ok {
			return false
		}
		data = data[e.Length:]
	}
	return true
}

// sync changes nothing, so an old grant or truncate generation will do, and so will an evicted session.
// Its reply has the boot id from after it.
func (t *strand) sync(request *wire.Request) error {
	s := t.server
	var segments []*segment
	err := s.cache.shared(request.Inode, func(n *inode) (err error) {
		if n.fence.Removed {
			return syscall.ESTALE
		}
		if s.state.recovering.Load() {
			err = s.cache.loadOpen(n)
		}
		segments = s.cache.acquireCached(n)
		return err
	})
	if err == nil {
		err = s.flush(segments, forClient)
	}
	s.cache.release(segments...)
	return t.answer(request, s.state.bootID(), err)
}
