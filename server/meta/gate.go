package meta

import (
	"context"
	"math"
	"sync"

	"golang.org/x/sync/semaphore"
)

// How a gate is passed.
const (
	beside = 1
	alone  = math.MaxInt32
)

// gates are locks that exist while they are wanted, serve in the order of asking, and can be given up on.
type gates[Key comparable] struct {
	mu    sync.Mutex
	byKey map[Key]*gate
}

type gate struct {
	*semaphore.Weighted
	users int
}

func (g *gates[Key]) pass(key Key, how int64, acquire func(*gate) error) (leave func(), err error) {
	g.mu.Lock()
	if g.byKey == nil {
		g.byKey = map[Key]*gate{}
	}
	found := g.byKey[key]
	if found == nil {
		found = &gate{Weighted: semaphore.NewWeighted(alone)}
		g.byKey[key] = found
	}
	found.users++
	g.mu.Unlock()
	forget := func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if found.users--; found.users == 0 {
			delete(g.byKey, key)
		}
	}
	if err := acquire(found); err != nil {
		forget()
		return nil, err
	}
	return func() {
		found.Release(how)
		forget()
	}, nil
}

func (g *gates[Key]) enter(ctx context.Context, key Key, how int64) (leave func(), err error) {
	return g.pass(key, how, func(found *gate) error { return found.Acquire(ctx, how) })
}

// tryAlone returns nil unless the gate is free.
func (g *gates[Key]) tryAlone(key Key) (leave func()) {
	leave, _ = g.pass(key, alone, func(found *gate) error {
		if !found.TryAcquire(alone) {
			return context.DeadlineExceeded
		}
		return nil
	})
	return leave
}

// passes are the gates that a request is inside.
type passes []func()

func (p *passes) add(leave func(), err error) error {
	if err == nil {
		*p = append(*p, leave)
	}
	return err
}

func (p *passes) leave() {
	for _, leave := range *p {
		leave()
	}
	*p = nil
}
