package rpc

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/wire"
)

// Link is a control connection that is dialled when needed, and again when it breaks.
type Link struct {
	dial   func(context.Context) (*Conn, error)
	closed context.Context
	close  context.CancelFunc
	// conn holds the connection, or nil, whenever nobody is dialling.
	conn chan *Conn
}

// NewLink returns a link that gets its connections from dial.
func NewLink(dial func(context.Context) (*Conn, error)) *Link {
	return newLink(context.Background(), dial)
}

func newLink(lifetime context.Context, dial func(context.Context) (*Conn, error)) *Link {
	l := &Link{dial: dial, conn: make(chan *Conn, 1)}
	l.closed, l.close = context.WithCancel(lifetime)
	l.conn <- nil
	return l
}

// Conn returns the live connection, after one try at dialling if there is none.
func (l *Link) Conn(ctx context.Context) (*Conn, error) {
	var conn *Conn
	select {
	case conn = <-l.conn:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	defer func() { l.conn <- conn }()
	if l.closed.Err() != nil {
		return nil, net.ErrClosed
	}
	if conn != nil && !conn.ended() {
		return conn, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.closed, cancel)()
	conn, err := l.dial(ctx)
	return conn, err
}

// Close ends the link, and fails its calls.
func (l *Link) Close() {
	l.close()
	conn := <-l.conn
	if conn != nil {
		conn.Close()
	}
	l.conn <- nil
}

func (l *Link) call(ctx context.Context, op wire.Op, request, reply proto.Message) error {
	var backoff Backoff
	for {
		conn, err := l.Conn(ctx)
		if err == nil {
			err = conn.call(ctx, op, request, reply)
			if !errors.Is(err, ErrBroken) && !errors.Is(err, wire.Again) {
				return err
			}
		}
		if l.closed.Err() != nil {
			return net.ErrClosed
		}
		if errors.Is(err, wire.Refused) {
			return err
		}
		if err := backoff.Wait(ctx); err != nil {
			return err
		}
	}
}

// Backoff paces the tries of one request: each wait is longer, up to half a second.
type Backoff struct{ delay time.Duration }

func (b *Backoff) next() time.Duration {
	b.delay = min(max(2*b.delay, 2*time.Millisecond), 500*time.Millisecond)
	return b.delay/2 + rand.N(b.delay/2)
}

// Wait sleeps until the next try is due, or the context ends.
func (b *Backoff) Wait(ctx context.Context) error {
	return await.Time(ctx, b.next())
}
