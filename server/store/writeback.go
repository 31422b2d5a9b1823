package store

import "github.com/plaitfs/plait/internal/wire"

const (
	// writebackBatch is how much of a stream gathers in the page cache before it is sent on to the disk.
	writebackBatch = 8 << 20
	// maxWritebacks keeps the disk busy, and its queue short.
	maxWritebacks = 4
)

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

// releaseWritten releases a segment after a write, and sends its backlog to the disk. So the disk works while a stream arrives.
// It waits while the disk is behind: what piled up in memory would hold up every sync, and a snapshot most of all.
func (s *Server) releaseWritten(seg *segment) {
	seg.mu.Lock()
	f, b := seg.mu.file, seg.mu.unstarted
	if b.due() {
		seg.mu.unstarted = backlog{}
	}
	seg.mu.Unlock()
	if !b.due() {
		s.cache.release(seg)
		return
	}
	s.writebacks <- struct{}{}
	go func() {
		f.StartWriteback(tableSize+b.start, b.end-b.start)
		_ = seg.sync(func() error { return f.AwaitWriteback(tableSize+b.start, b.end-b.start) }) // a failure changes the boot id
		if seg.inode.checkpoint.Load() != nil {
			f.Uncache(tableSize, b.end)
		}
		s.cache.release(seg)
		<-s.writebacks
	}()
}

// readPast keeps a restart from filling the page cache. What is near may not have been sent yet, and is left to the sweeper.
func (s *segment) readPast(offset int64) {
	if s.inode.checkpoint.Load() == nil {
		return
	}
	s.cached.Store(true)
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.mu.file != nil && offset > writebackBatch {
		s.mu.file.Uncache(tableSize, offset-writebackBatch)
	}
}

// uncache gives up the memory of a checkpoint that was read or flushed.
func (s *segment) uncache() {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.cached.Swap(false) && s.mu.file != nil {
		s.mu.file.Uncache(0, 0)
	}
}

// endWritebacks waits for those under way, and lets no other start.
func (s *Server) endWritebacks() {
	for range cap(s.writebacks) {
		s.writebacks <- struct{}{}
	}
}
