package rpc

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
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

// lastMembers holds, for each list of addresses that was dialled, those of the members that were last found
// through it. So a process outlives all the members that it was started with.
var lastMembers sync.Map

// deposed holds, for each such list, the last leader that another has succeeded. One that is stuck goes on saying that it leads.
var deposed sync.Map

// reign names a member's term as the leader.
type reign struct{ member, term uint64 }

// DialAny connects to the leader of the metadata servers, of which addresses names some. It fails at once if none
// answers. The connection breaks by itself when that server no longer leads, or another says that it does.
func DialAny(ctx context.Context, addresses []string, key *keys.Key) (*Conn, error) {
	if len(addresses) == 0 {
		return nil, errors.New("no server is named")
	}
	s := &search{
		key: key, given: addresses, name: key.Authority() + " " + strings.Join(addresses, ","),
		reports: make(chan report), followed: map[string]context.CancelFunc{},
	}
	var stop context.CancelFunc
	s.lifetime, stop = context.WithCancel(context.WithoutCancel(ctx))
	known, _ := lastMembers.Load(s.name)
	learned, _ := known.([]string)
	s.cover(slices.Concat(addresses, learned))
	leader, err := s.find(ctx)
	if err != nil {
		stop()
		return nil, err
	}
	s.chosen.Store(leader.conn)
	go func() {
		defer stop()
		s.watch(leader)
	}()
	return leader.conn, nil
}

// search keeps a question open with every member. No timer decides that the leader has gone: its successor says so.
type search struct {
	key      *keys.Key
	given    []string
	name     string // in lastMembers
	lifetime context.Context
	reports  chan report
	followed map[string]context.CancelFunc
	chosen   atomic.Pointer[Conn]
}

// report is what a member has said, or why it has not.
type report struct {
	address string
	conn    *Conn
	state   *pb.MetaState
	err     error
}

func (r report) reign() reign { return reign{r.state.GetId(), r.state.GetLeads()} }

// succeeds reports whether the member leads in the place of another. Terms count only within a group.
func (r report) succeeds(other report) bool {
	group, term := cmp.Compare(r.state.GetGroup(), other.state.GetGroup()), cmp.Compare(r.state.GetLeads(), other.state.GetLeads())
	return r.state.GetLeads() != 0 && cmp.Or(group, term) > 0
}

func (r report) members() (addresses []string) {
	members := r.state.GetRoster().GetMembers()
	if len(members) == 1 && members[0].Id == r.state.Id { // it need not be dialled by a second name
		return []string{r.address}
	}
	for _, member := range members {
		addresses = append(addresses, member.Address)
	}
	return addresses
}

func (s *search) cover(addresses []string) {
	patience := memberPatience
	if len(s.followed) == 0 && !slices.ContainsFunc(addresses, func(address string) bool { return address != addresses[0] }) {
		patience = helloTimeout
	}
	for _, address := range addresses {
		if s.followed[address] == nil {
			ctx, cancel := context.WithCancel(s.lifetime)
			s.followed[address] = cancel
			go s.follow(ctx, address, patience)
		}
	}
}

func (s *search) find(ctx context.Context) (report, error) {
	failures, timeout := map[string]error{}, time.After(leaderPatience)
	over, _ := deposed.Load(s.name)
	for {
		select {
		case r := <-s.reports:
			delete(failures, r.address)
			switch {
			case r.state.GetLeads() != 0 && r.reign() != over:
				return r, nil
			case r.err == nil:
				s.cover(r.members())
			case r.conn != nil && len(s.followed) == 1: // it is no member, and says so to the caller's own request
				return r, nil
			default:
				if failures[r.address] = r.err; len(failures) == len(s.followed) {
					return report{}, s.explain(failures)
				}
			}
		case <-timeout:
			return report{}, wire.Errorf(wire.Again, "the metadata servers have no leader, which takes more than half of them")
		case <-ctx.Done():
			return report{}, ctx.Err()
		}
	}
}

// explain returns a refusal only if all have refused: a stranger may have taken the address of one.
func (s *search) explain(failures map[string]error) error {
	var refusal, other error
	for _, err := range failures {
		if errors.Is(err, wire.Refused) {
			refusal = err
		} else {
			other = err
		}
	}
	if refusal != nil && other != nil {
		return errors.New(refusal.Error())
	}
	return failures[s.given[0]]
}

// watch returns when the leader's connection is of no more use.
func (s *search) watch(leader report) {
	for r := leader; ; {
		switch {
		case r.err != nil:
		case r.conn == leader.conn && r.reign() == leader.reign():
			s.learn(r)
		case r.conn == leader.conn:
			return
		case r.succeeds(leader):
			if r.state.Group == leader.state.GetGroup() { // another group may be stopped again
				deposed.Store(s.name, leader.reign())
			}
			return
		}
		select {
		case r = <-s.reports:
		case <-leader.conn.broken:
			return
		}
	}
}

func (s *search) learn(leader report) {
	members := leader.members()
	lastMembers.Store(s.name, members)
	s.cover(members)
	for address, cancel := range s.followed {
		if address != leader.address && !slices.Contains(members, address) && !slices.Contains(s.given, address) {
			cancel()
			delete(s.followed, address)
		}
	}
}

// follow reports on one address until ctx ends.
func (s *search) follow(ctx context.Context, address string, patience time.Duration) {
	for backoff := (Backoff{delay: 25 * time.Millisecond}); ; {
		dialling, cancel := context.WithTimeout(ctx, patience)
		conn, err := Dial(dialling, address, s.key)
		cancel()
		if err == nil {
			err = s.question(ctx, address, conn)
			conn.Close()
		}
		s.tell(ctx, report{address: address, err: err})
		if backoff.Wait(ctx) != nil {
			return
		}
	}
}

// question asks a member for each change of its state, until the connection fails.
func (s *search) question(ctx context.Context, address string, conn *Conn) error {
	var known *pb.MetaState
	for backoff := (Backoff{}); ; {
		silence := time.AfterFunc(helloTimeout, func() {
			if s.chosen.Load() != conn { // a slow leader is better than none
				conn.Close()
			}
		})
		state, err := Call(ctx, conn, wire.MetaProbe, &pb.MetaProbeRequest{Known: known})
		silence.Stop()
		switch {
		case err == nil:
			known = state
			s.tell(ctx, report{address: address, conn: conn, state: state})
		case errors.Is(err, wire.Again):
			_ = backoff.Wait(ctx) // the next call finds that ctx has ended
		case errors.Is(err, wire.Refused):
			s.tell(ctx, report{address: address, conn: conn, err: err})
			select {
			case <-conn.broken:
			case <-ctx.Done():
			}
			return err
		default:
			return err
		}
	}
}

func (s *search) tell(ctx context.Context, r report) {
	select {
	case s.reports <- r:
	case <-ctx.Done():
	}
}
