package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
)

const (
	buckets   = wire.Buckets
	pastBits  = 33
	probeName = "probe"
)

// segmentID names a segment.
type segmentID struct {
	inode    uint64
	datafile uint32
	index    uint64
	past     uint64 // 0 for the live one; else twice the epoch in which its blocks died, and 1 more if it was the live file
}

func (id segmentID) live() segmentID { return id.in(0) }

func (id segmentID) in(past uint64) segmentID {
	id.past = past
	return id
}

// diedIn returns the past that gets the blocks which are replaced in an epoch.
func (id segmentID) diedIn(epoch uint32) segmentID { return id.in(2 * uint64(epoch)) }

// droppedIn returns the past that the live file becomes, if it is cut away whole in an epoch.
func (id segmentID) droppedIn(epoch uint32) segmentID { return id.in(2*uint64(epoch) + 1) }

func (id segmentID) died() uint32 { return uint32(id.past / 2) }

func (id segmentID) isPast() bool { return id.past != 0 }

func (id segmentID) compare(other segmentID) int {
	return cmp.Or(cmp.Compare(id.inode, other.inode), cmp.Compare(id.datafile, other.datafile), cmp.Compare(id.index, other.index),
		cmp.Compare(id.past, other.past))
}

// start returns the segment's offset in its datafile.
func (id segmentID) start() int64 { return int64(id.index) * wire.SegmentSize }

// locate returns the segment that holds an extent, and the extent's place within it.
func locate(request *wire.Request, e wire.Extent) (segmentID, wire.Extent) {
	id := segmentID{inode: request.Inode, datafile: request.Datafile, index: uint64(e.Offset / wire.SegmentSize)}
	return id, wire.Extent{Offset: e.Offset % wire.SegmentSize, Length: e.Length}
}

// dataDir is the root of the segments' files.
type dataDir string

func (d dataDir) bucket(n uint64) string { return fmt.Sprintf("%s/%02x", d, n%buckets) }
func (d dataDir) inode(n uint64) string  { return fmt.Sprintf("%s/%016x", d.bucket(n), n) }

func (d dataDir) segment(id segmentID) string {
	path := fmt.Sprintf("%s/%d.%d", d.inode(id.inode), id.datafile, id.index)
	if id.isPast() {
		path += fmt.Sprint("@", id.past)
	}
	return path
}

// prepare makes the directory, and checks that the file system can keep identities and punch holes.
func (d dataDir) prepare(disk disk) error {
	if err := disk.Mkdir(string(d)); err != nil {
		return err
	}
	path := filepath.Join(string(d), probeName)
	probe, err := disk.Open(path, os.O_CREATE)
	if err != nil {
		return err
	}
	err = errors.Join(probe.SetIdentity([]byte{0}), probe.Punch(0, wire.BlockSize), probe.Close(), disk.RemoveAll(path))
	if errors.Is(err, syscall.ENOTSUP) {
		return fmt.Errorf("%s cannot keep extended attributes or punch holes: put the node on ext4, XFS or btrfs", d)
	}
	return errors.Join(err, disk.SyncDir(string(d)), disk.SyncDir(filepath.Dir(string(d))))
}

// inodesIn lists the inodes that have a directory in a bucket.
func (d dataDir) inodesIn(bucket uint64) ([]uint64, error) {
	return parseNames(d.bucket(bucket), func(name string) (uint64, error) { return strconv.ParseUint(name, 16, 64) })
}

// segmentsOf lists the segments of an inode that have a file.
func (d dataDir) segmentsOf(inode uint64) ([]segmentID, error) {
	return parseNames(d.inode(inode), func(name string) (segmentID, error) {
		name, third, _ := strings.Cut(name, "@")
		first, second, _ := strings.Cut(name, ".")
		datafile, firstErr := strconv.ParseUint(first, 10, 32)
		index, secondErr := strconv.ParseUint(second, 10, 37) // the last one ends at 2^63
		past, thirdErr := strconv.ParseUint(cmp.Or(third, "0"), 10, pastBits)
		return segmentID{inode, uint32(datafile), index, past}, errors.Join(firstErr, secondErr, thirdErr)
	})
}

// parseNames passes over the names that are not the server's own.
func parseNames[T any](dir string, parse func(name string) (T, error)) ([]T, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var values []T
	for _, entry := range entries {
		if value, err := parse(entry.Name()); err == nil {
			values = append(values, value)
		}
	}
	return values, err
}
