package meta

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// sweepPause follows each page of files, so that going through all of them leaves the server time for clients.
const sweepPause = 10 * time.Millisecond

// walk visits every regular file, as it is when its turn comes.
func (s *Server) walk(visit func(*pb.Inode)) error {
	return s.walkPages(func(inodes []*pb.Inode) error {
		for _, inode := range inodes {
			visit(inode)
		}
		return nil
	})
}

func (s *Server) walkPages(visit func([]*pb.Inode) error) error {
	for start := uint64(0); s.sleep(sweepPause); {
		inodes, err := read(s, func(view *namespace.View) ([]*pb.Inode, error) { return view.Inodes(start, choreBatch), nil })
		if err != nil || len(inodes) == 0 {
			return err
		}
		start = inodes[len(inodes)-1].Attr.Inode + 1
		if err := visit(slices.DeleteFunc(inodes, func(inode *pb.Inode) bool { return inode.Layout == nil })); err != nil {
			return err
		}
	}
	return s.lifetime.Err()
}

// rewrite has change see each layout, and reports whether all that it changed took effect.
func (s *Server) rewrite(change func(*pb.Inode, *pb.Layout)) (all bool, err error) {
	all = true
	err = s.walkPages(func(inodes []*pb.Inode) error {
		var drafts []*redraft
		for _, inode := range inodes {
			drafts = append(drafts, draft(inode, func(l *pb.Layout) { change(inode, l) }))
		}
		replaced, err := s.replace(drafts...)
		all = all && replaced
		return err
	})
	return all, err
}

// sweeper finds the files of servers that are leaving, and those to move for balance. No index leads from a server to its
// files, since that would cost each create a record for each copy of each datafile. It names the new copies, and healers make them.
type sweeper struct {
	*Server
	swept string // describes the servers as of the last sweep that left nothing to do
}

func (w *sweeper) round() error {
	view := w.view()
	m := view.Map()
	if view.Err() != nil || !w.nodes.Decided() {
		return view.Err()
	}
	var picture strings.Builder
	leaving, waiting := false, false
	for _, server := range m.Servers(w.clock(view)) {
		fmt.Fprintln(&picture, server.ID, server.Retiring, server.Down, server.Full)
		leaving = leaving || (server.Retiring && m.Member(server.ID).Duty == pb.Duty_ACTIVE)
	}
	for _, member := range m.Members {
		waiting = waiting || member.Duty == pb.Duty_DRAINING || member.Duty == pb.Duty_REMOVED
	}
	if waiting || (leaving && picture.String() != w.swept) {
		began := time.Now()
		if all, err := w.retire(m); err != nil || !all {
			return err
		}
		w.sleep(time.Since(began))
	}
	if w.swept = picture.String(); m.Policy.GetRebalancing() && w.copies.rebalanced.Load() != m.Policy.RebalanceRound {
		return w.rebalance(m.Policy.RebalanceRound)
	}
	return nil
}

// retire finds new places for the copies on servers that are leaving, and counts what they still have.
func (w *sweeper) retire(m namespace.Map) (all bool, err error) {
	planner, err := w.planner()
	if err != nil {
		return false, err
	}
	census := map[uint32]*pb.Census{}
	for _, member := range m.Members {
		if member.Duty == pb.Duty_DRAINING || member.Duty == pb.Duty_REMOVED {
			census[member.Id] = &pb.Census{}
		}
	}
	all, err = w.rewrite(func(inode *pb.Inode, l *pb.Layout) {
		_, damaged := w.copies.unhealable.Load(inode.Attr.Inode)
		stuck := !l.Doubtful && (!planner.Repair(inode.Attr.Inode, l, bytesOf(inode)) || damaged || layout.ConditionOf(l) == layout.Lost)
		for id, counted := range census {
			count(counted, inode, id, stuck)
		}
	})
	if err == nil {
		w.copies.censuses.Store(&record.Censuses{Duties: m.Duties, Servers: census})
	}
	return all, err
}

func count(census *pb.Census, inode *pb.Inode, server uint32, stuck bool) {
	if !slices.Contains(layout.Servers(inode.Layout), server) {
		return
	}
	if census.Files++; stuck {
		census.Stuck++
	}
	for i, d := range inode.Layout.Datafiles {
		if slices.Contains(layout.Holders(d), server) {
			census.Bytes += uint64(layout.Share(inode.Layout, bytesOf(inode), i))
		}
	}
}

// rebalance gives each server a share of the shard's bytes that is in proportion to its disk.
func (w *sweeper) rebalance(round uint64) error {
	planner, err := w.planner()
	if err != nil {
		return err
	}
	weights := map[uint32]int64{}
	if err := w.walk(func(inode *pb.Inode) { planner.Weigh(inode.Layout, bytesOf(inode), weights) }); err != nil {
		return err
	}
	servers := slices.DeleteFunc(w.nodes.Servers(), func(s *pb.Server) bool { return !s.Up || s.Duty != pb.Duty_ACTIVE || s.Space.GetTotal() == 0 })
	var bytes, room float64
	for _, server := range servers {
		bytes, room = bytes+float64(weights[server.Id]), room+float64(server.Space.Total)
	}
	excess := map[uint32]int64{}
	for _, server := range servers {
		excess[server.Id] = weights[server.Id] - int64(bytes*float64(server.Space.Total)/room)
	}
	all, err := w.rewrite(func(inode *pb.Inode, l *pb.Layout) {
		if layout.ConditionOf(l) == layout.Whole {
			planner.Balance(inode.Attr.Inode, l, bytesOf(inode), excess)
		}
	})
	if err == nil && all {
		w.copies.rebalanced.Store(round)
	}
	return err
}
