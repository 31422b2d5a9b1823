package client

import (
	"context"
	"errors"
	"math"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	maxBuffered = 64 << 20
	launchSize  = 512 << 10             // a chunk this large leaves at once
	launchDelay = 20 * time.Millisecond // a smaller one waits this long for more
	// minCost is what a write counts for at least, since its bookkeeping takes memory too.
	minCost = 256
	// atEnd is the offset of a write that appends.
	atEnd = math.MinInt64
)

// chunk is the bytes of one write request. It fills, flies and lands; only a filling chunk changes.
type chunk struct {
	transfer
	buffer     *wire.Buffer
	cost       int64 // its share of Client.buffered
	start, end int64 // bound its bytes in the file
	batch      *batch
	due        bool // it fills only until the chunks in its way have landed
	landed     chan struct{}
}

func (c *chunk) overlaps(start, end int64) bool { return c.start < end && start < c.end }

func (c *chunk) add(span layout.Span, p []byte) {
	held := len(c.buffer.Bytes)
	if held+len(p) > cap(c.buffer.Bytes) {
		grown := wire.NewBuffer(held + len(p))
		copy(grown.Bytes, c.buffer.Bytes)
		c.buffer.Free()
		c.buffer = grown
	}
	c.buffer.Bytes = append(c.buffer.Bytes[:held], p...)
	if n := len(c.extents); n > 0 && c.extents[n-1].End() == span.Offset && span.Offset%wire.SegmentSize != 0 {
		c.extents[n-1].Length += span.Length
	} else {
		c.extents = append(c.extents, span.Extent)
	}
	c.start, c.end = min(c.start, span.FileOffset), max(c.end, span.FileOffset+int64(span.Length))
}

// write buffers ranges in order, and returns how many bytes it took and the offset that follows the last.
func (f *openFile) write(ctx context.Context, under *Use, thread uint32, ranges []Range) (taken int, next int64, err error) {
	for _, r := range ranges {
		for len(r.Data) > 0 {
			p := r.Data[:min(len(r.Data), wire.MaxData)]
			if under.grant.small {
				if next, err = f.writeSmall(ctx, under.id, Range{r.Offset, p}); errors.Is(err, ErrUnfolded) {
					under, err = f.unfolded(ctx, under)
				}
			}
			if err == nil && !under.grant.small {
				next, err = f.writeLarge(ctx, under, thread, Range{r.Offset, p})
			}
			if err != nil {
				return taken, next, err
			}
			taken, r.Data = taken+len(p), r.Data[len(p):]
			if r.Offset != atEnd {
				r.Offset = next
			}
		}
	}
	f.launchFrom(launchSize)
	return taken, next, nil
}

func (f *openFile) writeLarge(ctx context.Context, under *Use, thread uint32, r Range) (end int64, err error) {
	cost := int64(max(len(r.Data), minCost))
	if !f.client.buffered.TryAcquire(cost) {
		f.launchFrom(0) // what waits for more bytes may be what is in the way
		if err := f.client.buffered.Acquire(ctx, cost); err != nil {
			return r.Offset, err
		}
	}
	if end, err = f.buffer(under, thread, r.Offset, r.Data, cost); err != nil {
		f.client.buffered.Release(cost)
	}
	return end, err
}

// buffer deals p out to the chunks of its datafiles, which take over its cost.
func (f *openFile) buffer(under *Use, thread uint32, offset int64, p []byte, cost int64) (end int64, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	size := max(under.Attr.Size, f.mu.reach)
	if offset == atEnd {
		offset = size
	}
	if offset > math.MaxInt64-int64(len(p)) {
		return offset, syscall.EFBIG
	}
	if f.mu.filling == nil {
		f.mu.filling, f.mu.flying = map[int]*chunk{}, map[*chunk]bool{}
	}
	f.armTimer()
	b, stripes, extra := f.openBatch(under.grant), under.grant.stripes, cost-int64(len(p))
	for span := range stripes.Split(offset, len(p)) {
		c := f.mu.filling[span.Datafile]
		if c != nil && (c.thread != thread || len(c.extents) == wire.MaxExtents || len(c.buffer.Bytes)+span.Length > wire.MaxData) {
			f.launch(c)
			c = nil
		}
		if c == nil {
			c = &chunk{
				transfer: transfer{op: wire.OpWrite, session: under.id, thread: thread, stripes: stripes, datafile: span.Datafile},
				buffer:   wire.NewBuffer(span.Length), start: span.FileOffset, batch: b, landed: make(chan struct{}),
			}
			c.buffer.Bytes = c.buffer.Bytes[:0]
			f.mu.filling[span.Datafile] = c
			b.chunks++
		}
		c.add(span, p[span.FileOffset-offset:][:span.Length])
		c.cost, extra = c.cost+int64(span.Length)+extra, 0
	}
	end = offset + int64(len(p))
	f.mu.reach, b.reach, b.mtime = max(f.mu.reach, end), max(b.reach, end), time.Now()
	b.gaps, b.blocks = b.gaps || offset > size, b.blocks+blocksIn(offset, end)
	return end, nil
}

// armTimer needs f.mu. It leaves the timer alone if a chunk waits for it already.
func (f *openFile) armTimer() {
	for _, c := range f.mu.filling {
		if !c.due {
			return
		}
	}
	if f.mu.timer == nil {
		f.mu.timer = time.AfterFunc(launchDelay, func() { f.launchFrom(0) })
	} else {
		f.mu.timer.Reset(launchDelay)
	}
}

// launchFrom launches the filling chunks that hold at least size bytes.
func (f *openFile) launchFrom(size int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.mu.filling {
		if len(c.buffer.Bytes) >= size && !f.postpone(c) {
			f.launch(c)
		}
	}
}

// postpone needs f.mu. A chunk that could not leave yet goes on filling, so that a slow server gets few requests, not a long queue.
func (f *openFile) postpone(c *chunk) bool {
	c.due = c.due || len(f.inTheWay(c)) > 0
	return c.due
}

// inTheWay needs f.mu. Strands overtake each other and requests are retried, so a chunk leaves only when
// the earlier ones that it may overwrite have landed.
func (f *openFile) inTheWay(c *chunk) (earlier []<-chan struct{}) {
	for other := range f.mu.flying {
		if other.datafile == c.datafile && other.overlaps(c.start, c.end) {
			earlier = append(earlier, other.landed)
		}
	}
	return earlier
}

// launch needs f.mu.
func (f *openFile) launch(c *chunk) {
	earlier := f.inTheWay(c)
	delete(f.mu.filling, c.datafile)
	f.mu.flying[c] = true
	c.data = c.buffer.Bytes
	go func() {
		for _, landed := range earlier {
			<-landed
		}
		confirmed, err := f.exchange(f.client.lifetime, &c.transfer)
		if err == nil { // after a failure a strand may still be sending from it
			c.buffer.Free()
		}
		f.client.buffered.Release(c.cost)
		f.land(c, confirmed, err)
	}()
}

func (f *openFile) land(c *chunk, confirmed *grant, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil {
		f.fail(err)
		c.batch.gaps = true
	} else {
		f.noteUnsynced(confirmed.Generation, c.end, c.thread)
		f.findLoss(confirmed)
		c.batch.end = max(c.batch.end, c.end)
	}
	delete(f.mu.flying, c)
	c.batch.land()
	close(c.landed)
	if next := f.mu.filling[c.datafile]; next != nil && next.due && len(f.inTheWay(next)) == 0 {
		f.launch(next)
	}
}

// drain waits until the buffered writes to a part of the file have landed.
func (f *openFile) drain(ctx context.Context, start, end int64) error {
	var pending []<-chan struct{}
	f.mu.Lock()
	for _, c := range f.mu.filling {
		if c.overlaps(start, end) {
			f.launch(c)
		}
	}
	for c := range f.mu.flying {
		if c.overlaps(start, end) {
			pending = append(pending, c.landed)
		}
	}
	f.mu.Unlock()
	for _, landed := range pending {
		if err := await.Closed(ctx, landed); err != nil {
			return err
		}
	}
	return nil
}
