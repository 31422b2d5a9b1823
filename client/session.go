package client

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	renewalsPerTerm  = 4
	returnsAtOnce    = 8192
	failoverPatience = 5 * time.Second
	minRenewalWait   = 5 * time.Second // for a reply, before the connection is given up
)

// session is the client's standing with the metadata server. When the server has evicted it, it begins again under
// a new id, with its open files but none of its leases and locks.
type session struct {
	lifetime   context.Context
	background *sync.WaitGroup
	dial       func(context.Context) (*rpc.Conn, error) // the leader
	link       *rpc.Link
	log        *slog.Logger
	self       uint64        // names the client's strands, and outlasts an eviction
	requests   atomic.Uint64 // but for renewals and the wait for recalls
	numbers    inodeNumbers
	news       chan struct{} // says that there is something to give back
	crowded    chan struct{} // says that too much is cached
	front      frontCache

	// Lock order: mu, then an openFile's.
	mu      sync.Mutex // guards the rest
	id      uint64
	begun   bool
	unclean bool // writes may be on their way that the client knows nothing of
	conn    *rpc.Conn
	term    time.Duration
	until   time.Duration // since boot: how long the leases hold
	renewed signal

	lastSerial   uint64
	flights      map[uint64]*flight // by serial
	lastSequence uint64
	waiting      map[uint64]bool // the batches that may be sent or asked for again
	legacy       legacy

	held      holdings
	returns   []*pb.Standing
	locks     map[uint64]lock.Set // by inode
	lockTurns map[lockKey]*lockTurn
}

func newSession(c *Client, key *keys.Key) *session {
	s := &session{
		lifetime: c.lifetime, background: &c.background, log: c.config.Log, self: rand.Uint64(), id: rand.Uint64(),
		news: make(chan struct{}, 1), crowded: make(chan struct{}, 1),
		flights: map[uint64]*flight{}, waiting: map[uint64]bool{}, held: newHoldings(),
		locks: map[uint64]lock.Set{}, lockTurns: map[lockKey]*lockTurn{},
	}
	s.numbers.turn = newTurn()
	s.dial = func(ctx context.Context) (*rpc.Conn, error) { return rpc.DialAny(ctx, c.config.Meta, key) }
	s.link = rpc.NewLink(s.connect)
	return s
}

// connect attaches to the leader. It follows a failover in between, since the session may be in the log already,
// and the next leader would wait for it.
func (s *session) connect(ctx context.Context) (*rpc.Conn, error) {
	for backoff := (rpc.Backoff{}); ; {
		conn, err := s.dial(ctx)
		if err != nil {
			return nil, err
		}
		if err = s.attach(ctx, conn); err == nil {
			return conn, nil
		}
		conn.Close()
		if !undecided(err) || backoff.Wait(ctx) != nil {
			return nil, err
		}
	}
}

// undecided reports whether a request may or may not have been carried out, and can be sent again.
func undecided(err error) bool { return errors.Is(err, rpc.ErrBroken) || errors.Is(err, wire.Again) }

// live needs s.mu. It reports whether the leases can be relied on.
func (s *session) live() bool { return uptime.Now() < s.until }

// spawn needs s.mu, under which the client stops. It runs work in the background, unless that has happened.
func (s *session) spawn(work func()) {
	if s.lifetime.Err() == nil {
		s.background.Go(work)
	}
}

func (s *session) currentID() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.id
}

// caller needs s.mu.
func (s *session) caller() *pb.Caller {
	s.lastSerial++
	return &pb.Caller{Session: s.id, Serial: s.lastSerial}
}

// claims describes all that the session holds, which then stands in for every earlier request and return.
func (s *session) claims(conn *rpc.Conn) *pb.AttachRequest {
	s.mu.Lock()
	defer s.mu.Unlock()
	request := &pb.AttachRequest{Caller: s.caller(), Begin: !s.begun, Barrier: s.legacy.barrier}
	for _, e := range s.held.entries {
		if standing := e.tell(); standing.Lease != 0 || standing.Open {
			request.Standings = append(request.Standings, standing)
		}
		s.held.tidy(e)
	}
	for inode, locks := range s.locks {
		for _, l := range locks {
			request.Locks = append(request.Locks, l.Message(inode))
		}
	}
	for _, f := range s.flights {
		f.void = true
	}
	s.conn, s.returns = conn, nil
	return request
}

func (s *session) attach(ctx context.Context, conn *rpc.Conn) error {
	request, sent := s.claims(conn), uptime.Now()
	reply, err := rpc.Call(ctx, conn, wire.Attach, request)
	if err != nil {
		s.expired(request.Caller.Session, err)
		return err
	}
	s.mu.Lock()
	if s.id == request.Caller.Session {
		s.begun = true
		s.takeLegacy(reply.Inherited)
	}
	s.mu.Unlock()
	s.extend(request.Caller.Session, sent, time.Duration(reply.Term))
	return nil
}

// reattach needs s.mu. It has the server's idea of the session replaced by the client's.
func (s *session) reattach() {
	if s.conn != nil {
		s.conn.Close()
	}
}

// extend takes in the term that a request won. It has none if the session sits on a recall.
func (s *session) extend(id uint64, sent, term time.Duration) {
	s.mu.Lock()
	if s.id == id && term > 0 {
		s.term, s.until = term, max(s.until, sent+term)
	}
	s.mu.Unlock()
	s.announce()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.renewed.raise()
}

// expired reports whether err says that the session of that id has ended. The next call then begins another.
func (s *session) expired(id uint64, err error) bool {
	if !errors.Is(err, wire.Expired) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.id == id {
		s.log.Error("this client was evicted: its locks are gone, and so are the writes that it had not synced")
		s.id, s.begun, s.until, s.returns = rand.Uint64(), false, 0, nil
		s.forfeit()
		s.reattach()
	}
	return true
}

// keepAlive renews the session, and gives leases back, until the client closes.
func (s *session) keepAlive() {
	for s.lifetime.Err() == nil {
		s.mu.Lock()
		pause := s.term / renewalsPerTerm
		s.mu.Unlock()
		select {
		case <-s.lifetime.Done():
			return
		case <-time.After(pause):
		case <-s.news:
		}
		var backoff rpc.Backoff
		for s.renew() != nil {
			if backoff.Wait(s.lifetime) != nil {
				return
			}
		}
	}
}

// renew tries once. After a failure, the next attach says what the returns would have.
func (s *session) renew() error {
	conn, err := s.link.Conn(s.lifetime)
	if err != nil {
		return err
	}
	s.mu.Lock()
	if conn != s.conn { // the returns since the newer attach must go after it
		s.mu.Unlock()
		return rpc.ErrBroken
	}
	count := min(len(s.returns), returnsAtOnce)
	request, patience := &pb.RenewRequest{Caller: s.caller(), Standings: s.returns[:count:count]}, max(s.term, minRenewalWait)
	if s.returns = s.returns[count:]; len(s.returns) > 0 {
		nudge(s.news)
	}
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(s.lifetime, patience)
	defer cancel()
	sent := uptime.Now()
	reply, err := rpc.Call(ctx, conn, wire.Renew, request)
	if err == nil {
		s.extend(request.Caller.Session, sent, time.Duration(reply.Term))
	} else if s.lifetime.Err() == nil {
		s.expired(request.Caller.Session, err)
		conn.Close()
	}
	return err
}

// detach ends the session. If no server can be told, one evicts it in time, and a new leader serves nobody until then.
// So it outlasts ctx once it sees a failover.
func (s *session) detach(ctx context.Context, clean bool) {
	s.mu.Lock()
	request, conn := &pb.DetachRequest{Session: s.id, Clean: clean && !s.unclean}, s.conn
	s.until = 0
	s.mu.Unlock()
	if conn == nil {
		return
	}
	_, err := rpc.Call(ctx, conn, wire.Detach, request)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), failoverPatience)
	defer cancel()
	for backoff := (rpc.Backoff{}); undecided(err) && backoff.Wait(ctx) == nil; {
		if conn, err = s.dial(ctx); err == nil {
			_, err = rpc.Call(ctx, conn, wire.Detach, request)
			conn.Close()
		}
	}
}
