package client

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"syscall"
)

// Errno returns the number with which a system call reports err.
func Errno(err error) syscall.Errno {
	switch {
	case err == nil:
		return 0
	case errors.Is(err, context.Canceled):
		return syscall.EINTR
	case errors.Is(err, context.DeadlineExceeded):
		return syscall.ETIMEDOUT
	case errors.Is(err, net.ErrClosed):
		return syscall.ENOTCONN
	case errors.Is(err, fs.ErrClosed):
		return syscall.EBADF
	}
	// A kernel takes the numbers from 512 on for orders to itself.
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno > 0 && errno < 512 {
		return errno
	}
	return syscall.EIO
}

func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
