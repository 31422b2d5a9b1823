package reserve

import (
	"errors"
	"strings"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// FS returns the file system for a Pebble store that draws on the reserve.
func (r *Reserve) FS() vfs.FS { return drawingFS{vfs.Default, r} }

// spared returns how much of the ballast a kind of file must leave. Pebble ends the process if it cannot write its log
// or its manifest, and stalls if it cannot flush; a compaction can wait.
func (r *Reserve) spared(name string, category vfs.DiskWriteCategory) int64 {
	switch {
	case !strings.HasSuffix(name, ".sst"):
		return 0
	case category == "pebble-compaction":
		return r.size / 2
	}
	return r.size / 4
}

// retry repeats a write for as long as room can be made. One that may have all of the ballast then waits for room.
// Others fail, but slowly, since Pebble tries them again at once.
func (r *Reserve) retry(keep int64, write func() error) error {
	table := keep > 0
	for warned := false; ; {
		err := write()
		if !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
			return err
		}
		if r.release(keep) {
			continue
		}
		if !table && !warned {
			warned = true
			r.log.Error("the metadata's disk has no room and no reserve left: this server waits until you free some")
		}
		if time.Sleep(interval); table || r.stopped.Load() {
			return err
		}
	}
}

type drawingFS struct {
	vfs.FS
	reserve *Reserve
}

func (fs drawingFS) open(keep int64, open func() (vfs.File, error)) (file vfs.File, err error) {
	if err := fs.reserve.retry(keep, func() error {
		file, err = open()
		return err
	}); err != nil {
		return nil, err
	}
	return drawingFile{file, keep, fs.reserve}, nil
}

func (fs drawingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.open(fs.reserve.spared(name, category), func() (vfs.File, error) { return fs.FS.Create(name, category) })
}

func (fs drawingFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.open(fs.reserve.spared(name, category), func() (vfs.File, error) { return fs.FS.ReuseForWrite(old, name, category) })
}

func (fs drawingFS) Rename(old, name string) error {
	return fs.reserve.retry(0, func() error { return fs.FS.Rename(old, name) })
}

// drawingFile never tries a sync again: one that failed may have dropped what it was to write.
type drawingFile struct {
	vfs.File
	keep    int64
	reserve *Reserve
}

func (f drawingFile) Write(p []byte) (written int, err error) {
	err = f.reserve.retry(f.keep, func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

// Preallocate would take for the log the room that tables need.
func (f drawingFile) Preallocate(offset, length int64) error {
	if f.reserve.Full() {
		return nil
	}
	return f.File.Preallocate(offset, length)
}
