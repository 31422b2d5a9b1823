// Package layout says where a file's bytes are: which servers get the copies of its datafiles, how its stripes
// map onto them, and which copy to read. Its functions are pure, and shared by clients and servers.
package layout

import (
	"iter"
	"math"
	"math/bits"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Defaults and limits of a layout. A stripe size is a power of two, so no stripe straddles a segment.
const (
	DefaultStripeSize = 1 << 20
	MinStripeSize     = wire.BlockSize
	MaxStripeSize     = wire.SegmentSize
	DefaultWidth      = 64 // or every server, where there are fewer
	MaxWidth          = 256
	MaxCopies         = 5

	// Nobody is the server of a datafile whose last current copy is lost.
	Nobody = 0
)

// Check says why a cluster with that many I/O servers cannot stripe so. Zero stands for a default.
func Check(stripeSize, width int64, servers int) error {
	if stripeSize != 0 && (stripeSize < MinStripeSize || stripeSize > MaxStripeSize || bits.OnesCount64(uint64(stripeSize)) != 1) {
		return wire.Errorf(syscall.EINVAL, "a stripe size of %d bytes: use a power of two from 4KiB to 64MiB", stripeSize)
	}
	if limit := min(servers, MaxWidth); width < 0 || width > int64(limit) {
		return wire.Errorf(syscall.EINVAL, "a width of %d: use 1 to %d, at most one datafile for each I/O server", width, limit)
	}
	return nil
}

// Chain returns the servers that a write to a datafile passes along, in order.
func Chain(d *pb.Datafile) []uint32 { return slices.Concat(d.GetServers(), d.GetJoining()) }

// Holders returns the servers that have a copy of a datafile, whether it is current or not.
func Holders(d *pb.Datafile) []uint32 {
	return slices.Concat(d.GetServers(), d.GetJoining(), d.GetStale())
}

// First returns the server of a datafile's first copy, for [Gather].
func First(d *pb.Datafile) []uint32 { return d.GetServers()[:min(len(d.GetServers()), 1)] }

// Gather returns, once each and in order, the servers that pick names for the datafiles of a layout.
func Gather(layout *pb.Layout, pick func(*pb.Datafile) []uint32) []uint32 {
	var servers []uint32
	for _, datafile := range layout.GetDatafiles() {
		servers = append(servers, pick(datafile)...)
	}
	slices.Sort(servers)
	return slices.DeleteFunc(slices.Compact(servers), func(id uint32) bool { return id == Nobody })
}

// Servers returns each server that holds a part of the layout, once.
func Servers(layout *pb.Layout) []uint32 { return Gather(layout, Holders) }

// Stripes is the geometry of a file: stripes of Size bytes are dealt to Width datafiles in turn.
type Stripes struct {
	Size  int64
	Width int
}

// StripesOf checks a layout that came from a peer, and returns its geometry.
func StripesOf(layout *pb.Layout) (Stripes, error) {
	s := Stripes{Size: int64(layout.GetStripeSize()), Width: len(layout.GetDatafiles())}
	homeless := func(d *pb.Datafile) bool { return len(d.GetServers()) == 0 }
	if s.Size == 0 || s.Width == 0 || slices.ContainsFunc(layout.GetDatafiles(), homeless) {
		return Stripes{}, wire.Errorf(syscall.EIO, "an incomplete layout")
	}
	return s, Check(s.Size, int64(s.Width), MaxWidth)
}

// Span is a part of a file that is contiguous in one datafile.
type Span struct {
	FileOffset int64
	Datafile   int
	wire.Extent
}

// Split cuts a range of the file into spans, in order. Each lies within a stripe and fits in a request.
func (s Stripes) Split(offset int64, length int) iter.Seq[Span] {
	return func(yield func(Span) bool) {
		for end := offset + int64(length); offset < end; {
			stripe, within := offset/s.Size, offset%s.Size
			n := min(end-offset, s.Size-within, wire.MaxData-within%wire.MaxData)
			extent := wire.Extent{Offset: stripe/int64(s.Width)*s.Size + within, Length: int(n)}
			if !yield(Span{FileOffset: offset, Datafile: int(stripe % int64(s.Width)), Extent: extent}) {
				return
			}
			offset += n
		}
	}
}

// DatafileLength returns how many bytes of a file of that size fall to a datafile.
func (s Stripes) DatafileLength(size int64, datafile int) int64 {
	round := s.Size * int64(s.Width)
	last := size%round - int64(datafile)*s.Size
	return size/round*s.Size + min(max(last, 0), s.Size)
}

// FileOffset returns where in the file a byte of a datafile stands, or the largest offset if it lies past that.
func (s Stripes) FileOffset(datafile int, offset int64) int64 {
	round, within := s.Size*int64(s.Width), int64(datafile)*s.Size+offset%s.Size
	if offset/s.Size > (math.MaxInt64-within)/round {
		return math.MaxInt64
	}
	return offset/s.Size*round + within
}
