package testbed

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// Disk is an ext4 or an XFS on a loop device, which the kernel releases with its mount.
type Disk struct {
	dir string
	xfs bool
}

func (d Disk) image() string  { return d.dir + ".img" }
func (d Disk) filler() string { return filepath.Join(d.dir, "filler") }

func (d Disk) make(size int64) error {
	if err := errors.Join(os.Mkdir(d.dir, 0o755), os.WriteFile(d.image(), nil, 0o600), os.Truncate(d.image(), size)); err != nil {
		return err
	}
	mkfs := exec.Command("mkfs.ext4", "-q", "-b4096", "-m0", "-Elazy_journal_init=1", d.image())
	if d.xfs {
		mkfs = exec.Command("mkfs.xfs", "-q", "-mreflink=1", d.image())
	}
	if _, err := output(mkfs); err != nil {
		return err
	}
	return d.mount()
}

func (d Disk) makeInMemory(size int64) error {
	if err := os.Mkdir(d.dir, 0o755); err != nil {
		return err
	}
	return os.NewSyscallError("mount a tmpfs", unix.Mount("tmpfs", d.dir, "tmpfs", 0, fmt.Sprint("size=", size)))
}

// mount keeps the journal from committing by itself, so that a loss of power takes all that it may.
func (d Disk) mount() error {
	kind, options := "ext4", "loop,commit=600,noauto_da_alloc,noinit_itable"
	if d.xfs {
		kind, options = "xfs", "loop"
	}
	_, err := output(exec.Command("mount", "-n", "-t", kind, "-o", options, d.image(), d.dir))
	return err
}

func (d Disk) unmount() error {
	// A child that was forked while the disk had a file open holds it until its exec.
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if err := unix.Unmount(d.dir, 0); !errors.Is(err, unix.EBUSY) || time.Since(start) > time.Minute {
			return os.NewSyscallError("umount "+d.dir, err)
		}
	}
}

// LosePower drops all that has not reached the device, and mounts what is left. Nothing may be using the disk.
func (d Disk) LosePower() error {
	const shutdown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH; the same for XFS
	var own, parent unix.Stat_t
	root, err := os.Open(d.dir)
	if err != nil {
		return err
	}
	if err = errors.Join(unix.Fstat(int(root.Fd()), &own), unix.Stat(filepath.Dir(d.dir), &parent)); err == nil && own.Dev == parent.Dev {
		err = errors.New(d.dir + " is not mounted") // the ioctl would shut the machine's own disk down
	}
	if err == nil {
		err = os.NewSyscallError("shut the disk down", unix.IoctlSetPointerInt(int(root.Fd()), shutdown, noLogFlush))
	}
	if err := errors.Join(err, root.Close()); err != nil {
		return err
	}
	if err := d.unmount(); err != nil {
		return err
	}
	return d.mount()
}

// Fill takes all of the disk's room but left bytes, until Free.
func (d Disk) Fill(left int64) error {
	var stat unix.Statfs_t
	if err := unix.Statfs(d.dir, &stat); err != nil {
		return err
	}
	f, err := os.Create(d.filler())
	if err != nil {
		return err
	}
	err = unix.Fallocate(int(f.Fd()), 0, 0, max(int64(stat.Bavail)*stat.Bsize-left, 1))
	return errors.Join(os.NewSyscallError("fallocate", err), f.Close())
}

// Free undoes Fill. It syncs, or else a loss of power would bring the filler back.
func (d Disk) Free() error {
	root, err := os.Open(d.dir)
	if err != nil {
		return err
	}
	return errors.Join(os.Remove(d.filler()), root.Sync(), root.Close())
}
