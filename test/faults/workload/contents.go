package workload

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"syscall"
	"time"
	"unsafe"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/test/faults/history"
)

// slowRead is how long a read through FUSE takes at least if it misses a change of size. See docs/semantics.md.
const slowRead = 10 * time.Millisecond

// descriptor is an *os.File or a *client.File.
type descriptor interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Sync() error
	Truncate(size int64) error
}

type opener func(path string, flags int) (descriptor, error)

func openOnMount(mount string) opener {
	return func(path string, flags int) (descriptor, error) { return os.OpenFile(mount+path, flags, 0) }
}

func openInLibrary(c *client.Client) opener {
	return func(path string, flags int) (descriptor, error) {
		return c.OpenFile(context.Background(), path, flags&^syscall.O_DIRECT, 0)
	}
}

// fileUser holds its client's only descriptor of a file, so every report of a lost write comes to it.
type fileUser struct {
	*worker
	file    *sharedFile
	number  int
	open    opener
	mounted bool

	descriptor       descriptor
	writable, cached bool
	buffer           []byte
}

func (u *fileUser) run(ctx context.Context) {
	const page = 4096
	u.buffer = make([]byte, u.file.Cells*CellSize+page)
	u.buffer = u.buffer[-uintptr(unsafe.Pointer(&u.buffer[0]))%page:] // for O_DIRECT
	u.repeat(ctx, u.step)
	u.close()
}

func (u *fileUser) step() {
	reads, writes := u.file.role(u.number, Since(u.Epoch))
	if !reads || writes != u.writable || u.file.Habit != Watched && u.chance(2) {
		u.close()
	}
	if !reads || u.descriptor == nil && !u.reopen(writes) {
		return
	}
	switch dice := u.random.IntN(100); {
	case !writes || dice < 40:
		u.read()
	case dice < 52:
		u.sync()
	case dice < 55 && u.file.Truncated:
		u.truncate()
	default:
		u.write()
	}
}

func (u *fileUser) reopen(writable bool) bool {
	flags := os.O_RDONLY
	if u.writable = writable; writable {
		flags = os.O_RDWR
	}
	if u.cached = u.mounted && u.file.Habit != Watched && u.chance(50); !u.cached {
		flags |= syscall.O_DIRECT
	}
	return u.record(&history.Call{Kind: history.Open}, func() error {
		opened, err := u.open(u.path, flags)
		if err == nil {
			u.descriptor = opened
		}
		return err
	})
}

func (u *fileUser) close() {
	if u.descriptor == nil {
		return
	}
	if u.writable && u.chance(70) {
		u.sync()
	}
	u.drop()
}

// sync gives up a descriptor on which it would only fail again, so that writes go on being confirmed.
func (u *fileUser) sync() {
	c := &history.Call{Kind: history.Sync}
	if u.record(c, u.descriptor.Sync); c.Errno == syscall.EIO {
		u.drop()
	}
}

func (u *fileUser) drop() {
	if u.descriptor != nil {
		u.record(&history.Call{Kind: history.Close}, u.descriptor.Close)
		u.descriptor = nil
	}
}

// someCells mostly picks a few, and sometimes the whole file.
func (u *fileUser) someCells() (first, count int) {
	if u.chance(3) || u.file.Habit == Resting && u.chance(10) {
		return 0, u.file.Cells
	}
	count = 1 + u.random.IntN(6)
	return u.random.IntN(u.file.Cells - count + 1), count
}

func (u *fileUser) read() {
	first, count := u.someCells()
	p, c := u.buffer[:count*CellSize], &history.Call{Kind: history.Read, First: first, Cached: u.cached}
	var n int
	succeeded := u.record(c, func() (err error) {
		n, err = u.descriptor.ReadAt(p, int64(first*CellSize))
		if c.Short = errors.Is(err, io.EOF); c.Short {
			clear(p[n:])
			return nil
		}
		return err
	})
	if u.mounted && u.Lax.SlowEnds && u.cached && c.End-c.Begin > slowRead {
		p = p[:n/CellSize*CellSize]
	}
	if succeeded {
		c.Cells = Decode(p, u.path, first)
	}
}

func (u *fileUser) write() {
	first, count := u.someCells()
	if !u.file.claim(first, count) {
		return
	}
	defer u.file.release(first, count)
	p, version := u.buffer[:count*CellSize], u.file.nextVersion()
	encode(p, u.path, first, version)
	c := &history.Call{Kind: history.Write, First: first, Cells: slices.Repeat([]history.Version{version}, count), Cached: u.cached}
	u.record(c, func() error {
		_, err := u.descriptor.WriteAt(p, int64(first*CellSize))
		return err
	})
}

// truncate leaves the writers of the cells below the cut at work.
func (u *fileUser) truncate() {
	first := u.random.IntN(u.file.Cells)
	count := u.file.Cells - first
	if !u.file.claim(first, count) {
		return
	}
	defer u.file.release(first, count)
	c := &history.Call{Kind: history.Truncate, First: first, Cells: make([]history.Version, count)}
	u.record(c, func() error { return u.descriptor.Truncate(int64(first * CellSize)) })
}
