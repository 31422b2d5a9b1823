package store

import (
	"bytes"
	"container/list"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/record"
)

const identityVersion = 1

// segment is the live handle of a segment, whether or not it has a file yet.
//
// A block and its checksum reach the disk separately, so a crash can part them. The catalog therefore
// says which ranges are sealed. A range is sealed only after both are durable, and is durably reopened
// before either changes. So a mismatch in a sealed range is rot, and one that load finds in an open
// range is a torn write, whose bytes are kept and summed afresh. A file with no record is open throughout.
//
// The record's length is likewise raised only after the data is durable, and is durably lowered before
// the file is cut. So a recorded file that is missing or shorter has been damaged.
type segment struct {
	id     segmentID
	inode  *inode
	volume *volume

	// Guarded by cache.mu. The file stays open while there are users.
	users int
	place *list.Element // nil once the segment has left the cache

	loaded         atomic.Bool
	cached         atomic.Bool // it is a checkpoint, and the page cache may have some of it
	tableCheckedAt atomic.Pointer[time.Time]
	excerpt        atomic.Pointer[excerpt]
	// syncing is held from an fsync until its failure has changed the boot id: the kernel reports a
	// failure once, and a second fsync must not be confirmed meanwhile.
	syncing sync.Mutex
	// securing comes before syncing.
	securing struct {
		sync.Mutex
		before uint64 // the changes of a past up to here, and not this one, are durable
	}

	mu struct {
		sync.RWMutex
		file   file  // nil for a hole
		length int64 // of the file after its table, reserved room included
		usage  usage
		gone   bool // truncated away or removed: it must not be recorded again

		recorded       bool
		recordedLength int64
		sealed         ranges
		torn           ranges // where checksums may not match their data

		epoch                   uint32 // of the latest change
		changes, flushedChanges uint64
		cuts                    uint64
		changedAt, reopenedAt   time.Time
		reopenings              int // since it was last sealed
		unstarted               backlog
	}
}

func (s *segment) path() string { return s.volume.pathOf(s.id) }

func (s *segment) damaged(format string, args ...any) error {
	return wire.Errorf(wire.Damaged, "%s: %s", s.path(), fmt.Sprintf(format, args...))
}

// load finds the segment's record and file. A failure is not remembered, so a file that is put back serves again.
func (s *segment) load() error {
	if s.loaded.Load() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.loaded.Load() {
		return nil
	}
	var stored record.Segment
	recorded, err := s.volume.catalog.get(segmentKey(s.id), &stored)
	if err != nil {
		return err
	}
	f, err := s.volume.openFile(s.id)
	switch {
	case errors.Is(err, fs.ErrNotExist) && recorded:
		return s.damaged("the file is missing")
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return err
	default:
		s.mu.file, s.mu.recorded = f, recorded
		if err := s.adopt(&stored); err != nil {
			s.mu.file, s.mu.recorded = nil, false
			return errors.Join(err, f.Close())
		}
	}
	s.loaded.Store(true)
	return nil
}

// adopt checks a file that was found on disk, and reconciles what a crash left open.
func (s *segment) adopt(stored *record.Segment) error {
	if err := s.checkIdentity(); err != nil {
		return err
	}
	length, err := s.measure()
	if err != nil {
		return err
	}
	if length < int64(stored.Length) || length > wire.SegmentSize {
		return s.damaged("the file holds %d bytes of data, and %d were synced", length, stored.Length)
	}
	s.mu.length, s.mu.recordedLength = length, int64(stored.Length)
	s.mu.usage = usageOf(stored)
	s.mu.sealed, s.mu.torn = ranges(stored.Sealed), ^ranges(stored.Sealed)
	if s.mu.torn != 0 {
		s.mu.changes++ // what a killed server wrote may still be in the page cache alone
	}
	return s.reconcile()
}

func (s *segment) measure() (length int64, err error) {
	info, err := s.mu.file.Stat()
	if err != nil {
		return 0, err
	}
	return max(info.Size()-tableSize, 0), nil
}

func (s *segment) identity() *record.Identity {
	return &record.Identity{
		Version: identityVersion, FileSystem: s.volume.state.membership().FileSystem,
		Inode: s.id.inode, Datafile: s.id.datafile, Segment: s.id.index,
	}
}

func (s *segment) setIdentity(f file) error {
	value, err := proto.Marshal(s.identity())
	if err != nil {
		return err
	}
	return f.SetIdentity(value)
}

func (s *segment) checkIdentity() error {
	value, err := s.mu.file.Identity()
	if err != nil {
		return err
	}
	if value == nil { // a crash came first, or the file was copied without it
		return s.setIdentity(s.mu.file)
	}
	var found record.Identity
	if proto.Unmarshal(value, &found) != nil || !proto.Equal(&found, s.identity()) {
		return s.damaged("the file belongs to another segment")
	}
	return nil
}

func (s *segment) create(forClient bool) error {
	f, err := s.volume.createFile(s.id, versionOf(s.inode.checkpoint.Load()), forClient)
	if err != nil {
		return err
	}
	if err := s.setIdentity(f); err != nil {
		return errors.Join(err, f.Close())
	}
	s.mu.file, s.mu.length, s.mu.sealed = f, 0, 0
	return nil
}

// reconcile makes the checksums of the torn ranges match their data.
func (s *segment) reconcile() error {
	if s.mu.torn == 0 {
		return nil
	}
	length, err := s.measure()
	if err != nil {
		return err
	}
	s.mu.length = length
	buf := wire.NewBuffer(rangeSize)
	defer buf.Free()
	for start := int64(0); start < wire.SegmentSize; start += rangeSize {
		e := wire.Extent{Offset: start, Length: rangeSize}
		if s.mu.torn&rangesOf(e) == 0 {
			continue
		}
		if err := s.reconcileRange(e, buf.Bytes); err != nil {
			return err
		}
	}
	if err := s.recount(); err != nil {
		return err
	}
	s.mu.torn = 0
	return nil
}

// tear notes that a change to e has failed half way, and returns err.
func (s *segment) tear(e wire.Extent, err error) error {
	s.mu.torn |= rangesOf(e)
	return errors.Join(err, s.reconcile())
}

func (s *segment) recount() error {
	table, buf, err := s.readEntries(between(0, s.mu.length))
	if err != nil {
		return err
	}
	defer buf.Free()
	s.setUsage(s.usageIn(table))
	return nil
}

// usageIn takes the whole table.
func (s *segment) usageIn(table entries) usage {
	u := table.usage(0)
	if !s.id.isPast() {
		return u
	}
	u.births = map[uint32]uint32{}
	for i := range table.count() {
		if table.fill(i) > 0 {
			u.births[table.origin(i).epoch]++
			u.reach |= rangesOf(blockExtent(uint32(i), 1))
		}
	}
	return u
}

func (s *segment) setUsage(u usage) {
	s.mu.usage = u
	s.inode.holdings.update(s.id, u)
}

func usageOf(stored *record.Segment) usage {
	return usage{
		blocks: int(stored.Blocks), written: int(stored.Written), end: int64(stored.End), digest: stored.Digest,
		births: stored.Births, reach: ranges(stored.Reach),
	}
}

// record returns a record of the segment that promises so much.
func (s *segment) record(sealed ranges, length int64) *record.Segment {
	u := s.mu.usage
	return &record.Segment{
		Sealed: uint64(sealed), Length: uint32(length), Blocks: uint32(u.blocks), Written: uint32(u.written), End: uint32(u.end),
		Digest: u.digest, Births: u.births, Reach: uint64(u.reach),
	}
}

func (s *segment) reconcileRange(e wire.Extent, scratch []byte) error {
	table, buf, err := s.readEntries(e)
	if err != nil {
		return err
	}
	defer buf.Free()
	present := wire.Extent{Offset: e.Offset, Length: int(min(max(s.mu.length-e.Offset, 0), rangeSize))}.PieceCount()
	if err := readPadded(s.mu.file, scratch[:present*wire.BlockSize], tableSize+e.Offset); err != nil {
		return err
	}
	if s.id.isPast() {
		return s.reconcilePast(e, table, scratch[:present*wire.BlockSize])
	}
	changed := false
	for i := range e.PieceCount() {
		if i >= present {
			changed = changed || table.held(i)
			table.free(i)
			continue
		}
		block := scratch[i*wire.BlockSize:][:wire.BlockSize]
		sum, fill := wire.Sum(block), int(min(int64(table.fill(i)), s.mu.length-e.Offset-int64(i*wire.BlockSize)))
		if sum == table.sum(i) && fill == table.fill(i) {
			continue
		}
		changed = true
		from := table.origin(i)
		from.epoch = max(from.epoch, s.mu.epoch, s.volume.state.epochs().GetFloor()) // these bytes are in no snapshot
		table.set(i, sum, max(fill, len(bytes.TrimRight(block, "\x00"))), from)
	}
	if changed {
		_, err = s.mu.file.WriteAt(table, entryOffset(e.Offset))
	}
	return err
}

// readEntries returns the entries of the blocks that e touches, in a buffer that the caller frees.
func (s *segment) readEntries(e wire.Extent) (entries, *wire.Buffer, error) {
	buf := wire.NewBuffer(e.PieceCount() * entrySize)
	if blockStart(e.Offset) >= s.mu.length && s.mu.torn == 0 { // which spares an append the call
		clear(buf.Bytes)
	} else if err := readPadded(s.mu.file, buf.Bytes, entryOffset(e.Offset)); err != nil {
		buf.Free()
		return nil, nil, err
	}
	return buf.Bytes, buf, nil
}

// close is called once the segment has left the cache and has no users.
func (s *segment) close() {
	if s.mu.file != nil {
		_ = s.mu.file.Close() // it was flushed, or its bytes are not wanted
	}
}
