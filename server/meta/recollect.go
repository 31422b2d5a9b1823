package meta

import (
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// restoredGap is added to a generation after a restore, to pass those that no I/O server came to hear of.
const restoredGap = 1 << 16

// recollect brings a layout that comes from a backup up to date. Since then, its copies may have moved or gone stale, and
// the file may have been cut or removed. Each change that mattered was learned by a server of the layout before it, so
// following them leads to the newest.
func (s *Server) recollect(ctx context.Context, inode *pb.Inode) error {
	newest, found := inode.Layout, &record.Recovered{TruncateGeneration: inode.Attr.TruncateGeneration}
	known, removed := false, false
	var others []uint32 // all, once the trail has led to a server that was removed
	everyone := func() (ids []uint32) {
		for _, server := range s.nodes.Servers() {
			ids = append(ids, server.Id)
		}
		return ids
	}
	if inode.Small { // the backup has no trail for it
		others = everyone()
	}
	for asked, m := map[uint32]bool{}, s.view().Map(); ; {
		servers := slices.DeleteFunc(append(layout.Servers(newest), others...), func(id uint32) bool { return asked[id] })
		if len(servers) == 0 {
			break
		}
		if asked[servers[0]] = true; m.Member(servers[0]).GetDuty() >= pb.Duty_REMOVED {
			others = everyone()
			continue
		}
		if m.Member(servers[0]) == nil {
			s.copies.awaited.Store(servers[0], true)
		}
		reply, err := s.nodes.Send(ctx, &pb.Order{Server: servers[0], Recollect: inode.Attr.Inode})
		if err != nil {
			return err
		}
		r := reply.Recollection
		known, removed = known || r.GetLayout() != nil, removed || r.GetRemoved()
		if found.TruncateGeneration = max(found.TruncateGeneration, r.GetTruncateGeneration()); r.GetLayout().GetGeneration() > newest.Generation {
			newest = r.Layout
		}
	}
	if inode.Small && (!known || removed) { // its bytes are in the backup
		_, err := s.replace(&redraft{Relayout: &record.Relayout{Inode: inode.Attr.Inode, Generation: inode.Layout.Generation}})
		return err
	}
	next := proto.CloneOf(newest)
	next.Doubtful, next.Dirty, next.Generation = false, true, newest.Generation+restoredGap // so that its copies are compared
	planner, err := s.planner()
	if err != nil {
		return err
	}
	planner.Repair(inode.Attr.Inode, next, bytesOf(inode))
	found.Size, found.Blocks = inode.Attr.Size, inode.Attr.Blocks
	found.Changed = newest != inode.Layout || inode.Layout.Dirty || found.TruncateGeneration != inode.Attr.TruncateGeneration
	if next.Ghost, next.Bereft = inode.Ghost, (newest.Ghost || newest.Bereft) && !inode.Ghost; removed || (!known && inode.Attr.Blocks > 0) {
		for _, d := range next.Datafiles {
			d.Servers, d.Joining, d.Stale = []uint32{layout.Nobody}, nil, slices.DeleteFunc(layout.Holders(d), func(id uint32) bool { return id == layout.Nobody })
		}
	} else if err := s.remeasure(ctx, inode.Attr, next, found); err != nil {
		return err
	}
	// Fewer blocks than its bytes take, and no truncation since, are left by an unfolding that did not end.
	found.Unfolded = inode.Small && (found.Blocks >= inode.Attr.Blocks || found.TruncateGeneration > inode.Attr.TruncateGeneration)
	_, err = s.replace(&redraft{Relayout: &record.Relayout{Inode: inode.Attr.Inode, Generation: inode.Layout.Generation, Layout: next, Recovered: found}})
	return err
}

// remeasure takes a file that has shrunk to end with its last written byte.
func (s *Server) remeasure(ctx context.Context, attr *pb.Attr, l *pb.Layout, found *record.Recovered) error {
	reply, err := s.gather(ctx, layout.Gather(l, layout.First), &pb.Order{Survey: &pb.Survey{Inode: attr.Inode, Layout: l}})
	if err != nil || layout.ConditionOf(l) == layout.Lost {
		return err
	}
	if found.Blocks = reply.Tally.Blocks; reply.Tally.End > attr.Size || found.Blocks < attr.Blocks || found.TruncateGeneration > attr.TruncateGeneration {
		found.Size = reply.Tally.End
	}
	return nil
}
