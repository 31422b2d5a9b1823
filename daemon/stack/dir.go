package stack

import (
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// OpenDir makes a descriptor on the names mount the handle.
func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return fs.inDir("opendir", &in.InHeader, func(_ *node, dir spot) error {
		opened, err := dir.reopen(unix.O_RDONLY | unix.O_DIRECTORY)
		out.Fh = uint64(opened.fd)
		return err
	})
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) { spot{fd: int(in.Fh)}.close() }

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.call("readdir", func() error {
		if _, err := unix.Seek(int(in.Fh), int64(in.Offset), unix.SEEK_SET); err != nil {
			return err
		}
		entries := make([]byte, in.Size)
		size, err := unix.Getdents(int(in.Fh), entries)
		for entries = entries[:max(size, 0)]; len(entries) > 0; {
			var entry fuse.DirEntry
			if entries = entries[entry.Parse(entries):]; !out.AddDirEntry(entry) {
				break
			}
		}
		return err
	})
}

func (fs *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.call("fsyncdir", func() error { return unix.Fsync(int(in.Fh)) })
}
