package bench

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	mib     = 1 << 20
	block   = 4 << 10
	threads = 4
	// record is the size that the IO500's hard test of a shared file uses.
	record = 47008

	// MinSize gives each thread a few calls.
	MinSize = 8 * mib
)

// share is the part of a file that one thread moves.
type share struct {
	path          string
	first, stride int64
	length        int
	count         int64
}

// withFile lends work a descriptor, and a buffer of noise that suits direct I/O.
func withFile(path string, flags, length int, work func(fd int, buffer []byte) error) error {
	buffer, err := unix.Mmap(-1, 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Munmap(buffer) }()
	_, _ = rand.NewChaCha8([32]byte{}).Read(buffer) // it never fails
	var fd int
	if err := again(func() (err error) { fd, err = unix.Open(path, flags|unix.O_CLOEXEC, 0o644); return err }); err != nil {
		return &os.PathError{Op: "open", Path: path, Err: err}
	}
	return cmp.Or(work(fd, buffer), unix.Close(fd))
}

// move makes one timed call, and goes on after a short one to hear why it was.
func (w *worker) move(call func(fd int, p []byte, offset int64) (int, error), fd int, p []byte, offset int64) error {
	w.bytes += int64(len(p))
	return w.call(func() error {
		for len(p) > 0 {
			n, err := call(fd, p, offset)
			if n <= 0 {
				return cmp.Or(err, io.ErrUnexpectedEOF)
			}
			p, offset = p[n:], offset+int64(n)
		}
		return nil
	})
}

// write stamps each call's bytes with their offset.
func (w *worker) write(dir string, s share) error {
	return withFile(dir+s.path, unix.O_CREAT|unix.O_WRONLY, s.length, func(fd int, buffer []byte) (err error) {
		for i := int64(0); i < s.count && err == nil; i++ {
			binary.LittleEndian.PutUint64(buffer, uint64(s.first+i*s.stride))
			err = w.move(unix.Pwrite, fd, buffer, s.first+i*s.stride)
		}
		return cmp.Or(err, again(func() error { return unix.Fsync(fd) }))
	})
}

func (w *worker) read(dir string, s share, checked bool) error {
	return withFile(dir+s.path, unix.O_RDONLY, s.length, func(fd int, buffer []byte) (err error) {
		for i := int64(0); i < s.count && err == nil; i++ {
			offset := s.first + i*s.stride
			if err = w.move(unix.Pread, fd, buffer, offset); err == nil && checked && binary.LittleEndian.Uint64(buffer) != uint64(offset) {
				err = fmt.Errorf("%s has other bytes at %d than were written", dir+s.path, offset)
			}
		}
		return err
	})
}

// thereAndBack writes shares through those directories in turn, reads them through the other mount, and removes them after more.
func (r *run) thereAndBack(shape string, shares []share, through []string, more func() error) error {
	err := r.job("write, "+shape, MiBs, len(shares), func(w *worker) error { return w.write(through[w.index%len(through)], shares[w.index]) })
	time.Sleep(r.Settle)
	for _, s := range shares {
		if err == nil && r.Unchecked {
			err = os.Truncate(r.Dir+s.path, r.Size)
		}
		if err == nil {
			err = withFile(r.Other+s.path, unix.O_RDONLY, block, func(fd int, _ []byte) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) })
		}
	}
	if err == nil {
		err = r.job("read, "+shape, MiBs, len(shares), func(w *worker) error { return w.read(r.Other, shares[w.index], !r.Unchecked) })
	}
	if err == nil && more != nil {
		err = more()
	}
	for _, s := range shares {
		if removed := os.Remove(r.Dir + s.path); !errors.Is(removed, os.ErrNotExist) {
			err = cmp.Or(err, removed)
		}
	}
	return err
}

const randomReads, randomWrites = "4 KiB random reads, direct", "4 KiB random writes, direct"

func (r *run) streams() error {
	quarter := r.Size / threads / mib
	files, parts := make([]share, threads), make([]share, threads)
	for i := range threads {
		files[i] = share{fmt.Sprint("/file", i), 0, mib, mib, quarter}
		parts[i] = share{"/parts", int64(i) * quarter * mib, mib, mib, quarter}
	}
	for _, job := range []struct {
		shape  string
		shares []share
		random bool
	}{{"1 stream", []share{{"/stream", 0, mib, mib, r.Size / mib}}, false}, {"4 files", files, true}, {"4 threads on 1 file", parts, false}} {
		var more func() error
		if job.random && r.wants(randomReads, randomWrites) {
			more = func() error { return r.random(files) }
		}
		if more == nil && !r.wants("write, "+job.shape, "read, "+job.shape) {
			continue
		}
		if err := r.thereAndBack(job.shape, job.shares, []string{r.Dir}, more); err != nil {
			return err
		}
	}
	return nil
}

// random leaves out a file system that has no direct I/O.
func (r *run) random(files []share) error {
	scatter := func(job, dir string, flags int, call func(int, []byte, int64) (int, error)) error {
		return r.job(job, Calls, threads, func(w *worker) error {
			s, order := files[w.index], rand.New(rand.NewPCG(uint64(w.index), 0))
			return withFile(dir+s.path, flags|unix.O_DIRECT, block, func(fd int, buffer []byte) (err error) {
				for start := time.Now(); time.Since(start) < r.Random && err == nil; {
					err = w.move(call, fd, buffer, order.Int64N(s.count*mib/block)*block)
				}
				return err
			})
		})
	}
	err := scatter(randomReads, r.Other, unix.O_RDONLY, unix.Pread)
	if opening, ok := errors.AsType[*os.PathError](err); ok && errors.Is(opening, unix.EINVAL) {
		return nil
	} else if err != nil || !r.wants(randomWrites) {
		return err
	}
	return scatter(randomWrites, r.Dir, unix.O_WRONLY, unix.Pwrite)
}

// records has threads on both mounts take turns in one file, at no alignment. It moves an eighth of a stream.
func (r *run) records() error {
	const shape = "47,008-byte records of a shared file"
	if !r.wants("write, "+shape, "read, "+shape) {
		return nil
	}
	shares := make([]share, threads)
	for i := range shares {
		shares[i] = share{"/records", int64(i) * record, threads * record, record, r.Size / 8 / threads / record}
	}
	if err := os.WriteFile(r.Dir+"/records", nil, 0o644); err != nil {
		return err
	}
	return r.thereAndBack(shape, shares, []string{r.Dir, r.Other}, nil)
}
