package wire

import (
	"math/bits"
	"sync"
)

// Buffer is pooled memory for the payload of a request, so that streaming allocates none.
type Buffer struct{ Bytes []byte }

// pools[i] holds buffers of BlockSize<<i bytes, up to twice MaxData.
var pools [12]sync.Pool

// BufferSize returns the capacity of the buffer that NewBuffer(size) returns.
func BufferSize(size int) int { return BlockSize << sizeClass(size) }

// NewBuffer returns a buffer of size bytes, at most twice MaxData, with arbitrary contents.
func NewBuffer(size int) *Buffer {
	if buf, ok := pools[sizeClass(size)].Get().(*Buffer); ok {
		buf.Bytes = buf.Bytes[:size]
		return buf
	}
	return &Buffer{make([]byte, size, BufferSize(size))}
}

// Free returns b to its pool.
func (b *Buffer) Free() { pools[sizeClass(cap(b.Bytes))].Put(b) }

func sizeClass(size int) int { return bits.Len(uint(max(size-1, 0) / BlockSize)) }
