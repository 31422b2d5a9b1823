package client

import "context"

type guardKey struct{}

// Guard returns a context for changes that depend on what an eviction may take. A change is otherwise made under
// whichever session the client has by then. With a guard, it fails if check refuses that session.
func (n *Inodes) Guard(ctx context.Context, check func(session uint64) error) context.Context {
	return context.WithValue(ctx, guardKey{}, check)
}

func checkGuard(ctx context.Context, session uint64) error {
	if check, ok := ctx.Value(guardKey{}).(func(uint64) error); ok {
		return check(session)
	}
	return nil
}

// Guard returns a context whose changes fail once an eviction has ended the descriptor.
func (f *File) Guard(ctx context.Context) context.Context {
	return f.shared.client.Inodes().Guard(ctx, func(uint64) error { return f.evicted() })
}
