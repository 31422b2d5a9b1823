package meta

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/meta/sessions"
	"github.com/plaitfs/plait/server/record"
)

func (s *Server) registerSnapshots(port *rpc.Server) {
	rpc.Handle(port, wire.Take, func(ctx context.Context, r *pb.TakeRequest) (*pb.TakeReply, error) { return s.take(ctx, r, "") })
	rpc.Handle(port, wire.Snapshots, s.listSnapshots)
	rpc.Handle(port, wire.Delete, func(ctx context.Context, r *pb.Snapshot) (*pb.Empty, error) {
		return &pb.Empty{}, s.deleteSnapshot(ctx, r.Epoch)
	})
	rpc.Handle(port, wire.Schedule, s.setSchedule)
}

func (s *Server) listSnapshots(ctx context.Context, r *pb.SnapshotsRequest) (*pb.SnapshotsReply, error) {
	view, reply := s.view(), &pb.SnapshotsReply{}
	reply.Snapshots, _ = view.Snapshots()
	reply.Schedules = view.Schedules()
	for _, schedule := range reply.Schedules {
		problem, _ := s.taking.problems.Load(schedule.Name)
		schedule.Problem, _ = problem.(string)
	}
	waiting, _ := s.taking.waiting.Load(r.Request)
	if reply.Obstacles, _ = waiting.([]*pb.Obstacle); !r.Weigh {
		return reply, view.Err()
	}
	order := &pb.Order{Weigh: true, Epochs: view.Epochs()}
	for _, server := range s.nodes.Servers() {
		if server.Duty != pb.Duty_DRAINED {
			order.Below = append(order.Below, &pb.Relay{Server: server.Id})
		}
	}
	ctx, cancel := context.WithTimeout(ctx, flushPatience*time.Duration(s.settings().DownAfter))
	defer cancel()
	weighed, failures := s.nodes.Collect(ctx, order)
	for _, failure := range failures {
		reply.Unweighed = append(reply.Unweighed, failure.Server)
	}
	reply.Weights = weighed.Weights
	return reply, view.Err()
}

// deleteSnapshot returns once no client can read it. It may be repeated.
func (s *Server) deleteSnapshot(ctx context.Context, ended uint32) error {
	if err := cmp.Or(await.Closed(ctx, s.sessions.Reclaimed()), s.dropUnmounted(ctx, ended)); err != nil {
		return err
	}
	for {
		if _, err := s.allShards(ctx, &record.Phase{Step: record.Phase_LEARN, Epochs: s.view().Epochs()}, firstDrainPatience); err == nil {
			return nil
		}
		if ctx.Err() != nil || !s.sleep(retryPause) {
			return wire.Again
		}
	}
}

// dropUnmounted recalls the leases on the snapshot's root. Their return says who has it open, as each mount of it does.
func (s *Server) dropUnmounted(ctx context.Context, ended uint32) error {
	view := s.view()
	snapshot, root := view.Snapshot(ended), wire.InSnapshot(wire.RootInode, ended)
	if snapshot.GetTime() == 0 || ctx.Err() != nil {
		return cmp.Or(view.Err(), ctx.Err())
	}
	var inside passes
	defer inside.leave()
	if err := s.enterInodes(ctx, []*record.Claim{{Inode: root, Alone: true}}, 0, &inside); err != nil {
		return err
	}
	if client, mounted := s.sessions.Opener(root); mounted {
		return wire.Errorf(syscall.EBUSY, "the snapshot %q is mounted by %q: unmount it first", snapshot.Name, client)
	}
	if err := s.enterInodes(ctx, []*record.Claim{{Inode: wire.SnapshotsInode, Alone: true}}, 0, &inside); err != nil {
		return err
	}
	_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_DropSnapshot{DropSnapshot: ended}})
	return err
}

func (s *Server) learnEpochs(news *pb.Epochs) error {
	view := s.view()
	if epoch.Covers(view.Epochs(), news) {
		return view.Err()
	}
	_, err := s.proposeNow(s.lifetime, &record.Command{Kind: &record.Command_Epochs{Epochs: news}})
	return err
}

// recoverEpochs takes an I/O server's word after a restore. It has freed the blocks of snapshots that were deleted since the backup,
// and keeps those of later ones, which nothing can reach.
func (s *Server) recoverEpochs(theirs *pb.Epochs) error {
	known := s.view().Epochs()
	if epoch.Covers(known, &pb.Epochs{Horizon: theirs.GetHorizon(), Kept: theirs.GetKept()}) {
		return nil
	}
	s.log.Warn("an I/O server knows of later snapshots than the metadata; those that it has freed are dropped")
	err := s.learnEpochs(&pb.Epochs{Floor: epoch.Horizon(theirs), Horizon: theirs.Horizon, Kept: epoch.Between(theirs, 0, epoch.Horizon(known))})
	s.chores.Go(func() { // no heartbeat may wait for a recall
		var inside passes
		defer inside.leave()
		if await.Closed(s.lifetime, s.sessions.Reclaimed()) == nil {
			_ = s.enterInodes(s.lifetime, []*record.Claim{{Inode: wire.SnapshotsInode, Alone: true}}, 0, &inside) // which fails only when the term ends
		}
	})
	return err
}

func (s *Server) recallDeleted() sessions.Wait {
	view, alive := s.view(), map[uint32]bool{}
	for _, kept := range epoch.Between(view.Epochs(), 0, view.Counters().GetEpoch()) {
		alive[wire.SlotOf(kept)] = true
	}
	return s.sessions.RecallPast(func(slot uint32) bool { return alive[slot] }, time.Now())
}

// purger drops a shard's part of the snapshots that are gone.
type purger struct {
	*Server
	deaths int // as of its last recall
}

func (p *purger) round() error {
	if err := await.Closed(p.lifetime, p.sessions.Reclaimed()); err != nil {
		return err
	}
	view := p.view()
	if deaths := epoch.Deaths(view.Epochs()); deaths != p.deaths {
		p.deaths = deaths
		p.recallDeleted()
	}
	for _, deleted := range view.Purging() {
		for from, more := kv.Key(nil), true; more && p.sleep(sweepPause); more = from != nil {
			var purge *record.Purge
			if purge, from = view.Unneeded(uint32(deleted), from, choreBatch); view.Err() != nil {
				break
			}
			if len(purge.Versions) == 0 && purge.Done == 0 {
				continue
			}
			if _, err := p.propose(p.lifetime, &record.Command{Kind: &record.Command_Purge{Purge: purge}}); err != nil {
				return err
			}
		}
	}
	return view.Err()
}

func (s *Server) diff(ctx context.Context, r *pb.DiffRequest) (*pb.DiffReply, error) {
	if r.From == 0 && min(r.Before, r.After) == 0 {
		s.collectDeferred(ctx)
	}
	snapshot := s.db.NewSnapshot()
	whole := namespace.NewWhole(snapshot, s.shardCount())
	var reply *pb.DiffReply
	var err error
	for _, view := range whole.Shards() {
		switch epochs := view.Epochs(); {
		case epoch.Gone(epochs, r.Before) || epoch.Gone(epochs, r.After):
			err = wire.Errorf(syscall.ENOENT, "a snapshot was deleted meanwhile")
		case max(r.Before, r.After) >= view.Counters().GetEpoch(): // this member's copy of that shard is behind
			err = cmp.Or[error](err, wire.Again)
		}
	}
	if err == nil {
		reply = whole.Shards()[s.shard].Diff(r)
	}
	return reply, cmp.Or(whole.Err(), snapshot.Close(), err)
}
