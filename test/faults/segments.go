package faults

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/plaitfs/plait/test/faults/history"
	"github.com/plaitfs/plait/test/faults/testbed"
)

// tableSize is where a segment's data begins in its file. See docs/disk.md.
const tableSize = 256 << 10

// segmentsOf returns the directory of a file's segments. The workload's files end within their first ones.
func segmentsOf(n *testbed.Node, inode uint64) string {
	return fmt.Sprintf("%s/data/%02x/%016x", n.Dir(), inode&0xff, inode)
}

// readSegment takes the file on flash, unless that has left meanwhile.
func readSegment(n *testbed.Node, inode uint64, datafile int) ([]byte, error) {
	fast := fmt.Sprintf("%s/%016x.%d.0", n.FastDir(), inode, datafile)
	segment, err := os.ReadFile(fast)
	if _, gone := os.Stat(fast); gone != nil {
		return os.ReadFile(fmt.Sprintf("%s/%d.0", segmentsOf(n, inode), datafile))
	}
	return segment, err
}

// flip changes one bit of the archive, which is sealed and has a copy on every server.
func (r *run) flip(f fault, what *string) error {
	paths, err := filepath.Glob(segmentsOf(f.node, r.archive.inode) + "/*.0")
	if len(paths) == 0 {
		return errors.Join(err, errors.New("it has no segment of the archive"))
	}
	segment, err := os.OpenFile(pick(f.random, paths), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	info, err := segment.Stat()
	if err != nil {
		return errors.Join(err, segment.Close())
	}
	var b [1]byte
	offset := tableSize + f.random.Int64N(info.Size()-tableSize)
	*what += fmt.Sprintf(", at %d in %s of the archive", offset, info.Name())
	if _, err = segment.ReadAt(b[:], offset); err == nil {
		b[0] ^= 1 << f.random.IntN(8)
		_, err = segment.WriteAt(b[:], offset)
	}
	return errors.Join(err, segment.Sync(), segment.Close())
}

// compareCopies checks that each copy on the servers' disks holds what a client has read.
func (r *run) compareCopies(f keptFile, servers map[uint32]*testbed.Node) error {
	layout, err := r.bed.AwaitClean(f.Path)
	if err != nil {
		return err
	}
	if len(layout.Datafiles) == 0 {
		return fmt.Errorf("%s has no datafiles", f.Path)
	}
	datafiles := make([][]byte, len(layout.Datafiles))
	for offset := 0; offset < len(f.content); offset += layout.StripeSize {
		datafile := &datafiles[offset/layout.StripeSize%len(datafiles)]
		*datafile = append(*datafile, f.content[offset:min(offset+layout.StripeSize, len(f.content))]...)
	}
	for datafile, want := range datafiles {
		if copies := layout.Datafiles[datafile]; len(copies) != r.Copies {
			return &history.Violation{Reason: fmt.Sprintf("the cluster is healthy, and datafile %d of %s is on %v", datafile, f.Path, copies)}
		}
		for _, server := range layout.Datafiles[datafile] {
			segment, err := readSegment(servers[server], f.inode, datafile)
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			got := make([]byte, len(want))
			if copy(got, segment[min(tableSize, len(segment)):]); !bytes.Equal(got, want) {
				return differs(fmt.Sprintf("datafile %d of %s on the disk of %s", datafile, f.Path, servers[server].Name), got, want)
			}
			r.report.Copies++
		}
	}
	return nil
}

func differs(what string, got, want []byte) error {
	same := 0
	for same < min(len(got), len(want)) && got[same] == want[same] {
		same++
	}
	return &history.Violation{
		Reason: fmt.Sprintf("%s differs at byte %d from what was read before", what, same),
		Lines:  []string{fmt.Sprintf("got  %.16x", got[same:]), fmt.Sprintf("want %.16x", want[same:])},
	}
}
