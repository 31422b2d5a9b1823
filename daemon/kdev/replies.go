package kdev

import (
	"io"
	"sync"
	"syscall"

	"github.com/plaitfs/plait/daemon/kdev/abi"
)

// replies batches without a delay: those that come during a write leave together in the next.
type replies struct {
	device io.Writer

	mu      sync.Mutex
	pending []byte
	spare   []byte
	writing bool
	written []func() // for the pending replies
}

// send has written called once the reply has left, or never will. That may be after it returns.
func (r *replies) send(id uint64, errno syscall.Errno, body []byte, written func()) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending, r.written = abi.AppendReply(r.pending, id, errno, body), append(r.written, written)
	if r.writing {
		return nil
	}
	r.writing = true
	for len(r.pending) > 0 {
		batch, waiting := r.pending, r.written
		r.pending, r.written = r.spare[:0], nil
		r.mu.Unlock()
		if err == nil {
			_, err = r.device.Write(batch)
		}
		for _, written := range waiting {
			written()
		}
		r.mu.Lock()
		r.spare = batch
	}
	r.writing = false
	return err
}
