package store

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/record"
)

// preservedAtOnce bounds the pasts that one write holds open.
const preservedAtOnce = 16

// unknownBirths stands in for those of a damaged past, which every earlier snapshot must take to be its own.
var unknownBirths = map[uint32]uint32{0: 1}

// picker picks blocks by their entries.
type picker func(table entries, i int) bool

// dying picks the blocks that a snapshot still needs if they are replaced at that moment.
func (s *Server) dying(at wire.Moment) picker {
	epochs := s.state.epochs()
	return func(table entries, i int) bool {
		born := table.origin(i).epoch
		return table.fill(i) > 0 && born <= at.Kept && epoch.Needed(epochs, born, at.Epoch)
	}
}

// preserve comes before any change to the spots. Their pasts are durable when it returns, since the change may reach the disk at any time.
func (s *Server) preserve(n *inode, at wire.Moment, spots ...spot) error {
	if !s.mayPreserve(at) {
		return nil
	}
	slices.SortFunc(spots, func(a, b spot) int { return a.id.compare(b.id) })
	for len(spots) > 0 {
		p := preservation{Server: s, at: at, boot: s.state.bootID()}
		var err error
		for ; err == nil && len(spots) > 0 && len(p.pasts) < preservedAtOnce; spots = spots[1:] {
			err = s.ifDying(n, at, spots[0], p.add)
		}
		if err == nil {
			err = p.secure()
		}
		if s.cache.release(p.pasts...); err != nil {
			return err
		}
	}
	return nil
}

// ifDying runs work on the whole blocks of a spot, if a snapshot needs any of them.
func (s *Server) ifDying(n *inode, at wire.Moment, changed spot, work func(live *segment, e wire.Extent) error) error {
	if changed.Length == 0 {
		return nil
	}
	live, err := s.cache.acquire(n, changed.id)
	if err != nil {
		return err
	}
	defer s.cache.release(live)
	if err := live.checkTable(tableTrust); err != nil {
		return err
	}
	e := between(blockStart(changed.Offset), blockEnd(changed.End()))
	if some, err := live.has(e, s.dying(at)); err != nil || !some {
		return err
	}
	return work(live, e)
}

// preservation is the pasts that a change waits for. However many of their blocks it replaces, each is synced once.
type preservation struct {
	*Server
	at    wire.Moment
	boot  uint64
	pasts []*segment
}

func (p *preservation) add(live *segment, e wire.Extent) error {
	if id := live.id.diedIn(p.at.Epoch); len(p.pasts) == 0 || p.pasts[len(p.pasts)-1].id != id {
		past, err := p.cache.acquire(live.inode, id)
		if err != nil {
			return locatedAt(id, e, err)
		}
		p.pasts = append(p.pasts, past)
		past.syncing.Lock() // a sync that failed before p.boot was read may have yet to drop its blocks
		err = past.checkTable(tableTrust)
		if past.syncing.Unlock(); err != nil {
			return err
		}
	}
	return p.pasts[len(p.pasts)-1].takeOver(live, e, p.dying(p.at))
}

func (p *preservation) secure() error {
	var group errgroup.Group
	for _, past := range p.pasts {
		group.Go(past.secure)
	}
	err := group.Wait()
	if err == nil && len(p.pasts) > 0 && p.state.bootID() != p.boot { // another write's sync has failed, and may have taken these blocks with it
		return wire.Again
	}
	return err
}

// secure makes a past durable as it is now. Callers that wait together share a sync.
func (s *segment) secure() (err error) {
	state := func() (changes uint64, recorded bool) {
		s.mu.RLock()
		defer s.mu.RUnlock()
		return s.mu.changes, s.mu.recorded
	}
	wanted, _ := state()
	s.securing.Lock()
	defer s.securing.Unlock()
	if wanted < s.securing.before {
		return nil
	}
	changes, recorded := state()
	if recorded {
		err = s.syncMended()
	} else {
		err = s.volume.flush([]*segment{s}, forClient)
	}
	if err == nil {
		s.securing.before = changes + 1
	}
	return err
}

func (s *Server) mayPreserve(at wire.Moment) bool {
	return at.Kept != 0 && epoch.Needed(s.state.epochs(), epoch.First, at.Epoch)
}

func (s *segment) has(e wire.Extent, chosen picker) (bool, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e = s.held(e); e.Length == 0 {
		return false, nil
	}
	table, buf, err := s.readEntries(e)
	if err != nil {
		return false, err
	}
	defer buf.Free()
	for i := range table.count() {
		if chosen(table, i) {
			return true, nil
		}
	}
	return false, nil
}

// takeOver gives a past some whole blocks of its live segment. One that is damaged stays so, and can be mended.
func (s *segment) takeOver(live *segment, e wire.Extent, chosen picker) error {
	live.mu.RLock()
	defer live.mu.RUnlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	e = live.held(e)
	theirs, theirBuf, err := live.readEntries(e)
	if err != nil {
		return err
	}
	defer theirBuf.Free()
	table, buf, err := s.readEntries(e)
	if err != nil {
		return err
	}
	defer buf.Free()
	var lacking []wire.Extent
	blocks := 0
	for first, count := range runs(table.count(), func(i int) bool { return chosen(theirs, i) && !bytes.Equal(theirs.at(i), table.at(i)) }) {
		lacking, blocks = append(lacking, blockExtent(uint32(e.Offset/wire.BlockSize)+uint32(first), count)), blocks+count
		copy(table[first*entrySize:], theirs[first*entrySize:][:count*entrySize])
	}
	if blocks == 0 {
		return nil
	}
	if err := s.makeRoom(blocks, false); err != nil {
		return err
	}
	if err := s.reopen(e); err != nil {
		return err
	}
	s.touch()
	s.mu.reopenedAt = time.Now() // so that the flush leaves it open for the next
	for _, run := range lacking {
		if err := s.copyRun(live, run); err != nil {
			return s.tear(e, err)
		}
		s.mu.length = max(s.mu.length, run.End())
	}
	return s.storeEntries(e, table)
}

func (s *segment) prefetch(e wire.Extent) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if e = s.held(e); e.Length > 0 {
		s.mu.file.Prefetch(tableSize+e.Offset, int64(e.Length))
	}
}

// copyRun shares the blocks where the file system can, and else copies them.
func (s *segment) copyRun(live *segment, run wire.Extent) error {
	_, moves := live.mu.file.(*resident) // so its descriptor may be emptied under the clone
	if !moves && run.End() <= live.mu.length && s.mu.file.Clone(live.mu.file, tableSize+run.Offset, int64(run.Length)) == nil {
		s.volume.clones.Store(true)
		return nil
	}
	buf := wire.NewBuffer(min(run.Length, rangeSize))
	defer buf.Free()
	for at := run.Offset; at < run.End(); at += rangeSize {
		data := buf.Bytes[:min(run.End()-at, rangeSize)]
		if err := readPadded(live.mu.file, data, tableSize+at); err != nil {
			return err
		}
		if _, err := s.mu.file.WriteAt(data, tableSize+at); err != nil {
			return err
		}
	}
	return nil
}

// reconcilePast drops the blocks of e that never became durable, which the live segment therefore still has. Any other mismatch is
// rot, and stays damage. data is what the file has of e.
func (s *segment) reconcilePast(e wire.Extent, table entries, data []byte) error {
	live := make(entries, len(table))
	if f, err := s.volume.openFile(s.id.live()); err == nil {
		if err := errors.Join(readPadded(f, live, entryOffset(e.Offset)), f.Close()); err != nil {
			return err
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	changed := false
	for i := range table.count() {
		start := i * wire.BlockSize
		if table.held(i) && (start >= len(data) || (wire.Sum(data[start:][:wire.BlockSize]) != table.sum(i) && bytes.Equal(table.at(i), live.at(i)))) {
			changed = true
			table.free(i)
		}
	}
	if !changed {
		return nil
	}
	_, err := s.mu.file.WriteAt(table, entryOffset(e.Offset))
	return err
}

// preserveCut comes before a truncation, which drops some segments whole and zeroes parts of others. The caller holds the gate alone.
func (s *Server) preserveCut(n *inode, l *pb.Layout, at wire.Moment, whole func(segmentID) bool, parts func(segmentID) []wire.Extent) error {
	if !s.mayPreserve(at) {
		return nil
	}
	if s.state.recovering.Load() { // a torn past is known by its live segment
		if err := s.cache.loadOpen(n); err != nil {
			return err
		}
	}
	ids, err := s.segmentsOf(n.number)
	if err != nil {
		return err
	}
	for _, id := range slices.DeleteFunc(ids, segmentID.isPast) {
		zeroed := slices.DeleteFunc(parts(id), func(e wire.Extent) bool { return e.Length == 0 })
		if len(zeroed) == 0 {
			continue
		}
		live, err := s.cache.acquire(n, id)
		if err == nil {
			if err = live.checkTable(0); err == nil && whole(id) {
				err = s.moveToPast(live, at)
			}
			for i := 0; i < len(zeroed) && err == nil && !whole(id); i++ {
				err = s.preserve(n, at, spot{id, zeroed[i]})
			}
			s.cache.release(live)
		}
		if errors.Is(err, wire.Damaged) {
			err = s.forsake(l, id.droppedIn(at.Epoch), err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// moveToPast renames the file, which on the disk takes neither time nor room. In between it has no record, and so is adopted under either name.
func (s *Server) moveToPast(live *segment, at wire.Moment) error {
	if some, err := live.has(between(0, wire.SegmentSize), s.dying(at)); err != nil || !some {
		return err
	}
	var earlier record.Segment
	if _, err := s.catalog.get(segmentKey(live.id.droppedIn(at.Epoch)), &earlier); err != nil {
		return err
	} else if maps.Equal(earlier.Births, unknownBirths) { // it stands for forsaken blocks, and must stay
		return s.preserve(live.inode, at, spot{live.id, between(0, wire.SegmentSize)})
	}
	if err := s.flush([]*segment{live}, forGood); err != nil {
		return err
	}
	if err := s.flash.moveToDisk(live.id); err != nil {
		return err
	}
	table, _, err := live.snapshot()
	if err != nil {
		return err
	}
	past := &segment{id: live.id.droppedIn(at.Epoch)}
	past.mu.usage = past.usageIn(table)
	s.cache.discard(live.inode, func(id segmentID) bool { return id == live.id || id == past.id })
	if err := cmp.Or(s.deleteRecords([]segmentID{live.id, past.id}), s.catalog.sync()); err != nil {
		return err
	}
	if err := s.disk.Rename(live.path(), s.dir.segment(past.id)); err != nil {
		return err
	}
	if err := s.disk.SyncDir(s.dir.inode(live.id.inode)); err != nil {
		return err
	}
	return s.catalog.put(segmentKey(past.id), past.record(allRanges, live.mu.length))
}

// forsake deals with blocks that cannot be preserved. This copy is left behind if there is another; or else a past that has a
// record and no file keeps them from passing for holes.
func (s *Server) forsake(l *pb.Layout, id segmentID, cause error) error {
	if datafiles := l.GetDatafiles(); int(id.datafile) < len(datafiles) && len(datafiles[id.datafile].Servers) > 1 {
		return wire.Errorf(syscall.EIO, "%v", cause)
	}
	if found, err := s.catalog.get(segmentKey(id), new(record.Segment)); found || err != nil { // all older blocks went there
		return err
	}
	return s.catalog.putDurably(segmentKey(id), &record.Segment{Sealed: uint64(allRanges), Blocks: 1, Written: 1, Births: unknownBirths, Reach: uint64(allRanges)})
}
