package client

import "context"

// turn is a lock that is held across calls to a server, so a caller can give up waiting for it.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) give() { <-t }

// nudge wakes the one goroutine that waits on a channel with room for one, now or when it next looks.
func nudge(work chan<- struct{}) {
	select {
	case work <- struct{}{}:
	default:
	}
}
