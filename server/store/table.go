package store

import (
	"encoding/binary"

	"github.com/plaitfs/plait/internal/wire"
)

// A segment's file starts with a table that has an entry for each block: checksum, flags and epoch.
const (
	entrySize = 16
	tableSize = wire.SegmentSize / wire.BlockSize * entrySize

	flagWritten = 1
)

var (
	le    = binary.LittleEndian
	zeros [wire.BlockSize]byte
	// Checksums are stored XOR this, so that a hole in the table describes a hole in the data.
	zeroSum = wire.Sum(zeros[:])
)

// entries is a run of the table. Each checksum covers a whole block, padded with zeros.
type entries []byte

func (t entries) sum(i int) uint32   { return le.Uint32(t[i*entrySize:]) ^ zeroSum }
func (t entries) written(i int) bool { return le.Uint32(t[i*entrySize+4:])&flagWritten != 0 }
func (t entries) epoch(i int) uint64 { return le.Uint64(t[i*entrySize+8:]) }

func (t entries) set(i int, sum uint32, epoch uint64) {
	le.PutUint32(t[i*entrySize:], sum^zeroSum)
	le.PutUint32(t[i*entrySize+4:], flagWritten)
	le.PutUint64(t[i*entrySize+8:], epoch)
}

// entryOffset returns where in the file the entry stands for the block that holds offset.
func entryOffset(offset int64) int64 { return offset / wire.BlockSize * entrySize }

func blockStart(offset int64) int64 { return offset &^ (wire.BlockSize - 1) }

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
