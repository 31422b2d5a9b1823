package wire

import (
	"bytes"
	"hash/crc32"
	"iter"
)

// The units of a datafile.
const (
	BlockSize   = 4 << 10
	SegmentSize = 64 << 20
	SumSize     = 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Sum returns the CRC32C of p.
func Sum(p []byte) uint32 { return crc32.Checksum(p, castagnoli) }

// Extent is a range of a datafile.
type Extent struct {
	Offset int64
	Length int
}

// End returns the offset that follows e.
func (e Extent) End() int64 { return e.Offset + int64(e.Length) }

// PieceCount returns how many blocks e touches.
func (e Extent) PieceCount() int {
	if e.Length == 0 {
		return 0
	}
	return int((e.End()-1)/BlockSize - e.Offset/BlockSize + 1)
}

// Pieces cuts e at the boundaries of blocks.
func (e Extent) Pieces() iter.Seq[Extent] {
	return func(yield func(Extent) bool) {
		for offset := e.Offset; offset < e.End(); {
			length := int(min(e.End()-offset, BlockSize-offset%BlockSize))
			if !yield(Extent{offset, length}) {
				return
			}
			offset += int64(length)
		}
	}
}

// Measure returns the total length of extents, and of their checksums.
func Measure(extents []Extent) (dataBytes, sumBytes int) {
	for _, e := range extents {
		dataBytes += e.Length
		sumBytes += e.PieceCount() * SumSize
	}
	return dataBytes, sumBytes
}

// AppendSums appends the checksum of each piece of data, which starts at offset in its datafile.
func AppendSums(sums []byte, offset int64, data []byte) []byte {
	for piece := range (Extent{offset, len(data)}).Pieces() {
		sums = le.AppendUint32(sums, Sum(data[:piece.Length]))
		data = data[piece.Length:]
	}
	return sums
}

// VerifySums checks data against the leading checksums, and returns those that are left.
func VerifySums(sums []byte, offset int64, data []byte) (rest []byte, ok bool) {
	var scratch [1024]byte
	want := AppendSums(scratch[:0], offset, data)
	return sums[len(want):], bytes.Equal(want, sums[:len(want)])
}
