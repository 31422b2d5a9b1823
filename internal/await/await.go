// Package await has the waits that end with a context, and the means to end another goroutine's.
package await

import (
	"context"
	"time"
)

// Closed returns when done is closed, or with an error when ctx ends.
func Closed(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Time returns after a pause, or with an error when ctx ends.
func Time(ctx context.Context, pause time.Duration) error {
	if pause > 0 {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Signal wakes all who wait for it. Its zero value is ready, and a mutex must guard it.
type Signal struct{ raised chan struct{} }

// Next returns what the next Raise closes.
func (s *Signal) Next() <-chan struct{} {
	if s.raised == nil {
		s.raised = make(chan struct{})
	}
	return s.raised
}

// Raise wakes those who wait now.
func (s *Signal) Raise() {
	if s.raised != nil {
		close(s.raised)
		s.raised = nil
	}
}
