package store

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync/atomic"

	"github.com/plaitfs/plait/server/burst"
)

// volume is what all segments share. It finds their files, on whichever tier.
type volume struct {
	disk    disk
	dir     dataDir
	flash   *flash
	catalog catalog
	state   *state
	space   *space
	// rooted says of each bucket that it is known to exist, durably.
	rooted [buckets]atomic.Bool
	clones atomic.Bool // the disk has been seen to share blocks
}

func (v *volume) openFile(id segmentID) (file, error) {
	if r := v.flash.find(id); r != nil {
		if f, err := r.open(); f != nil || err != nil {
			return f, err
		}
	}
	return v.disk.Open(v.dir.segment(id), 0)
}

// createFile puts what clients write on flash, if the scheduler agrees. Pasts, and copies that catch up, go to the disk.
func (v *volume) createFile(id segmentID, version burst.Version, forClient bool) (file, error) {
	if v.flash != nil && forClient {
		if f, err := v.flash.create(id, version); f != nil || err != nil {
			return f, err
		}
	}
	if err := v.makeDirs(id.inode); err != nil {
		return nil, err
	}
	return v.disk.Open(v.dir.segment(id), os.O_CREATE)
}

func (v *volume) makeDirs(inode uint64) error {
	if !v.rooted[inode%buckets].Load() {
		if err := v.disk.Mkdir(v.dir.bucket(inode)); err != nil {
			return err
		}
	}
	return v.disk.Mkdir(v.dir.inode(inode))
}

// dirsOf returns the directories to sync for a new file of an inode on the disk.
func (v *volume) dirsOf(inode uint64) []string {
	dirs := []string{v.dir.inode(inode), v.dir.bucket(inode)}
	if !v.rooted[inode%buckets].Load() {
		dirs = append(dirs, string(v.dir))
	}
	return dirs
}

// removeFiles leaves it to the caller to sync the directories on the disk.
func (v *volume) removeFiles(ids ...segmentID) error {
	err := v.flash.remove(ids)
	for i := 0; err == nil && i < len(ids); i++ {
		err = v.disk.RemoveAll(v.dir.segment(ids[i]))
	}
	return err
}

// pathOf returns where a segment's file is at this moment.
func (v *volume) pathOf(id segmentID) string {
	if v.flash.find(id) != nil {
		return v.flash.path(id)
	}
	return v.dir.segment(id)
}

// lacksFile, like the listings below, looks at the flash first, since segments move from there alone.
func (v *volume) lacksFile(id segmentID) bool {
	_, err := os.Lstat(v.pathOf(id))
	if errors.Is(err, fs.ErrNotExist) && v.flash != nil {
		_, err = os.Lstat(v.dir.segment(id))
	}
	return errors.Is(err, fs.ErrNotExist)
}

// inodesIn lists, in order, the inodes of a bucket that have a directory or a file.
func (v *volume) inodesIn(bucket uint64) ([]uint64, error) {
	fast := v.flash.inodesIn(bucket)
	slow, err := v.dir.inodesIn(bucket)
	return union(fast, slow, cmp.Compare), err
}

// filesOf lists, in order, the segments of an inode that have a file.
func (v *volume) filesOf(inode uint64) ([]segmentID, error) {
	fast := v.flash.segmentsOf(inode)
	slow, err := v.dir.segmentsOf(inode)
	return union(fast, slow, segmentID.compare), err
}

func union[T comparable](a, b []T, compare func(T, T) int) []T {
	all := slices.Concat(a, b)
	slices.SortFunc(all, compare)
	return slices.Compact(all)
}
