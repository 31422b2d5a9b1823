package workload

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/plaitfs/plait/test/faults/history"
)

// CellSize is half a block, so that writers share blocks and their checksums.
const CellSize = 2048

const wordSize = 8

// word is a version, and a hash of it and of its place. So any word of a cell says who wrote it, and for where.
func word(file uint32, offset int, version history.Version) uint64 {
	if version == 0 {
		return 0
	}
	hash := (uint64(file)<<32 ^ uint64(offset) ^ uint64(version)*0xff51afd7ed558ccd) * 0x9e3779b97f4a7c15
	return hash&^(1<<32-1) | uint64(version)
}

func encode(p []byte, path string, first int, version history.Version) {
	file := crc32.ChecksumIEEE([]byte(path))
	for i := 0; i < len(p); i += wordSize {
		binary.LittleEndian.PutUint64(p[i:], word(file, first*CellSize+i, version))
	}
}

// Decode returns the versions of the whole cells in p, which was read at cell first of a file.
func Decode(p []byte, path string, first int) []history.Version {
	file := crc32.ChecksumIEEE([]byte(path))
	cells := make([]history.Version, len(p)/CellSize)
	for i := 0; i < len(p); i += wordSize {
		found, cell := binary.LittleEndian.Uint64(p[i:]), &cells[i/CellSize]
		switch version := history.Version(found); {
		case found != word(file, first*CellSize+i, version):
			*cell = history.Foreign
		case i%CellSize == 0:
			*cell = version
		case *cell != version && *cell != history.Foreign:
			*cell = history.Torn
		}
	}
	return cells
}

// Filled returns the bytes of a file whose cells all have version 1.
func Filled(f File) []byte {
	p := make([]byte, f.Cells*CellSize)
	encode(p, f.Path, 0, 1)
	return p
}
