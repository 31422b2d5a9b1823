package test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// noise fills p with the bytes from offset, a multiple of 8, of a stream that never repeats itself.
func noise(p []byte, seed uint64, offset int) []byte {
	var word [8]byte
	for i := 0; i < len(p); i += len(word) {
		x := (seed<<40 + uint64(offset+i) + 1) * 0x9e3779b97f4a7c15
		binary.LittleEndian.PutUint64(word[:], x^x>>29)
		copy(p[i:], word[:])
	}
	return p
}

func someNoise(seed uint64, size int) []byte { return noise(make([]byte, size), seed, 0) }

// pour writes the part of a stream from start to end, a MiB at a time.
func pour(to io.Writer, seed uint64, start, end int) error {
	buf := make([]byte, mib)
	for offset := start; offset < end; offset += mib {
		if _, err := to.Write(noise(buf[:min(mib, end-offset)], seed, offset)); err != nil {
			return err
		}
	}
	return nil
}

func writeNoise(t *testing.T, path string, seed uint64, size int) {
	t.Helper()
	f, err := os.Create(path)
	must(t, err)
	must(t, errors.Join(pour(f, seed, 0, size), f.Sync(), f.Close()))
}

func wantNoise(t *testing.T, path string, seed uint64, size int) {
	t.Helper()
	f, err := os.Open(path)
	must(t, err)
	defer f.Close()
	got, want := make([]byte, mib), make([]byte, mib)
	for offset := 0; offset <= size; offset += mib {
		n, err := io.ReadFull(f, got)
		if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			must(t, err)
		}
		if !bytes.Equal(got[:n], noise(want[:min(mib, size-offset)], seed, offset)) {
			t.Fatalf("%s differs in the MiB at %d", path, offset)
		}
	}
}

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func writeText(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.WriteFile(path, []byte(text), 0o644))
}

func wantBytes(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if bytes.Equal(got, want) {
		return
	}
	same := 0
	for same < min(len(got), len(want)) && got[same] == want[same] {
		same++
	}
	t.Fatalf("%s: got %d bytes, want %d; the first %d agree", what, len(got), len(want), same)
}

func wantContent(t *testing.T, path string, want []byte) {
	t.Helper()
	wantBytes(t, path, []byte(readText(t, path)), want)
}

// openFile returns a file that is closed, at the latest, when the test ends.
func openFile(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flags, 0o644)
	must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func writeAt(t *testing.T, f *os.File, data []byte, offset int64) {
	t.Helper()
	_, err := f.WriteAt(data, offset)
	must(t, err)
}

func readAt(t *testing.T, f *os.File, buf []byte, offset int64) []byte {
	t.Helper()
	n, err := f.ReadAt(buf, offset)
	if !errors.Is(err, io.EOF) {
		must(t, err)
	}
	return buf[:n]
}

// aligned returns memory that direct I/O accepts.
func aligned(t *testing.T, size int) []byte {
	t.Helper()
	buf, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	must(t, err)
	t.Cleanup(func() { must(t, unix.Munmap(buf)) })
	return buf
}

func lstat(t *testing.T, path string) (stat unix.Stat_t) {
	t.Helper()
	must(t, unix.Lstat(path, &stat))
	return stat
}

func fstat(t *testing.T, f *os.File) (stat unix.Stat_t) {
	t.Helper()
	must(t, unix.Fstat(int(f.Fd()), &stat))
	return stat
}

func mtime(stat unix.Stat_t) int64 { return stat.Mtim.Nano() }
