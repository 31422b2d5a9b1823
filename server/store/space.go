package store

import (
	"crypto/sha256"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// reserve is kept from clients, so that the catalog can still record the removals that free space.
	reserve = 64 << 20
	// allowance is how much is written between two looks at the disk, which others may be filling too.
	allowance = 8 << 20
)

// space keeps writes out of the disk's reserve.
type space struct {
	disk   disk
	dir    string
	diskID []byte
	owed   func() int64 // the bytes on flash that will come to the disk
	left   atomic.Int64 // of the allowance
}

func newSpace(disk disk, dir string, owed func() int64) (*space, error) {
	var stat unix.Stat_t
	if err := unix.Stat(dir, &stat); err != nil {
		return nil, &os.PathError{Op: "stat", Path: dir, Err: err}
	}
	machine, err := kernelBootID()
	if err != nil {
		return nil, err
	}
	id := sha256.Sum256(le.AppendUint64(machine, stat.Dev))
	return &space{disk: disk, dir: dir, diskID: id[:16], owed: owed}, nil
}

func (s *space) measure() (*pb.Space, error) {
	stat, err := s.disk.Space(s.dir)
	if err != nil {
		return nil, err
	}
	unit, owed := uint64(stat.Frsize), uint64(s.owed())
	return &pb.Space{
		Total: stat.Blocks * unit, Free: max(stat.Bfree*unit, owed) - owed, Available: max(stat.Bavail*unit, reserve+owed) - reserve - owed,
		Disk: s.diskID,
	}, nil
}

// take reports whether the disk has room for size more bytes.
func (s *space) take(size int) bool {
	if s.left.Add(-int64(size)) >= 0 {
		return true
	}
	measured, err := s.measure()
	if err != nil {
		return true // the write will meet the disk's own error
	}
	left := int64(min(measured.Available, uint64(max(size, allowance)))) - int64(size)
	s.left.Store(left)
	return left >= 0
}
