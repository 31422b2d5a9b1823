package store

import (
	"encoding/binary"

	"github.com/plaitfs/plait/internal/wire"
)

// A segment's file starts with a table that has an entry for each block: checksum, flags, fill, epoch and stamp.
const (
	entrySize = 16
	tableSize = wire.SegmentSize / wire.BlockSize * entrySize

	flagHeld = 1 // the block has room on the disk: it is written or reserved
)

var (
	le    = binary.LittleEndian
	zeros [wire.BlockSize]byte
	// Checksums are stored XOR this, so that a hole in the table describes a hole in the data.
	zeroSum = wire.Sum(zeros[:])
)

// entries is a run of the table. Each checksum covers a whole block, padded with zeros.
// A block's fill is the offset in it that follows its last written byte, so 0 if it is only reserved. Its stamp
// names its last write or its reservation, the same on all copies, so that comparing entries need not trust a checksum.
type entries []byte

func (t entries) count() int       { return len(t) / entrySize }
func (t entries) sum(i int) uint32 { return le.Uint32(t[i*entrySize:]) ^ zeroSum }
func (t entries) held(i int) bool  { return le.Uint16(t[i*entrySize+4:])&flagHeld != 0 }
func (t entries) fill(i int) int   { return int(le.Uint16(t[i*entrySize+6:])) }
func (t entries) origin(i int) origin {
	return origin{le.Uint32(t[i*entrySize+8:]), le.Uint32(t[i*entrySize+12:])}
}
func (t entries) at(i int) entries { return t[i*entrySize:][:entrySize] }

type origin struct{ epoch, stamp uint32 }

func (t entries) set(i int, sum uint32, fill int, from origin) {
	le.PutUint32(t[i*entrySize:], sum^zeroSum)
	le.PutUint16(t[i*entrySize+6:], uint16(fill))
	le.PutUint32(t[i*entrySize+8:], from.epoch)
	le.PutUint32(t[i*entrySize+12:], from.stamp)
	t.hold(i)
}

func (t entries) hold(i int) { le.PutUint16(t[i*entrySize+4:], flagHeld) }
func (t entries) free(i int) { clear(t.at(i)) }

// usage sums up a run of blocks.
type usage struct {
	blocks, written int    // that are held, and that are written
	end             int64  // the offset that follows the last written byte
	damaged         bool   // the segment cannot be loaded, and the rest is a guess
	digest          uint64 // a sum over the entries, so that a write can update it

	// Of a past alone:
	births map[uint32]uint32 // counts its blocks by the epoch in which they were written. It never changes
	reach  ranges            // that have some
}

// scramble is the last step of MurmurHash3. It maps 0 to 0, and so holes add nothing to a digest.
func scramble(x uint64) uint64 {
	x = (x ^ x>>33) * 0xff51afd7ed558ccd
	x = (x ^ x>>33) * 0xc4ceb9fe1a85ec53
	return x ^ x>>33
}

// placed binds a value to its position.
func placed(value, position uint64) uint64 { return scramble(value * (2*position + 1)) }

// usage takes the run to start at the block that holds offset.
func (t entries) usage(offset int64) (u usage) {
	for i := range t.count() {
		u.digest += placed(scramble(le.Uint64(t.at(i)))^le.Uint64(t.at(i)[8:]), uint64(offset/wire.BlockSize)+uint64(i))
		if t.held(i) {
			u.blocks++
		}
		if fill := t.fill(i); fill > 0 {
			u.written++
			u.end = int64(i*wire.BlockSize + fill)
		}
	}
	return u
}

// entryOffset returns where in the file the entry stands for the block that holds offset.
func entryOffset(offset int64) int64 { return offset / wire.BlockSize * entrySize }

func blockStart(offset int64) int64 { return offset &^ (wire.BlockSize - 1) }

func blockEnd(offset int64) int64 { return blockStart(offset + wire.BlockSize - 1) }

func between(start, end int64) wire.Extent {
	return wire.Extent{Offset: start, Length: int(end - start)}
}

// rangeSize is the unit of sealing: a segment has 64 ranges, and a set of them fits a word.
const rangeSize = wire.SegmentSize / 64

// ranges is a set of a segment's ranges.
type ranges uint64

const allRanges = ^ranges(0)

// rangesFrom returns the range that holds offset, and all later ones.
func rangesFrom(offset int64) ranges { return allRanges << (offset / rangeSize) }

// rangesOf returns the ranges that e touches.
func rangesOf(e wire.Extent) ranges {
	return rangesFrom(e.Offset) &^ rangesFrom(e.End()+rangeSize-1)
}
