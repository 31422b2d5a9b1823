package rpc

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var (
	echo   = wire.Method[pb.Hello, pb.Hello]{Op: 1000}
	secret = wire.Method[pb.Hello, pb.Hello]{Op: 1001, Privileged: true}
)

type echoFunc = func(context.Context, *pb.Hello) (*pb.Hello, error)

func repeat(_ context.Context, request *pb.Hello) (*pb.Hello, error) { return request, nil }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, got, want error, text string) {
	t.Helper()
	if !errors.Is(got, want) || !strings.Contains(got.Error(), text) {
		t.Errorf("got %v, want %v with %q", got, want, text)
	}
}

func newKeys(t *testing.T) (server, client *keys.Key) {
	dir := t.TempDir()
	must(t, keys.Generate(dir, "host"))
	server, serverErr := keys.Load(filepath.Join(dir, keys.ServerFile))
	client, clientErr := keys.Load(filepath.Join(dir, keys.ClientFile))
	must(t, errors.Join(serverErr, clientErr))
	return server, client
}

func newServer(key *keys.Key, run echoFunc) *Server {
	s := NewServer(key, slog.New(slog.DiscardHandler))
	Handle(s, echo, run)
	Handle(s, secret, run)
	return s
}

func serve(t *testing.T, s *Server) (address string, stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	listener, err := Listen(ctx, "127.0.0.1:0")
	must(t, err)
	var serving sync.WaitGroup
	serving.Go(func() { s.Serve(ctx, listener) })
	stop = func() { cancel(); serving.Wait() }
	t.Cleanup(stop)
	return listener.Addr().String(), stop
}

// connect starts a server, and returns a client's connection to it.
func connect(t *testing.T, run echoFunc) (conn *Conn, address string) {
	serverKey, clientKey := newKeys(t)
	address, _ = serve(t, newServer(serverKey, run))
	conn, err := Dial(t.Context(), address, clientKey)
	must(t, err)
	t.Cleanup(conn.Close)
	return conn, address
}

func TestRepliesFindTheirCallsInAnyOrder(t *testing.T) {
	const calls = 100
	var arrived, callers sync.WaitGroup
	arrived.Add(calls)
	conn, _ := connect(t, func(_ context.Context, request *pb.Hello) (*pb.Hello, error) {
		arrived.Done()
		arrived.Wait()
		return request, nil
	})
	for i := range uint32(calls) {
		callers.Go(func() {
			if reply, err := Call(t.Context(), conn, echo, &pb.Hello{MinVersion: i}); err != nil || reply.MinVersion != i {
				t.Errorf("call %d got %v, %v", i, reply, err)
			}
		})
	}
	callers.Wait()
}

func TestAFailedCallLeavesItsConnectionWorking(t *testing.T) {
	conn, _ := connect(t, func(ctx context.Context, request *pb.Hello) (*pb.Hello, error) {
		switch string(request.Ticket) {
		case "fail":
			return nil, wire.Errorf(syscall.ENOENT, "no such thing")
		case "huge":
			return &pb.Hello{Ticket: make([]byte, wire.MaxControl)}, nil
		case "wait":
			<-ctx.Done()
		}
		return request, nil
	})
	_, err := Call(t.Context(), conn, echo, &pb.Hello{Ticket: []byte("fail")})
	wantError(t, err, syscall.ENOENT, "no such thing")
	_, err = Call(t.Context(), conn, echo, &pb.Hello{Ticket: []byte("huge")})
	wantError(t, err, syscall.EIO, "above the limit")
	_, err = Call(t.Context(), conn, secret, &pb.Hello{})
	wantError(t, err, wire.Refused, keys.ServerFile)
	_, err = Call(t.Context(), conn, wire.Health, &pb.Empty{})
	wantError(t, err, wire.Refused, "role")
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, err = Call(ctx, conn, echo, &pb.Hello{Ticket: []byte("wait")})
	wantError(t, err, context.DeadlineExceeded, "")
	_, err = Call(t.Context(), conn, echo, &pb.Hello{})
	must(t, err)
}

func TestOnlyTheClustersOwnKeysConnect(t *testing.T) {
	serverKey, clientKey := newKeys(t)
	_, foreignKey := newKeys(t)
	address, _ := serve(t, newServer(serverKey, repeat))
	_, err := Dial(t.Context(), address, foreignKey)
	wantError(t, err, wire.Refused, "wrong key")

	impostor, _ := serve(t, newServer(clientKey, repeat))
	_, err = Dial(t.Context(), impostor, clientKey)
	wantError(t, err, wire.Refused, "wrong key")

	conn, err := Dial(t.Context(), address, serverKey)
	must(t, err)
	defer conn.Close()
	_, err = Call(t.Context(), conn, secret, &pb.Hello{})
	must(t, err)
}

func TestALinkSendsACallAgainUntilItIsAnswered(t *testing.T) {
	serverKey, clientKey := newKeys(t)
	reached := make(chan struct{})
	dying, stop := serve(t, newServer(serverKey, func(ctx context.Context, _ *pb.Hello) (*pb.Hello, error) {
		close(reached)
		<-ctx.Done()
		return nil, ctx.Err()
	}))
	var tries atomic.Int32
	busy, _ := serve(t, newServer(serverKey, func(_ context.Context, request *pb.Hello) (*pb.Hello, error) {
		if tries.Add(1) < 3 {
			return nil, wire.Again
		}
		return request, nil
	}))
	addresses := []string{dying}
	link := NewLink(func(ctx context.Context) (*Conn, error) {
		defer func() { addresses = []string{busy} }()
		return Dial(ctx, addresses[0], clientKey)
	})
	defer link.Close()
	go func() { <-reached; stop() }()
	if _, err := Call(t.Context(), link, echo, &pb.Hello{}); err != nil || tries.Load() != 3 {
		t.Errorf("%v after %d tries", err, tries.Load())
	}
}

func TestALinkGivesUpWhenRefusedOrClosed(t *testing.T) {
	refused := NewLink(func(context.Context) (*Conn, error) { return nil, wire.Refused })
	_, err := Call(t.Context(), refused, echo, &pb.Hello{})
	wantError(t, err, wire.Refused, "")

	var waiting *Link
	waiting = NewLink(func(ctx context.Context) (*Conn, error) {
		go waiting.Close()
		<-ctx.Done()
		return nil, ctx.Err()
	})
	if _, err = Call(t.Context(), waiting, echo, &pb.Hello{}); err == nil {
		t.Error("a closed link answered")
	}
}

func TestAServersUnlimitedRequestsAreNeverTurnedAway(t *testing.T) {
	const calls = maxRunning + 1
	key, _ := newKeys(t)
	waiting, server := wire.Method[pb.Hello, pb.Hello]{Op: 1002, Privileged: true, Unlimited: true}, newServer(key, repeat)
	var arrived, callers sync.WaitGroup
	arrived.Add(calls)
	Handle(server, waiting, func(_ context.Context, request *pb.Hello) (*pb.Hello, error) {
		arrived.Done()
		arrived.Wait()
		return request, nil
	})
	address, _ := serve(t, server)
	conn, err := Dial(t.Context(), address, key)
	must(t, err)
	defer conn.Close()
	for range calls {
		callers.Go(func() {
			if _, err := Call(t.Context(), conn, waiting, &pb.Hello{}); err != nil {
				t.Error(err)
				arrived.Done()
			}
		})
	}
	callers.Wait()
}
