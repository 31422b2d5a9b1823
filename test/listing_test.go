package test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// dirEntry is a name, and the position of what follows it.
type dirEntry struct {
	name string
	next int64
}

// nextEntries reads at most size bytes of a directory. It returns nothing at the end.
func nextEntries(t *testing.T, dir *os.File, size int) (entries []dirEntry) {
	t.Helper()
	buf := make([]byte, size)
	n, err := unix.Getdents(int(dir.Fd()), buf)
	must(t, err)
	for rest := buf[:n]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest[16:]):] {
		name, _, _ := bytes.Cut(rest[19:], []byte{0})
		entries = append(entries, dirEntry{string(name), int64(binary.NativeEndian.Uint64(rest[8:]))})
	}
	return entries
}

// eachOldEntry visits the names that fillDirectory made, from the directory's position on, until visit says no.
func eachOldEntry(t *testing.T, dir *os.File, size int, visit func(dirEntry) bool) {
	t.Helper()
	for batch := nextEntries(t, dir, size); len(batch) > 0; batch = nextEntries(t, dir, size) {
		for _, entry := range batch {
			if strings.HasSuffix(entry.name, ".old") && !visit(entry) {
				return
			}
		}
	}
}

func fillDirectory(t *testing.T, dir string, count int) {
	t.Helper()
	for i := range count {
		must(t, unix.Mknod(fmt.Sprint(dir, i, ".old"), unix.S_IFREG|0o644, 0))
	}
}

// The lister removes what it finds, as rm -r does, while the other client adds names all over the directory.
func listingDuringChanges(t *testing.T, a, b string) {
	count := sizes{guest: 20, host: 300, guestSoak: 2000, hostSoak: 30000}.pick()
	fillDirectory(t, a, count)
	found, added := 0, 0
	eachOldEntry(t, openFile(t, b, os.O_RDONLY), 256, func(entry dirEntry) bool {
		must(t, unix.Unlink(b+entry.name)) // which fails for a name that is listed twice
		if found++; found%4 == 0 {
			must(t, createExclusively(fmt.Sprint(a, found*7%count, ".new", found)))
			added++
		}
		return true
	})
	wantEqual(t, "names listed", found, count)
	for _, dir := range []string{a, b} {
		wantEqual(t, "names left", len(strings.Fields(names(t, dir))), added)
	}
}

// A position leads to the same names after those on either side of it are removed, and others are added.
func directoryPositions(t *testing.T, a, b string, count int) {
	fillDirectory(t, a, count)
	dir := openFile(t, b, os.O_RDONLY)
	var entries []dirEntry
	distinct := map[string]bool{}
	eachOldEntry(t, dir, 32*kib, func(entry dirEntry) bool {
		entries, distinct[entry.name] = append(entries, entry), true
		return true
	})
	if len(entries) != count || len(distinct) != count {
		t.Fatalf("listed %d names, %d of them distinct, of %d", len(entries), len(distinct), count)
	}

	const following = 5
	var marks []int
	for mark := 0; mark+2+following <= count; mark += max(count/100, 2+following) {
		marks = append(marks, mark)
		for _, entry := range entries[mark:][:2] {
			must(t, unix.Rename(a+entry.name, a+entry.name+".moved"))
		}
	}
	for _, mark := range slices.Backward(marks) {
		_, err := dir.Seek(entries[mark].next, io.SeekStart)
		must(t, err)
		var got []dirEntry
		eachOldEntry(t, dir, 512, func(entry dirEntry) bool {
			if entry.name != entries[mark+1].name { // whether a removed name is listed is left open
				got = append(got, entry)
			}
			return len(got) < following
		})
		if want := entries[mark+2:][:following]; !slices.EqualFunc(got, want, func(x, y dirEntry) bool { return x.name == y.name }) {
			t.Fatalf("after entry %d come %v, want %v", mark, got, want)
		}
	}
}
