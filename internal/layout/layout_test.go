package layout_test

import (
	"errors"
	"math"
	"slices"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var geometries = rapid.Custom(func(t *rapid.T) layout.Stripes {
	return layout.Stripes{Size: 1 << rapid.IntRange(12, 26).Draw(t, "shift"), Width: rapid.IntRange(1, layout.MaxWidth).Draw(t, "width")}
})

func TestSpansTileARangeAsTheWireFormatSays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := geometries.Draw(t, "stripes")
		width := int64(s.Width)
		offset, length := rapid.Int64Range(0, 1<<62).Draw(t, "offset"), rapid.IntRange(0, 3*wire.MaxData).Draw(t, "length")
		x := offset
		for span := range s.Split(offset, length) {
			placed := span.Datafile == int(x/s.Size%width) && span.Offset == x/s.Size/width*s.Size+x%s.Size
			fits := span.Length > 0 && span.Length <= wire.MaxData && span.Offset/s.Size == (span.End()-1)/s.Size
			if span.FileOffset != x || !placed || !fits {
				t.Fatalf("byte %d starts %+v", x, span)
			}
			x += int64(span.Length)
		}
		if x != offset+int64(length) {
			t.Fatalf("the spans end at %d", x)
		}
	})
}

func TestDatafileLengthsAddUpToTheSizeAndEndAtItsLastByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, size := geometries.Draw(t, "stripes"), rapid.Int64Min(1).Draw(t, "size")
		var total int64
		for datafile := range s.Width {
			total += s.DatafileLength(size, datafile)
		}
		last := slices.Collect(s.Split(size-1, 1))[0]
		if total != size || s.DatafileLength(size, last.Datafile) != last.End() {
			t.Fatalf("the datafiles hold %d bytes, and the last is %+v", total, last)
		}
	})
}

func TestSmallFilesSpreadEvenlyAtAnyStride(t *testing.T) {
	servers := []uint32{3, 5, 8, 9}
	for _, stride := range []uint64{1, 2, 4, 64, 1024} {
		first := map[uint32]int{}
		for i := range uint64(4000) {
			placed, err := layout.Place(i*stride, nil, plainServers(servers...))
			if err != nil || !slices.Equal(layout.Servers(placed), servers) || placed.StripeSize != layout.DefaultStripeSize {
				t.Fatalf("placed as %v, %v", placed, err)
			}
			first[placed.Datafiles[0].Servers[0]]++
		}
		for _, server := range servers {
			if first[server] < 900 {
				t.Errorf("at a stride of %d, the files start on %v", stride, first)
			}
		}
	}
}

func TestPlaceFollowsTheStripingAsFarAsThereAreServers(t *testing.T) {
	for width, want := range map[uint32]int{2: 2, 5: 3} {
		placed, err := layout.Place(1, &pb.Striping{StripeSize: 8192, Width: width}, plainServers(1, 2, 3))
		if err != nil || placed.StripeSize != 8192 || len(layout.Servers(placed)) != want {
			t.Errorf("a width of %d was placed as %v, %v", width, placed, err)
		}
	}
	if _, err := layout.Place(1, nil, nil); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("with no server: %v", err)
	}
}

func TestCheckKnowsTheLimits(t *testing.T) {
	for striping, valid := range map[[2]int64]bool{
		{0, 0}: true, {4096, 1}: true, {64 << 20, 3}: true,
		{2048, 1}: false, {128 << 20, 1}: false, {12288, 1}: false, {-4096, 1}: false, {4096, 4}: false, {4096, -1}: false,
	} {
		if err := layout.Check(striping[0], striping[1], 3); errors.Is(err, syscall.EINVAL) == valid {
			t.Errorf("%v: %v", striping, err)
		}
	}
}

func FuzzStripesOf(f *testing.F) {
	for _, seed := range []*pb.Layout{
		{},
		{StripeSize: 4096, Datafiles: []*pb.Datafile{{}}},
		{StripeSize: 4096, Datafiles: []*pb.Datafile{{Servers: []uint32{1}}}},
	} {
		encoded, err := proto.Marshal(seed)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(encoded, uint32(5000))
	}
	f.Fuzz(func(t *testing.T, encoded []byte, offset uint32) {
		var received pb.Layout
		if proto.Unmarshal(encoded, &received) != nil {
			return
		}
		s, err := layout.StripesOf(&received)
		if err != nil {
			return
		}
		for span := range s.Split(int64(offset), 1<<16) {
			if len(received.Datafiles[span.Datafile].Servers) == 0 || span.Offset/wire.SegmentSize != (span.End()-1)/wire.SegmentSize {
				t.Errorf("%v yields %+v", &received, span)
			}
		}
	})
}

func TestAByteOfADatafileIsFoundAgainInTheFile(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, offset := geometries.Draw(t, "stripes"), rapid.Int64Range(0, math.MaxInt64-1).Draw(t, "offset")
		span := slices.Collect(s.Split(offset, 1))[0]
		if got := s.FileOffset(span.Datafile, span.Offset); got != offset {
			t.Fatalf("%+v is at %d", span, got)
		}
		if got := s.FileOffset(span.Datafile, math.MaxInt64); got != math.MaxInt64 {
			t.Fatalf("the largest offset is at %d", got)
		}
	})
}
