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

// await returns when done is closed or ctx ends.
func await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// signal wakes all who wait for it. Its zero value is ready, and a mutex must guard it.
type signal struct{ raised chan struct{} }

func (s *signal) wait() <-chan struct{} {
	if s.raised == nil {
		s.raised = make(chan struct{})
	}
	return s.raised
}

func (s *signal) raise() {
	if s.raised != nil {
		close(s.raised)
		s.raised = nil
	}
}

// nudge wakes the one goroutine that waits on a channel with room for one, now or when it next looks.
func nudge(work chan<- struct{}) {
	select {
	case work <- struct{}{}:
	default:
	}
}
