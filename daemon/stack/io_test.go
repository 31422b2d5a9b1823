package stack

import (
	"errors"
	"os"
	"sync"
	"testing"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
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

// A process's memory fails as a disk does: a read stops short at a bad page, and only the next one has the error.
func TestAReadThatFailsPartWayIsNoEndOfFile(t *testing.T) {
	page := os.Getpagesize()
	at, err := unix.MmapPtr(-1, 0, nil, uintptr(3*page), unix.PROT_READ, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	memory, unopened := os.Open("/proc/self/mem")
	if err := errors.Join(err, unopened, unix.MunmapPtr(unsafe.Add(at, page), uintptr(page))); err != nil {
		t.Fatal(err)
	}
	defer memory.Close()
	fs := &fileSystem{lowers: &lowers{all: make([]lowerMount, 1)}, policy: client.TtoS}
	fs.files.Store(uint64(1), &handle{node: &node{}, home: spot{fd: int(memory.Fd())}})
	result, status := fs.Read(nil, &fuse.ReadIn{Fh: 1, Offset: uint64(uintptr(at)), Size: uint32(2 * page)}, make([]byte, 2*page))
	if result != nil || status != fuse.EIO {
		t.Errorf("got %v and %v, want EIO and no result", result, status)
	}
	if status := fs.call("open", func() error { return unix.Errno(524) }); status != fuse.EIO {
		t.Errorf("an error of the kernel's own is answered with %d", status)
	}
}
