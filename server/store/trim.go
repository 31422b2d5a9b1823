package store

import (
	"context"
	"errors"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/await"
)

const (
	// A pass goes over this much of the flash in each interval, while no checkpoint is written or read.
	trimStep     = 256 << 20
	trimInterval = 250 * time.Millisecond
	// It begins once this part of the flash has been freed. A journal frees blocks only when it commits, within trimDelay.
	trimShare = 16
	trimDelay = 5 * time.Second

	fitrim = 0xc0185879 // from linux/fs.h
)

// trimAll tells the device of freed blocks, so that it need not move them about in the middle of a checkpoint.
// It leaves alone a file system that the capacity tier shares.
func (s *Server) trimAll(ctx context.Context) {
	var fast, slow unix.Stat_t
	if unix.Stat(s.flash.root, &fast) != nil || unix.Stat(string(s.dir), &slow) != nil || fast.Dev == slow.Dev {
		return
	}
	for f := s.flash; await.Time(ctx, time.Second) == nil; {
		if f.freedBytes.Load() < f.size/trimShare {
			continue
		}
		err := f.trim(ctx)
		if errors.Is(err, unix.EPERM) || errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOTTY) {
			s.config.Log.Warn("the flash is not trimmed: have fstrim do that", "error", err)
			return
		} else if ctx.Err() == nil {
			_ = s.report(err)
		}
	}
}

func (f *flash) trim(ctx context.Context) error {
	f.freedBytes.Store(0)
	stat, err := f.disk.Space(f.root)
	if err != nil {
		return err
	}
	dir, err := os.Open(f.root)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()
	// statfs leaves the file system's own blocks out, so the last step reaches to the device's end.
	for start, end, pause := uint64(0), stat.Blocks*uint64(stat.Frsize), trimDelay; start < end; pause = trimInterval {
		if err := await.Time(ctx, pause); err != nil {
			return err
		}
		if f.checkpoints.busy() || f.restarts.busy() {
			continue
		}
		span := struct{ start, length, least uint64 }{start, trimStep, 0}
		if start += trimStep; start >= end {
			span.length = 1<<63 - span.start
		}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, dir.Fd(), fitrim, uintptr(unsafe.Pointer(&span))); errno != 0 {
			return os.NewSyscallError("FITRIM", errno)
		}
	}
	return nil
}
