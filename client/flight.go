package client

import (
	"context"
	"errors"
	"math"
	"net"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	anySession = 0
	anyVersion = math.MaxUint64
	maxFloors  = 1024
)

// flight is one try of a request whose reply has yet to be taken in. Replies overtake each other, so it notes what
// has happened meanwhile that a lease in its reply would know nothing of. It is guarded by the session's mutex.
type flight struct {
	serial uint64
	shard  uint32
	void   bool
	floors map[uint64]uint64 // by inode: the oldest version that is still news
	landed await.Signal
}

// outdate voids the leases that come with an inode older than version.
func (f *flight) outdate(inode, version uint64) {
	if f.void = f.void || len(f.floors) == maxFloors; f.void {
		return
	}
	if f.floors == nil {
		f.floors = map[uint64]uint64{}
	}
	f.floors[inode] = max(f.floors[inode], version)
}

func (f *flight) wins(attr *pb.Attr) bool {
	return !f.void && attr.GetVersion() >= f.floors[attr.GetInode()]
}

// query is a request of the session to a shard.
type query[Request, Reply any] struct {
	method  wire.Method[Request, Reply]
	inode   uint64 // whose shard answers
	session uint64 // under which alone it means anything, or anySession
	build   func(*pb.Caller) *Request
	take    func(*flight, *Reply) // runs under the session's mutex, before any recall of what the reply brings
	doubt   bool                  // a try may have been carried out, and was not answered
}

// ask repeats a query until it is answered. It fails with wire.Expired only if the query names a session.
func ask[Request, Reply any, RequestP rpc.Message[Request], ReplyP rpc.Message[Reply]](
	ctx context.Context, s *session, q *query[Request, Reply],
) (*Reply, error) {
	to, err := s.reach(ctx, q.inode)
	if err == nil {
		err = s.flushFor(ctx, q.inode)
	}
	if err != nil {
		return nil, err
	}
	for backoff := (rpc.Backoff{}); ; {
		conn, err := to.link.Conn(ctx)
		if errors.Is(err, wire.Refused) || errors.Is(err, net.ErrClosed) {
			return nil, err
		}
		if err == nil {
			sent := time.Now()
			reply, err := try[Request, Reply, RequestP, ReplyP](ctx, s, conn, q)
			if undecided(err) {
				q.doubt = true
				if time.Since(sent) > time.Second { // the wait for recalls sees every failover, and the new leader waits for it
					backoff = rpc.Backoff{}
				}
			} else if !errors.Is(err, wire.Expired) || q.session != anySession {
				return reply, err
			}
		}
		if err := backoff.Wait(ctx); err != nil {
			return nil, err
		}
	}
}

func try[Request, Reply any, RequestP rpc.Message[Request], ReplyP rpc.Message[Reply]](
	ctx context.Context, s *session, conn *rpc.Conn, q *query[Request, Reply],
) (*Reply, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s.mu.Lock()
	caller := s.caller()
	if q.session != anySession && q.session != caller.Session {
		s.mu.Unlock()
		return nil, wire.Expired
	}
	f := &flight{serial: caller.Serial, shard: wire.ShardOf(q.inode)}
	if q.take != nil {
		s.flights[f.serial] = f
	}
	s.mu.Unlock()
	if q.method.Op != wire.Recalls.Op {
		s.requests.Add(1)
	}
	reply, err := rpc.Call[Request, Reply, RequestP, ReplyP](ctx, conn, q.method, q.build(caller))
	q.doubt = q.doubt || (err != nil && ctx.Err() != nil)
	s.expired(caller.Session, err)
	if q.take != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.flights, f.serial)
		if err == nil {
			q.take(f, reply)
		}
		f.landed.Raise()
	}
	return reply, err
}
