package client

import (
	"context"
	"errors"
	"math"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
)

// readsAtOnce bounds the requests that one call has under way.
const readsAtOnce = 256

// within returns how many bytes of r lie before size.
func (r Range) within(size int64) int { return int(min(int64(len(r.Data)), max(size-r.Offset, 0))) }

func bounds(ranges []Range) (start, end int64) {
	start = math.MaxInt64
	for _, r := range ranges {
		start, end = min(start, r.Offset), max(end, r.Offset+int64(r.within(math.MaxInt64)))
	}
	return start, end
}

// leaseToRead returns a use whose size is right for a read up to end.
func (f *openFile) leaseToRead(ctx context.Context, end int64) (*Use, error) {
	for surveyed := (Attr{}); ; {
		use, err := f.client.session.use(ctx, f.inode, lease.NeedAny)
		switch {
		case err != nil || use.Mode.Caches() || end <= use.Attr.Size:
			return use, err
		case surveyed.Inode != 0 && surveyed.TruncateGeneration == use.Attr.TruncateGeneration:
			use.Attr.Size = max(use.Attr.Size, surveyed.Size)
			return use, nil
		}
		use.End() // the survey may wait for a recall of this very lease
		if surveyed, err = f.client.Inodes().GetAttr(ctx, f.inode); err != nil {
			return nil, err
		}
	}
}

// read fills the ranges as far as the use's size reaches.
func (f *openFile) read(ctx context.Context, under *Use, thread uint32, ranges []Range) (err error) {
	if under.grant.small {
		within := make([]Range, len(ranges))
		for i, r := range ranges {
			within[i] = Range{r.Offset, r.Data[:r.within(under.Attr.Size)]}
		}
		if err := f.readSmall(ctx, under.id, within); !errors.Is(err, ErrUnfolded) {
			return err
		}
		if under, err = f.unfolded(ctx, under); err != nil {
			return err
		}
	}
	// After the size was taken, so that every write that it counts has landed.
	start, end := bounds(ranges)
	if err := f.drain(ctx, start, end); err != nil {
		return err
	}
	transfers := planReads(under.grant.stripes, f.plan(under.grant, under.Attr.Size), thread, ranges, under.Attr.Size)
	for _, t := range transfers {
		t.session, t.size, t.shared = under.id, under.Attr.Size, under.Mode == lease.Shared
	}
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
	return err
}

// planReads gathers ranges into as few requests to each copy as the limits allow.
func planReads(stripes layout.Stripes, plan layout.Plan, thread uint32, ranges []Range, size int64) []*transfer {
	type source struct {
		datafile int
		server   uint32
	}
	type gathering struct {
		*transfer
		bytes int
	}
	var transfers []*transfer
	open := map[source]gathering{}
	for _, r := range ranges {
		for span := range stripes.Split(r.Offset, r.within(size)) {
			for into := r.Data[span.FileOffset-r.Offset:][:span.Length]; len(into) > 0; {
				offset := span.End() - int64(len(into))
				server, length := plan.Find(span.Datafile, offset)
				length = min(length, len(into))
				g := open[source{span.Datafile, server}]
				if g.transfer == nil || len(g.extents) == wire.MaxExtents || g.bytes+length > wire.MaxData {
					g = gathering{transfer: &transfer{op: wire.OpRead, thread: thread, stripes: stripes, datafile: span.Datafile}}
					transfers = append(transfers, g.transfer)
				}
				g.extents, g.into = append(g.extents, wire.Extent{Offset: offset, Length: length}), append(g.into, into[:length])
				g.bytes, into = g.bytes+length, into[length:]
				open[source{span.Datafile, server}] = g
			}
		}
	}
	return transfers
}
