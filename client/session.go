package client

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	renewInterval = 2 * time.Second
	releaseDelay  = 50 * time.Millisecond // gathers the closes of many files into one request
)

// session is the client's standing with the metadata server. When the server has ended it, it begins
// again under a new id, and holds the same files.
type session struct {
	link     *rpc.Link
	log      *slog.Logger
	released chan struct{} // says that mu.released has grown
	numbers  inodeNumbers

	mu struct {
		sync.Mutex
		id           uint64
		begun        bool
		conn         *rpc.Conn
		lastSequence uint64
		waiting      map[uint64]bool   // the batches that may be sent again
		holds        map[uint64]uint64 // inodes, by the id of the hold
		lastHold     uint64
		released     []uint64
	}
}

func newSession(addresses []string, key *keys.Key, log *slog.Logger) *session {
	s := &session{log: log, released: make(chan struct{}, 1)}
	s.numbers.turn = newTurn()
	s.mu.id, s.mu.waiting, s.mu.holds = rand.Uint64(), map[uint64]bool{}, map[uint64]uint64{}
	s.link = rpc.NewLink(func(ctx context.Context) (*rpc.Conn, error) {
		conn, err := rpc.DialAny(ctx, addresses, key)
		if err != nil {
			return nil, err
		}
		if err := s.attach(ctx, conn); err != nil {
			conn.Close()
			return nil, err
		}
		return conn, nil
	})
	return s
}

func (s *session) attach(ctx context.Context, conn *rpc.Conn) error {
	s.mu.Lock()
	request := &pb.AttachRequest{Session: s.mu.id, Begin: !s.mu.begun}
	for id, inode := range s.mu.holds {
		request.Holds = append(request.Holds, &pb.Hold{Id: id, Inode: inode})
	}
	s.mu.conn = conn
	s.mu.Unlock()
	if _, err := rpc.Call(ctx, conn, wire.Attach, request); err != nil {
		s.expired(request.Session, err)
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mu.begun = s.mu.id == request.Session
	return nil
}

// expired reports whether err says that the session of that id has ended. The next call then begins another.
func (s *session) expired(id uint64, err error) bool {
	if !errors.Is(err, wire.Expired) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.mu.id == id {
		s.log.Warn("the session has expired; files that were removed while open may be gone")
		s.mu.id, s.mu.begun = rand.Uint64(), false
		s.mu.conn.Close()
	}
	return true
}

func (s *session) id() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.id
}

// hold notes that an inode is about to be opened, so that a server that restarts meanwhile learns of it.
func (s *session) hold(inode uint64) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mu.lastHold++
	s.mu.holds[s.mu.lastHold] = inode
	return s.mu.lastHold
}

func (s *session) release(hold uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.mu.holds, hold)
	s.mu.released = append(s.mu.released, hold)
	select {
	case s.released <- struct{}{}:
	default:
	}
}

func (s *session) open(ctx context.Context, hold *pb.Hold, write bool) (*pb.OpenReply, error) {
	for {
		id := s.id()
		reply, err := rpc.Call(ctx, s.link, wire.Open, &pb.OpenRequest{Session: id, Hold: hold, Write: write})
		if !s.expired(id, err) {
			return reply, err
		}
	}
}

// keepAlive renews the session, and tells the server of closed files, until ctx ends.
func (s *session) keepAlive(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(renewInterval):
		case <-s.released:
			time.Sleep(releaseDelay)
		}
		s.mu.Lock()
		request := &pb.RenewRequest{Session: s.mu.id, Released: s.mu.released}
		s.mu.released = nil
		s.mu.Unlock()
		if _, err := rpc.Call(ctx, s.link, wire.Renew, request); err != nil && ctx.Err() == nil {
			if !s.expired(request.Session, err) {
				s.log.Error("cannot renew the session", "error", err)
			}
			s.mu.Lock()
			s.mu.released = append(s.mu.released, request.Released...)
			s.mu.Unlock()
		}
	}
}

// detach tries once to end the session. If that fails, the session expires.
func (s *session) detach(ctx context.Context) {
	if conn, err := s.link.Conn(ctx); err == nil {
		_, _ = rpc.Call(ctx, conn, wire.Detach, &pb.DetachRequest{Session: s.id()})
	}
}
