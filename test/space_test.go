package test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const (
	punchHole = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	block     = 4 * kib
)

func allocation(t *testing.T, a, b string) {
	want := someNoise(1, 30*kib)
	f := openFile(t, a+"f", os.O_RDWR|os.O_CREATE)
	theirs := openFile(t, b+"f", os.O_RDONLY)
	writeAt(t, f, want, 0)
	for _, step := range []struct {
		what           string
		mode           uint32
		offset, length int
		size           int
	}{
		{"a hole in unsynced bytes", punchHole, 1000, 9000, 30 * kib},
		{"a hole within a block", punchHole, 13000, 10, 30 * kib},
		{"allocating over data", 0, 0, 20 * kib, 30 * kib},
		{"allocating past the end", 0, 25 * kib, 15*kib + 1, 40*kib + 1},
		{"allocating with the size kept", unix.FALLOC_FL_KEEP_SIZE, 0, mib, 40*kib + 1},
		{"zeroing", unix.FALLOC_FL_ZERO_RANGE, 15000, 5000, 40*kib + 1},
		{"zeroing with the size kept", unix.FALLOC_FL_ZERO_RANGE | unix.FALLOC_FL_KEEP_SIZE, 29000, 50 * kib, 40*kib + 1},
		{"zeroing past the end", unix.FALLOC_FL_ZERO_RANGE, 27000, 50 * kib, 27000 + 50*kib},
		{"a hole past the end", punchHole, 25000, 2 * mib, 27000 + 50*kib},
	} {
		must(t, unix.Fallocate(int(f.Fd()), step.mode, int64(step.offset), int64(step.length)))
		want = resized(want, step.size)
		if step.mode&^unix.FALLOC_FL_KEEP_SIZE != 0 {
			clear(want[step.offset:min(step.offset+step.length, len(want))])
		}
		for _, reader := range []*os.File{f, theirs} {
			wantBytes(t, "after "+step.what, readAt(t, reader, make([]byte, 100*kib), 0), want)
		}
	}
}

// extents lists the data that SEEK_DATA and SEEK_HOLE find, as ranges of bytes.
func extents(t *testing.T, f *os.File) string {
	t.Helper()
	var found []string
	for end := int64(0); ; {
		start, err := unix.Seek(int(f.Fd()), end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return strings.Join(found, " ")
		}
		must(t, err)
		end, err = unix.Seek(int(f.Fd()), start, unix.SEEK_HOLE)
		must(t, err)
		if end <= start {
			t.Fatalf("after %v, data at %d ends at %d", found, start, end)
		}
		found = append(found, fmt.Sprint(start, "-", end))
	}
}

func holes(t *testing.T, a, b string) {
	const far = 200 * mib // in another segment of its datafile
	f := openFile(t, a+"f", os.O_RDWR|os.O_CREATE)
	theirs := openFile(t, b+"f", os.O_RDONLY)
	check := func(what string, bounds ...int) {
		t.Helper()
		var want []string
		for i := 0; i < len(bounds); i += 2 {
			want = append(want, fmt.Sprint(bounds[i], "-", bounds[i+1]))
		}
		wantEqual(t, what, extents(t, f), strings.Join(want, " "))
		wantEqual(t, what+", from the other mount", extents(t, theirs), strings.Join(want, " "))
	}
	must(t, f.Truncate(10*mib))
	check("a file without data")
	writeAt(t, f, []byte("x"), block+100)
	writeAt(t, f, someNoise(1, 4*block), mib-2*block) // across two stripes
	writeAt(t, f, []byte("end"), far)
	check("unsynced data", block, 2*block, mib-2*block, mib+2*block, far, far+3)
	must(t, errors.Join(f.Sync(), unix.Fallocate(int(f.Fd()), punchHole, mib-block-1, 2*block+2)))
	check("after a hole was punched", block, 2*block, mib-2*block, mib-block, mib+block, mib+2*block, far, far+3)
	must(t, errors.Join(f.Truncate(mib), f.Truncate(2*far)))
	check("after shrinking and growing", block, 2*block, mib-2*block, mib-block)
}

func blocksOfSparseFiles(t *testing.T, a, b string) {
	f := openFile(t, a+"f", os.O_RDWR|os.O_CREATE)
	check := func(what string, data int64) {
		t.Helper()
		const overhead = 64 * kib
		must(t, f.Sync())
		for _, dir := range []string{a, b} {
			if used := lstat(t, dir+"f").Blocks * 512; used < data || used > data+overhead {
				t.Errorf("%s: st_blocks comes to %d bytes, for %d of data", what, used, data)
			}
		}
	}
	must(t, f.Truncate(1<<30))
	check("a hole", 0)
	for _, offset := range []int64{0, mib, 500 * mib} {
		writeAt(t, f, someNoise(1, 256*kib), offset)
	}
	check("three pieces", 768*kib)
	writeAt(t, f, someNoise(2, 256*kib), 0)
	check("one overwritten", 768*kib)
	must(t, unix.Fallocate(int(f.Fd()), punchHole, mib, mib))
	check("one punched out", 512*kib)
	must(t, f.Truncate(128*kib))
	check("truncated", 128*kib)
}
