package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	helloTimeout = 10 * time.Second
	// A peer that acknowledges nothing for this long is taken for gone.
	peerTimeout = 30 * time.Second
)

var keepAlive = net.KeepAliveConfig{Enable: true, Idle: 10 * time.Second, Interval: 5 * time.Second, Count: 4}

// tune prepares a socket before it dials or listens at address.
func tune(_, address string, raw syscall.RawConn) error {
	var err error
	controlErr := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(peerTimeout.Milliseconds()))
		// Loopback has no link to pace for, and the timers of a pacing default such as BBR cost a stream a third of its speed.
		if to, _ := netip.ParseAddrPort(address); to.Addr().IsLoopback() {
			_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") // the default works too
		}
	})
	return errors.Join(controlErr, err)
}

// DialStrand opens a strand to an I/O server with a ticket from it, on a rail unless that is zero. With a key, it runs inside TLS.
func DialStrand(ctx context.Context, address string, on rail.Rail, ticket []byte, key *keys.Key) (*Socket, error) {
	var s Socket
	_, err := dial(ctx, address, on, func(socket net.Conn) error {
		if s.TCP = socket.(*net.TCPConn); key != nil {
			s.Secure = tls.Client(socket, key.TLS())
		}
		return greet(s.Stream(), &pb.Hello{Ticket: ticket})
	})
	if err != nil {
		return nil, err
	}
	return &s, nil
}

// dialerOn binds to the link too, since with two in one subnet the address alone does not choose.
func dialerOn(on rail.Rail) *net.Dialer {
	dialer := &net.Dialer{KeepAliveConfig: keepAlive, Control: tune}
	if on.Link != "" {
		dialer.LocalAddr = &net.TCPAddr{IP: on.Local.AsSlice()}
		dialer.Control = func(network, address string, raw syscall.RawConn) (err error) {
			controlErr := raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), on.Link) })
			return errors.Join(controlErr, err, tune(network, address, raw))
		}
	}
	return dialer
}

// dial connects, and runs the first exchange within the time allowed for it.
func dial(ctx context.Context, address string, on rail.Rail, first func(net.Conn) error) (*net.TCPConn, error) {
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	socket, err := dialerOn(on).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	err = first(socket)
	if !stop() {
		err = fmt.Errorf("%s does not answer", address)
	}
	if err != nil {
		_ = socket.Close()
		return nil, err
	}
	return socket.(*net.TCPConn), nil
}

// greet is the dialler's half of the first exchange.
func greet(conn io.ReadWriter, hello *pb.Hello) error {
	hello.MinVersion, hello.MaxVersion = wire.Version, wire.Version
	if err := exchange(conn, wire.OpHello, hello, hello, wire.MaxHello); err != nil {
		return err
	}
	return agree(hello)
}

// welcome is the listener's half. It answers with what admit says.
func welcome(conn io.ReadWriter, addresses []string, admit func(*pb.Hello) error) error {
	request, err := receive(conn, wire.MaxHello)
	if err != nil {
		return err
	}
	var hello pb.Hello
	if request.Op != wire.OpHello || request.Reply || request.decode(&hello) != nil {
		return fmt.Errorf("%w: no hello", wire.ErrMalformed)
	}
	refusal := agree(&hello)
	if refusal == nil {
		refusal = admit(&hello)
	}
	agreed := &pb.Hello{MinVersion: wire.Version, MaxVersion: wire.Version, Addresses: addresses}
	for proto.Size(agreed) > wire.MaxHello {
		agreed.Addresses = agreed.Addresses[:len(agreed.Addresses)-1]
	}
	return errors.Join(refusal, sendFrame(conn, wire.Frame{Op: wire.OpHello, Reply: true, Tag: request.Tag}, agreed, refusal))
}

func agree(peer *pb.Hello) error {
	if peer.MinVersion > wire.Version || peer.MaxVersion < wire.Version {
		return wire.Errorf(wire.Refused, "one side speaks protocol versions %d to %d and the other %d: upgrade the older one",
			peer.MinVersion, peer.MaxVersion, wire.Version)
	}
	return nil
}
