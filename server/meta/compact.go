package meta

import (
	"context"
	"time"

	"github.com/plaitfs/plait/internal/await"
)

const compactionPause = 2 * time.Second

// compactWhileFull turns removals into room. Left alone, Pebble does that only when much more has been written.
// It takes at most a tenth of the time.
func (m *Member) compactWhileFull(ctx context.Context) {
	for written, pause := uint64(0), compactionPause; ; {
		if await.Time(ctx, pause) != nil {
			return
		}
		if pause = compactionPause; !m.reserve.Full() || m.db.Metrics().WAL.BytesIn == written {
			continue
		}
		start := time.Now()
		written = m.db.Metrics().WAL.BytesIn
		if err := m.db.Compact(ctx, []byte{0}, []byte{0xff}, true); err != nil && ctx.Err() == nil {
			m.config.Log.Warn("cannot compact the metadata", "error", err)
			pause = time.Minute
		}
		pause = max(pause, 9*time.Since(start))
	}
}
