package kdev

import (
	"log/slog"
	"sync"

	"github.com/plaitfs/plait/client"
)

// handles are the files that the module has open, by the numbers that it gave them. The release
// of an open whose caller was killed can overtake that open.
type handles struct {
	log *slog.Logger

	mu   sync.Mutex
	byID map[uint64]*client.File // nil while the open is in progress, or if it failed
}

func (h *handles) expect(id uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.byID[id] = nil
}

// fill keeps the file that an open yielded, or closes it if it has been released already.
func (h *handles) fill(id uint64, file *client.File) {
	h.mu.Lock()
	_, expected := h.byID[id]
	if expected {
		h.byID[id] = file
	}
	h.mu.Unlock()
	if !expected {
		h.close(file)
	}
}

func (h *handles) get(id uint64) *client.File {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.byID[id]
}

func (h *handles) release(id uint64) {
	h.mu.Lock()
	file := h.byID[id]
	delete(h.byID, id)
	h.mu.Unlock()
	h.close(file)
}

func (h *handles) releaseAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, file := range h.byID {
		h.close(file)
	}
	clear(h.byID)
}

func (h *handles) close(file *client.File) {
	if file == nil {
		return
	}
	if err := file.Close(); err != nil {
		h.log.Warn("cannot close a file", "error", err)
	}
}
