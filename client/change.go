package client

import (
	"context"
	"errors"
	"net"
	"syscall"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var errInDoubt = wire.Errorf(syscall.EIO, "the session expired during the call, which may or may not have been carried out")

// change makes a change exactly once, and then opens a file if open is not nil.
func (s *session) change(ctx context.Context, change *pb.Change, open *pb.OpenRequest) (*pb.Outcome, *pb.OpenReply, error) {
	for {
		batch := s.newBatch(change)
		if open != nil {
			open.Session = batch.Session
		}
		reply, doubt, err := s.send(ctx, &pb.ChangeRequest{Batch: batch, Open: open})
		s.mu.Lock()
		delete(s.mu.waiting, batch.Sequence)
		s.mu.Unlock()
		repeatable := change.GetCommit() != nil || change.GetGrantInodes() != nil
		switch expired := s.expired(batch.Session, err); {
		case expired && doubt && !repeatable:
			return nil, nil, errInDoubt
		case expired:
			continue
		case err != nil:
			return nil, nil, err
		case len(reply.Outcomes) != 1:
			return nil, nil, wire.ErrMalformed
		}
		outcome := reply.Outcomes[0]
		return outcome, reply.Opened, wire.Status(outcome.Status).Err(outcome.Reason)
	}
}

func (s *session) newBatch(change *pb.Change) *pb.Batch {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mu.lastSequence++
	batch := &pb.Batch{Session: s.mu.id, Sequence: s.mu.lastSequence, Floor: s.mu.lastSequence, Changes: []*pb.Change{change}}
	for sequence := range s.mu.waiting {
		batch.Floor = min(batch.Floor, sequence)
	}
	s.mu.waiting[batch.Sequence] = true
	return batch
}

// send repeats a request until it is answered. It reports doubt if a copy before the last may have been applied.
func (s *session) send(ctx context.Context, request *pb.ChangeRequest) (reply *pb.ChangeReply, doubt bool, err error) {
	var backoff rpc.Backoff
	for {
		conn, err := s.link.Conn(ctx)
		if err == nil {
			reply, err = rpc.Call(ctx, conn, wire.Change, request)
			if !errors.Is(err, rpc.ErrBroken) && !errors.Is(err, wire.Again) {
				return reply, doubt, err
			}
			doubt = true
		} else if errors.Is(err, wire.Refused) || errors.Is(err, net.ErrClosed) {
			return nil, doubt, err
		}
		if err := backoff.Wait(ctx); err != nil {
			return nil, doubt, err
		}
	}
}

// inodeNumbers is what is left of the range that the server granted last.
type inodeNumbers struct {
	turn      turn // guards the rest
	session   uint64
	next, end uint64
}

// newInode returns a number for a file that is about to be made.
func (s *session) newInode(ctx context.Context) (uint64, error) {
	n := &s.numbers
	if err := n.turn.take(ctx); err != nil {
		return 0, err
	}
	defer n.turn.give()
	if id := s.id(); n.next == n.end || n.session != id {
		outcome, _, err := s.change(ctx, &pb.Change{Kind: &pb.Change_GrantInodes{GrantInodes: &pb.GrantInodes{}}}, nil)
		if err != nil {
			return 0, err
		}
		n.session, n.next, n.end = id, outcome.Granted.GetFirst(), outcome.Granted.GetFirst()+outcome.Granted.GetCount()
	}
	n.next++
	return n.next - 1, nil
}
