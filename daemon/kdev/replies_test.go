package kdev

import (
	"bytes"
	"maps"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/daemon/kdev/abi"
)

type writerFunc func([]byte) (int, error)

func (w writerFunc) Write(p []byte) (int, error) { return w(p) }

func TestRepliesThatComeDuringAWriteShareTheNext(t *testing.T) {
	var r replies
	var writes [][]byte
	writesBefore := map[uint64]int{}
	send := func(id uint64, errno syscall.Errno, body string) {
		if err := r.send(id, errno, []byte(body), func() { writesBefore[id] = len(writes) }); err != nil {
			t.Fatal(err)
		}
	}
	r.device = writerFunc(func(p []byte) (int, error) {
		if len(writes) == 0 {
			send(2, syscall.ENOENT, "")
			send(3, 0, "third")
		}
		writes = append(writes, bytes.Clone(p))
		return len(p), nil
	})
	send(1, 0, "first")

	first := abi.AppendReply(nil, 1, 0, []byte("first"))
	rest := abi.AppendReply(abi.AppendReply(nil, 2, syscall.ENOENT, nil), 3, 0, []byte("third"))
	if len(writes) != 2 || !bytes.Equal(writes[0], first) || !bytes.Equal(writes[1], rest) {
		t.Fatalf("got the writes %q", writes)
	}
	if !maps.Equal(writesBefore, map[uint64]int{1: 1, 2: 2, 3: 2}) {
		t.Fatalf("the replies counted as written after these writes: %v", writesBefore)
	}
}
