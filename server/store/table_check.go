package store

import (
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/wire"
)

const (
	// tableTrust is for how long a table that matched its digest is taken to be still the same in memory.
	tableTrust = time.Second
	// maxExcerpt keeps the excerpts of a full cache of segments near 20 MiB.
	maxExcerpt = 256
)

// excerpt is the entries of a past's written blocks, from a table that matched its digest. Most pasts have a few blocks, and a read in
// an old snapshot meets many pasts: their tables would cost it more than their data. It never changes.
type excerpt struct {
	digest uint64
	blocks []uint32 // in order
	table  entries  // one for each of them
}

func excerptOf(table entries, u usage) *excerpt {
	x := &excerpt{digest: u.digest, blocks: make([]uint32, 0, u.written), table: make(entries, 0, u.written*entrySize)}
	for i := range table.count() {
		if table.fill(i) > 0 {
			x.blocks, x.table = append(x.blocks, uint32(i)), append(x.table, table.at(i)...)
		}
	}
	return x
}

func (x *excerpt) describes(u usage) bool { return x != nil && x.digest == u.digest }

// checkTable holds the table against its digest, unless that was done so recently. No checksum of a block covers the epoch in its
// entry, or shows that the entry has gone.
func (s *segment) checkTable(trust time.Duration) error {
	if last := s.tableCheckedAt.Load(); last != nil && time.Since(*last) < trust {
		return nil
	}
	table, u, err := s.snapshot()
	if err == nil && table.usage(0).digest != u.digest {
		s.tableCheckedAt.Store(nil)
		return locatedAt(s.id, between(0, wire.SegmentSize), s.damaged("the table does not match its record"))
	}
	if err == nil {
		s.tableCheckedAt.Store(new(time.Now()))
		if s.id.isPast() && u.written <= maxExcerpt && !s.excerpt.Load().describes(u) {
			s.excerpt.Store(excerptOf(table, u))
		}
	}
	return err
}

// checkForSearch is checkTable for a caller that goes by searchEntries alone.
func (s *segment) checkForSearch(trust time.Duration) error {
	s.mu.RLock()
	known := s.excerpt.Load().describes(s.mu.usage)
	s.mu.RUnlock()
	if known {
		return nil
	}
	return s.checkTable(trust)
}

// searchEntries is readEntries, but may leave out the blocks that are only reserved. The caller has locked the segment.
func (s *segment) searchEntries(e wire.Extent) (entries, *wire.Buffer, error) {
	x := s.excerpt.Load()
	if !x.describes(s.mu.usage) {
		return s.readEntries(e)
	}
	buf := wire.NewBuffer(e.PieceCount() * entrySize)
	clear(buf.Bytes)
	table, first := entries(buf.Bytes), uint32(e.Offset/wire.BlockSize)
	for i, _ := slices.BinarySearch(x.blocks, first); i < len(x.blocks) && int(x.blocks[i]-first) < table.count(); i++ {
		copy(table.at(int(x.blocks[i]-first)), x.table.at(i))
	}
	return table, buf, nil
}
