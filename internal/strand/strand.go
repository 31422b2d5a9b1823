// Package strand is the dialler's end of the data connections to I/O servers, for clients and for servers that pass writes on.
package strand

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
)

// ErrUnreachable says that a strand could not be dialled. An earlier try of the request may have been carried out.
var ErrUnreachable = errors.New("the I/O server cannot be reached")

// window bounds the unanswered requests on a strand.
const window = 64

// Stats counts what a strand has carried.
type Stats struct {
	Server       uint32
	Index        int
	Connected    bool
	Requests     uint64
	BytesRead    uint64
	BytesWritten uint64
	Redials      uint64
	// These are of its present socket.
	Local, Remote netip.Addr
	RoundTrip     time.Duration
	Retransmits   uint32
}

// Request is one trip of a data request. The strand owns it from Do until that returns, and after an error may still read its Data.
type Request struct {
	wire.Request
	Data []byte   // of a write
	Into [][]byte // of a read: where the bytes of each extent go
	Sums []byte   // sent with a write, or received with a read

	Reply     wire.Reply
	answered  chan struct{}
	failure   error      // is set before answered is closed
	abandoned bool       // guarded by the strand's mutex
	filling   sync.Mutex // held while bytes go to Into
}

// Strand is one slot's connection to an I/O server. It outlives its sockets: what a broken one left
// unanswered is sent again on the next, in order. If there can be no next for now, it fails with ErrUnreachable.
type Strand struct {
	lifetime context.Context
	log      *slog.Logger
	tried    chan struct{} // closed after the first dial
	work     chan struct{} // says that a request may be ready to send

	mu struct {
		sync.Mutex
		socket  *rpc.Socket
		sending bool   // somebody is writing to the socket
		rest    []byte // of a frame that has been begun
		queued  []*Request
		sent    map[uint64]*Request
		lastTag uint64
		stats   Stats
	}
}

func newStrand(lifetime context.Context, server uint32, index int, log *slog.Logger) *Strand {
	s := &Strand{
		lifetime: lifetime, log: log.With("server", server, "strand", index),
		tried: make(chan struct{}), work: make(chan struct{}, 1),
	}
	s.mu.sent, s.mu.stats = map[uint64]*Request{}, Stats{Server: server, Index: index}
	return s
}

func (s *Strand) stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.mu.stats
	if stats.Connected = s.mu.socket != nil; !stats.Connected {
		return stats
	}
	ends := rpc.Ends(s.mu.socket.TCP)
	stats.Local, stats.Remote = ends.Local, ends.Remote.Addr()
	if raw, err := s.mu.socket.TCP.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // it may have been closed
			if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				stats.RoundTrip, stats.Retransmits = time.Duration(info.Rtt)*time.Microsecond, info.Total_retrans
			}
		})
	}
	return stats
}

// dropIf closes the socket, which is safe at any time: what it has left unanswered goes out on the next.
func (s *Strand) dropIf(misplaced func(server uint32, slot int, ends rail.Rail) bool) {
	s.mu.Lock()
	socket, stats := s.mu.socket, s.mu.stats
	s.mu.Unlock()
	if socket != nil && misplaced(stats.Server, stats.Index, rpc.Ends(socket.TCP)) {
		_ = socket.Close()
	}
}

func (s *Strand) wake() {
	select {
	case s.work <- struct{}{}:
	default:
	}
}

func (s *Strand) failQueued() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.mu.queued {
		r.failure = ErrUnreachable
		close(r.answered)
	}
	s.mu.queued = nil
}

// Do waits for the reply to r. However it returns, nothing more is written to r.Into.
func (s *Strand) Do(ctx context.Context, r *Request) (err error) {
	r.answered, r.failure = make(chan struct{}), nil
	s.mu.Lock()
	s.mu.lastTag++
	r.Tag = s.mu.lastTag
	if !s.sendAtOnce(r) {
		s.mu.queued = append(s.mu.queued, r)
		s.wake()
	}
	s.mu.Unlock()
	select {
	case <-r.answered:
		return r.failure
	case <-ctx.Done():
		err = ctx.Err()
	case <-s.lifetime.Done():
		err = net.ErrClosed
	}
	s.mu.Lock()
	r.abandoned = true
	s.mu.queued = slices.DeleteFunc(s.mu.queued, func(queued *Request) bool { return queued == r })
	socket := s.mu.socket
	s.mu.Unlock()
	if !r.filling.TryLock() { // the server may stall in the middle of its reply
		_ = socket.Close()
		r.filling.Lock()
	}
	r.filling.Unlock()
	return err
}

// sendAtOnce needs s.mu, and lets go of it. It spares a request without data the wait for the sender, if the strand is free.
// It never waits itself: what the socket does not take is left to the sender.
func (s *Strand) sendAtOnce(r *Request) bool {
	socket := s.mu.socket
	if r.Op == wire.OpWrite || socket == nil || socket.Secure != nil || s.mu.sending || len(s.mu.queued)+len(s.mu.rest) > 0 || len(s.mu.sent) >= window {
		return false
	}
	s.mu.sent[r.Tag], s.mu.sending = r, true
	rest := r.Append(make([]byte, 0, 128))
	s.mu.Unlock()
	if raw, err := socket.TCP.SyscallConn(); err == nil {
		_ = raw.Write(func(fd uintptr) bool { // the sender meets any failure again
			n, _ := unix.SendmsgN(int(fd), rest, nil, nil, unix.MSG_NOSIGNAL)
			rest = rest[max(n, 0):]
			return true
		})
	}
	s.mu.Lock()
	if s.mu.socket == socket { // or else the request has been queued for the next
		if s.mu.sending, s.mu.rest = false, rest; len(s.mu.queued)+len(rest) > 0 {
			s.wake()
		}
	}
	return true
}

// run dials at once, and again whenever requests wait and there is no socket. A socket lasts no longer than its context.
func (s *Strand) run(dial func() (context.Context, *rpc.Socket, error)) {
	var backoff rpc.Backoff
	tried := sync.OnceFunc(func() { close(s.tried) })
	for connected, complained := false, false; ; {
		present, socket, err := dial()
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
			s.carry(present, socket)
			if s.stats().Requests > before {
				backoff = rpc.Backoff{}
			}
		} else if s.lifetime.Err() == nil {
			if s.failQueued(); !complained {
				complained = true
				s.log.Warn("cannot dial a strand, and will keep trying", "error", err)
			}
		}
		tried()
		if backoff.Wait(s.lifetime) != nil || s.awaitRequest() != nil {
			return
		}
	}
}

func (s *Strand) awaitRequest() error {
	for {
		s.mu.Lock()
		idle := len(s.mu.queued) == 0
		s.mu.Unlock()
		if !idle {
			return nil
		}
		select {
		case <-s.work:
		case <-s.lifetime.Done():
			return s.lifetime.Err()
		}
	}
}

// carry uses a socket until it breaks.
func (s *Strand) carry(ctx context.Context, socket *rpc.Socket) {
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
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
	var again []*Request
	for _, tag := range slices.Sorted(maps.Keys(s.mu.sent)) {
		if r := s.mu.sent[tag]; !r.abandoned {
			again = append(again, r)
		}
	}
	clear(s.mu.sent)
	s.mu.socket, s.mu.queued, s.mu.sending, s.mu.rest = nil, append(again, s.mu.queued...), false, nil
}

func (s *Strand) send(socket *rpc.Socket, broken <-chan struct{}) {
	for {
		if frames := s.takeFrames(); len(frames) > 0 {
			_, err := frames.WriteTo(socket.Stream())
			s.mu.Lock()
			s.mu.sending = false
			s.mu.Unlock()
			if err != nil {
				return
			}
		}
		select {
		case <-s.work:
		case <-broken:
			return
		}
	}
}

// takeFrames returns what the sender may write now.
func (s *Strand) takeFrames() (frames net.Buffers) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.sending {
		return nil
	}
	if len(s.mu.rest) > 0 {
		frames, s.mu.rest = append(frames, s.mu.rest), nil
	}
	count := min(len(s.mu.queued), window-len(s.mu.sent))
	for _, r := range s.mu.queued[:count] {
		s.mu.sent[r.Tag] = r
		frames = append(frames, r.Append(make([]byte, 0, 128)))
		if r.Op == wire.OpWrite {
			frames = append(frames, r.Sums, r.Data)
		}
	}
	s.mu.queued, s.mu.sending = slices.Delete(s.mu.queued, 0, count), len(frames) > 0
	return frames
}

func (s *Strand) receive(socket *rpc.Socket) error {
	in := bufio.NewReaderSize(socket.Stream(), 8<<10)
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

func (s *Strand) finish(r *Request, status wire.Status, read int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.mu.sent, r.Tag)
	s.mu.stats.Requests++
	s.mu.stats.BytesRead += uint64(read)
	if status == 0 {
		s.mu.stats.BytesWritten += uint64(len(r.Data))
	}
	if len(s.mu.queued) > 0 {
		s.wake()
	}
	close(r.answered)
}

// fill takes in the payload of a reply, and returns how many bytes of data it held.
func (r *Request) fill(in io.Reader, reply wire.Reply) (int, error) {
	found, err := reply.Found(&r.Request)
	if err != nil {
		return 0, err
	}
	r.Reply = reply
	if len(found) == 0 {
		return 0, nil
	}
	dataBytes, sumBytes := wire.Measure(found)
	r.Sums = make([]byte, sumBytes)
	if _, err := io.ReadFull(in, r.Sums); err != nil {
		return 0, err
	}
	for i, extent := range found {
		if _, err := io.ReadFull(in, r.Into[i][:extent.Length]); err != nil {
			return 0, err
		}
		clear(r.Into[i][extent.Length:])
	}
	return dataBytes, nil
}

// Intact reports whether the bytes that were read match their checksums.
func (r *Request) Intact() bool {
	sums, ok := r.Sums, true
	for i := 0; ok && i < len(r.Reply.Counts); i++ {
		sums, ok = wire.VerifySums(sums, r.Extents[i].Offset, r.Into[i][:r.Reply.Counts[i]])
	}
	return ok
}
