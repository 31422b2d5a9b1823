package stack

import (
	"errors"
	"sync"
	"time"
)

const releasePatience = time.Second

// releases are those under way. A close does not wait for its release, and until that ends the file keeps its flock and, if it
// has been removed from NFS, a hidden name.
type releases struct{ running sync.Map }

func (r *releases) begin() (end func()) {
	ended := make(chan struct{})
	r.running.Store(ended, nil)
	return func() {
		r.running.Delete(ended)
		close(ended)
	}
}

// retry repeats a call that fails with hindrance, once the releases that began before it have ended.
func (r *releases) retry(hindrance error, call func() error) error {
	var earlier []chan struct{}
	for ended := range r.running.Range {
		earlier = append(earlier, ended.(chan struct{}))
	}
	err := call()
	if len(earlier) == 0 || !errors.Is(err, hindrance) {
		return err
	}
	limit := time.After(releasePatience)
	for _, ended := range earlier {
		select {
		case <-ended:
		case <-limit:
			return err
		}
	}
	return call()
}
