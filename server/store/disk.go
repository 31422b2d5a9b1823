package store

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/durable"
)

// disk is every call whose effect a loss of power can undo or reveal, so that tests can cut it at each.
type disk interface {
	Open(path string, flags int) (file, error)
	Mkdir(path string) error
	RemoveAll(path string) error
	Rename(from, to string) error
	SyncDir(path string) error
	// SyncAll makes the whole file system that holds path durable.
	SyncAll(path string) error
	// Space measures the file system that holds path.
	Space(path string) (unix.Statfs_t, error)
	// PageCache names the memory that holds the unsynced writes below path, or returns nil if it cannot.
	PageCache(path string) []byte
}

// file is the file of a segment.
type file interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Fd() uintptr
	Stat() (fs.FileInfo, error)
	Truncate(size int64) error
	// Allocate gives a range room on the disk, and extends the file to its end.
	Allocate(offset, length int64) error
	// Punch frees a range, which then reads as zeros.
	Punch(offset, length int64) error
	// Clone has a range share its room with the same range of another file, where the file system can.
	Clone(from file, offset, length int64) error
	Sync() error
	SyncData() error
	StartWriteback(offset, length int64)
	// AwaitWriteback starts nothing, and reports any writeback of the file that has failed. A length of 0 reaches to the end.
	AwaitWriteback(offset, length int64) error
	Prefetch(offset, length int64)
	// DropCache has the next reads come from the disk, but for pages that are dirty.
	DropCache()
	// Uncache gives up the memory of a range that will not be read soon. A length of 0 reaches to the end.
	Uncache(offset, length int64)
	// Identity returns nil if the file has none.
	Identity() ([]byte, error)
	SetIdentity(value []byte) error
}

const identityAttribute = "user.plait"

type localDisk struct{}

func (localDisk) Open(path string, flags int) (file, error) {
	f, err := os.OpenFile(path, os.O_RDWR|flags, 0o600)
	if err != nil {
		return nil, err
	}
	return localFile{f}, nil
}

func (localDisk) Mkdir(path string) error {
	if err := os.Mkdir(path, 0o700); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

func (localDisk) RemoveAll(path string) error  { return os.RemoveAll(path) }
func (localDisk) Rename(from, to string) error { return os.Rename(from, to) }
func (localDisk) SyncDir(path string) error    { return durable.SyncDir(path) }

func (localDisk) SyncAll(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(os.NewSyscallError("syncfs", unix.Syncfs(int(dir.Fd()))), dir.Close())
}

func (localDisk) Space(path string) (stat unix.Statfs_t, err error) {
	err = unix.Statfs(path, &stat)
	return stat, os.NewSyscallError("statfs", err)
}

// PageCache needs Linux 6.8. An older kernel reuses the ids of mounts, so there a disk that dropped out
// and was mounted again would pass for one that never left.
func (localDisk) PageCache(path string) []byte {
	var stat unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_MNT_ID_UNIQUE, &stat) != nil || stat.Mask&unix.STATX_MNT_ID_UNIQUE == 0 {
		return nil
	}
	boot, err := kernelBootID()
	if err != nil {
		return nil
	}
	return le.AppendUint64(boot, stat.Mnt_id)
}

func kernelBootID() ([]byte, error) { return os.ReadFile("/proc/sys/kernel/random/boot_id") }

type localFile struct{ *os.File }

func (f localFile) Allocate(offset, length int64) error { return f.fallocate(0, offset, length) }

func (f localFile) Punch(offset, length int64) error {
	return f.fallocate(unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
}

func (f localFile) fallocate(mode uint32, offset, length int64) error {
	for {
		if err := unix.Fallocate(int(f.Fd()), mode, offset, length); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("fallocate", err)
		}
	}
}

func (f localFile) Clone(from file, offset, length int64) error {
	return unix.IoctlFileCloneRange(int(f.Fd()), &unix.FileCloneRange{
		Src_fd: int64(from.Fd()), Src_offset: uint64(offset), Src_length: uint64(length), Dest_offset: uint64(offset),
	})
}

func (f localFile) SyncData() error {
	return os.NewSyscallError("fdatasync", unix.Fdatasync(int(f.Fd())))
}

// StartWriteback is a hint, so a failure is left for the next sync to find.
func (f localFile) StartWriteback(offset, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}

func (f localFile) AwaitWriteback(offset, length int64) error {
	err := unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WAIT_BEFORE)
	if errors.Is(err, unix.ENOSYS) { // in a sandbox, and no sign of a loss
		return f.SyncData()
	}
	return os.NewSyscallError("sync_file_range", err)
}

// Prefetch is a hint.
func (f localFile) Prefetch(offset, length int64) {
	_ = unix.Fadvise(int(f.Fd()), offset, length, unix.FADV_WILLNEED)
}

// DropCache is a hint.
func (f localFile) DropCache() { f.Uncache(0, 0) }

// Uncache is a hint.
func (f localFile) Uncache(offset, length int64) {
	_ = unix.Fadvise(int(f.Fd()), offset, length, unix.FADV_DONTNEED)
}

func (f localFile) Identity() ([]byte, error) {
	value, err := xattr.FGet(f.File, identityAttribute)
	if errors.Is(err, xattr.ENOATTR) {
		return nil, nil
	}
	return value, err
}

func (f localFile) SetIdentity(value []byte) error {
	return xattr.FSet(f.File, identityAttribute, value)
}

// readPadded fills p, with zeros for what lies past the end of the file.
func readPadded(f file, p []byte, offset int64) error {
	n, err := f.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		clear(p[n:])
		return nil
	}
	return err
}
