package fuse

import (
	"bytes"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// When an asynchronous direct write past the end of a file fails, the kernel truncates the file to the size that it last
// saw. That would destroy what other clients have added, so it is refused.

func (h *handle) noteRefusal(in *fuse.WriteIn, err error) {
	if err != nil && in.Flags&syscall.O_DIRECT != 0 {
		h.refused.Store(true)
	}
}

// tidiesUp reports whether a truncation is the kernel's. It looks like an ftruncate in all but its thread's system call.
// Where that cannot be seen, the first after a failed write is taken for it.
func (h *handle) tidiesUp(thread uint32) bool {
	if !h.refused.Load() {
		return false
	}
	for {
		call, err := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", thread))
		if err != nil {
			return h.refused.Swap(false)
		}
		if !bytes.HasPrefix(call, []byte("running")) { // it is about to wait for the answer
			return !bytes.HasPrefix(call, fmt.Appendf(nil, "%d ", unix.SYS_FTRUNCATE))
		}
		time.Sleep(time.Millisecond)
	}
}
