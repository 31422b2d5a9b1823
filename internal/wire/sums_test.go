package wire_test

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire"
)

func TestTheChecksumIsCRC32C(t *testing.T) {
	if got := wire.Sum([]byte("123456789")); got != 0xe3069283 {
		t.Errorf("the check value is %#x", got)
	}
}

func TestPiecesTileAnExtentWithinBlocks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e := extents.Draw(t, "extent")
		next, count := e.Offset, 0
		for piece := range e.Pieces() {
			if piece.Offset != next || piece.Length == 0 || piece.Offset/wire.BlockSize != (piece.End()-1)/wire.BlockSize {
				t.Fatalf("piece %d is %+v", count, piece)
			}
			next, count = piece.End(), count+1
		}
		if next != e.End() || count != e.PieceCount() {
			t.Fatalf("%d pieces end at %d", count, next)
		}
	})
}

func TestSumsCatchAnyChangedByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		e := extents.Draw(t, "extent")
		data := make([]byte, e.Length)
		sums := append(wire.AppendSums(nil, e.Offset, data), "rest"...)
		if rest, ok := wire.VerifySums(sums, e.Offset, data); !ok || string(rest) != "rest" {
			t.Fatalf("intact data gave %q, %v", rest, ok)
		}
		data[rapid.IntRange(0, e.Length-1).Draw(t, "place")]++
		if _, ok := wire.VerifySums(sums, e.Offset, data); ok {
			t.Fatal("changed data passed")
		}
	})
}
