package strand

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	dialTimeout = 15 * time.Second
	// shunTime is how long a server that could not be dialled counts as out of reach, although the cluster hears from it.
	shunTime = 30 * time.Second
)

// Locator finds a server's address. If the last dial failed, what it said then is suspect.
type Locator func(ctx context.Context, server uint32, suspect bool) (address string, err error)

// Pool holds one process's connections to the I/O servers.
type Pool struct {
	lifetime  context.Context
	stop      context.CancelFunc
	running   sync.WaitGroup
	self      uint64
	key       *keys.Key
	locate    Locator
	log       *slog.Logger
	networks  []netip.Prefix
	sealing   *keys.Key // nil unless the strands run inside TLS
	reviewDue chan struct{}

	mu struct {
		sync.Mutex
		byID         map[uint32]*server
		reviewing    bool
		onRailChange func()
	}
}

// server is guarded by Pool.mu, apart from link.
type server struct {
	link     *rpc.Link
	control  *rpc.Conn
	suspect  bool
	failedAt time.Time       // of a dial, since the last that worked
	strands  map[int]*Strand // by slot
	// present ends when the cluster takes the server for away, and is replaced when it is back.
	present context.Context
	leave   context.CancelFunc
	ways
}

// NewPool returns a pool whose slots the servers know by self.
func NewPool(self uint64, key *keys.Key, locate Locator, log *slog.Logger) *Pool {
	p := &Pool{self: self, key: key, locate: locate, log: log, reviewDue: make(chan struct{}, 1)}
	p.lifetime, p.stop = context.WithCancel(context.Background())
	p.mu.byID = map[uint32]*server{}
	return p
}

// Encrypt has the strands run inside TLS. It must come before all other calls.
func (p *Pool) Encrypt() { p.sealing = p.key }

// find needs p.mu.
func (p *Pool) find(id uint32) *server {
	if found := p.mu.byID[id]; found != nil {
		return found
	}
	made := &server{suspect: true, strands: map[int]*Strand{}, ways: ways{failed: map[rail.Rail]bool{}, provenAt: map[rail.Rail]time.Time{}}}
	made.present, made.leave = context.WithCancel(p.lifetime)
	made.link = rpc.NewLink(func(ctx context.Context) (*rpc.Conn, error) {
		p.mu.Lock()
		suspect := made.suspect
		p.mu.Unlock()
		address, err := p.locate(ctx, id, suspect)
		if err != nil {
			return nil, err
		}
		p.mu.Lock()
		others := made.others
		p.mu.Unlock()
		conn, err := rpc.DialAny(ctx, address, others, p.key)
		p.mu.Lock()
		defer p.mu.Unlock()
		made.control = conn
		return conn, err
	})
	p.mu.byID[id] = made
	return made
}

// SetAway ends the connections to these servers, and fails all tries to reach them until a later call leaves them out.
// So nobody waits for TCP to find out that a machine has gone.
func (p *Pool) SetAway(away []uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, id := range away {
		p.find(id)
	}
	for id, known := range p.mu.byID {
		if !slices.Contains(away, id) {
			p.welcome(known)
			continue
		}
		known.leave()
		if known.control != nil {
			known.control.Close()
		}
	}
}

// SetBack undoes [Pool.SetAway] for one server.
func (p *Pool) SetBack(id uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.welcome(p.find(id))
}

// welcome needs p.mu.
func (p *Pool) welcome(known *server) {
	if known.present.Err() != nil {
		known.present, known.leave = context.WithCancel(p.lifetime)
		known.failedAt = time.Time{}
	}
}

// Reachable reports whether a server is worth a request that another could serve too.
func (p *Pool) Reachable(id uint32) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	known := p.mu.byID[id]
	return known == nil || (known.present.Err() == nil && time.Since(known.failedAt) > shunTime)
}

// try runs work on a server's control connection, unless the server is away or goes away.
func (p *Pool) try(ctx context.Context, id uint32, work func(context.Context, *rpc.Conn) error) (err error) {
	p.mu.Lock()
	to := p.find(id)
	present := to.present
	p.mu.Unlock()
	if present.Err() != nil {
		return fmt.Errorf("I/O server %d is down", id)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(present, cancel)()
	conn, err := to.link.Conn(ctx)
	if err == nil {
		err = work(ctx, conn)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if to.suspect, to.failedAt = err != nil, (time.Time{}); err != nil {
		to.failedAt = time.Now()
	}
	return err
}

// Dial tries once to open the strand of a slot.
func (p *Pool) Dial(ctx context.Context, id uint32, slot int) (socket *rpc.Socket, err error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	moved := false
	dial := func(ctx context.Context, conn *rpc.Conn) (err error) {
		socket, err = p.dialRail(ctx, conn, id, slot)
		moved = conn.LeftItsRail()
		return err
	}
	if err = p.try(ctx, id, dial); err != nil && moved { // which says nothing of the server
		err = p.try(ctx, id, dial)
	}
	return socket, err
}

// Peek tries once to ask a server about its copy. An error that is not the server's answer is wire.Again.
func (p *Pool) Peek(ctx context.Context, request *pb.PeekRequest) (reply *pb.PeekReply, err error) {
	err = p.ask(ctx, request.Server, func(ctx context.Context, conn *rpc.Conn) (err error) {
		reply, err = rpc.Call(ctx, conn, wire.Peek, request)
		return err
	})
	return reply, err
}

// Order is like Peek, for an order that is passed on.
func (p *Pool) Order(ctx context.Context, order *pb.Order) (reply *pb.OrderReply, err error) {
	err = p.ask(ctx, order.Server, func(ctx context.Context, conn *rpc.Conn) (err error) {
		reply, err = rpc.Call(ctx, conn, wire.Order, order)
		return err
	})
	return reply, err
}

func (p *Pool) ask(ctx context.Context, id uint32, call func(context.Context, *rpc.Conn) error) error {
	answered := false
	err := p.try(ctx, id, func(ctx context.Context, conn *rpc.Conn) error {
		err := call(ctx, conn)
		if errors.Is(err, wire.Again) {
			conn.Close() // it may lead to another server by now
		}
		answered = ctx.Err() == nil && !errors.Is(err, rpc.ErrBroken)
		return err
	})
	if err != nil && !answered {
		err = wire.Errorf(wire.Again, "%v", err)
	}
	return err
}

// Strand returns the strand of a slot, which dials as soon as it is made.
func (p *Pool) Strand(id uint32, slot int) *Strand {
	p.mu.Lock()
	defer p.mu.Unlock()
	to := p.find(id)
	if to.strands[slot] == nil {
		made := newStrand(p.lifetime, id, slot, p.log)
		if to.strands[slot] = made; p.lifetime.Err() == nil {
			dial := func() (context.Context, *rpc.Socket, error) {
				p.mu.Lock()
				present := to.present
				p.mu.Unlock()
				socket, err := p.Dial(present, id, slot)
				return present, socket, err
			}
			p.running.Go(func() { made.run(dial) })
		}
	}
	return to.strands[slot]
}

// Tried closes after the strand's first dial.
func (s *Strand) Tried() <-chan struct{} { return s.tried }

// Stats returns what each strand has carried, by server and slot.
func (p *Pool) Stats() (all []Stats) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(p.mu.byID)) {
		strands := p.mu.byID[id].strands
		for _, slot := range slices.Sorted(maps.Keys(strands)) {
			all = append(all, strands[slot].stats())
		}
	}
	return all
}

// Close fails all requests with net.ErrClosed.
func (p *Pool) Close() {
	p.mu.Lock()
	p.stop()
	all := slices.Collect(maps.Values(p.mu.byID))
	p.mu.Unlock()
	for _, known := range all {
		known.link.Close()
	}
	p.running.Wait()
}
