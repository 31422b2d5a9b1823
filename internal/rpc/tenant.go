package rpc

import (
	"context"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
)

// tenant is a set of handlers that a port has for a time, such as one term of a leader.
type tenant struct {
	lifetime context.Context
	handlers map[wire.Op]handler
	confirm  func(context.Context) error
	running  sync.RWMutex // each running handler holds it for reading
}

// ExpectTenants has the server answer wire.Again to operations that it does not know, for a shard that has no tenant.
// Call it before Serve.
func (s *Server) ExpectTenants() { s.tenants = new([wire.MaxShards]atomic.Pointer[tenant]) }

// Let serves the handlers that register adds, on the connections for a shard, until lifetime ends. Then it closes each that
// has used them, which ends their contexts. Whatever a handler answers, an error too, leaves only if confirm succeeds afterwards.
//
// Once lifetime has ended, vacate waits for the handlers.
func (s *Server) Let(lifetime context.Context, shard uint32, register func(*Server), confirm func(context.Context) error) (vacate func()) {
	own := &Server{handlers: map[wire.Op]handler{}}
	register(own)
	t := &tenant{lifetime: lifetime, handlers: own.handlers, confirm: confirm}
	for op, h := range t.handlers {
		h.run, h.tenant = t.guard(h.run), t
		t.handlers[op] = h
	}
	s.tenants[shard].Store(t)
	return func() {
		s.tenants[shard].CompareAndSwap(t, nil)
		t.running.Lock()
		defer t.running.Unlock()
	}
}

func (t *tenant) guard(run handlerFunc) handlerFunc {
	return func(ctx context.Context, request received) (proto.Message, error) {
		t.running.RLock()
		defer t.running.RUnlock()
		if t.lifetime.Err() != nil {
			return nil, wire.Again
		}
		reply, err := run(ctx, request)
		if t.confirm(ctx) != nil || t.lifetime.Err() != nil {
			return nil, wire.Again
		}
		return reply, err
	}
}

// find returns what answers an operation, if only with an error.
func (s *Server) find(op wire.Op, shard uint32) handler {
	if h, ok := s.handlers[op]; ok {
		return h
	}
	vacant := false
	if s.tenants != nil {
		if t := s.tenants[shard].Load(); t == nil {
			vacant = true
		} else if h, ok := t.handlers[op]; ok {
			return h
		}
	}
	return handler{name: "unserved", run: func(context.Context, received) (proto.Message, error) {
		if vacant {
			return nil, wire.Errorf(wire.Again, "this metadata server is not the leader")
		}
		return nil, wire.Errorf(wire.Refused, "this node does not serve operation %d: check its address and its role, or upgrade it", op)
	}}
}
