package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const maxJoin = 8 << 10

// HandleJoins has admit answer those who have no key yet.
func (s *Server) HandleJoins(admit func(*pb.JoinRequest) (*pb.JoinReply, error)) { s.join = admit }

// serveJoin answers one request, within the time that a stranger has.
func (s *Server) serveJoin(conn io.ReadWriter) error {
	err := welcome(conn, nil, func(*pb.Hello) error {
		if s.join == nil {
			return wire.Errorf(wire.Refused, "this node is no metadata server: name one that is")
		}
		return nil
	})
	if err != nil {
		return err
	}
	frame, err := receive(conn, maxJoin)
	var request pb.JoinRequest
	if err != nil || frame.Op != wire.Join.Op || frame.decode(&request) != nil {
		return errors.Join(err, wire.ErrMalformed)
	}
	reply, refusal := s.join(&request)
	return errors.Join(refusal, sendFrame(conn, wire.Frame{Op: frame.Op, Reply: true, Tag: frame.Tag}, reply, refusal))
}

// Join asks a metadata server for a certificate.
func Join(ctx context.Context, address string, applicant *keys.Applicant) (*pb.JoinReply, error) {
	reply := &pb.JoinReply{}
	socket, err := dial(ctx, address, rail.Rail{}, func(socket net.Conn) error {
		secure := tls.Client(socket, applicant.TLS())
		if err := greet(secure, &pb.Hello{}); err != nil {
			return err
		}
		return exchange(secure, wire.Join.Op, applicant.Request(), reply, maxJoin)
	})
	if err != nil {
		return nil, err
	}
	return reply, socket.Close()
}

// Enrol has the cluster list a key's host, and renew the key if that is due.
func Enrol(ctx context.Context, leader Caller, key *keys.Key) error {
	reply, err := Call(ctx, leader, wire.Enrol, &pb.EnrolRequest{Renew: key.Due()})
	if key.Learn(reply.GetRevocations()); err != nil || reply.Certificate == nil {
		return err
	}
	return key.Renewed(reply.Certificate)
}

// KeepKey enrols now and then, until ctx ends.
func KeepKey(ctx context.Context, leader Caller, key *keys.Key, log *slog.Logger) {
	for {
		interval, due := min(key.Credential().Lifetime()/10, time.Hour), key.Due()
		err := Enrol(ctx, leader, key)
		if due && err == nil {
			log.Info("renewed this host's key", "expires", key.Expires())
		} else if due && ctx.Err() == nil {
			log.Warn("cannot renew or store this host's key, and will try again", "expires", key.Expires(), "error", err)
		}
		if await.Time(ctx, interval) != nil {
			return
		}
	}
}
