package store

import (
	"sync/atomic"
	"time"
)

// idleTime is how long ago the last request must have ended for lazy copying to go on.
const idleTime = 100 * time.Millisecond

var processStart = time.Now()

// activity says whether clients are being served. On a slow link, one request alone can outlast idleTime.
type activity struct {
	running atomic.Int64
	endedAt atomic.Int64 // since processStart
}

func (a *activity) begin() { a.running.Add(1) }

func (a *activity) end() {
	a.endedAt.Store(int64(time.Since(processStart)))
	a.running.Add(-1)
}

func (a *activity) busy() bool {
	return a.running.Load() > 0 || time.Since(processStart)-time.Duration(a.endedAt.Load()) < idleTime
}
