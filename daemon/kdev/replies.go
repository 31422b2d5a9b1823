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
}

func (r *replies) send(id uint64, errno syscall.Errno, body []byte) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.pending = abi.AppendReply(r.pending, id, errno, body)
	if r.writing {
		return nil
	}
	r.writing = true
	for len(r.pending) > 0 && err == nil {
		batch := r.pending
		r.pending = r.spare[:0]
		r.mu.Unlock()
		_, err = r.device.Write(batch)
		r.mu.Lock()
		r.spare = batch
	}
	r.writing = false
	return err
}
