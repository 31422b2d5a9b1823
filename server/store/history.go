package store

import (
	"maps"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/wire"
)

const (
	historySize     = 4096
	historyLifetime = 15 * time.Minute
)

// history remembers each session's latest writes. Every copy keeps it, so whichever is first by the time that a write is
// sent again does not put it on top of another client's.
type history struct {
	mu struct {
		sync.Mutex
		bySession map[uint64]*writes
	}
}

type writes struct {
	applied  map[uint64]application // by sequence
	order    []uint64
	activeAt time.Time
}

// application says under what a write was applied. It is void once the copy may have lost it.
type application struct {
	boot       uint64
	generation uint32
}

func (h *history) find(request *wire.Request) (a application) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if w := h.mu.bySession[request.Session]; w != nil {
		a = w.applied[request.Sequence]
	}
	return a
}

func (h *history) add(request *wire.Request, boot uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.mu.bySession == nil {
		h.mu.bySession = map[uint64]*writes{}
	}
	w := h.mu.bySession[request.Session]
	if w == nil {
		w = &writes{applied: map[uint64]application{}}
		h.mu.bySession[request.Session] = w
	}
	if w.order = append(w.order, request.Sequence); len(w.order) > historySize {
		delete(w.applied, w.order[0])
		w.order = w.order[1:]
	}
	w.applied[request.Sequence], w.activeAt = application{boot, request.Generation}, time.Now()
}

func (h *history) expire(now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	maps.DeleteFunc(h.mu.bySession, func(_ uint64, w *writes) bool { return now.Sub(w.activeAt) > historyLifetime })
}
