package store

import (
	"context"
	"crypto/rand"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	ticketLifetime = 30 * time.Second
	maxSlots       = 1 << 16
)

type slotID struct {
	host   string
	client uint64
	index  uint32
}

// slot is the place of one strand of a client, through all its redials.
type slot struct {
	// Guarded by slots.mu.
	ticket   string // only the latest works, so a stalled dial cannot push out the one that replaced it
	holder   *keys.Credential
	strand   *inbound
	issuedAt time.Time
	activeAt time.Time
}

// slots holds every client's slots, and their tickets.
type slots struct {
	mu struct {
		sync.Mutex
		byID     map[slotID]*slot
		byTicket map[string]*slot
	}
}

func newSlots() *slots {
	t := new(slots)
	t.mu.byID, t.mu.byTicket = map[slotID]*slot{}, map[string]*slot{}
	return t
}

func (t *slots) issue(id slotID, holder *keys.Credential, now time.Time) (ticket []byte, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.mu.byID[id]
	if s == nil {
		if len(t.mu.byID) >= maxSlots {
			return nil, wire.Again
		}
		s = new(slot)
		t.mu.byID[id] = s
	}
	delete(t.mu.byTicket, s.ticket)
	s.ticket, s.holder, s.issuedAt, s.activeAt = rand.Text(), holder, now, now
	t.mu.byTicket[s.ticket] = s
	return []byte(s.ticket), nil
}

// redeem gives a ticket's slot to next, and returns the strand that had it.
func (t *slots) redeem(ticket []byte, next *inbound, now time.Time) (previous *inbound, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.mu.byTicket[string(ticket)]
	delete(t.mu.byTicket, string(ticket))
	if s == nil || now.Sub(s.issuedAt) > ticketLifetime {
		return nil, wire.Errorf(syscall.EACCES, "the ticket is unknown, used or too old")
	}
	previous, s.strand, next.slot, next.holder = s.strand, next, s, s.holder
	return previous, nil
}

func (t *slots) vacate(ended *inbound, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := ended.slot; s.strand == ended {
		s.strand, s.activeAt = nil, now
	}
}

func (t *slots) expire(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, s := range t.mu.byID {
		if s.strand == nil && now.Sub(s.activeAt) > ticketLifetime {
			delete(t.mu.byID, id)
			delete(t.mu.byTicket, s.ticket)
		}
	}
}

func (s *Server) ticket(ctx context.Context, request *pb.TicketRequest) (*pb.TicketReply, error) {
	if _, err := s.state.addressed(request.Server); err != nil {
		return nil, err
	}
	if request.Slot >= wire.MaxSlots {
		return nil, wire.Errorf(syscall.EINVAL, "slot %d: a client has %d", request.Slot, wire.MaxSlots)
	}
	holder := rpc.Peer(ctx)
	ticket, err := s.slots.issue(slotID{holder.Name, request.Client, request.Slot}, holder, time.Now())
	return &pb.TicketReply{Ticket: ticket}, err
}

// admit returns only when nothing that the slot's older strand carried can take effect any more.
func (s *Server) admit(ticket []byte, socket *rpc.Socket) (serve func(), err error) {
	if s.state.membership() == nil {
		return nil, wire.Again
	}
	next, err := newInbound(s, socket)
	if err != nil {
		return nil, err
	}
	previous, err := s.slots.redeem(ticket, next, time.Now())
	if err != nil {
		return nil, err
	}
	if previous != nil {
		previous.end()
		<-previous.done
	}
	return next.serve, nil
}
