package store

import (
	"math"
	"slices"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// share is the part of a file that falls to this server.
type share struct {
	layout.Stripes
	datafiles []uint32 // whose writes it gets
	firsts    []uint32 // for which it answers a survey
}

func (s *Server) shareOf(l *pb.Layout) (part share, err error) {
	part.Stripes, err = layout.StripesOf(l)
	for i, datafile := range l.GetDatafiles() {
		position := slices.Index(layout.Chain(datafile), s.state.membership().Id)
		if position >= 0 {
			part.datafiles = append(part.datafiles, uint32(i))
		}
		if position == 0 {
			part.firsts = append(part.firsts, uint32(i))
		}
	}
	return part, err
}

// validRange takes nil for an empty range.
func validRange(r *pb.Range) bool {
	return r.GetOffset() >= 0 && r.GetLength() >= 0 && r.GetLength() <= math.MaxInt64-r.GetOffset()
}

// bounds returns the bytes of a datafile that fall in a range of the file.
func (p share) bounds(datafile uint32, r *pb.Range) (start, end int64) {
	if int(datafile) >= p.Width {
		return 0, 0
	}
	return p.DatafileLength(r.GetOffset(), int(datafile)), p.DatafileLength(r.GetOffset()+r.GetLength(), int(datafile))
}

// within returns the bytes of a segment that fall in a range of the file.
func (p share) within(id segmentID, r *pb.Range) wire.Extent {
	local := func(offset int64) int64 { return min(max(offset-id.start(), 0), wire.SegmentSize) }
	start, end := p.bounds(id.datafile, r)
	return between(local(start), local(end))
}
