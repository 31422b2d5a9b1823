package wire_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire"
)

var extents = rapid.Custom(func(t *rapid.T) wire.Extent {
	offset := rapid.Int64Range(0, math.MaxInt64-wire.SegmentSize).Draw(t, "offset")
	room := int(wire.SegmentSize - offset%wire.SegmentSize)
	return wire.Extent{Offset: offset, Length: rapid.IntRange(1, min(room, 5*wire.BlockSize)).Draw(t, "length")}
})

var requests = rapid.Custom(func(t *rapid.T) *wire.Request {
	r := rapid.Make[wire.Request]().Draw(t, "fields")
	r.Op = rapid.SampledFrom([]wire.Op{wire.OpRead, wire.OpWrite, wire.OpSync}).Draw(t, "op")
	r.Extents = []wire.Extent{}
	if r.Op != wire.OpSync {
		r.Extents = rapid.SliceOfN(extents, 1, 20).Draw(t, "extents")
	}
	return &r
})

func sampleWrite() *wire.Request {
	return &wire.Request{
		Op: wire.OpWrite, Tag: 0x11, Sequence: 0x22, Datafile: 0x33,
		Access:  wire.Access{Session: 0x44, Inode: 0x55, Epoch: 0x66, Generation: 0x77, TruncateGeneration: 0x88, Grant: [32]byte{0x99}},
		Extents: []wire.Extent{{Offset: 0xfff, Length: 2}},
	}
}

// The kernel module has its own encoder, so the bytes are pinned to docs/wire.md.
func TestARequestHasTheDocumentedLayout(t *testing.T) {
	got := sampleWrite().Append(nil)
	check := wire.Sum(append(bytes.Clone(got[:20]), got[24:]...))
	want := "0300 0000 6a000000 1100000000000000 00000000" +
		hex.EncodeToString([]byte{byte(check), byte(check >> 8), byte(check >> 16), byte(check >> 24)}) +
		"4400000000000000 2200000000000000 5500000000000000 6600000000000000 77000000 88000000 33000000 0000 0100" +
		"99" + strings.Repeat("00", 31) + "ff0f000000000000 02000000 00000000"
	if want = strings.ReplaceAll(want, " ", ""); hex.EncodeToString(got) != want {
		t.Errorf("encoded as\n%x, want\n%s", got, want)
	}
}

func TestARequestSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := requests.Draw(t, "request")
		got, err := wire.ReadRequest(bytes.NewReader(want.Append(nil)))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("read %+v, %v", got, err)
		}
	})
}

func TestNoFlippedBitOrMissingByteOfARequestPasses(t *testing.T) {
	frame := sampleWrite().Append(nil)
	for bit := range 8 * len(frame) {
		flipped := bytes.Clone(frame)
		flipped[bit/8] ^= 1 << (bit % 8)
		if _, err := wire.ReadRequest(bytes.NewReader(flipped)); err == nil {
			t.Errorf("passed with bit %d flipped", bit)
		}
	}
	for length := range frame {
		if _, err := wire.ReadRequest(bytes.NewReader(frame[:length])); !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("the first %d bytes gave %v", length, err)
		}
	}
}

func TestARequestPastALimitIsMalformed(t *testing.T) {
	tooMany := make([]wire.Extent, wire.MaxExtents+1)
	for i := range tooMany {
		tooMany[i].Length = 1
	}
	for name, r := range map[string]wire.Request{
		"no extents":          {Op: wire.OpRead},
		"a sync with extents": {Op: wire.OpSync, Extents: []wire.Extent{{Length: 1}}},
		"an unknown op":       {Op: wire.OpSync + 1, Extents: []wire.Extent{{Length: 1}}},
		"an empty extent":     {Op: wire.OpRead, Extents: []wire.Extent{{}}},
		"a negative offset":   {Op: wire.OpRead, Extents: []wire.Extent{{Offset: -2, Length: 1}}},
		"an end that wraps":   {Op: wire.OpRead, Extents: []wire.Extent{{Offset: math.MaxInt64, Length: 1}}},
		"two segments":        {Op: wire.OpRead, Extents: []wire.Extent{{Offset: wire.SegmentSize - 1, Length: 2}}},
		"too many bytes":      {Op: wire.OpRead, Extents: []wire.Extent{{Length: wire.MaxData}, {Length: 1}}},
		"too many extents":    {Op: wire.OpRead, Extents: tooMany},
	} {
		if _, err := wire.ReadRequest(bytes.NewReader(r.Append(nil))); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTheLargestWriteFitsAFrame(t *testing.T) {
	r := wire.Request{Op: wire.OpWrite}
	for range wire.MaxExtents {
		r.Extents = append(r.Extents, wire.Extent{Offset: wire.BlockSize - 1, Length: wire.MaxData / wire.MaxExtents})
	}
	if _, err := wire.ReadRequest(bytes.NewReader(r.Append(nil))); err != nil {
		t.Error(err)
	}
}

func TestAReplyMustAnswerItsRequest(t *testing.T) {
	request := &wire.Request{Op: wire.OpRead, Extents: []wire.Extent{{Offset: wire.BlockSize - 5, Length: 100}}}
	good := wire.Reply{Op: wire.OpRead, Tag: 1, Epoch: 3, Counts: []int{10}, Payload: 10 + 2*wire.SumSize}
	answer := func(r wire.Reply) ([]wire.Extent, error) {
		read, err := wire.ReadReply(bytes.NewReader(r.Append(nil)))
		if err != nil {
			return nil, err
		}
		if !reflect.DeepEqual(read, r) {
			t.Errorf("sent %+v, read %+v", r, read)
		}
		return read.Found(request)
	}
	if found, err := answer(good); err != nil || found[0] != (wire.Extent{Offset: wire.BlockSize - 5, Length: 10}) {
		t.Errorf("found %v, %v", found, err)
	}
	for name, spoil := range map[string]func(*wire.Reply){
		"another op":          func(r *wire.Reply) { r.Op = wire.OpWrite },
		"more than was asked": func(r *wire.Reply) { r.Counts, r.Payload = []int{101}, 101+2*wire.SumSize },
		"more extents":        func(r *wire.Reply) { r.Counts = []int{10, 0} },
		"a longer payload":    func(r *wire.Reply) { r.Payload++ },
		"a failure with data": func(r *wire.Reply) { r.Status = wire.Damaged },
	} {
		bad := good
		spoil(&bad)
		if _, err := answer(bad); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// mend gives a data frame its right checksum, so that the fuzzer gets past it.
func mend(frame []byte, headSize, countOffset, rowSize int) []byte {
	if len(frame) < wire.FrameSize+headSize {
		return frame
	}
	frame = bytes.Clone(frame)
	count := frame[wire.FrameSize+countOffset:]
	end := min(wire.FrameSize+headSize+rowSize*(int(count[0])|int(count[1])<<8), len(frame))
	check := wire.Sum(append(bytes.Clone(frame[:20]), frame[wire.FrameSize:end]...))
	copy(frame[20:], []byte{byte(check), byte(check >> 8), byte(check >> 16), byte(check >> 24)})
	return frame
}

func FuzzReadRequest(f *testing.F) {
	f.Add(sampleWrite().Append(nil))
	f.Add((&wire.Request{Op: wire.OpSync}).Append(nil))
	f.Fuzz(func(t *testing.T, frame []byte) {
		frame = mend(frame, 80, 46, 16)
		r, err := wire.ReadRequest(bytes.NewReader(frame))
		if err != nil {
			return
		}
		if dataBytes, _ := wire.Measure(r.Extents); dataBytes > wire.MaxData || !bytes.HasPrefix(frame, r.Append(nil)) {
			t.Errorf("accepted %+v", r)
		}
	})
}

func FuzzReadReply(f *testing.F) {
	request := &wire.Request{Op: wire.OpRead, Extents: []wire.Extent{{Offset: 1, Length: 5000}}}
	f.Add((&wire.Reply{Op: wire.OpRead, Counts: []int{1}, Payload: 5}).Append(nil))
	f.Fuzz(func(t *testing.T, frame []byte) {
		r, err := wire.ReadReply(bytes.NewReader(mend(frame, 24, 16, 4)))
		if err != nil {
			return
		}
		if _, err := r.Found(request); r.Payload < 0 || err == nil && r.Payload > 5000+2*wire.SumSize {
			t.Errorf("accepted %+v", r)
		}
	})
}

func FuzzReadFrame(f *testing.F) {
	f.Add(wire.Frame{Op: wire.OpHello, Reply: true, Length: wire.MaxHello, Tag: 1, Status: wire.Again}.Append(nil))
	f.Add(wire.Frame{Length: wire.MaxHello + 1}.Append(nil))
	f.Fuzz(func(t *testing.T, header []byte) {
		frame, err := wire.ReadFrame(bytes.NewReader(header), wire.MaxHello)
		if err == nil && (frame.Length > wire.MaxHello || !bytes.HasPrefix(header, frame.Append(nil))) {
			t.Errorf("accepted %+v", frame)
		}
	})
}
