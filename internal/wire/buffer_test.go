package wire_test

import (
	"testing"

	"github.com/plaitfs/plait/internal/wire"
)

func TestABufferHasItsSizeAndWastesLessThanHalf(t *testing.T) {
	for _, size := range []int{0, 1, wire.BlockSize, wire.BlockSize + 1, 2 * wire.BlockSize, 1 << 20, 1<<20 + 1, 2 * wire.MaxData} {
		buf := wire.NewBuffer(size)
		if room := cap(buf.Bytes); len(buf.Bytes) != size || room != wire.BufferSize(size) || room > max(2*size-1, wire.BlockSize) {
			t.Errorf("a buffer of %d bytes has length %d and capacity %d", size, len(buf.Bytes), room)
		}
		buf.Free()
	}
}
