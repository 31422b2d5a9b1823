// Package reserve keeps a metadata server going on a disk that fills up, whoever fills it.
//
// A ballast file holds room that only the server's store can have: it shrinks when one of the store's writes
// finds no room, and grows again when there is some. Well before that, the disk counts as full, and the
// server should refuse whatever makes its store grow.
package reserve

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	fileName   = "ballast"
	maxBallast = 128 << 20 // and at most an eighth of the disk
	step       = 1 << 20
	interval   = 250 * time.Millisecond
)

// Reserve is the ballast in a directory.
type Reserve struct {
	log     *slog.Logger
	size    int64 // that the ballast should have
	room    atomic.Int64
	stopped atomic.Bool // writes wait for room no more

	mu   sync.Mutex
	file *os.File
}

func room(dir string) (free, total int64, err error) {
	var stat unix.Statfs_t
	err = os.NewSyscallError("statfs", unix.Statfs(dir, &stat))
	return int64(stat.Bavail) * stat.Bsize, int64(stat.Blocks) * stat.Bsize, err
}

// MakeRoom lets a node write its small files on a disk that filled up while it did not run.
func MakeRoom(dir string) {
	path := filepath.Join(dir, fileName)
	if info, err := os.Stat(path); err == nil {
		if free, _, err := room(dir); err == nil && free < step {
			_ = os.Truncate(path, max(info.Size()-step, 0)) // or those writes fail, and say why
		}
	}
}

// Open takes as much of the reserve as there is room for.
func Open(dir string, log *slog.Logger) (*Reserve, error) {
	_, total, err := room(dir)
	if err != nil {
		return nil, err
	}
	r := &Reserve{log: log, size: min(maxBallast, total/8)}
	if r.file, err = os.OpenFile(filepath.Join(dir, fileName), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return nil, err
	}
	r.refill()
	return r, nil
}

// Memory bounds that of the store, which must be able to write out its tables, and log as much again.
func (r *Reserve) Memory() int64 { return 2 * max(r.size, 2*step) }

// Full reports whether less than a quarter of the ballast's size would be free beside it.
func (r *Reserve) Full() bool { return r.Room() < 0 }

// Room returns how much can be written until then.
func (r *Reserve) Room() int64 { return r.room.Load() }

// Run keeps the ballast and Full up to date until ctx ends. From then on, a write that finds no room fails.
func (r *Reserve) Run(ctx context.Context) {
	defer r.stopped.Store(true)
	for ticks := time.Tick(interval); ; r.refill() {
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
	}
}

// Close leaves the ballast on the disk.
func (r *Reserve) Close() error { return r.file.Close() }

func (r *Reserve) held() int64 {
	info, err := r.file.Stat()
	if err != nil {
		return 0
	}
	return info.Size()
}

func (r *Reserve) refill() {
	r.mu.Lock()
	defer r.mu.Unlock()
	free, _, err := room(r.file.Name())
	if err != nil {
		return
	}
	held := r.held()
	if more := min(r.size-held, free-2*step); more > 0 {
		_ = unix.Fallocate(int(r.file.Fd()), 0, held, more) // a file system that cannot do it has no ballast
	}
	r.setRoom(free + held - r.size - r.size/4)
}

func (r *Reserve) setRoom(room int64) {
	switch full := room < 0; {
	case (r.room.Swap(room) < 0) == full:
	case full:
		r.log.Warn("the metadata's disk is full: nothing can be created until there is room")
	default:
		r.log.Info("the metadata's disk has room again")
	}
}

// release frees a step of the ballast, unless less than keep would be left.
func (r *Reserve) release(keep int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.setRoom(-1) // a burst can use up the margin between two looks
	held := r.held()
	return held > keep && r.file.Truncate(max(held-step, keep)) == nil
}
