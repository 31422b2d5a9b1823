package client

import (
	"context"
	"math"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	renewalsPerTerm  = 4
	returnsAtOnce    = 8192
	writersNamed     = 16
	failoverPatience = 5 * time.Second
	minRenewalWait   = 5 * time.Second // for a reply, before the connection is given up
)

// attachment is the session's standing with one shard, from when it first needs that.
type attachment struct {
	*session
	shard   uint32
	link    *rpc.Link
	numbers inodeNumbers
	news    chan struct{} // says that there is something to give back

	// The session's mutex guards the rest.
	served  bool
	begun   bool // so it may hold leases
	conn    *rpc.Conn
	term    time.Duration
	until   time.Duration // since boot
	returns []*pb.Standing
	poll    uint64 // that has yet to be answered

	allowance   *pb.Allowance
	firstNumber uint64 // of the inode numbers that the present session was granted
}

// newAttachment needs s.mu.
func (s *session) newAttachment(shard uint32) *attachment {
	a := &attachment{session: s, shard: shard, news: make(chan struct{}, 1), firstNumber: math.MaxUint64}
	a.link, a.numbers.turn, s.attachments[shard] = s.leaders.NewLink(a.connect), newTurn(), a
	return a
}

// serve needs s.mu.
func (a *attachment) serve() {
	if !a.served {
		a.served = true
		a.spawn(a.keepAlive)
		a.spawn(a.answerRecalls)
	}
}

// connect attaches to the leader. It follows a failover in between, since the session may be in the log already,
// and the next leader would wait for it.
func (a *attachment) connect(ctx context.Context) (*rpc.Conn, error) {
	for backoff := (rpc.Backoff{}); ; {
		conn, err := a.leaders.Dial(ctx, a.shard)
		if err != nil {
			return nil, err
		}
		if err = a.attach(ctx, conn); err == nil {
			return conn, nil
		}
		conn.Close()
		if !undecided(err) || backoff.Wait(ctx) != nil {
			return nil, err
		}
	}
}

// claims describes all that the session holds of the shard, which then stands in for every earlier request and return.
func (a *attachment) claims(conn *rpc.Conn) *pb.AttachRequest {
	a.mu.Lock()
	defer a.mu.Unlock()
	request := &pb.AttachRequest{Caller: a.caller(), Begin: !a.begun, Barrier: a.legacy.barrier, Client: a.name}
	for _, e := range a.held.entries {
		if wire.ShardOf(e.number) != a.shard {
			continue
		}
		if standing := e.tell(); standing.Lease != 0 || standing.Open {
			request.Standings = append(request.Standings, standing)
		}
		a.held.tidy(e)
	}
	for inode, locks := range a.locks {
		for _, l := range locks {
			if wire.ShardOf(inode) == a.shard {
				request.Locks = append(request.Locks, l.Message(inode))
			}
		}
	}
	for _, f := range a.flights {
		f.void = f.void || f.shard == a.shard
	}
	a.conn, a.returns = conn, nil
	return request
}

func (a *attachment) attach(ctx context.Context, conn *rpc.Conn) error {
	request, sent := a.claims(conn), uptime.Now()
	reply, err := rpc.Call(ctx, conn, wire.Attach, request)
	if err != nil {
		a.expired(request.Caller.Session, err)
		return err
	}
	a.mu.Lock()
	if a.shard == 0 { // a restore may have left fewer
		a.shards = max(reply.Shards, 1)
	}
	if a.id == request.Caller.Session {
		a.begun, a.until = true, max(a.until, sent+time.Duration(reply.Term))
		a.takeLegacy(reply.Inherited)
		a.allowance = reply.Allowance
	}
	a.mu.Unlock()
	a.extend(request.Caller.Session, sent, time.Duration(reply.Term))
	return nil
}

// reattach needs s.mu. It has the shard's idea of the session replaced by the client's.
func (a *attachment) reattach() {
	if a.conn != nil {
		a.conn.Close()
	}
}

// extend takes in the term that a request won. It has none if the session sits on a recall.
func (a *attachment) extend(id uint64, sent, term time.Duration) {
	s := a.session
	s.mu.Lock()
	if s.id == id && term > 0 {
		a.term, a.until, s.until = term, max(a.until, sent+term), math.MaxInt64
		for _, each := range s.attachments {
			if each.begun || each.shard == 0 {
				s.until = min(s.until, each.until)
			}
		}
	}
	s.mu.Unlock()
	s.announce()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.renewed.Raise()
}

// keepAlive renews the session, and gives leases back, until the client closes.
func (a *attachment) keepAlive() {
	for a.lifetime.Err() == nil {
		a.mu.Lock()
		pause := a.term / renewalsPerTerm
		a.mu.Unlock()
		select {
		case <-a.lifetime.Done():
			return
		case <-time.After(pause):
		case <-a.news:
		}
		var backoff rpc.Backoff
		for a.renew() != nil {
			if backoff.Wait(a.lifetime) != nil {
				return
			}
		}
	}
}

// renew tries once. After a failure, the next attach says what the returns would have.
func (a *attachment) renew() error {
	conn, err := a.link.Conn(a.lifetime)
	if err != nil {
		return err
	}
	a.mu.Lock()
	if conn != a.conn { // the returns since the newer attach must go after it
		a.mu.Unlock()
		return rpc.ErrBroken
	}
	count := min(len(a.returns), returnsAtOnce)
	request, patience := &pb.RenewRequest{Caller: a.caller(), Standings: a.returns[:count:count]}, max(a.term, minRenewalWait)
	if a.returns = a.returns[count:]; len(a.returns) > 0 {
		nudge(a.news)
	}
	if a.poll != 0 {
		request.Poll, request.Writing, a.poll = a.poll, a.writing(), 0
	}
	a.mu.Unlock()
	ctx, cancel := context.WithTimeout(a.lifetime, patience)
	defer cancel()
	sent := uptime.Now()
	reply, err := rpc.Call(ctx, conn, wire.Renew, request)
	if err == nil {
		a.mu.Lock()
		a.allowance = reply.Allowance
		a.mu.Unlock()
		a.extend(request.Caller.Session, sent, time.Duration(reply.Term))
	} else if a.lifetime.Err() == nil {
		a.expired(request.Caller.Session, err)
		conn.Close()
	}
	return err
}

// writing needs s.mu. It returns some of the shard's files that are open for writing.
func (a *attachment) writing() (inodes []uint64) {
	for f := range a.held.files {
		if f.entry.writers > 0 && wire.ShardOf(f.inode) == a.shard && len(inodes) < writersNamed {
			inodes = append(inodes, f.inode)
		}
	}
	return inodes
}

// detach outlasts ctx once it sees a failover. If no server can be told, one evicts the session in time, and a new leader
// serves nobody until then.
func (a *attachment) detach(ctx context.Context, conn *rpc.Conn, request *pb.DetachRequest) {
	_, err := rpc.Call(ctx, conn, wire.Detach, request)
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), failoverPatience)
	defer cancel()
	for backoff := (rpc.Backoff{}); undecided(err) && backoff.Wait(ctx) == nil; {
		if conn, err = a.leaders.Dial(ctx, a.shard); err == nil {
			_, err = rpc.Call(ctx, conn, wire.Detach, request)
			conn.Close()
		}
	}
}
