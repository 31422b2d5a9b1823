package abi

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/lease"
)

const (
	devicePath = "/dev/plait"

	ioctlBase        = 3<<30 | 0xb9<<8 // _IOWR(PLAIT_IOC_TYPE, 0, nothing)
	ioctlHello       = ioctlBase | 0x40 | unsafe.Sizeof(hello{})<<16
	ioctlStrand      = ioctlBase | 0x41 | unsafe.Sizeof(socket{})<<16
	ioctlOpStats     = ioctlBase | 0x42 | unsafe.Sizeof(OpStats{})<<16
	ioctlStrandStats = ioctlBase | 0x43 | unsafe.Sizeof(StrandStats{})<<16
	ioctlRecall      = ioctlBase | 0x44 | unsafe.Sizeof(recall{})<<16
	ioctlRenew       = ioctlBase | 0x45 | unsafe.Sizeof(Term{})<<16
	ioctlAdopt       = ioctlBase | 0x46 | unsafe.Sizeof(Adoption{})<<16
	ioctlClaims      = ioctlBase | 0x47 | unsafe.Sizeof(claims{})<<16
	ioctlSever       = ioctlBase | 0x48 | unsafe.Sizeof(uint32(0))<<16
	ioctlLowerStats  = ioctlBase | 0x49 | unsafe.Sizeof(LowerStats{})<<16
)

// Device is an open /dev/plait, good for one mount. Reading it yields upcalls, and io.EOF after the
// unmount, or ECONNABORTED if that cut work short. Writing it answers them. Closing it leaves the
// calls on the mount waiting for the next daemon.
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
func (d Device) Mount(source, dir string, flags uintptr, strands int, policy string, timeout time.Duration, encrypted bool) error {
	return withDescriptor(d, func(fd uintptr) error {
		options := fmt.Sprintf("fd=%d,mc=%d,policy=%s,timeout_ms=%d", fd, strands, policy, timeout.Milliseconds())
		if encrypted {
			options += ",encrypt"
		}
		return unix.Mount(source, dir, "plait", flags, options)
	})
}

// Attach gives a strand its socket. The caller should then close its own copy.
func (d Device) Attach(server, strand uint32, conn syscall.Conn) error {
	return withDescriptor(conn, func(fd uintptr) error {
		return ioctl(d, ioctlStrand, &socket{Server: server, Strand: strand, Fd: int32(fd)})
	})
}

// Sever ends the sockets to a server. The module asks for new ones when it needs them.
func (d Device) Sever(server uint32) error { return ioctl(d, ioctlSever, &server) }

// Recall returns once the module keeps no more of an inode than that. It makes upcalls meanwhile.
func (d Device) Recall(inode uint64, keep lease.Mode) error {
	return ioctl(d, ioctlRecall, &recall{Inode: inode, Keep: keep})
}

// Renew says for how long the module may rely on its leases.
func (d Device) Renew(term Term) error { return ioctl(d, ioctlRenew, &term) }

// Adopt returns the daemon's end of a mount that has none. It fails with ENOTCONN if the mount was aborted.
func Adopt(major, minor uint32) (Device, Adoption, error) {
	adoption := Adoption{Major: major, Minor: minor}
	greeter, err := Open(0)
	if err != nil {
		return Device{}, adoption, err
	}
	defer func() { _ = greeter.Close() }()
	if err := ioctl(greeter, ioctlAdopt, &adoption); err != nil {
		return Device{}, adoption, err
	}
	return Device{os.NewFile(uintptr(adoption.Fd), devicePath)}, adoption, nil
}

// Claims lists what an adopted mount holds. It must come before the first upcall is read.
func (d Device) Claims() ([]Claim, error) {
	for room := uint64(1024); ; {
		all := make([]Claim, room)
		var pinner runtime.Pinner
		pinner.Pin(&all[0])
		request := claims{Address: uint64(uintptr(unsafe.Pointer(&all[0]))), Count: room}
		err := ioctl(d, ioctlClaims, &request)
		if pinner.Unpin(); err != nil {
			return nil, err
		}
		if request.Count <= room {
			return all[:request.Count], nil
		}
		room = request.Count
	}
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
