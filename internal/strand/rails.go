package strand

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// railPatience is how long a dial may take on a rail while the server answers on another.
	railPatience = 3 * time.Second
	// reviewInterval paces the tries of a failed rail, and catches a strand that was being dialled while the rails changed.
	reviewInterval = 2 * time.Second
	// proofLifetime is shorter than a stall that breaks a strand, so that its rail is tested before the next.
	proofLifetime = 5 * time.Second
	// proofSize fills jumbo frames, which a switch may drop while it passes a hello.
	proofSize = 32 << 10
)

// ways is how a server can be reached. Pool.mu guards it.
type ways struct {
	announced []netip.AddrPort
	others    []string // as they were announced
	usual     netip.AddrPort
	failed    map[rail.Rail]bool
	provenAt  map[rail.Rail]time.Time
	rails     []rail.Rail // among which its strands are dealt
}

// Restrict keeps strands to the addresses in those networks, for each server that has one. It must come before all other calls.
func (p *Pool) Restrict(networks []netip.Prefix) { p.networks = networks }

// OnRailChange has a caller with its own strands told when some may be [Pool.Misplaced].
func (p *Pool) OnRailChange(tell func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.mu.onRailChange = tell
}

// Announce takes in where a server can be reached. Without news of it, what was known stands.
func (p *Pool) Announce(described *pb.Server) {
	if len(described.Addresses) == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	to := p.find(described.Id)
	if slices.Equal(to.others, described.Addresses) {
		return
	}
	before := to.announced
	to.others, to.announced = described.Addresses, rail.Parse(described.Addresses)
	to.usual, _ = netip.ParseAddrPort(described.Address)
	if to.control != nil {
		if at := rpc.Ends(to.control).Remote; slices.Contains(before, at) && !slices.Contains(to.announced, at) {
			to.control.Close()
		}
	}
	p.pair(to)
	if !p.mu.reviewing && p.lifetime.Err() == nil {
		p.mu.reviewing = true
		p.running.Go(p.review)
	}
	p.askForReview()
}

func (p *Pool) askForReview() {
	select {
	case p.reviewDue <- struct{}{}:
	default:
	}
}

// pair needs p.mu. Named addresses come first. An address beyond a router counts only if it is named, or the one that the server goes by.
func (p *Pool) pair(to *server) {
	links, _ := rail.Current()
	named := slices.DeleteFunc(slices.Clone(to.announced), func(address netip.AddrPort) bool {
		return !slices.ContainsFunc(p.networks, func(network netip.Prefix) bool { return network.Contains(address.Addr()) })
	})
	preferred, all := links.Reach(named, named), links.Reach(to.announced, []netip.AddrPort{to.usual})
	maps.DeleteFunc(to.failed, func(r rail.Rail, _ bool) bool { return !slices.Contains(preferred, r) && !slices.Contains(all, r) })
	failed := func(r rail.Rail) bool { return to.failed[r] }
	if to.rails = slices.DeleteFunc(preferred, failed); len(to.rails) == 0 {
		to.rails = links.Fastest(slices.DeleteFunc(all, failed))
	}
}

// railOf needs Pool.mu. The server's id keeps few strands to many servers from all taking the first rail.
func (w *ways) railOf(id uint32, slot int) rail.Rail {
	if len(w.rails) == 0 {
		return rail.Rail{}
	}
	return w.rails[(int(id)+slot)%len(w.rails)]
}

// Misplaced reports whether a slot's socket with those ends should be dialled anew, on another rail.
func (p *Pool) Misplaced(id uint32, slot int, local, remote netip.Addr) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	due := p.find(id).railOf(id, slot)
	return due != rail.Rail{} && (due.Local != local || due.Remote.Addr() != remote)
}

// dialRail passes by the rails that fail while the server answers. The last resort is the way of its control connection.
func (p *Pool) dialRail(ctx context.Context, conn *rpc.Conn, id uint32, slot int) (*rpc.Socket, error) {
	for {
		ticket, err := rpc.Call(ctx, conn, wire.Ticket, &pb.TicketRequest{Server: id, Client: p.self, Slot: uint32(slot)})
		if err != nil {
			conn.Close() // it may lead to another server by now
			return nil, err
		}
		p.mu.Lock()
		to := p.find(id)
		on, several := to.railOf(id, slot), len(to.announced) > 1
		doubtful := len(to.rails) > 1 && time.Since(to.provenAt[on]) > proofLifetime
		p.mu.Unlock()
		if on == (rail.Rail{}) {
			return rpc.DialStrand(ctx, conn.RemoteAddr().String(), on, ticket.Ticket, p.sealing)
		}
		var socket *rpc.Socket
		limited, cancel := context.WithTimeout(ctx, railPatience)
		if doubtful {
			err = p.prove(limited, id, on)
		}
		if err == nil {
			socket, err = rpc.DialStrand(limited, on.Remote.String(), on, ticket.Ticket, p.sealing)
		}
		if cancel(); err == nil && several {
			rpc.Impatient(socket.TCP)
		}
		if err == nil || ctx.Err() != nil {
			return socket, err
		}
		p.log.Warn("a rail has failed, and its strands move", "server", id, "link", on.Link, "address", on.Remote, "error", err)
		p.judge(to, on, true)
	}
}

func (p *Pool) judge(to *server, r rail.Rail, failed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if delete(to.failed, r); failed {
		to.failed[r] = true
	}
	p.pair(to)
	p.askForReview()
}

// review moves strands as rails come and go, until the pool closes.
func (p *Pool) review() {
	p.running.Go(p.retryFailed)
	for paired := (<-chan struct{})(nil); ; {
		_, changed := rail.Current()
		p.mu.Lock()
		var strands []*Strand
		for _, to := range p.mu.byID {
			if changed != paired {
				p.pair(to)
			}
			strands = slices.AppendSeq(strands, maps.Values(to.strands))
		}
		tell := p.mu.onRailChange
		p.mu.Unlock()
		for _, s := range strands {
			s.dropIf(func(id uint32, slot int, ends rail.Rail) bool {
				return p.Misplaced(id, slot, ends.Local, ends.Remote.Addr())
			})
		}
		if tell != nil {
			tell()
		}
		select {
		case <-changed:
		case <-p.reviewDue:
		case <-time.After(reviewInterval):
		case <-p.lifetime.Done():
			return
		}
		paired = changed
	}
}

// retryFailed takes a rail back once the right server answers on it.
func (p *Pool) retryFailed() {
	type suspect struct {
		id uint32
		to *server
		rail.Rail
	}
	for {
		if await.Time(p.lifetime, reviewInterval) != nil {
			return
		}
		var suspects []suspect
		p.mu.Lock()
		for id, to := range p.mu.byID {
			for r := range to.failed {
				suspects = append(suspects, suspect{id, to, r})
			}
		}
		p.mu.Unlock()
		for _, s := range suspects {
			if p.prove(p.lifetime, s.id, s.Rail) == nil {
				p.judge(s.to, s.Rail, false)
			}
		}
	}
}

// prove finds out whether a rail carries data to the right server.
func (p *Pool) prove(ctx context.Context, id uint32, r rail.Rail) error {
	ctx, cancel := context.WithTimeout(ctx, railPatience)
	defer cancel()
	conn, err := rpc.DialRail(ctx, r, p.key)
	if err != nil {
		return err
	}
	defer conn.Close()
	request := &pb.TicketRequest{Server: id, Client: ^p.self, Padding: make([]byte, proofSize)} // for none of its own slots
	if _, err = rpc.Call(ctx, conn, wire.Ticket, request); err != nil {
		return fmt.Errorf("it passes small packets but not large ones, so check the MTU along it: %w", err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.find(id).provenAt[r] = time.Now()
	return nil
}
