package rpc

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func dialPlain(t *testing.T, address string) net.Conn {
	socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
	must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// wantDropped waits for less than helloTimeout, which drops any stranger in the end.
func wantDropped(t *testing.T, socket net.Conn) {
	t.Helper()
	must(t, socket.SetReadDeadline(time.Now().Add(helloTimeout/2)))
	if _, err := io.ReadAll(socket); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the connection was kept")
	}
}

func TestGarbageCostsItsConnectionAlone(t *testing.T) {
	conn, address := connect(t, repeat)
	for _, garbage := range [][]byte{
		[]byte("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"),
		bytes.Repeat([]byte{tlsHandshakeByte}, 100),
		wire.Frame{Op: wire.OpHello, Length: 1<<32 - 1}.Append(nil),
		wire.Frame{Op: wire.OpRead}.Append(nil),
	} {
		socket := dialPlain(t, address)
		_, err := socket.Write(garbage)
		must(t, err)
		wantDropped(t, socket)
	}
	_, err := Call(t.Context(), conn, echo, &pb.Hello{})
	must(t, err)
}

func TestSilentPeersGiveWayToOneThatSpeaks(t *testing.T) {
	serverKey, clientKey := newKeys(t)
	address, _ := serve(t, newServer(serverKey, repeat))
	oldest := dialPlain(t, address)
	for range maxStrangers - 1 {
		dialPlain(t, address)
	}
	conn, err := Dial(t.Context(), address, clientKey)
	must(t, err)
	conn.Close()
	wantDropped(t, oldest)
}

func TestTheServerChecksTheClientsKeyToo(t *testing.T) {
	serverKey, clientKey := newKeys(t)
	_, foreignKey := newKeys(t)
	address, _ := serve(t, newServer(serverKey, repeat))
	for _, present := range []func(*tls.CertificateRequestInfo) (*tls.Certificate, error){nil, foreignKey.TLS().GetClientCertificate} {
		config := clientKey.TLS()
		config.GetClientCertificate = present
		err := greet(tls.Client(dialPlain(t, address), config), &pb.Hello{})
		if err == nil {
			t.Error("a client with no key of the cluster was welcomed")
		}
	}
}

func TestAStrandIsAdmittedByItsTicket(t *testing.T) {
	serverKey, _ := newKeys(t)
	address, _ := serve(t, newServer(serverKey, repeat))
	_, err := DialStrand(t.Context(), address, rail.Rail{}, nil, nil)
	wantError(t, err, wire.Refused, "no I/O server")

	s := newServer(serverKey, repeat)
	s.HandleStrands(func(ticket []byte, socket *Socket) (func(), error) {
		if string(ticket) != "good" {
			return nil, syscall.EACCES
		}
		return func() { _, _ = socket.Stream().Write([]byte("served")) }, nil
	})
	address, _ = serve(t, s)
	_, err = DialStrand(t.Context(), address, rail.Rail{}, []byte("bad"), nil)
	wantError(t, err, syscall.EACCES, "")
	strand, err := DialStrand(t.Context(), address, rail.Rail{}, []byte("good"), nil)
	must(t, err)
	defer strand.Close()
	if got, err := io.ReadAll(strand.Stream()); err != nil || string(got) != "served" {
		t.Errorf("the strand carried %q, %v", got, err)
	}
}

func TestAPeerMayIdleBetweenFramesButNotWithinOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() {
			time.Sleep(10 * maxPause)
			_, _ = far.Write([]byte{1})
		}()
		in := NewPatientReader(near)
		must(t, in.AwaitFrame())
		_, err := wire.ReadFrame(in, 0)
		wantError(t, err, os.ErrDeadlineExceeded, "")
	})
}

type recorded struct {
	io.Reader
	io.Writer
}

func hello(tb testing.TB, low, high uint32) []byte {
	frame, err := encode(wire.Frame{Op: wire.OpHello}, &pb.Hello{MinVersion: low, MaxVersion: high, Ticket: []byte("good")}, nil)
	if err != nil {
		tb.Fatal(err)
	}
	return frame
}

func TestPeersAgreeOnAVersionOrSayWhoMustUpgrade(t *testing.T) {
	admit := func(*pb.Hello) error { return nil }
	must(t, welcome(recorded{bytes.NewReader(hello(t, wire.Version, wire.Version+5)), io.Discard}, nil, admit))
	var reply bytes.Buffer
	wantError(t, welcome(recorded{bytes.NewReader(hello(t, wire.Version+1, wire.Version+5)), &reply}, nil, admit), wire.Refused, "")
	wantError(t, greet(recorded{&reply, io.Discard}, &pb.Hello{}), wire.Refused, "upgrade")
}

func FuzzWelcome(f *testing.F) {
	f.Add(hello(f, 1, 1))
	f.Add(hello(f, 2, 0))
	f.Fuzz(func(t *testing.T, first []byte) {
		var reply bytes.Buffer
		err := welcome(recorded{bytes.NewReader(first), &reply}, nil, func(hello *pb.Hello) error {
			ticket := hello.Ticket
			if string(ticket) != "good" {
				return syscall.EACCES
			}
			return nil
		})
		if err == nil && !bytes.Contains(first, []byte("good")) {
			t.Error("welcomed without the ticket")
		}
		if peerErr := greet(recorded{&reply, io.Discard}, &pb.Hello{}); (peerErr == nil) != (err == nil) {
			t.Errorf("the listener says %v, and the dialler %v", err, peerErr)
		}
	})
}

func FuzzGreet(f *testing.F) {
	f.Add(hello(f, 1, 1))
	f.Add(append(wire.Frame{Op: wire.OpHello, Reply: true, Status: wire.Again, Length: 2}.Append(nil), "no"...))
	f.Fuzz(func(t *testing.T, reply []byte) {
		in := bytes.NewReader(reply)
		_ = greet(recorded{in, io.Discard}, &pb.Hello{})
		if read := len(reply) - in.Len(); read > wire.FrameSize+wire.MaxHello {
			t.Errorf("read %d bytes from a peer that has proved nothing", read)
		}
	})
}
