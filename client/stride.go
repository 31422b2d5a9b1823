package client

import (
	"slices"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	// strideSlack allows for a kernel that rounds each record out to whole pages.
	strideSlack = wire.BlockSize
	// A reader gets up to this many records ahead, of so many bytes together.
	strideRecords = 32
	strideBytes   = 4 << 20
	// maxStridden bounds what all readers have ahead.
	maxStridden = 32 << 20
)

// stride follows a descriptor that reads records at even distances, which a kernel's read-ahead takes for random.
type stride struct {
	sync.Mutex
	first, last int64 // the offsets at which the run's first and latest reads began
	steps       int64 // between them
	ahead       []*foreread
}

// foreread is records that are read ahead, with one request to each server.
type foreread struct {
	ranges []Range
	bytes  int64
	since  time.Time // the lease has been what it is
	steps  int64     // that lead to the last of them
	done   chan struct{}
	err    error // is set before done is closed
}

// follow needs the mutex. It returns the distance between records, once there have been a few.
func (s *stride) follow(r Range) (distance float64, even bool) {
	if s.steps > 0 {
		distance = float64(s.last-s.first) / float64(s.steps)
	}
	step := float64(r.Offset - s.last)
	if gap := max(step, -step) - float64(len(r.Data)); gap <= 0 || (s.steps > 0 && max(step-distance, distance-step) > 2*strideSlack) {
		s.first, s.steps = r.Offset, -1
	}
	s.last, s.steps = r.Offset, s.steps+1
	return float64(s.last-s.first) / float64(max(s.steps, 1)), s.steps >= 3
}

// readStridden serves a read from what was read ahead, if it can, and reads further ahead. Only under the lease Read does
// nobody write, this client included.
func (f *File) readStridden(use *Use, r Range) (served bool) {
	if use.Mode != lease.Read || use.grant.small || len(r.Data) > strideBytes/4 {
		return false
	}
	s := &f.stride
	r.Data = r.Data[:r.within(use.Attr.Size)]
	s.Lock()
	distance, even := s.follow(r)
	s.ahead = slices.DeleteFunc(s.ahead, func(a *foreread) bool {
		stale := !even || a.steps < s.steps || !a.since.Equal(use.since)
		if stale {
			f.shared.client.stridden.Release(a.bytes)
		}
		return stale
	})
	if even && len(s.ahead) < 2 {
		f.readAhead(use, distance, len(r.Data))
	}
	ahead := slices.Clone(s.ahead)
	s.Unlock()
	for _, a := range ahead {
		for _, has := range a.ranges {
			if skip := r.Offset - has.Offset; skip >= 0 && skip+int64(len(r.Data)) <= int64(len(has.Data)) {
				return await.Closed(f.ctx, a.done) == nil && a.err == nil && copy(r.Data, has.Data[skip:]) > 0
			}
		}
	}
	return false
}

// readAhead needs the stride's mutex. It takes no more records than the run has had, which bounds what is read in vain.
func (f *File) readAhead(under *Use, distance float64, length int) {
	s, c := &f.stride, f.shared.client
	a := &foreread{since: under.since, steps: s.steps, done: make(chan struct{})}
	if len(s.ahead) > 0 {
		a.steps = s.ahead[0].steps
	}
	length += 3 * strideSlack
	count := min(s.steps, strideRecords/2, strideBytes/2/int64(length))
	if a.bytes = count * int64(length); f.closed.Load() || !c.stridden.TryAcquire(a.bytes) {
		return
	}
	use := c.Inodes().TryUse(f.shared.inode)
	if use == nil || !use.since.Equal(under.since) {
		if c.stridden.Release(a.bytes); use != nil {
			use.End()
		}
		return
	}
	buffer := make([]byte, a.bytes)
	for ; count > 0; count, buffer = count-1, buffer[length:] {
		a.steps++
		record := Range{max(s.last+int64(distance*float64(a.steps-s.steps))-strideSlack, 0), buffer[:length]}
		a.ranges = append(a.ranges, Range{record.Offset, record.Data[:record.within(use.Attr.Size)]})
	}
	s.ahead = append(s.ahead, a)
	go func() {
		defer close(a.done)
		defer use.End()
		a.err = f.shared.read(c.lifetime, use, f.options.Thread, a.ranges)
	}()
}

// dropStride follows a close.
func (f *File) dropStride() {
	f.stride.Lock()
	defer f.stride.Unlock()
	for _, a := range f.stride.ahead {
		f.shared.client.stridden.Release(a.bytes)
	}
	f.stride.ahead = nil
}
