package rpc

import (
	"context"
	"errors"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// member is an address at which Leaders keeps a question open.
type member struct {
	address string
	stop    context.CancelFunc
	hurried chan struct{}
	word
}

// word is what a member has last said, or why it has not.
type word struct {
	conn    *Conn
	state   *pb.MetaState
	err     error
	triedAt time.Time // when the dial began that has failed
}

// hurry cuts the wait before the next dial short.
func (m *member) hurry() {
	select {
	case m.hurried <- struct{}{}:
	default:
	}
}

func (m *member) fellows() (addresses []string) {
	members := m.state.GetRoster().GetMembers()
	if len(members) == 1 && members[0].Id == m.state.Id { // it need not be dialled by a second name
		return []string{m.address}
	}
	for _, fellow := range members {
		addresses = append(addresses, fellow.Address)
	}
	return addresses
}

// cover needs l.mu.
func (l *Leaders) cover(addresses []string) {
	for _, address := range addresses {
		if l.members[address] == nil {
			ctx, stop := context.WithCancel(l.lifetime)
			l.members[address] = &member{address: address, stop: stop, hurried: make(chan struct{}, 1)}
			go l.follow(ctx, l.members[address])
		}
	}
}

func (l *Leaders) patience() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.members) == 1 {
		return helloTimeout
	}
	return memberPatience
}

// follow reports on one address until ctx ends.
func (l *Leaders) follow(ctx context.Context, m *member) {
	for backoff := (Backoff{delay: 25 * time.Millisecond}); ctx.Err() == nil; {
		dialling, cancel := context.WithTimeout(ctx, l.patience())
		failed := word{triedAt: time.Now()}
		conn, err := l.book.Dial(dialling, m.address)
		if cancel(); err == nil {
			l.question(ctx, m, conn)
			conn.Close()
		}
		failed.err = err
		l.hear(m, failed)
		select {
		case <-time.After(backoff.next()):
		case <-m.hurried:
		case <-ctx.Done():
		}
	}
}

// question asks a member for each change of its state, until the connection fails.
func (l *Leaders) question(ctx context.Context, m *member, conn *Conn) {
	var known *pb.MetaState
	for backoff := (Backoff{}); ; {
		silence := time.AfterFunc(helloTimeout, func() {
			l.mu.Lock()
			defer l.mu.Unlock()
			if l.leader(0) != m { // a slow leader is better than none
				conn.Close()
			}
		})
		state, err := Call(ctx, conn, wire.MetaProbe, &pb.MetaProbeRequest{Known: known})
		silence.Stop()
		switch {
		case err == nil:
			known = state
			l.hear(m, word{conn: conn, state: state})
		case errors.Is(err, wire.Again):
			_ = backoff.Wait(ctx) // the next call finds that ctx has ended
		case errors.Is(err, wire.Refused):
			l.hear(m, word{conn: conn, err: err})
			select {
			case <-conn.broken:
			case <-ctx.Done():
			}
			return
		default:
			return
		}
	}
}
