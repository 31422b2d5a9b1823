package stack

import (
	"os"
	"sync"
	"testing"
)

// GlusterFS jumbles such pieces by itself, so this takes a local file.
func TestPiecesOfADirectAppendAreWrittenInOrder(t *testing.T) {
	const want = "abcdefgh"
	file, err := os.OpenFile(t.TempDir()+"/file", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	var n node
	var pieces sync.WaitGroup
	for offset := len(want) - 1; offset >= 0; offset-- {
		pieces.Go(func() {
			defer n.awaitEarlierPieces(spot{fd: int(file.Fd())}, int64(offset))()
			if _, err := file.WriteString(want[offset : offset+1]); err != nil {
				t.Error(err)
			}
		})
	}
	pieces.Wait()
	if got, err := os.ReadFile(file.Name()); string(got) != want || file.Close() != nil {
		t.Errorf("the file has %q (%v)", got, err)
	}
}
