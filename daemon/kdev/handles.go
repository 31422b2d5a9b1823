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
	if _, known := h.byID[id]; !known {
		h.byID[id] = nil
	}
}

// fill keeps the file that an open yielded, or closes it if it has been released already. An open is
// made again when the daemon or the session has changed.
func (h *handles) fill(id uint64, file *client.File) {
	h.mu.Lock()
	if earlier, expected := h.byID[id]; expected {
		h.byID[id], file = file, earlier
	}
	h.mu.Unlock()
	h.close(file)
}

func (h *handles) file(id uint64) *client.File {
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

func (h *handles) close(file *client.File) {
	if file == nil {
		return
	}
	if err := file.Release(); err != nil {
		h.log.Warn("cannot close a file", "error", err)
	}
}
