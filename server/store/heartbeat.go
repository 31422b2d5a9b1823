package store

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	heartbeatInterval = time.Second
	heartbeatTimeout  = 10 * time.Second
)

// heartbeats runs until ctx ends or the cluster refuses the server. It calls joined once the server can serve.
func (s *Server) heartbeats(ctx context.Context, joined func()) error {
	link := rpc.NewLink(func(ctx context.Context) (*rpc.Conn, error) {
		return rpc.DialAny(ctx, s.config.Meta, s.config.Key)
	})
	defer link.Close()
	var backoff rpc.Backoff
	for first, failing := true, false; ; {
		next, fenced := time.After(heartbeatInterval), s.evictions.fenced()
		err := s.heartbeat(ctx, link, fenced)
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, wire.Refused):
			return err
		case err != nil:
			if !failing {
				s.config.Log.Warn("waiting for the metadata server", "error", err)
			}
			failing = true
			_ = backoff.Wait(ctx) // the next heartbeat finds that ctx has ended
			continue
		case s.state.membership() == nil: // still learning evictions
		case first:
			first = false
			s.config.Log.Info("joined the cluster", "id", s.state.membership().Id)
			joined()
		case failing:
			s.config.Log.Info("reached the metadata server again")
		}
		failing, backoff = false, rpc.Backoff{}
		s.awaitNews(ctx, fenced, next)
	}
}

// awaitNews returns when the next heartbeat is due, or as soon as more is fenced than was reported:
// other clients are waiting for that, and the reply may bring more evictions.
func (s *Server) awaitNews(ctx context.Context, reported uint64, due <-chan time.Time) {
	for s.evictions.fenced() == reported {
		select {
		case <-s.evictions.drained:
		case <-due:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (s *Server) heartbeat(ctx context.Context, link *rpc.Link, fenced uint64) error {
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	conn, err := link.Conn(ctx)
	if err != nil {
		return err
	}
	space, err := s.space.measure()
	if err != nil {
		return err
	}
	sent := time.Now()
	reply, err := rpc.Call(ctx, conn, wire.Heartbeat, &pb.HeartbeatRequest{
		Uuid: s.config.UUID, FileSystem: s.state.fileSystem(), Name: s.config.Name,
		Address: advertised(s.config.Address, conn.LocalAddr()), Space: space, Fenced: fenced,
	})
	if err != nil {
		return err
	}
	if err := s.state.recognize(reply.FileSystem); err != nil {
		return err
	}
	s.times.learn(reply.Clock, time.Since(sent))
	if caughtUp := s.evictions.learn(reply); !caughtUp && s.state.membership() == nil {
		return nil
	}
	return s.state.join(reply)
}

// advertised returns where clients can dial a server that listens at address, and reaches the metadata server from local.
func advertised(address string, local net.Addr) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host != "" && !net.ParseIP(host).IsUnspecified() {
		return address
	}
	return net.JoinHostPort(local.(*net.TCPAddr).AddrPort().Addr().Unmap().String(), port)
}
