package store

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	scrubBatch = 256 // files
	// A pass that nobody asked for takes this part of the scrub interval, but reads no slower than minScrubRate.
	scrubShare   = 2
	minScrubRate = 1 << 20
	maxDamaged   = 256 // files in a heartbeat
)

// scrubber reads all that the server holds, from the disk, and mends it. A pass goes on after a restart.
type scrubber struct {
	*Server
	progress record.ScrubState
	shown    *atomic.Pointer[pb.Scrub]
	pace     *rate.Limiter
}

func (s *Server) newScrubber() (*scrubber, error) {
	b := &scrubber{Server: s, shown: &s.scrubbed, pace: rate.NewLimiter(rate.Inf, rangeSize)}
	_, err := s.catalog.get(scrubKey, &b.progress)
	b.publish()
	return b, err
}

func (b *scrubber) publish() {
	shown := proto.CloneOf(cmp.Or(b.progress.Last, &pb.Scrub{}))
	if b.progress.NextInode != 0 {
		shown.CheckedBytes, shown.TotalBytes = b.progress.Current.CheckedBytes, b.progress.Current.TotalBytes
	}
	b.shown.Store(shown)
}

// step does what is due.
func (b *scrubber) step(ctx context.Context) error {
	for more := true; more && ctx.Err() == nil; {
		cluster := b.state.membership()
		interval, asked := cluster.Settings.GetScrubInterval(), cluster.ScrubRound != b.progress.Last.GetRound()
		if b.progress.Began == 0 {
			b.progress.Began = cluster.Clock
		}
		due := b.progress.NextInode == 0 && interval > 0 && cluster.Clock-b.progress.Began > interval
		if due || (asked && (b.progress.NextInode == 0 || b.progress.Current.Round != cluster.ScrubRound)) {
			total, err := b.catalog.bytesIn(segmentKeys, pastKeys)
			if err != nil {
				return err
			}
			b.progress.Began, b.progress.NextInode, b.progress.Current = cluster.Clock, 1, &pb.Scrub{Round: cluster.ScrubRound, TotalBytes: total}
		}
		if more = b.progress.NextInode != 0; more {
			b.pace.SetLimit(max(rate.Limit(b.progress.Current.TotalBytes)*scrubShare/rate.Limit(time.Duration(interval).Seconds()), minScrubRate))
			if err := b.scrubNext(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// hurried reports whether somebody is waiting for the pass.
func (b *scrubber) hurried() bool {
	return b.state.membership().ScrubRound != b.progress.Last.GetRound()
}

func (b *scrubber) scrubNext(ctx context.Context) error {
	inodes, err := b.catalog.inodes(placementKeys, b.progress.NextInode, scrubBatch)
	if err != nil {
		return err
	}
	if len(inodes) == 0 {
		b.progress.Last, b.progress.NextInode = b.progress.Current, 0
		b.progress.Last.TotalBytes = b.progress.Last.CheckedBytes
	} else if err := b.scrubFiles(ctx, inodes); err != nil {
		return err
	}
	b.publish()
	return b.catalog.put(scrubKey, &b.progress)
}

func (b *scrubber) scrubFiles(ctx context.Context, inodes []uint64) error {
	reply, err := b.askLayouts(ctx, &pb.LayoutsRequest{Inodes: inodes})
	if err != nil {
		return err
	}
	for _, file := range reply.Layouts {
		if !slices.Contains(reply.Doomed, file.Inode) {
			if err := b.scrubFile(ctx, file); err != nil {
				return err
			}
		}
		b.progress.NextInode = file.Inode + 1
		b.publish()
	}
	return nil
}

// scrubFile keeps what no layout knows of, and counts it.
func (b *scrubber) scrubFile(ctx context.Context, file *pb.Placed) error {
	watched := b.alarms.watch(file.Inode)
	defer b.alarms.unwatch(watched)
	ids, err := b.segmentsOf(file.Inode)
	if err != nil {
		return err
	}
	datafiles, self, unknown, damaged := file.Layout.GetDatafiles(), b.state.membership().Id, uint64(0), false
	for _, id := range ids {
		switch {
		case int(id.datafile) >= len(datafiles) || !slices.Contains(layout.Holders(datafiles[id.datafile]), self):
			bytes, err := b.catalog.bytesIn(segmentKey(id))
			if unknown += max(bytes, 1); err != nil {
				return err
			}
		case slices.Contains(datafiles[id.datafile].Servers, self):
			// What cannot be mended for now is reported, and tried again, rather than holding up the pass.
			if err := b.scrubSegment(ctx, id); ctx.Err() != nil {
				return ctx.Err()
			} else if err != nil && !errors.Is(err, wire.Outdated) && !errors.Is(err, syscall.ESTALE) {
				damaged = b.report(err) != nil
			}
		}
	}
	if unknown > 0 && b.stillUnknown(file) {
		b.progress.Current.UnknownFiles++
		b.progress.Current.UnknownBytes += unknown
		b.config.Log.Warn("keeping data that no layout knows of", "path", b.dir.inode(file.Inode), "bytes", unknown)
	}
	if file.Layout == nil && len(ids) == 0 { // all that is left of a file that moved away
		return b.catalog.delete(placementKeys.Uint(file.Inode))
	}
	return b.noteScrubbed(watched, damaged)
}

// stillUnknown rules out data that has come since the layout was asked for.
func (b *scrubber) stillUnknown(file *pb.Placed) bool {
	known, err := b.recollect(file.Inode)
	return err == nil && !known.Removed && (file.Layout == nil || known.Layout.GetGeneration() <= file.Layout.Generation)
}

func (b *scrubber) scrubSegment(ctx context.Context, id segmentID) error {
	look := func(work func(*segment) error) error {
		return b.withSegment(&pb.Placed{Inode: id.inode, Layout: &pb.Layout{Generation: math.MaxUint32}}, id, work)
	}
	if err := b.forgetIfDeleted(id); err != nil {
		return err
	}
	var table entries
	sound := true
	err := look(func(seg *segment) (err error) {
		seg.dropCache()
		var u usage
		table, u, err = seg.snapshot()
		sound = table.usage(0).digest == u.digest
		return err
	})
	for first := 0; err == nil && sound && first < table.count(); first += blocksAtOnce {
		e := blockExtent(uint32(first), min(blocksAtOnce, table.count()-first))
		if !b.hurried() {
			err = b.pace.WaitN(ctx, e.Length)
		}
		err = cmp.Or(err, ctx.Err(), look(func(seg *segment) error {
			bad, err := seg.rotten(e)
			if sound = len(bad) == 0; sound && err == nil {
				err = seg.scrubTwin(e)
			}
			return err
		}))
	}
	b.progress.Current.CheckedBytes += uint64(table.usage(0).written) * wire.BlockSize
	b.publish()
	if (err == nil && sound) || ctx.Err() != nil {
		return err
	}
	return b.mend(ctx, id, between(0, wire.SegmentSize))
}

// forgetIfDeleted closes a segment whose file has gone from under it, which would read well until then.
func (s *Server) forgetIfDeleted(id segmentID) error {
	if !s.lacksFile(id) {
		return nil
	}
	return s.cache.alone(id.inode, func(n *inode) error {
		if s.lacksFile(id) {
			n.holdings.set(nil)
			s.cache.discard(n, func(cached segmentID) bool { return cached == id })
		}
		return nil
	})
}

func (s *segment) dropCache() {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.mu.file != nil {
		s.mu.file.DropCache()
	}
}

// recheckDamage takes files off the list that have been overwritten or cut since, or whose good copy is back.
func (s *Server) recheckDamage(ctx context.Context) error {
	inodes, err := s.catalog.inodes(damageKeys, 0, maxDamaged)
	if err != nil || len(inodes) == 0 {
		return err
	}
	reply, err := s.askLayouts(ctx, &pb.LayoutsRequest{Inodes: inodes})
	if err != nil {
		return err
	}
	b := &scrubber{Server: s, pace: s.copyPace, shown: new(atomic.Pointer[pb.Scrub]), progress: record.ScrubState{Current: &pb.Scrub{}}}
	for _, file := range reply.Layouts {
		if err := b.scrubFile(ctx, file); err != nil {
			return err
		}
	}
	return nil
}
