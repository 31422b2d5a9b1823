package store

import (
	"context"

	"github.com/plaitfs/plait/internal/wire"
)

// writebackBatch is how much of a stream gathers in the page cache before it is sent on to the disk.
const writebackBatch = 8 << 20

// backlog is the part of a segment that was written since its writeback was last started.
type backlog struct{ start, end, bytes int64 }

func (b *backlog) add(e wire.Extent) {
	if b.bytes == 0 {
		b.start, b.end = e.Offset, e.End()
	}
	b.start, b.end, b.bytes = min(b.start, e.Offset), max(b.end, e.End()), b.bytes+int64(e.Length)
}

// due reports whether the backlog is large and dense. Scattered writes are left to gather for longer.
func (b *backlog) due() bool { return b.bytes >= writebackBatch && b.end-b.start <= 2*b.bytes }

// writeback is a backlog to start. It counts as a user of its segment.
type writeback struct {
	segment *segment
	file    file
	backlog
}

// releaseWritten releases a segment after a write, by way of the writeback queue if it has a backlog.
// So the disk works while a stream arrives, and the sync at its end finds little to do.
func (s *Server) releaseWritten(seg *segment) {
	seg.mu.Lock()
	work := writeback{seg, seg.mu.file, seg.mu.unstarted}
	if work.due() {
		seg.mu.unstarted = backlog{}
	}
	seg.mu.Unlock()
	if work.due() {
		select {
		case s.writebacks <- work:
			return
		default: // the disk is busy as it is
		}
	}
	s.cache.release(seg)
}

func (s *Server) startWritebacks(ctx context.Context) {
	for {
		select {
		case work := <-s.writebacks:
			work.file.StartWriteback(tableSize+work.start, work.end-work.start)
			s.cache.release(work.segment)
		case <-ctx.Done():
			return
		}
	}
}
