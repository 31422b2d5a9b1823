package lower

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// sampleSize bounds the names that are compared where nothing can be written.
const sampleSize = 64

// check refuses mounts that share their caches, or show different directories.
func (r Request) check(all Mounts) error {
	var devices []uint64
	for _, root := range all {
		var stat unix.Stat_t
		if err := unix.Fstat(int(root.Fd()), &stat); err != nil {
			return fmt.Errorf("cannot look at %s: %w", root.Name(), err)
		}
		if slices.Contains(devices, stat.Dev) {
			return fmt.Errorf("mounts of the type %s share one connection: give -o the option that keeps them apart, if it has one", r.Type)
		}
		devices = append(devices, stat.Dev)
	}
	if len(all) == 1 {
		return nil
	}
	// A copy can have the same names and numbers, but not a file that was made just now.
	first, probe := int(all[0].Fd()), ".plait-probe-"+rand.Text()
	fd, err := unix.Openat(first, probe, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err == nil {
		err = errors.Join(unix.Close(fd), compare(all, []string{probe}))
		return errors.Join(err, unix.Unlinkat(first, probe, 0))
	}
	names, err := someNames(first)
	if err != nil {
		return fmt.Errorf("cannot list %s: %w; let root read it", all[0].Name(), err)
	}
	return compare(all, append(names, "."))
}

func someNames(root int) ([]string, error) {
	fd, err := unix.Openat(root, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	dir := os.NewFile(uintptr(fd), ".")
	names, err := dir.Readdirnames(sampleSize)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return names, errors.Join(err, dir.Close())
}

// compare demands equal inode numbers, by which a file is recognised on each mount.
func compare(all Mounts, names []string) error {
	for _, name := range names {
		var want, got unix.Stat_t
		if unix.Fstatat(int(all[0].Fd()), name, &want, unix.AT_SYMLINK_NOFOLLOW) != nil {
			continue // removed meanwhile
		}
		for _, other := range all[1:] {
			err := unix.Fstatat(int(other.Fd()), name, &got, unix.AT_SYMLINK_NOFOLLOW)
			if err != nil || got.Mode != want.Mode || (name == "." && got.Ctim != want.Ctim) {
				return fmt.Errorf("mounts of %s and of %s do not show the same directory: name sources that do, of a shared file system", all[0].Name(), other.Name())
			}
			if got.Ino != want.Ino {
				return fmt.Errorf("%s and %s give one file two inode numbers: mount them with the server's own", all[0].Name(), other.Name())
			}
		}
	}
	return nil
}
