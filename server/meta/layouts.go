package meta

import (
	"context"
	"errors"
	"math"
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// replacedAtOnce bounds the bytes of the inodes that one command rewrites.
const replacedAtOnce = 256 << 10

// redraft is a change of a layout, which is dropped if the layout changes first.
type redraft struct {
	*record.Relayout
	bytes int
}

// draft returns nil if nothing changes.
func draft(inode *pb.Inode, change func(*pb.Layout)) *redraft {
	next := proto.CloneOf(inode.Layout)
	if change(next); proto.Equal(next, inode.Layout) {
		return nil
	}
	return &redraft{&record.Relayout{Inode: inode.Attr.Inode, Generation: inode.Layout.Generation, Layout: next}, proto.Size(inode)}
}

// replace logs drafts, and reports whether all took effect.
func (s *Server) replace(drafts ...*redraft) (all bool, err error) {
	all = true
	for drafts = slices.DeleteFunc(drafts, func(d *redraft) bool { return d == nil }); len(drafts) > 0; {
		chunk := &record.Relayouts{}
		for bytes := 0; len(drafts) > 0 && bytes < replacedAtOnce; drafts = drafts[1:] {
			chunk.Files, bytes = append(chunk.Files, drafts[0].Relayout), bytes+drafts[0].bytes
		}
		result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Relayouts{Relayouts: chunk}})
		if err != nil {
			return false, err
		}
		all = all && !slices.Contains(result.Replaced, false)
	}
	return all, nil
}

// relayout returns a file once change leaves its layout as it is.
func (s *Server) relayout(number uint64, change func(*pb.Layout)) (*pb.Inode, error) {
	for {
		inode, err := s.inode(number)
		if err != nil || inode.Layout == nil {
			return inode, err
		}
		next := draft(inode, change)
		if next == nil {
			return inode, nil
		}
		if _, err := s.replace(next); err != nil {
			return nil, err
		}
	}
}

// bypass takes the servers that are away out of a dirty file's chains. A clean file needs no change to be read from other
// copies, so an outage costs no work for it.
func (s *Server) bypass(l *pb.Layout) {
	if l.Dirty && !l.Doubtful {
		layout.Bypass(l, s.nodes.Away, s.nodes.Up)
	}
}

// soil comes before a lease that allows writing. The caller is inside the file's gate.
func (s *Server) soil(number uint64) (*pb.Inode, error) {
	s.copies.cleaning.Delete(number)
	return s.relayout(number, func(l *pb.Layout) {
		if !l.Dirty {
			layout.Soil(l)
		}
		s.bypass(l)
	})
}

// layouts answers an I/O server.
func (s *Server) layouts(_ context.Context, r *pb.LayoutsRequest) (*pb.LayoutsReply, error) {
	if len(r.Inodes) > choreBatch || (r.Fault != nil && len(r.Inodes) != 1) {
		return nil, syscall.EINVAL
	}
	if fault := r.Fault; fault != nil {
		_, err := s.relayout(r.Inodes[0], func(l *pb.Layout) {
			switch {
			case l.Generation != fault.Generation || int(fault.Datafile) >= len(l.Datafiles):
			case fault.Server == layout.Nobody:
				layout.Shed(l, int(fault.Datafile), s.clock(s.view()))
			default:
				layout.Drop(l.Datafiles[fault.Datafile], fault.Server, s.nodes.Up)
				s.bypass(l)
			}
		})
		if err != nil && !errors.Is(err, syscall.ESTALE) {
			return nil, err
		}
	}
	return read(s, func(view *namespace.View) (*pb.LayoutsReply, error) {
		reply := &pb.LayoutsReply{}
		for _, number := range r.Inodes {
			inode, _ := view.Inode(number)
			if inode.GetLayout().GetDoubtful() || (!s.owns(number) && wire.ShardOf(number) < s.shardCount()) {
				return nil, wire.Again
			}
			if reply.Layouts = append(reply.Layouts, &pb.Placed{Inode: number, Layout: inode.GetLayout()}); view.Owes(r.Server, number) {
				reply.Doomed = append(reply.Doomed, number)
			}
		}
		return reply, nil
	})
}

// eachPage passes what list finds to visit, a page at a time.
func (s *Server) eachPage(list func(view *namespace.View, start uint64, limit int) []uint64, visit func([]uint64) error) error {
	for start := uint64(0); s.lifetime.Err() == nil; {
		page, err := read(s, func(view *namespace.View) ([]uint64, error) { return list(view, start, choreBatch), nil })
		if err != nil || len(page) == 0 {
			return err
		}
		start = page[len(page)-1] + 1
		if err := visit(page); err != nil {
			return err
		}
	}
	return s.lifetime.Err()
}

// files returns those of the inodes that still exist, and have a layout: a small file from a backup gives its own up.
func (s *Server) files(numbers []uint64) ([]*pb.Inode, error) {
	return read(s, func(view *namespace.View) (inodes []*pb.Inode, _ error) {
		for _, number := range numbers {
			if inode, err := view.Inode(number); err == nil && inode.Layout != nil {
				inodes = append(inodes, inode)
			}
		}
		return inodes, nil
	})
}

// forgo deals with all that a server may have lost, which is in dirty files alone.
func (s *Server) forgo(ctx context.Context, server uint32) error {
	for news := s.nodes.News(); !s.nodes.Decided(); news = s.nodes.News() { // or a loss may be declared that is none
		if err := await.Closed(ctx, news); err != nil {
			return err
		}
	}
	s.copies.forgoing.Lock()
	defer s.copies.forgoing.Unlock()
	return s.eachPage((*namespace.View).Dirty, func(page []uint64) error {
		for all := false; !all; {
			inodes, err := s.files(page)
			if err != nil {
				return err
			}
			var drafts []*redraft
			for _, inode := range inodes {
				if inode.Layout.Dirty && !inode.Layout.Doubtful {
					drafts = append(drafts, draft(inode, func(l *pb.Layout) { layout.Forgo(l, server, s.nodes.Up) }))
				}
			}
			if all, err = s.replace(drafts...); err != nil {
				return err
			}
		}
		return nil
	})
}

// tellNews has a server drop the copies that have moved away from it.
func (s *Server) tellNews(server uint32) error {
	for {
		told := &record.Told{Server: server, Generations: map[uint64]uint32{}}
		order, err := read(s, func(view *namespace.View) (*pb.Order, error) {
			order := &pb.Order{Server: server, Clock: s.clock(view)}
			for _, number := range view.News(server, choreBatch/8) {
				if inode, err := view.Inode(number); err == nil && inode.Layout == nil {
					told.Generations[number] = math.MaxUint32
				} else if err == nil {
					order.Layouts, told.Generations[number] = append(order.Layouts, &pb.Placed{Inode: number, Layout: inode.Layout}), inode.Layout.Generation
				} else {
					order.Removals, told.Generations[number] = append(order.Removals, number), math.MaxUint32
				}
			}
			return order, nil
		})
		if err != nil || len(told.Generations) == 0 {
			return err
		}
		if _, err := s.nodes.Send(s.lifetime, order); err != nil {
			return err
		}
		if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Told{Told: told}}); err != nil {
			return err
		}
	}
}
