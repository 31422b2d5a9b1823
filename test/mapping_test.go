package test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func mapFile(t *testing.T, f *os.File, size, flags int) (mapped []byte, unmap func()) {
	t.Helper()
	mapped, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, flags)
	must(t, err)
	live := true
	unmap = func() {
		if live {
			live = false
			must(t, unix.Munmap(mapped))
		}
	}
	t.Cleanup(unmap)
	return mapped, unmap
}

func sharedMappings(t *testing.T, a, b string) {
	want := someNoise(1, 20*kib)
	must(t, os.WriteFile(a+"f", want, 0o644))
	var files [2]*os.File
	var maps [2][]byte
	var unmaps [2]func()
	for side, dir := range []string{a, b} {
		files[side] = openFile(t, dir+"f", os.O_RDWR)
		maps[side], unmaps[side] = mapFile(t, files[side], len(want), unix.MAP_SHARED)
		wantBytes(t, "a new mapping", maps[side], want)
	}
	for round := range 4 { // always in the same two pages
		ours, theirs := round%2, 1-round%2
		copy(maps[ours][4000+50*round:], noise(want[4000+50*round:][:100], uint64(2+round), 0))
		must(t, unix.Msync(maps[ours], unix.MS_SYNC))
		wantBytes(t, "the other mapping after msync", maps[theirs], want)
		writeAt(t, files[ours], noise(want[9000:9100], uint64(10+round), 0), 9000)
		wantBytes(t, "the other mapping after a write", maps[theirs], want)
	}
	for ours := range 2 {
		copy(maps[ours][13000:], noise(want[13000:13100], uint64(20+ours), 0))
		if unmaps[ours](); unmapsAhead(t, files[ours]) {
			copied, err := unix.Dup(int(files[ours].Fd()))
			must(t, errors.Join(err, unix.Close(copied)))
		}
		wantBytes(t, "a read after munmap", readAt(t, files[1-ours], make([]byte, len(want)), 0), want)
	}
}

// unmapsAhead reports whether munmap returns before the daemon has the stores, so that it takes a close as well.
// FUSE does so before Linux 6.16.
func unmapsAhead(t *testing.T, f *os.File) bool {
	version := make([]int, 2)
	_, err := fmt.Sscanf(readText(t, "/proc/sys/kernel/osrelease"), "%d.%d", &version[0], &version[1])
	must(t, err)
	return throughFUSE(t, f) && slices.Compare(version, []int{6, 16}) < 0
}

func throughFUSE(t *testing.T, f *os.File) bool {
	var mount unix.Statfs_t
	must(t, unix.Fstatfs(int(f.Fd()), &mount))
	return mount.Type == unix.FUSE_SUPER_MAGIC
}

func mappingOutlivesDescriptor(t *testing.T, a, b string) {
	bothWays(t, a, b, func(a, b string) {
		want := make([]byte, mib+4097)
		f := openFile(t, a+"f", os.O_RDWR|os.O_CREATE)
		must(t, f.Truncate(int64(len(want))))
		mapped, _ := mapFile(t, f, len(want), unix.MAP_SHARED)
		must(t, f.Close())
		for _, offset := range []int{0, len(want) - 8} {
			copy(mapped[offset:], noise(want[offset:][:8], 1, 0))
		}
		must(t, unix.Msync(mapped, unix.MS_SYNC))
		wantContent(t, b+"f", want)
	})
}

func storesBesideWrites(t *testing.T, a, b string) {
	bothWays(t, a, b, func(a, b string) {
		want := someNoise(1, 100)
		must(t, os.WriteFile(a+"f", want, 0o644))
		f := openFile(t, a+"f", os.O_RDWR)
		mapped, _ := mapFile(t, f, block, unix.MAP_SHARED)
		writer := openFile(t, b+"f", os.O_WRONLY)
		copy(mapped, noise(want[:10], 2, 0))
		writeAt(t, writer, noise(want[50:60], 3, 0), 50)
		must(t, errors.Join(writer.Sync(), unix.Msync(mapped, unix.MS_SYNC)))
		wantContent(t, b+"f", want)

		want = append(want, someNoise(4, 900)...)
		writeAt(t, writer, want[100:], 100)
		if throughFUSE(t, f) { // where a fault goes by the size that the kernel last saw
			fstat(t, f)
		}
		copy(mapped[500:], noise(want[500:510], 5, 0))
		must(t, unix.Msync(mapped, unix.MS_SYNC))
		wantContent(t, b+"f", want)
	})
}
