package rpc

import (
	"bytes"
	"container/list"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	tlsHandshakeByte = 0x16
	maxStrangers     = 1024
	// Handlers may wait for a server that is away, so a connection with this many is told to come
	// again rather than left unread: its other requests must still get through in time.
	maxRunning = 1024
)

type handlerFunc func(context.Context, received) (proto.Message, error)

type handler struct {
	name       string
	privileged bool
	urgent     bool
	unlimited  bool
	run        handlerFunc
	tenant     *tenant // or nil for one of the port's own
}

// Admitter checks a strand's ticket. It returns what serves the strand, which is always called,
// or why it is refused.
type Admitter func(ticket []byte, socket *Socket) (serve func(), err error)

// Screen stands between requests and their handlers. It may change a request, and what serve answers.
type Screen func(ctx context.Context, request proto.Message, serve func() (proto.Message, error)) (proto.Message, error)

type peerKey struct{}

// Peer returns who has sent the request that a handler's context belongs to.
func Peer(ctx context.Context) *keys.Credential { return ctx.Value(peerKey{}).(*keys.Credential) }

// Server answers on a node's port.
type Server struct {
	key       *keys.Key
	tls       *tls.Config
	log       *slog.Logger
	handlers  map[wire.Op]handler
	admit     Admitter
	join      func(*pb.JoinRequest) (*pb.JoinReply, error)
	screen    Screen
	observe   func(operation string, took time.Duration, err error)
	listening string
	tenants   *[wire.MaxShards]atomic.Pointer[tenant] // nil unless some are expected

	strangers struct {
		sync.Mutex
		list.List // of the sockets that have not said hello, oldest first
	}
}

// NewServer returns a server with no handlers. Add them before calling Serve.
func NewServer(key *keys.Key, log *slog.Logger) *Server {
	return &Server{
		key: key, tls: key.ListenerTLS(), log: log, handlers: map[wire.Op]handler{}, observe: func(string, time.Duration, error) {},
		admit: func([]byte, *Socket) (func(), error) {
			return nil, wire.Errorf(wire.Refused, "this node is no I/O server")
		},
	}
}

// Screen applies to the handlers that are added after it.
func (s *Server) Screen(screen Screen) { s.screen = screen }

// Observe has each control request reported once it is answered.
func (s *Server) Observe(observe func(operation string, took time.Duration, err error)) {
	s.observe = observe
}

// Handle has run answer a method. Its context ends with the caller's connection.
func Handle[Request, Reply any, RequestP Message[Request], ReplyP Message[Reply]](
	s *Server, method wire.Method[Request, Reply], run func(context.Context, *Request) (*Reply, error),
) {
	screen := s.screen
	h := handler{name: method.Name, privileged: method.Privileged, urgent: method.Urgent, unlimited: method.Unlimited}
	h.run = func(ctx context.Context, r received) (proto.Message, error) {
		request := new(Request)
		if err := r.decode(RequestP(request)); err != nil {
			return nil, wire.Errorf(syscall.EINVAL, "%v", err)
		}
		serve := func() (proto.Message, error) {
			reply, err := run(ctx, request)
			return ReplyP(reply), err
		}
		if screen == nil {
			return serve()
		}
		return screen(ctx, RequestP(request), serve)
	}
	s.handlers[method.Op] = h
}

// HandleStrands has admit decide on every strand.
func (s *Server) HandleStrands(admit Admitter) { s.admit = admit }

// Listen opens a node's port.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	config := net.ListenConfig{KeepAliveConfig: keepAlive, Control: tune}
	config.SetMultipathTCP(false)
	return config.Listen(ctx, "tcp", address)
}

// Serve answers until ctx ends, and returns when every handler has.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	s.listening = listener.Addr().String()
	var connections sync.WaitGroup
	defer connections.Wait()
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		socket, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.log.Warn("cannot accept a connection", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		known := s.addStranger(socket)
		connections.Go(func() {
			defer known()
			defer func() { _ = socket.Close() }()
			defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
			if err := s.serveSocket(ctx, socket.(*net.TCPConn), known); err != nil {
				s.log.Debug("dropped a connection", "peer", socket.RemoteAddr(), "error", err)
			}
		})
	}
}

// addStranger limits the time and the number of sockets that have proved nothing. Calling known lifts both.
func (s *Server) addStranger(socket net.Conn) (known func()) {
	timer := time.AfterFunc(helloTimeout, func() { _ = socket.Close() })
	s.strangers.Lock()
	defer s.strangers.Unlock()
	if s.strangers.Len() >= maxStrangers {
		_ = s.strangers.Remove(s.strangers.Front()).(net.Conn).Close()
	}
	element := s.strangers.PushBack(socket)
	return func() {
		timer.Stop()
		s.strangers.Lock()
		defer s.strangers.Unlock()
		s.strangers.Remove(element)
	}
}

// sniffed is a socket whose first byte was looked at.
type sniffed struct {
	net.Conn
	in io.Reader
}

func (s sniffed) Read(p []byte) (int, error) { return s.in.Read(p) }

func (s *Server) serveSocket(ctx context.Context, socket *net.TCPConn, known func()) error {
	first := make([]byte, 1)
	if _, err := io.ReadFull(socket, first); err != nil {
		return err
	}
	conn := sniffed{socket, io.MultiReader(bytes.NewReader(first), socket)}
	if first[0] != tlsHandshakeByte {
		return s.serveStrand(conn, socket, known)
	}
	secure := tls.Server(conn, s.tls)
	if err := secure.Handshake(); err != nil {
		return err
	}
	certificates := secure.ConnectionState().PeerCertificates
	if len(certificates) == 0 {
		return s.serveJoin(secure)
	}
	peer, unreadable := keys.Describe(certificates[0])
	var serve func()
	var shard uint32
	err := welcome(secure, rail.Announce(s.listening), func(hello *pb.Hello) (err error) {
		switch shard = hello.Shard; {
		case unreadable != nil:
			return wire.Errorf(wire.Refused, "%v", unreadable)
		case s.key.Refuses(peer.Host):
			return wire.Errorf(wire.Refused, "the host %q was revoked: run `plait join` with a new token", peer.Name)
		case shard >= wire.MaxShards:
			return wire.Errorf(wire.Refused, "there is no shard %d", shard)
		case hello.Ticket != nil:
			serve, err = s.admit(hello.Ticket, &Socket{socket, secure})
		}
		return err
	})
	if serve != nil || err != nil {
		return serveAdmitted(serve, known, err)
	}
	known()
	defer s.key.Guard(peer.Host, func() { _ = socket.Close() })()
	return s.serveControl(context.WithValue(ctx, peerKey{}, peer), secure, socket, shard)
}

func (s *Server) serveStrand(conn io.ReadWriter, socket *net.TCPConn, known func()) error {
	var serve func()
	err := welcome(conn, nil, func(hello *pb.Hello) (err error) {
		serve, err = s.admit(hello.Ticket, &Socket{TCP: socket})
		return err
	})
	return serveAdmitted(serve, known, err)
}

func serveAdmitted(serve, known func(), err error) error {
	if serve != nil {
		known()
		serve()
	}
	return err
}

func (s *Server) serveControl(ctx context.Context, secure *tls.Conn, socket net.Conn, shard uint32) error {
	privileged := Peer(ctx).Server
	ctx, cancel := context.WithCancel(ctx)
	var handlers sync.WaitGroup
	defer handlers.Wait()
	defer func() { _ = socket.Close() }() // frees handlers that are blocked in a reply
	defer cancel()

	answer := func(request wire.Frame, reply proto.Message, failure error) {
		header := wire.Frame{Op: request.Op, Reply: true, Tag: request.Tag}
		frame, err := encode(header, reply, failure)
		if err != nil {
			frame, err = encode(header, nil, err)
		}
		if err == nil && ctx.Err() == nil { // a handler that was cut short has no answer: the caller must ask again
			_, err = secure.Write(frame)
		}
		if err != nil {
			_ = socket.Close()
		}
	}
	ordinary, urgent := make(chan struct{}, maxRunning), make(chan struct{}, maxRunning)
	var host *tenant // the one that the connection has used, and ends with
	for in := NewPatientReader(secure); ; {
		if err := in.AwaitFrame(); err != nil {
			return err
		}
		request, err := receive(in, wire.MaxControl)
		if err != nil {
			return err
		}
		if request.Reply || request.Status != 0 {
			return wire.ErrMalformed
		}
		h := s.find(request.Op, shard)
		if h.tenant != nil && h.tenant != host {
			if host != nil {
				return wire.Again
			}
			host = h.tenant
			handlers.Go(func() {
				select {
				case <-h.tenant.lifetime.Done():
					_ = socket.Close()
				case <-ctx.Done():
				}
			})
		}
		running := ordinary
		if h.urgent {
			running = urgent
		} else if h.unlimited && privileged {
			running = make(chan struct{}, 1)
		}
		select {
		case running <- struct{}{}:
			handlers.Go(func() {
				began := time.Now()
				reply, err := h.dispatch(ctx, request, privileged)
				answer(request.Frame, reply, err)
				s.observe(h.name, time.Since(began), err)
				<-running
			})
		default:
			answer(request.Frame, nil, wire.Again)
		}
	}
}

func (h handler) dispatch(ctx context.Context, request received, privileged bool) (proto.Message, error) {
	if h.privileged && !privileged {
		return nil, wire.Errorf(wire.Refused, "wrong key: this needs a server's %s, and a client may not administer", keys.ServerFile)
	}
	return h.run(ctx, request)
}
