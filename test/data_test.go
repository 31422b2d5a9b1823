package test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestFileData(t *testing.T) {
	checkBehaviours(t, []behaviour{
		{"truncate", truncation},
		{"a truncation by another client does not stop a writer", truncationUnderAWriter},
		{"sparse files", sparseFiles},
		{"appends", appends},
		{"two clients write beside each other in one block", neighbours},
		{"a removed file lives while it is open", openButRemoved},
		{"mmap", mappings},
		{"a program runs from the mount", programs},
		{"direct I/O", directIO},
		{"random operations match a model", randomOperations},
	})
}

func truncation(t *testing.T, a, b string) {
	want := someNoise(1, 4*mib)
	must(t, os.WriteFile(a+"f", want, 0o644))
	for _, size := range []int{3*mib + 1, 5 * mib, mib, 4097, 2 * mib, 0, 10} {
		must(t, os.Truncate(a+"f", int64(size)))
		want = resized(want, size)
		wantContent(t, b+"f", want)
		wantContent(t, a+"f", want)
	}
	writeText(t, b+"f", "new")
	wantEqual(t, "the file after O_TRUNC", readText(t, a+"f"), "new")
}

func resized(data []byte, size int) []byte {
	return append(data[:min(size, len(data))], make([]byte, max(size-len(data), 0))...)
}

func truncationUnderAWriter(t *testing.T, a, b string) {
	f := openFile(t, a+"f", os.O_WRONLY|os.O_CREATE)
	writeAt(t, f, someNoise(1, 2*mib), 0)
	must(t, f.Sync())
	must(t, os.Truncate(b+"f", 0))
	writeAt(t, f, []byte("after"), mib)
	must(t, f.Close())
	wantContent(t, b+"f", append(make([]byte, mib), "after"...))
}

func sparseFiles(t *testing.T, a, b string) {
	const far = 1 << 42
	f := openFile(t, a+"f", os.O_WRONLY|os.O_CREATE)
	offsets := []int64{5000, 3*64*mib - 2, 1<<32 - 2, far} // across a segment, and across 32 bits
	for _, offset := range offsets {
		writeAt(t, f, []byte("data"), offset)
	}
	must(t, f.Close())
	wantEqual(t, "the size", lstat(t, b+"f").Size, far+4)
	f = openFile(t, b+"f", os.O_RDONLY)
	for _, offset := range offsets {
		want := slices.Concat(make([]byte, 5000), []byte("data"), make([]byte, min(far-offset, 4996)))
		wantBytes(t, "around the data", readAt(t, f, bytes.Repeat([]byte{1}, 10000), offset-5000), want)
	}
	wantBytes(t, "a hole", readAt(t, f, bytes.Repeat([]byte{1}, 3*mib), far/2), make([]byte, 3*mib))
	wantBytes(t, "past the end", readAt(t, f, make([]byte, 10), far+100), nil)
}

func appends(t *testing.T, a, b string) {
	var want []byte
	for i := range 6 {
		f := openFile(t, []string{a, b}[i%2]+"f", os.O_WRONLY|os.O_CREATE|os.O_APPEND)
		for range 2 {
			_, err := f.Write(someNoise(uint64(i), 1500))
			must(t, err)
			want = append(want, someNoise(uint64(i), 1500)...)
		}
		must(t, f.Close())
	}
	wantContent(t, a+"f", want)
}

func neighbours(t *testing.T, a, b string) {
	const record = 100
	want := someNoise(1, 100*record)
	must(t, os.WriteFile(a+"f", make([]byte, len(want)), 0o644))
	var writers sync.WaitGroup
	for i, f := range []*os.File{openFile(t, a+"f", os.O_RDWR), openFile(t, b+"f", os.O_RDWR)} {
		readAt(t, f, make([]byte, len(want)), 0) // a cached page must not be written back whole
		writers.Go(func() {
			var err error
			for offset := i * record; offset < len(want) && err == nil; offset += 2 * record {
				_, err = f.WriteAt(want[offset:][:record], int64(offset))
			}
			if err := errors.Join(err, f.Close()); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	wantContent(t, a+"f", want)
	wantContent(t, b+"f", want)
}

func openButRemoved(t *testing.T, a, b string) {
	for _, remover := range []string{a, b} {
		want := someNoise(1, 2*mib)
		must(t, os.WriteFile(b+"f", want, 0o644))
		f := openFile(t, a+"f", os.O_RDWR)
		must(t, os.Remove(remover+"f"))
		wantEqual(t, "the names", names(t, a), "")
		writeAt(t, f, []byte("more"), 2*mib)
		must(t, f.Sync())
		wantBytes(t, "the removed file", readAt(t, f, make([]byte, 3*mib), 0), append(want, "more"...))
		must(t, f.Truncate(10))
		var stat unix.Stat_t
		must(t, unix.Fstat(int(f.Fd()), &stat))
		wantEqual(t, "links and size", [2]int64{int64(stat.Nlink), stat.Size}, [2]int64{0, 10})
		must(t, f.Close())
	}
}

func mappings(t *testing.T, a, b string) {
	want := someNoise(1, 2*mib+100)
	must(t, os.WriteFile(b+"f", want, 0o644))
	f := openFile(t, a+"f", os.O_RDWR)
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	wantBytes(t, "the mapping", mapped, want)
	for _, offset := range []int{0, mib - 3, len(want) - 6} {
		copy(mapped[offset:], "mapped")
		copy(want[offset:], "mapped")
	}
	must(t, unix.Msync(mapped, unix.MS_SYNC))
	wantContent(t, b+"f", want)

	writeAt(t, f, []byte("written"), 5000)
	wantEqual(t, "a write, in the mapping", string(mapped[5000:5007]), "written")
	copy(want[5000:], "written")
	copy(mapped[9000:], "last")
	copy(want[9000:], "last")
	must(t, errors.Join(unix.Munmap(mapped), f.Close()))
	wantContent(t, b+"f", want)
}

func programs(t *testing.T, a, b string) {
	must(t, os.WriteFile(a+"echo", []byte(readText(t, "/bin/echo")), 0o755))
	wantEqual(t, "its output", command(t, b+"echo", "hello").succeeds(t), "hello\n")
}

func directIO(t *testing.T, a, b string) {
	const size = 6 * mib
	want := noise(aligned(t, size), 1, 0)
	direct := openFile(t, a+"f", os.O_RDWR|os.O_CREATE|syscall.O_DIRECT)
	writeAt(t, direct, want, 0)
	wantBytes(t, "a direct read past the end", readAt(t, direct, aligned(t, size), mib), want[mib:])

	buffered := openFile(t, a+"f", os.O_RDWR)
	writeAt(t, buffered, []byte("buffered"), 100)
	copy(want[100:], "buffered")
	wantBytes(t, "a direct read after a buffered write", readAt(t, direct, aligned(t, 4096), 0), want[:4096])
	readAt(t, buffered, make([]byte, 8192), 0)
	writeAt(t, direct, noise(want[4096:8192], 2, 0), 4096)
	wantBytes(t, "a buffered read after a direct write", readAt(t, buffered, make([]byte, 8192), 0), want[:8192])
	must(t, errors.Join(direct.Close(), buffered.Close()))
	wantContent(t, b+"f", want)
}

func randomOperations(t *testing.T, a, b string) {
	const limit = 300 * kib
	plait(t, "layout", "set", "--stripe-size", "16k", a).succeeds(t)
	seed := uint64(1)
	if soaking {
		seed = rand.Uint64()
	}
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	var model []byte
	f := openFile(t, a+"f", os.O_RDWR|os.O_CREATE)
	for step := range (sizes{guest: 150, host: 3000, guestSoak: 10000, hostSoak: 100000}).pick() {
		offset, length := random.IntN(limit), 1+random.IntN(1<<random.IntN(17))
		switch choice := random.IntN(20); {
		case choice < 9:
			data := someNoise(uint64(step), length)
			writeAt(t, f, data, int64(offset))
			model = resized(model, max(len(model), offset+length))
			copy(model[offset:], data)
		case choice < 17:
			want := model[min(offset, len(model)):min(offset+length, len(model))]
			wantBytes(t, "a read", readAt(t, f, make([]byte, length), int64(offset)), want)
		case choice < 18:
			must(t, f.Truncate(int64(offset)))
			model = resized(model, offset)
		case choice < 19:
			must(t, f.Sync())
		default:
			must(t, f.Close())
			a, b = b, a
			f = openFile(t, a+"f", os.O_RDWR)
		}
	}
	must(t, f.Close())
	wantContent(t, b+"f", model)
}
