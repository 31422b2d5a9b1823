package abi

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	devicePath = "/dev/plait"

	ioctlBase        = 3<<30 | 0xb9<<8 // _IOWR(PLAIT_IOC_TYPE, 0, nothing)
	ioctlHello       = ioctlBase | 0x40 | unsafe.Sizeof(hello{})<<16
	ioctlStrand      = ioctlBase | 0x41 | unsafe.Sizeof(socket{})<<16
	ioctlOpStats     = ioctlBase | 0x42 | unsafe.Sizeof(OpStats{})<<16
	ioctlStrandStats = ioctlBase | 0x43 | unsafe.Sizeof(StrandStats{})<<16
)

// Device is an open /dev/plait, good for one mount. Reading it yields upcalls, and io.EOF after the
// unmount. Writing it answers them. Closing it fails all calls on the mount.
type Device struct{ *os.File }

// Open opens the device and agrees on the version. The mount will show the inode root at its top.
func Open(root uint64) (Device, error) {
	file, err := os.OpenFile(devicePath, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return Device{}, errors.New("plait.ko is not loaded")
	case errors.Is(err, fs.ErrPermission):
		return Device{}, errors.New("only root may use plait.ko")
	case err != nil:
		return Device{}, err
	}
	d, greeting := Device{file}, hello{Version: Version, Root: root}
	if err = ioctl(d, ioctlHello, &greeting); err != nil {
		err = fmt.Errorf("greeting plait.ko: %w", err)
	} else if greeting.Version != Version {
		err = fmt.Errorf("plait.ko speaks version %d and this program version %d: load the module that came with it",
			greeting.Version, Version)
	}
	if err != nil {
		return Device{}, errors.Join(err, file.Close())
	}
	return d, nil
}

// Mount mounts the file system that this device serves. It makes no upcall.
func (d Device) Mount(source, dir string, flags uintptr, strands int, policy string) error {
	return withDescriptor(d, func(fd uintptr) error {
		return unix.Mount(source, dir, "plait", flags, fmt.Sprintf("fd=%d,mc=%d,policy=%s", fd, strands, policy))
	})
}

// Attach gives a strand its socket. The caller should then close its own copy.
func (d Device) Attach(server, strand uint32, conn syscall.Conn) error {
	return withDescriptor(conn, func(fd uintptr) error {
		return ioctl(d, ioctlStrand, &socket{Server: server, Strand: strand, Fd: int32(fd)})
	})
}

// OpStats returns the module's counts for an operation.
func (d Device) OpStats(op Op) (OpStats, error) {
	stats := OpStats{Op: op}
	err := ioctl(d, ioctlOpStats, &stats)
	return stats, err
}

// StrandStats returns the counts of every strand, by server and index.
func (d Device) StrandStats() ([]StrandStats, error) {
	var all []StrandStats
	for {
		stats := StrandStats{Position: uint32(len(all))}
		if err := ioctl(d, ioctlStrandStats, &stats); errors.Is(err, unix.ENOENT) {
			return all, nil
		} else if err != nil {
			return nil, err
		}
		all = append(all, stats)
	}
}

func ioctl[T any](d Device, request uintptr, arg *T) error {
	return withDescriptor(d, func(fd uintptr) error {
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(unsafe.Pointer(arg))); errno != 0 {
			return errno
		}
		return nil
	})
}

func withDescriptor(conn syscall.Conn, use func(fd uintptr) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	if controlErr := raw.Control(func(fd uintptr) { err = use(fd) }); controlErr != nil {
		return controlErr
	}
	return err
}
