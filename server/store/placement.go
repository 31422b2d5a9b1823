package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// metaPatience bounds a request's wait for the metadata server, during which its strand stands still.
const metaPatience = time.Second

// learn takes in a layout, if it is newer than the last. From then on older generations are refused. The record becomes
// durable with the next sync. The caller holds the gate alone.
func (s *Server) learn(n *inode, l *pb.Layout) error {
	if n.fence.Removed || l.GetGeneration() <= n.placement.Layout.GetGeneration() {
		return nil
	}
	return s.place(n, &record.Placement{Layout: l, CopiedAt: n.placement.CopiedAt})
}

func (s *Server) place(n *inode, placement *record.Placement) error {
	if err := s.catalog.put(placementKeys.Uint(n.number), placement); err != nil {
		return err
	}
	n.placement = placement
	n.checkpoint.Store(placement.Layout.GetCheckpoint())
	n.unrecorded.Store(true)
	return nil
}

// askLayouts takes inodes in order. It fails with wire.Again if a metadata server does not answer soon.
func (s *Server) askLayouts(ctx context.Context, request *pb.LayoutsRequest) (*pb.LayoutsReply, error) {
	ctx, cancel := context.WithTimeout(ctx, max(metaPatience, s.downAfter()/2))
	defer cancel()
	cluster, all := s.state.membership(), &pb.LayoutsReply{}
	for inodes := request.Inodes; len(inodes) > 0; {
		shard, count := wire.ShardOf(inodes[0]), 1
		for count < len(inodes) && wire.ShardOf(inodes[count]) == shard {
			count++
		}
		if shard > 0 && shard >= cluster.Shards { // only shard 0 can tell a new one from none
			known, err := rpc.Call(ctx, s.meta, wire.Cluster, &pb.ClusterRequest{})
			if err != nil || int(shard) >= len(known.Shards) {
				shard = 0
			}
		}
		reply, err := rpc.Call(ctx, s.leaders.Link(shard), wire.Layouts, &pb.LayoutsRequest{Server: cluster.Id, Inodes: inodes[:count], Fault: request.Fault})
		if err != nil || len(reply.Layouts) != count {
			return nil, wire.Errorf(wire.Again, "the metadata server does not answer: %v", err)
		}
		all.Layouts, all.Doomed, inodes = append(all.Layouts, reply.Layouts...), append(all.Doomed, reply.Doomed...), inodes[count:]
	}
	return all, nil
}

// fetchLayout returns a file's layout as it is now, after the metadata server has dealt with a fault, if there is one.
func (s *Server) fetchLayout(ctx context.Context, number uint64, fault *pb.Fault) (current *pb.Layout, err error) {
	boot, err := s.state.admitted()
	if err != nil {
		return nil, err
	}
	reply, err := s.askLayouts(ctx, &pb.LayoutsRequest{Inodes: []uint64{number}, Fault: fault})
	if err != nil {
		return nil, err
	}
	if _, err := layout.StripesOf(reply.Layouts[0].Layout); err != nil {
		return nil, syscall.ESTALE
	}
	err = s.cache.alone(number, func(n *inode) error {
		if err := s.learn(n, reply.Layouts[0].Layout); err != nil {
			return err
		}
		current, n.verifiedIn = cmp.Or(n.placement.Layout, reply.Layouts[0].Layout), boot // a tombstone learns nothing
		return nil
	})
	return current, err
}

// post is the server's place in the chain of a request's datafile.
type post struct {
	boot     uint64
	datafile *pb.Datafile
	first    bool
	onward   []uint32
}

// postOf fails unless the request has the layout's generation. A layout that is only on the disk does not count: the server
// may have lost writes since, and have been taken out of the chain for that.
func (s *Server) postOf(ctx context.Context, request *wire.Request) (p post, err error) {
	if p.boot, err = s.state.admitted(); err != nil {
		return p, err
	}
	var known *pb.Layout
	err = s.cache.shared(request.Inode, func(n *inode) error {
		if n.verifiedIn == p.boot {
			known = n.placement.Layout
		}
		return n.outdates(request.Generation)
	})
	if err == nil && known.GetGeneration() != request.Generation {
		if known, err = s.fetchLayout(ctx, request.Inode, nil); err == nil && request.Op != wire.OpWrite {
			s.cache.keep(segmentID{inode: request.Inode, datafile: request.Datafile})
		}
	}
	switch {
	case err != nil:
		return p, err
	case known.Generation > request.Generation:
		return p, wire.Outdated
	case int(request.Datafile) >= len(known.Datafiles):
		return p, wire.Errorf(syscall.EINVAL, "inode %d has no datafile %d", request.Inode, request.Datafile)
	}
	p.datafile = known.Datafiles[request.Datafile]
	chain := layout.Chain(p.datafile)
	position := slices.Index(chain, s.state.membership().Id)
	if position < 0 {
		return p, wire.Outdated
	}
	if p.first, p.onward = position == 0, chain[position+1:]; known.Shedding && p.first && len(p.onward) > 0 && request.Op == wire.OpWrite {
		_, err = s.fetchLayout(ctx, request.Inode, &pb.Fault{Generation: request.Generation, Datafile: request.Datafile})
		return p, cmp.Or[error](err, wire.Outdated)
	}
	return p, nil
}

// blame has a server's copy recorded as stale. It returns wire.Outdated once the request has a new generation to be
// sent under, and the cause if the copy is the last.
func (s *Server) blame(ctx context.Context, request *wire.Request, server uint32, cause error) error {
	current, err := s.fetchLayout(ctx, request.Inode, &pb.Fault{Generation: request.Generation, Datafile: request.Datafile, Server: server})
	switch {
	case err != nil:
		return err
	case current.Generation == request.Generation:
		return cause
	}
	_ = s.report(fmt.Errorf("the copy of inode %d on I/O server %d is left behind: %v", request.Inode, server, cause.Error()))
	return wire.Outdated
}

// discard learns a layout, and drops the datafiles that it does not give to this server. Its record is durable first, so
// that no reader with an older one takes them for holes.
func (s *Server) discard(file *pb.Placed) error {
	return s.cache.alone(file.Inode, func(n *inode) error {
		if err := s.learn(n, file.Layout); err != nil || n.fence.Removed {
			return err
		}
		datafiles := n.placement.Layout.GetDatafiles()
		doomed := func(id segmentID) bool {
			return int(id.datafile) >= len(datafiles) || !slices.Contains(layout.Holders(datafiles[id.datafile]), s.state.membership().Id)
		}
		ids, err := s.segmentsOf(n.number)
		if ids = slices.DeleteFunc(ids, func(id segmentID) bool { return !doomed(id) }); err != nil || len(ids) == 0 {
			return err
		}
		return s.dropWhole(n, ids)
	})
}

// dropWhole is dropFiles for a copy, whose damage goes with it.
func (s *Server) dropWhole(n *inode, ids []segmentID) error {
	return errors.Join(s.dropFiles(n, ids), s.noteDamage(n.number, false))
}

// dropFiles removes segments durably. The caller holds the gate alone.
func (s *Server) dropFiles(n *inode, ids []segmentID) error {
	n.holdings.set(nil)
	s.cache.discard(n, func(id segmentID) bool { return slices.Contains(ids, id) })
	if err := s.dropSegments(ids); err != nil {
		return err
	}
	_ = os.Remove(s.dir.inode(n.number)) // if that was the last
	return errors.Join(s.syncDirIfThere(s.dir.inode(n.number)), s.syncDirIfThere(s.dir.bucket(n.number)))
}

func (s *Server) recollect(number uint64) (r *pb.Recollection, err error) {
	err = s.cache.shared(number, func(n *inode) error {
		r = &pb.Recollection{Layout: n.placement.Layout, TruncateGeneration: n.fence.TruncateGeneration, Removed: n.fence.Removed}
		return nil
	})
	return r, err
}
