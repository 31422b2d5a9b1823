package rpc

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// leaderPatience is how long members that answer get to elect a leader. It outlasts a dial.
	leaderPatience = helloTimeout + time.Second
	// memberPatience cuts a dial short where there are others to try, since TCP is ever slower to notice a healed link.
	memberPatience = 3 * time.Second
)

// Leaders connects to the leaders of shards. From its first dial on it keeps a question open with every metadata server, so
// it outlives those that it was given. No timer decides that a leader has gone: its successor says so.
type Leaders struct {
	book     AddressBook
	given    []string
	lifetime context.Context
	stop     context.CancelFunc

	mu      sync.Mutex // guards the rest, and the members
	members map[string]*member
	reigns  map[*reign]bool          // those to which a connection is open or being made
	latest  map[uint32]*pb.MetaState // by shard: the last to have led it
	links   map[uint32]*Link
	changed chan struct{}
}

// reign is a member's term as a shard's leader.
type reign struct {
	shard   uint32
	address string
	state   *pb.MetaState
	end     context.CancelFunc
}

// rank compares two members' claims to a shard. Terms count only within a group.
func rank(a, b *pb.MetaState, shard uint32) int {
	return cmp.Or(cmp.Compare(a.GetGroup(), b.GetGroup()), cmp.Compare(a.Term(shard), b.Term(shard)))
}

func (r *reign) endedBy(address string, state *pb.MetaState) bool {
	if address == r.address {
		return state.Id != r.state.GetId() || state.Term(r.shard) != r.state.Term(r.shard)
	}
	return state.Term(r.shard) != 0 && rank(state, r.state, r.shard) > 0
}

// NewLeaders starts from the addresses of some metadata servers.
func NewLeaders(addresses []string, key *keys.Key) *Leaders {
	l := &Leaders{
		book: AddressBook{Key: key}, given: addresses,
		members: map[string]*member{}, reigns: map[*reign]bool{}, latest: map[uint32]*pb.MetaState{}, links: map[uint32]*Link{},
		changed: make(chan struct{}),
	}
	l.lifetime, l.stop = context.WithCancel(context.Background())
	return l
}

// Link returns the one link to whoever leads a shard.
func (l *Leaders) Link(shard uint32) *Link {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.links[shard] == nil {
		l.links[shard] = l.NewLink(func(ctx context.Context) (*Conn, error) { return l.Dial(ctx, shard) })
	}
	return l.links[shard]
}

// LinkToLeader returns a link to whoever leads shard 0, for a caller that needs no other.
func LinkToLeader(addresses []string, key *keys.Key) *Link {
	l := NewLeaders(addresses, key)
	link := l.Link(0)
	context.AfterFunc(link.closed, l.Close)
	return link
}

// NewLink returns a link that closes with l.
func (l *Leaders) NewLink(dial func(context.Context) (*Conn, error)) *Link {
	return newLink(l.lifetime, dial)
}

// Close ends all connections.
func (l *Leaders) Close() { l.stop() }

// Dial connects to a shard's leader. It fails at once if no metadata server answers. The connection breaks by itself when that
// server no longer leads, or another says that it does. For shard 0 it is the one that carries the question, so callers share it.
func (l *Leaders) Dial(ctx context.Context, shard uint32) (*Conn, error) {
	for {
		r := &reign{shard: shard}
		var lasts context.Context
		lasts, r.end = context.WithCancel(l.lifetime)
		conn, err := l.find(ctx, r)
		if err == nil && shard != 0 {
			dialling, cancel := context.WithCancel(ctx)
			stop := context.AfterFunc(lasts, cancel)
			conn, err = l.book.dialShard(dialling, r.address, shard)
			stop()
			cancel()
		}
		if err == nil {
			go func() {
				select {
				case <-lasts.Done():
					conn.Close()
				case <-conn.broken:
				}
				l.forget(r)
			}()
			return conn, nil
		}
		succeeded := lasts.Err() != nil && l.lifetime.Err() == nil
		if l.forget(r); !succeeded {
			return nil, err
		}
	}
}

func (l *Leaders) forget(r *reign) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r.end()
	delete(l.reigns, r)
}

// find fills in the latest reign over a shard, and returns the connection on which its member is asked.
func (l *Leaders) find(ctx context.Context, r *reign) (*Conn, error) {
	if len(l.given) == 0 {
		return nil, errors.New("no server is named")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	began, timeout := time.Now(), time.After(leaderPatience)
	l.cover(l.given)
	for _, m := range l.members {
		m.hurry()
	}
	for {
		if leader := l.leader(r.shard); leader != nil {
			r.address, r.state, l.reigns[r] = leader.address, leader.state, true
			return leader.conn, nil
		}
		err := l.explain(began)
		if changed := l.changed; err == nil {
			l.mu.Unlock()
			select {
			case <-changed:
			case <-timeout:
				err = wire.Errorf(wire.Again, "the metadata servers have no leader, which takes more than half of them, and all in a new cluster")
			case <-ctx.Done():
				err = ctx.Err()
			case <-l.lifetime.Done():
				err = net.ErrClosed
			}
			l.mu.Lock()
		}
		if err != nil {
			return nil, err
		}
	}
}

// leader needs l.mu. One that is stuck goes on saying that it leads, so the latest claim counts.
func (l *Leaders) leader(shard uint32) (best *member) {
	for _, m := range l.members {
		switch {
		case m.conn == nil || m.conn.ended():
		case m.state == nil && len(l.members) == 1: // it is no member, and says so to the caller's own request
			return m
		case m.state.GetGroup() == l.latest[shard].GetGroup() && m.state.Term(shard) < l.latest[shard].Term(shard):
		case m.state.Term(shard) != 0 && (best == nil || rank(m.state, best.state, shard) > 0):
			best = m
		}
	}
	return best
}

// explain needs l.mu. It fails once every member has, in a try that began since then. It returns a refusal only if all
// have refused: a stranger may have taken the address of one.
func (l *Leaders) explain(since time.Time) error {
	var refusal, other error
	for _, m := range l.members {
		switch {
		case m.err == nil || (m.conn == nil && m.triedAt.Before(since)):
			return nil
		case errors.Is(m.err, wire.Refused):
			refusal = m.err
		default:
			other = m.err
		}
	}
	if refusal != nil && other != nil {
		return errors.New(refusal.Error())
	}
	return l.members[l.given[0]].err
}

// hear takes in what a member has said, or why it has not.
func (l *Leaders) hear(from *member, said word) {
	l.mu.Lock()
	defer l.mu.Unlock()
	from.word = said
	close(l.changed)
	if l.changed = make(chan struct{}); said.state == nil || l.members[from.address] != from {
		return
	}
	for shard := range uint32(len(said.state.Leads)) {
		if l.leader(shard) == from {
			l.latest[shard] = said.state
		}
	}
	for r := range l.reigns {
		if r.endedBy(from.address, said.state) {
			r.end()
		}
	}
	leader := l.leader(0)
	if leader == nil || leader == from {
		l.cover(from.fellows())
	}
	for address, m := range l.members {
		if leader == from && m != from && !slices.Contains(from.fellows(), address) && !slices.Contains(l.given, address) {
			m.stop()
			delete(l.members, address)
		}
	}
}
