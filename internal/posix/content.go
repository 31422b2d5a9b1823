package posix

import (
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// OneBlock is a block in the unit of Attr.Blocks.
const OneBlock = wire.BlockSize / 512

// BlocksFor returns what a file of that size takes if it has no hole.
func BlocksFor(size int64) int64 {
	return (size/wire.BlockSize + min(size%wire.BlockSize, 1)) * OneBlock
}

// Dense reports whether a file's blocks cover its whole size, so that writes without a gap need no survey.
// Room that is reserved past the end counts, and may hide a hole of the same size.
func Dense(attr *pb.Attr) bool { return attr.GetBlocks() >= BlocksFor(attr.GetSize()) }

// Extend takes in writes up to end that have left no gap in a file's blocks.
func Extend(attr *pb.Attr, end int64) {
	attr.Size, attr.Blocks = max(attr.Size, end), max(attr.Blocks, BlocksFor(end))
}

// StaysSmall reports whether a small file can take a write. It can have no hole but at its end.
func StaysSmall(attr *pb.Attr, offset int64, length int, limit int64) bool {
	return offset >= 0 && offset <= limit-int64(length) && offset/wire.BlockSize <= attr.Blocks/OneBlock
}

// Patch returns a small file's bytes after a write, which may have changed them in place.
func Patch(content []byte, offset int64, data []byte) []byte {
	if grown := int(offset) + len(data) - len(content); grown > 0 {
		content = append(content, make([]byte, grown)...)
	}
	copy(content[offset:], data)
	return content
}
