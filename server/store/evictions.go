package store

import (
	"maps"
	"sync"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// evictions keeps evicted sessions out. It lives in memory alone: a server learns them all again
// before it serves. An eviction is fenced once it is known and no write of its session is under way.
type evictions struct {
	drained chan struct{} // the last write of an evicted session has ended

	mu struct {
		sync.RWMutex
		evictedAt map[uint64]int64 // by session, on the cluster's clock
		writing   map[uint64]int   // by session
		learned   uint64           // the number of the last eviction that is known, or pruned
		unfenced  []*pb.Eviction   // in order
	}
}

func newEvictions() *evictions {
	e := &evictions{drained: make(chan struct{}, 1)}
	e.mu.evictedAt, e.mu.writing = map[uint64]int64{}, map[uint64]int{}
	return e
}

// learn takes in a heartbeat's reply, and reports whether every eviction is now known.
func (e *evictions) learn(reply *pb.HeartbeatReply) (caughtUp bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, eviction := range reply.Evictions {
		if eviction.Number > e.mu.learned {
			e.mu.learned, e.mu.evictedAt[eviction.Session] = eviction.Number, eviction.Clock
			e.mu.unfenced = append(e.mu.unfenced, eviction)
		}
	}
	if len(reply.Evictions) == 0 { // any that are left have been pruned
		e.mu.learned = max(e.mu.learned, reply.Evicted)
	}
	return e.mu.learned >= reply.Evicted
}

// fenced returns the number up to which no evicted session can change anything any more.
func (e *evictions) fenced() uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	for ; len(e.mu.unfenced) > 0; e.mu.unfenced = e.mu.unfenced[1:] {
		if first := e.mu.unfenced[0]; e.mu.writing[first.Session] > 0 {
			return first.Number - 1
		}
	}
	return e.mu.learned
}

func (e *evictions) refuses(session uint64) bool {
	e.mu.RLock()
	defer e.mu.RUnlock()
	_, evicted := e.mu.evictedAt[session]
	return evicted
}

// beginWrite reports whether the session may write. If so, the caller calls endWrite afterwards.
func (e *evictions) beginWrite(session uint64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	_, evicted := e.mu.evictedAt[session]
	if !evicted {
		e.mu.writing[session]++
	}
	return !evicted
}

func (e *evictions) endWrite(session uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.mu.writing[session]--; e.mu.writing[session] > 0 {
		return
	}
	delete(e.mu.writing, session)
	if _, evicted := e.mu.evictedAt[session]; evicted {
		select {
		case e.drained <- struct{}{}:
		default:
		}
	}
}

// forget drops the evictions from before floor, whose sessions have only outdated grants.
func (e *evictions) forget(floor int64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	maps.DeleteFunc(e.mu.evictedAt, func(_ uint64, clock int64) bool { return clock < floor })
}
