package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/wire"
)

func TestAFileBehavesLikeASliceOfBytes(t *testing.T) {
	cluster := newCluster(t)
	writer, reader := cluster.connect(client.Config{Strands: 4, Policy: client.TtoM}), cluster.client()
	files := 0
	rapid.Check(t, func(t *rapid.T) {
		must := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		files++
		name, ctx := fmt.Sprint(files), t.Context()
		layout := client.Layout{StripeSize: 4096 << rapid.IntRange(0, 3).Draw(t, "stripe"), Width: rapid.IntRange(1, ioServers).Draw(t, "width")}
		must(writer.SetLayout(ctx, "/", layout))
		file, err := writer.Create(ctx, name)
		must(err)
		var model []byte
		offsets, lengths := rapid.IntRange(0, 100_000), rapid.IntRange(1, 40_000)
		resize := func(size int) { model = append(model, make([]byte, max(size-len(model), 0))...)[:size] }
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				var ranges []client.Range
				for range rapid.IntRange(1, 4).Draw(t, "ranges") {
					offset, data := offsets.Draw(t, "offset"), random(lengths.Draw(t, "length"), rapid.Byte().Draw(t, "seed"))
					ranges = append(ranges, client.Range{Offset: int64(offset), Data: data})
					resize(max(len(model), offset+len(data)))
					copy(model[offset:], data)
				}
				must(file.WriteList(ranges))
			},
			"read": func(t *rapid.T) {
				offset, got := offsets.Draw(t, "offset"), bytes.Repeat([]byte{1}, lengths.Draw(t, "length"))
				want := model[min(offset, len(model)):min(offset+len(got), len(model))]
				if n, err := file.ReadAt(got, int64(offset)); !bytes.Equal(got[:n], want) || errors.Is(err, io.EOF) != (n < len(got)) {
					t.Fatalf("read %d bytes that are not the %d written: %v", n, len(want), err)
				}
			},
			"stat": func(t *rapid.T) {
				if info, err := writer.Stat(ctx, name); err != nil || info.Size() != int64(len(model)) {
					t.Fatalf("%v, %v; want %d bytes", info, err, len(model))
				}
			},
			"truncate or flush": func(t *rapid.T) {
				if rapid.IntRange(0, 3).Draw(t, "which") == 3 {
					resize(offsets.Draw(t, "size"))
					must(file.Truncate(int64(len(model))))
				} else {
					must(file.Flush())
				}
			},
		})
		must(file.Close())
		if got, err := fs.ReadFile(reader.FS(ctx), name); err != nil || !bytes.Equal(got, model) {
			t.Fatalf("another client reads %d bytes that are not the %d written: %v", len(got), len(model), err)
		}
	})
}

func TestAFileKeepsTheContractsOfPackageIO(t *testing.T) {
	c, data := newCluster(t).client(), random(300, 1)
	check(t, create(t, c, "f", data).Close())
	file, err := c.Open(t.Context(), "f")
	check(t, err)
	check(t, iotest.TestReader(file, data))
	if _, err := file.Write(data); !errors.Is(err, syscall.EBADF) {
		t.Errorf("a write to a file opened for reading: %v", err)
	}
	if _, err := file.ReadAt(data, -1); !errors.Is(err, syscall.EINVAL) {
		t.Errorf("a read before the start: %v", err)
	}
	check(t, file.Close())
	if _, err := file.Read(data); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("a read after close: %v", err)
	}
}

func TestWritesCrossSegmentsAndReachTheLargestOffset(t *testing.T) {
	c, data := newCluster(t).client(), random(2*wire.MaxData+5, 1)
	for i, layout := range []client.Layout{{StripeSize: wire.SegmentSize, Width: 1}, {StripeSize: 4096, Width: 1}, {StripeSize: 1 << 20, Width: 3}} {
		check(t, c.SetLayout(t.Context(), "/", layout))
		file := create(t, c, fmt.Sprint(i), nil)
		for _, offset := range []int64{wire.SegmentSize - 100_000, math.MaxInt64 - int64(len(data))} {
			_, err := file.WriteAt(data, offset)
			check(t, err)
			got := bytes.Repeat([]byte{1}, 10+len(data))
			if _, err := file.ReadAt(got, offset-10); err != nil || !bytes.Equal(got, append(make([]byte, 10), data...)) {
				t.Errorf("%+v: the bytes at %d differ: %v", layout, offset, err)
			}
		}
		if _, err := file.WriteAt(data, math.MaxInt64-1); !errors.Is(err, syscall.EFBIG) {
			t.Errorf("a write past the largest offset: %v", err)
		}
		check(t, file.Close())
	}
}

func TestListIOTakesOneRequestForEachServer(t *testing.T) {
	c := newCluster(t).client()
	file := create(t, c, "f", nil)
	var written, read []client.Range
	for i := range 300 {
		written = append(written, client.Range{Offset: int64(i) * 100_003, Data: random(1000, byte(i))})
		read = append(read, client.Range{Offset: written[i].Offset, Data: make([]byte, 1000)})
	}
	requests := func() uint64 { return total(c, func(s client.StrandStats) uint64 { return s.Requests }) }
	check(t, errors.Join(file.WriteList(written), file.Flush()))
	afterWrite := requests()
	counts, err := file.ReadList(append(read, client.Range{Offset: 1 << 40, Data: make([]byte, 1)}))
	check(t, err)
	if afterWrite != ioServers || requests() != 2*ioServers {
		t.Errorf("%d requests to write, %d in all", afterWrite, requests())
	}
	same := func(a, b client.Range) bool { return bytes.Equal(a.Data, b.Data) }
	if !slices.EqualFunc(read, written, same) || counts[299] != 1000 || counts[300] != 0 {
		t.Errorf("the ranges differ, with the counts %v", counts)
	}
}

func TestAppendsOfOneClientNeverOverwriteEachOther(t *testing.T) {
	c := newCluster(t).client()
	var writers sync.WaitGroup
	for _, line := range []string{"aaaa\n", "bbbb\n", "cccc\n"} {
		writers.Go(func() {
			file, err := c.OpenFile(t.Context(), "log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
			for i := 0; i < 200 && err == nil; i++ {
				_, err = io.WriteString(file, line)
			}
			if err != nil || file.Close() != nil {
				t.Errorf("append: %v", err)
			}
		})
	}
	writers.Wait()
	log, err := fs.ReadFile(c.FS(t.Context()), "log")
	if err != nil || len(log) != 3000 || bytes.Count(log, []byte("bbbb\n")) != 200 {
		t.Errorf("the log holds %q: %v", log, err)
	}
}

func TestPoliciesPickStrands(t *testing.T) {
	cluster := newCluster(t)
	for policy, want := range map[client.Policy][2]int{client.TtoS: {1, 1}, client.TtoM: {4, 4}, client.Auto: {1, 4}} {
		c, data := cluster.connect(client.Config{Strands: 4, Policy: policy}), random(1<<20, 1)
		check(t, c.SetLayout(t.Context(), "/", client.Layout{Width: 1}))
		file := create(t, c, policy.String(), nil)
		for _, transfer := range []func([]byte, int64) (int, error){file.WriteAt, file.ReadAt} {
			for i := range int64(4) {
				_, err := transfer(data, i<<20)
				check(t, errors.Join(err, file.Sync()))
			}
		}
		var used [2]int
		for _, strand := range c.StrandStats() {
			used[0] += int(min(strand.BytesWritten, 1))
			used[1] += int(min(strand.BytesRead, 1))
		}
		if used != want {
			t.Errorf("%v wrote and read on %v strands, want %v", policy, used, want)
		}
	}
}

func TestWritesReachOtherClientsWithoutAFlush(t *testing.T) {
	cluster, data := newCluster(t), random(100, 1)
	create(t, cluster.client(), "f", data)
	other := cluster.client()
	eventually(t, "the size was committed", func() bool {
		info, err := other.Stat(t.Context(), "f")
		return err == nil && info.Size() > 0
	})
	expectFile(t, other, "f", data)
}

func TestADescriptorFollowsAnotherClientsTruncation(t *testing.T) {
	cluster, data := newCluster(t), random(3<<20, 1)
	file, other := create(t, cluster.client(), "f", data), cluster.client()
	check(t, errors.Join(file.Flush(), other.Truncate(t.Context(), "f", 10)))
	if n, err := file.ReadAt(make([]byte, 100), 0); n != 10 || !errors.Is(err, io.EOF) {
		t.Errorf("read %d bytes of a file of 10: %v", n, err)
	}
	check(t, other.Truncate(t.Context(), "f", 5))
	_, err := file.WriteAt([]byte("x"), 2<<20)
	check(t, errors.Join(err, file.Close()))
	expectFile(t, other, "f", slices.Concat(data[:5], make([]byte, 2<<20-5), []byte("x")))
}
