package bpf

import (
	"encoding/xml"
	"slices"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
)

const someSymbols = `0000000000000000 A fixed_percpu_data
ffffffff81000100 T vfs_write
ffffffff81000200 t rwsem_down_write_slowpath
ffffffff81000300 T down_write
ffffffff81000380 D some_data
ffffffffc0000100 t ext4_buffered_write_iter.isra.0	[ext4]
ffffffffc0000200 t bpf_prog_1234_begin_wait	[bpf]
`

func TestAStackEndsAtTheCallerOfTheLock(t *testing.T) {
	// The last is a call at the very end of its function.
	stack := []uint64{0xffffffffc0000210, 0xffffffff81000210, 0xffffffff81000390, 0xffffffffc0000110, 0xffffffff81000200, 0, 1}
	if got := framesOf(stack, parseSymbols(someSymbols)); !slices.Equal(got, []string{"vfs_write", "ext4_buffered_write_iter"}) {
		t.Errorf("got %q", got)
	}
}

func TestAFileIsNamedThroughAMountThatShowsIt(t *testing.T) {
	mounts := []*mountinfo.Info{{Major: 8, Minor: 1, Root: "/sub", Mountpoint: "/bound"}, {Major: 8, Minor: 2, Root: "/", Mountpoint: "/srv"}}
	for want, c := range map[string]struct {
		minor uint64
		names []string
	}{
		"/srv/a/f": {2, []string{"f", "a", "/"}}, "/bound/f": {1, []string{"f", "sub", "/"}}, "/subway/f on device 8:1": {1, []string{"f", "subway", "/"}},
		".../a/f on device 8:2": {2, []string{"f", "a"}}, "inode 7 on device 8:2": {2, nil},
	} {
		var path locksFilePath
		for i, name := range c.names {
			copy(path.Names[i][:], name)
		}
		if got := nameOf(locksFileId{Inode: 7, Device: uint32(8<<20 | c.minor)}, path, mounts); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestQuantilesBoundTheirShare(t *testing.T) {
	var tally Tally
	tally.add(rawTally{Count: 1, Nanos: 1500, Buckets: [buckets]uint64{10: 1}})
	tally.add(rawTally{Count: 99, Nanos: 500, Buckets: [buckets]uint64{2: 99}})
	if got := []time.Duration{tally.Mean(), tally.Quantile(0.99), tally.Quantile(1)}; !slices.Equal(got, []time.Duration{20, 8, 2048}) {
		t.Errorf("got %v", got)
	}
}

func FuzzAnyNameMakesAWellFormedFlameGraph(f *testing.F) {
	f.Add("</text><script>\x00\xff&\ufffe")
	f.Fuzz(func(t *testing.T, name string) {
		var graph struct {
			Frames []struct{} `xml:"g"`
		}
		if err := xml.Unmarshal([]byte(FlameGraph([]Stack{{[]string{"a", name}, 1}})), &graph); err != nil || len(graph.Frames) != 3 {
			t.Errorf("%d frames, %v", len(graph.Frames), err)
		}
	})
}

func FuzzSymbols(f *testing.F) {
	f.Add(someSymbols)
	f.Fuzz(func(t *testing.T, text string) {
		if all := parseSymbols(text); slices.ContainsFunc(all, func(s symbol) bool { return s.address == 0 || s.name == "" }) {
			t.Errorf("got %v", all)
		}
	})
}
