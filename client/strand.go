package client

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
)

// window bounds the unanswered requests on a strand, well within the repeats that a server can recognise.
const window = 64

// StrandStats counts what a strand has carried.
type StrandStats struct {
	Server       uint32 `json:"server"`
	Index        int    `json:"index"`
	Connected    bool   `json:"connected"`
	Requests     uint64 `json:"requests"`
	BytesRead    uint64 `json:"bytes_read"`
	BytesWritten uint64 `json:"bytes_written"`
	Redials      uint64 `json:"redials"`
}

// request is one trip of a data request. The strand owns it from do until that returns.
type request struct {
	wire.Request
	data []byte   // of a write
	into [][]byte // of a read: where the bytes of each extent go
	sums []byte   // sent with a write, or received with a read

	reply     wire.Reply
	answered  chan struct{}
	abandoned bool       // guarded by the strand's mutex
	filling   sync.Mutex // held while bytes go to into
}

// strand is one slot's connection to an I/O server. It outlives its sockets: what a broken one left
// unanswered is sent again on the next, in order and with the same sequence numbers.
type strand struct {
	lifetime context.Context
	log      *slog.Logger
	tried    chan struct{} // closed after the first dial
	work     chan struct{} // says that a request may be ready to send

	mu struct {
		sync.Mutex
		socket       *net.TCPConn
		queued       []*request
		sent         map[uint64]*request
		lastTag      uint64
		lastSequence uint64
		stats        StrandStats
	}
}

func newStrand(lifetime context.Context, server uint32, index int, log *slog.Logger) *strand {
	s := &strand{
		lifetime: lifetime, log: log.With("server", server, "strand", index),
		tried: make(chan struct{}), work: make(chan struct{}, 1),
	}
	s.mu.sent, s.mu.stats = map[uint64]*request{}, StrandStats{Server: server, Index: index}
	return s
}

func (s *strand) stats() StrandStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.mu.stats
	stats.Connected = s.mu.socket != nil
	return stats
}

func (s *strand) wake() { nudge(s.work) }

// do waits for the reply to r. However it returns, nothing more is written to r.into.
func (s *strand) do(ctx context.Context, r *request) (err error) {
	r.answered = make(chan struct{})
	s.mu.Lock()
	s.mu.lastTag++
	r.Tag = s.mu.lastTag
	if r.Op == wire.OpWrite {
		s.mu.lastSequence++
		r.Sequence = s.mu.lastSequence
	}
	s.mu.queued = append(s.mu.queued, r)
	s.mu.Unlock()
	s.wake()
	select {
	case <-r.answered:
		return nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-s.lifetime.Done():
		err = net.ErrClosed
	}
	s.mu.Lock()
	r.abandoned = true
	s.mu.queued = slices.DeleteFunc(s.mu.queued, func(queued *request) bool { return queued == r })
	socket := s.mu.socket
	s.mu.Unlock()
	if !r.filling.TryLock() { // the server may stall in the middle of its reply
		_ = socket.Close()
		r.filling.Lock()
	}
	r.filling.Unlock()
	return err
}

// run dials at once, and again whenever requests wait and there is no socket.
func (s *strand) run(dial func() (*net.TCPConn, error)) {
	var backoff rpc.Backoff
	tried := sync.OnceFunc(func() { close(s.tried) })
	for connected, complained := false, false; ; {
		socket, err := dial()
		if err == nil {
			s.mu.Lock()
			s.mu.socket = socket
			if connected {
				s.mu.stats.Redials++
			}
			before := s.mu.stats.Requests
			s.mu.Unlock()
			connected, complained = true, false
			tried()
			s.carry(socket)
			if s.stats().Requests > before {
				backoff = rpc.Backoff{}
			}
		} else if !complained && s.lifetime.Err() == nil {
			complained = true
			s.log.Warn("cannot dial a strand, and will keep trying", "error", err)
		}
		tried()
		if backoff.Wait(s.lifetime) != nil || s.awaitRequest() != nil {
			return
		}
	}
}

func (s *strand) awaitRequest() error {
	for {
		s.mu.Lock()
		idle := len(s.mu.queued) == 0
		s.mu.Unlock()
		if !idle {
			return nil
		}
		if err := await(s.lifetime, s.work); err != nil {
			return err
		}
	}
}

// carry uses a socket until it breaks.
func (s *strand) carry(socket *net.TCPConn) {
	defer context.AfterFunc(s.lifetime, func() { _ = socket.Close() })()
	broken := make(chan struct{})
	go func() {
		defer close(broken)
		s.log.Debug("a strand broke", "error", s.receive(socket))
		_ = socket.Close()
	}()
	s.send(socket, broken)
	_ = socket.Close()
	<-broken

	s.mu.Lock()
	defer s.mu.Unlock()
	var again []*request
	for _, tag := range slices.Sorted(maps.Keys(s.mu.sent)) {
		if r := s.mu.sent[tag]; !r.abandoned {
			again = append(again, r)
		}
	}
	clear(s.mu.sent)
	s.mu.socket, s.mu.queued = nil, append(again, s.mu.queued...)
}

func (s *strand) send(socket *net.TCPConn, broken <-chan struct{}) {
	for {
		var frames net.Buffers
		s.mu.Lock()
		count := min(len(s.mu.queued), window-len(s.mu.sent))
		for _, r := range s.mu.queued[:count] {
			s.mu.sent[r.Tag] = r
			frames = append(frames, r.Append(make([]byte, 0, 128)))
			if r.Op == wire.OpWrite {
				frames = append(frames, r.sums, r.data)
			}
		}
		s.mu.queued = slices.Delete(s.mu.queued, 0, count)
		s.mu.Unlock()
		if _, err := frames.WriteTo(socket); err != nil {
			return
		}
		select {
		case <-s.work:
		case <-broken:
			return
		}
	}
}

func (s *strand) receive(socket *net.TCPConn) error {
	in := bufio.NewReaderSize(socket, 8<<10)
	for {
		reply, err := wire.ReadReply(in)
		if err != nil {
			return err
		}
		s.mu.Lock()
		r := s.mu.sent[reply.Tag]
		if r == nil {
			s.mu.Unlock()
			return fmt.Errorf("%w: a reply to no request", wire.ErrMalformed)
		}
		wanted := !r.abandoned
		if wanted {
			r.filling.Lock()
		}
		s.mu.Unlock()
		read := 0
		if wanted {
			read, err = r.fill(in, reply)
			r.filling.Unlock()
		} else {
			_, err = in.Discard(reply.Payload)
		}
		if err != nil {
			return err
		}
		s.finish(r, reply.Status, read)
	}
}

func (s *strand) finish(r *request, status wire.Status, read int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.mu.sent, r.Tag)
	s.mu.stats.Requests++
	s.mu.stats.BytesRead += uint64(read)
	if status == 0 {
		s.mu.stats.BytesWritten += uint64(len(r.data))
	}
	if len(s.mu.queued) > 0 {
		s.wake()
	}
	close(r.answered)
}

// fill takes in the payload of a reply, and returns how many bytes of data it held.
func (r *request) fill(in io.Reader, reply wire.Reply) (int, error) {
	found, err := reply.Found(&r.Request)
	if err != nil {
		return 0, err
	}
	r.reply = reply
	if len(found) == 0 {
		return 0, nil
	}
	dataBytes, sumBytes := wire.Measure(found)
	r.sums = make([]byte, sumBytes)
	if _, err := io.ReadFull(in, r.sums); err != nil {
		return 0, err
	}
	for i, extent := range found {
		if _, err := io.ReadFull(in, r.into[i][:extent.Length]); err != nil {
			return 0, err
		}
		clear(r.into[i][extent.Length:])
	}
	return dataBytes, nil
}

// intact reports whether the bytes that were read match their checksums.
func (r *request) intact() bool {
	sums, ok := r.sums, true
	for i := 0; ok && i < len(r.reply.Counts); i++ {
		sums, ok = wire.VerifySums(sums, r.Extents[i].Offset, r.into[i][:r.reply.Counts[i]])
	}
	return ok
}
