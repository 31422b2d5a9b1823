package copyback

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pkg/xattr"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/wire"
)

const bufferSize = 4 << 20

// pathOf returns a path for the calls that do not take a descriptor which was opened with O_PATH.
func pathOf(fd int) string { return fmt.Sprint("/proc/self/fd/", fd) }

func (c *copier) make(source, draft place, old *unix.Stat_t) (err error) {
	reading, writing := unix.O_PATH, unix.O_PATH
	switch old.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		reading, writing = unix.O_RDONLY, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL
	case unix.S_IFLNK:
		target := make([]byte, unix.PathMax)
		var length int
		if length, err = unix.Readlinkat(source.dir, source.name, target); err == nil {
			err = unix.Symlinkat(string(target[:length]), draft.dir, draft.name)
		}
	default:
		err = unix.Mknodat(draft.dir, draft.name, old.Mode&unix.S_IFMT, int(old.Rdev))
	}
	if err != nil {
		return err
	}
	from, err := source.open(reading)
	if err != nil {
		return err
	}
	into, err := draft.open(writing)
	defer closeAll(from, into)
	if err == nil && reading == unix.O_RDONLY {
		err = c.fill(from, into, old.Size)
	}
	var made unix.Stat_t
	if err = cmp.Or(err, unix.Fstat(into, &made)); err != nil {
		return err
	}
	if made.Nlink != 1 || made.Mode&unix.S_IFMT != old.Mode&unix.S_IFMT {
		return errors.New("another program has changed its directory meanwhile")
	}
	return dress(from, into, old)
}

// fill keeps holes.
func (c *copier) fill(from, into int, size int64) error {
	buffer := wire.NewBuffer(int(min(size, bufferSize)))
	defer buffer.Free()
	for at := int64(0); at < size; {
		start, end, err := nextRun(from, at, size)
		for at = start; err == nil && at < end; {
			var count int
			if count, err = unix.Pread(from, buffer.Bytes[:min(end-at, bufferSize)], at); err == nil && count == 0 {
				err = io.ErrUnexpectedEOF
			}
			if err = cmp.Or(err, c.ctx.Err()); err == nil {
				count, err = unix.Pwrite(into, buffer.Bytes[:count], at)
				at, c.Bytes = at+int64(count), c.Bytes+uint64(max(count, 0))
			}
		}
		if err != nil {
			return err
		}
	}
	if reached, err := unix.Seek(into, 0, io.SeekEnd); err != nil || reached < size {
		if err := unix.Ftruncate(into, size); err != nil {
			return err
		}
	}
	return unix.Fsync(into)
}

func nextRun(file int, at, size int64) (start, end int64, err error) {
	if size <= wire.BlockSize {
		return at, size, nil
	}
	if start, err = unix.Seek(file, at, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
		return size, size, nil
	}
	if err == nil {
		end, err = unix.Seek(file, start, unix.SEEK_HOLE)
	}
	return start, end, err
}

// dress gives a file the old one's owner, as far as this user may, and its extended attributes, mode and times.
func dress(from, into int, old *unix.Stat_t) error {
	mode := old.Mode &^ unix.S_IFMT
	if err := unix.Fchownat(into, "", int(old.Uid), int(old.Gid), unix.AT_EMPTY_PATH); errors.Is(err, unix.EPERM) {
		if mode &^= unix.S_ISUID; unix.Fchownat(into, "", -1, int(old.Gid), unix.AT_EMPTY_PATH) != nil {
			mode &^= unix.S_ISGID | unix.S_IRWXG&^(mode<<3) // another group gets no more than all others
		}
	} else if err != nil {
		return err
	}
	if old.Mode&unix.S_IFMT != unix.S_IFLNK {
		if err := cmp.Or(copyXattrs(pathOf(from), pathOf(into)), unix.Chmod(pathOf(into), mode)); err != nil {
			return err
		}
	}
	return unix.UtimesNanoAt(into, "", []unix.Timespec{old.Atim, old.Mtim}, unix.AT_EMPTY_PATH)
}

// copyXattrs leaves out those that this user may not set.
func copyXattrs(from, into string) error {
	wanted, err := xattr.List(from)
	if err != nil {
		return err
	}
	present, err := xattr.List(into) // such as an ACL that the directory has handed down
	for _, name := range present {
		if !slices.Contains(wanted, name) {
			err = cmp.Or(err, allowed(xattr.Remove(into, name)))
		}
	}
	for _, name := range wanted {
		value, failed := xattr.Get(from, name)
		if failed == nil {
			failed = allowed(xattr.Set(into, name, value))
		}
		err = cmp.Or(err, failed)
	}
	return err
}

func allowed(err error) error {
	if errors.Is(err, unix.EPERM) {
		return nil
	}
	return err
}
