package client

import (
	"context"
	"math"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
)

// readsAtOnce bounds the requests that one call has under way.
const readsAtOnce = 256

// within returns how many bytes of r lie before size.
func (r Range) within(size int64) int { return int(min(int64(len(r.Data)), max(size-r.Offset, 0))) }

// read fills the ranges as far as the file reaches, and returns its size.
func (f *openFile) read(ctx context.Context, thread uint32, ranges []Range) (size int64, err error) {
	start, end := int64(math.MaxInt64), int64(0)
	for _, r := range ranges {
		start, end = min(start, r.Offset), max(end, r.Offset+int64(r.within(math.MaxInt64)))
	}
	if size = f.attr().Size; end > size { // another client may have made the file longer
		attr, err := f.client.Inodes().GetAttr(ctx, f.inode)
		if err != nil {
			return 0, err
		}
		size = attr.Size
	}
	// After the size is taken, so that every write that it counts has landed.
	if err := f.drain(ctx, start, end); err != nil {
		return 0, err
	}
	g, _ := f.grant(false)
	transfers := planReads(g.stripes, thread, ranges, size)
	if len(transfers) == 1 {
		_, err = f.exchange(ctx, transfers[0])
	} else {
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(readsAtOnce)
		for _, t := range transfers {
			group.Go(func() error {
				_, err := f.exchange(ctx, t)
				return err
			})
		}
		err = group.Wait()
	}
	return min(size, f.attr().Size), err // a server may have told of a truncation
}

// planReads gathers ranges into as few requests to each datafile as the limits allow.
func planReads(stripes layout.Stripes, thread uint32, ranges []Range, size int64) []*transfer {
	type gathering struct {
		*transfer
		bytes int
	}
	var transfers []*transfer
	open := map[int]gathering{}
	for _, r := range ranges {
		for span := range stripes.Split(r.Offset, r.within(size)) {
			g := open[span.Datafile]
			if g.transfer == nil || len(g.extents) == wire.MaxExtents || g.bytes+span.Length > wire.MaxData {
				g = gathering{transfer: &transfer{op: wire.OpRead, thread: thread, stripes: stripes, datafile: span.Datafile}}
				transfers = append(transfers, g.transfer)
			}
			g.extents = append(g.extents, span.Extent)
			g.into = append(g.into, r.Data[span.FileOffset-r.Offset:][:span.Length])
			g.bytes += span.Length
			open[span.Datafile] = g
		}
	}
	return transfers
}
