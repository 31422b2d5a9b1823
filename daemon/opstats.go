package daemon

import (
	"maps"
	"sync"
	"time"
)

// OpStats counts one kind of operation and its latency.
type OpStats struct {
	Count      uint64 `json:"count"`
	Errors     uint64 `json:"errors"`
	TotalNanos uint64 `json:"total_ns"`
	MaxNanos   uint64 `json:"max_ns"`
}

// Recorder keeps OpStats by operation. Its zero value is ready for concurrent use.
type Recorder struct {
	mu  sync.Mutex
	ops map[string]OpStats
}

// Record counts an operation that began at start and has just ended.
func (r *Recorder) Record(op string, start time.Time, failed bool) {
	took := uint64(time.Since(start))
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ops == nil {
		r.ops = map[string]OpStats{}
	}
	stats := r.ops[op]
	stats.Count++
	if failed {
		stats.Errors++
	}
	stats.TotalNanos += took
	stats.MaxNanos = max(stats.MaxNanos, took)
	r.ops[op] = stats
}

// Snapshot returns a copy of the counts.
func (r *Recorder) Snapshot() map[string]OpStats {
	r.mu.Lock()
	defer r.mu.Unlock()
	ops := make(map[string]OpStats, len(r.ops))
	maps.Copy(ops, r.ops)
	return ops
}
