package rpc

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// ErrBroken says that a connection failed, so that a request may or may not have been carried out.
var ErrBroken = errors.New("the connection to the server broke")

// Caller sends a control request and waits for its reply.
type Caller interface {
	call(ctx context.Context, op wire.Op, request, reply proto.Message) error
}

// Call sends a request and returns its reply.
func Call[Request, Reply any, RequestP Message[Request], ReplyP Message[Reply]](
	ctx context.Context, to Caller, method wire.Method[Request, Reply], request *Request,
) (*Reply, error) {
	reply := new(Reply)
	if err := to.call(ctx, method.Op, RequestP(request), ReplyP(reply)); err != nil {
		return nil, err
	}
	return reply, nil
}

// Conn is the dialler's end of a control connection.
type Conn struct {
	socket    net.Conn
	addresses []string     // that the node has announced
	spare     bool         // it was dialled on a rail, and not at the node's usual address
	railed    *net.TCPConn // the socket, if there is another rail to the node
	outbox    chan []byte  // callers never write themselves, so that they can always give up
	broken    chan struct{}
	breaking  sync.Once

	mu struct {
		sync.Mutex
		lastTag uint64
		waiting map[uint64]chan received
	}
}

// Dial connects to a node. An error that is wire.Refused will not go away by trying again.
func Dial(ctx context.Context, address string, key *keys.Key) (*Conn, error) {
	return dialShard(ctx, address, rail.Rail{}, key, 0)
}

func dialShard(ctx context.Context, address string, on rail.Rail, key *keys.Key, shard uint32) (*Conn, error) {
	hello := &pb.Hello{Shard: shard}
	var secure *tls.Conn
	socket, err := dial(ctx, address, on, func(socket net.Conn) error {
		secure = tls.Client(socket, key.TLS())
		return greet(secure, hello)
	})
	if err != nil {
		return nil, explainRefusal(address, err)
	}
	c := &Conn{socket: socket, addresses: hello.Addresses, spare: on != rail.Rail{}, outbox: make(chan []byte, 64), broken: make(chan struct{})}
	c.mu.waiting = map[uint64]chan received{}
	if len(c.addresses) > 1 {
		c.keepToLiveLinks(socket)
	}
	go c.send(secure)
	go c.receive(secure)
	return c, nil
}

func explainRefusal(address string, err error) error {
	const cure = "run `plait join` with a token from that cluster"
	if failed, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		if invalid, ok := errors.AsType[x509.CertificateInvalidError](failed); ok && invalid.Reason == x509.Expired {
			return wire.Errorf(wire.Refused, "the certificate of %s is not valid now: check this machine's clock", address)
		}
		return wire.Errorf(wire.Refused, "wrong key: %s belongs to another cluster; %s", address, cure)
	}
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" {
		if strings.Contains(alert.Err.Error(), "expired") { // package tls exports no alert
			return wire.Errorf(wire.Refused, "this host's key has expired by the clock of %s: check both clocks, or %s", address, cure)
		}
		return wire.Errorf(wire.Refused, "wrong key: %s refused it (%v); %s", address, alert.Err, cure)
	}
	return err
}

// LocalAddr returns this end's address.
func (c *Conn) LocalAddr() net.Addr { return c.socket.LocalAddr() }

// RemoteAddr returns the node's address.
func (c *Conn) RemoteAddr() net.Addr { return c.socket.RemoteAddr() }

// Broken is closed when the connection has ended.
func (c *Conn) Broken() <-chan struct{} { return c.broken }

func (c *Conn) ended() bool {
	select {
	case <-c.broken:
		return true
	default:
		return false
	}
}

// Close ends the connection, and fails its calls.
func (c *Conn) Close() {
	c.breaking.Do(func() {
		close(c.broken)
		_ = c.socket.Close()
	})
}

func (c *Conn) call(ctx context.Context, op wire.Op, request, reply proto.Message) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	answer := make(chan received, 1)
	c.mu.Lock()
	c.mu.lastTag++
	tag := c.mu.lastTag
	c.mu.waiting[tag] = answer
	c.mu.Unlock()
	defer c.take(tag)

	frame, err := encode(wire.Frame{Op: op, Tag: tag}, request, nil)
	if err != nil {
		return err
	}
	for outbox := c.outbox; ; {
		select {
		case outbox <- frame:
			outbox = nil
		case answered := <-answer:
			return answered.decode(reply)
		case <-c.broken:
			return fmt.Errorf("%w: %s", ErrBroken, c.socket.RemoteAddr())
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *Conn) take(tag uint64) chan received {
	c.mu.Lock()
	defer c.mu.Unlock()
	answer := c.mu.waiting[tag]
	delete(c.mu.waiting, tag)
	return answer
}

func (c *Conn) send(secure *tls.Conn) {
	defer c.Close()
	out := bufio.NewWriter(secure)
	for {
		select {
		case frame := <-c.outbox:
			if _, err := out.Write(frame); err != nil {
				return
			}
			if len(c.outbox) == 0 && out.Flush() != nil {
				return
			}
		case <-c.broken:
			return
		}
	}
}

func (c *Conn) receive(secure *tls.Conn) {
	defer c.Close()
	for {
		reply, err := receive(secure, wire.MaxControl)
		if err != nil || !reply.Reply {
			return
		}
		if answer := c.take(reply.Tag); answer != nil {
			answer <- reply
		}
	}
}
