package meta

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/step"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	// A step waits this long at first, and twice as long after each try in which that was not enough.
	firstDrainPatience = 2 * time.Second
	firstHoldPatience  = 500 * time.Millisecond
	maxDoublings       = 4
	minPatience        = 250 * time.Millisecond
	// stepSlack is for a shard's answer to arrive.
	stepSlack = time.Second
	// flushAllPatience, times down_after, is how long a server that sends heartbeats has to flush.
	flushAllPatience = 60
	retryPause       = 250 * time.Millisecond
	maxObstacles     = 32
)

// taking is shard 0's part in taking snapshots.
type taking struct {
	gate     gates[struct{}] // one try at a time
	waiting  sync.Map        // the latest obstacles, by request
	problems sync.Map        // why a schedule's last try failed, by name
}

// taker tries until it has a snapshot. Nothing depends on it: a snapshot that was begun is dropped by the next leader,
// and the shards' holds end by themselves.
type taker struct {
	*Server
	request      *pb.TakeRequest
	schedule     string
	deadline     time.Time // zero for none
	reply        *pb.TakeReply
	slowDrains   int
	slowHolds    int
	surveyedFrom time.Time // no clock of the reply was read before this
	latestClock  int64
}

// blocked ends a try.
type blocked []*pb.Obstacle

func (b blocked) Error() string { return b[0].Reason }

func (s *Server) take(ctx context.Context, r *pb.TakeRequest, schedule string) (*pb.TakeReply, error) {
	if r.Request == 0 || r.Quiet < 0 || r.Timeout < 0 {
		return nil, syscall.EINVAL
	}
	t := &taker{Server: s, request: r, schedule: schedule, reply: &pb.TakeReply{}}
	if r.Timeout > 0 {
		t.deadline = time.Now().Add(time.Duration(r.Timeout))
	}
	defer s.taking.waiting.Delete(r.Request)
	for ; ; t.reply.Retries++ {
		err := t.try(ctx)
		obstacles, ok := errors.AsType[blocked](err)
		if !ok || ctx.Err() != nil {
			return t.reply, cmp.Or(ctx.Err(), err)
		}
		s.taking.waiting.Store(r.Request, s.withPaths(obstacles))
		if !t.deadline.IsZero() && time.Until(t.deadline) < retryPause {
			t.reply.Obstacles = s.withPaths(obstacles)
			return t.reply, nil
		}
		if !s.sleep(retryPause) {
			return nil, wire.Again
		}
	}
}

// withPaths goes by this member's copy of each shard, and puts first those that have one.
func (s *Server) withPaths(obstacles []*pb.Obstacle) (named []*pb.Obstacle) {
	for _, o := range obstacles[:min(len(obstacles), maxObstacles)] {
		var path []byte
		if o.Inode == wire.RootInode {
			path = []byte("/")
		} else if o.Inode != 0 {
			path = s.view().Path(o.Inode)
		}
		named = append(named, &pb.Obstacle{Inode: o.Inode, Path: path[max(len(path)-wire.MaxTarget, 0):], Client: o.Client, Reason: o.Reason})
	}
	slices.SortStableFunc(named, func(a, b *pb.Obstacle) int { return min(len(b.Path), 1) - min(len(a.Path), 1) })
	return named
}

func (t *taker) patience(first time.Duration, doublings int) time.Duration {
	patience := first << min(doublings, maxDoublings)
	if t.deadline.IsZero() {
		return patience
	}
	return max(min(patience, time.Until(t.deadline)), minPatience)
}

func (t *taker) try(ctx context.Context) error {
	limited, cancel := context.WithTimeout(ctx, t.patience(firstDrainPatience, maxDoublings))
	defer cancel()
	leave, err := t.taking.gate.enter(limited, struct{}{}, alone)
	if err != nil {
		return blocked(obstacle("another snapshot is being taken"))
	}
	defer leave()
	view := t.view()
	if found := view.SnapshotNamed(t.request.Name); found.GetRequest() == t.request.Request { // by the last leader
		t.reply.Snapshot = found
		_, err := t.readClocks(ctx)
		return err
	}
	if err := cmp.Or(view.CheckSnapshot(t.request.Name), view.Err()); err != nil {
		return err
	}
	before, shards := view.Map(), t.shardCount()
	runs, err := t.readClocks(ctx)
	if err == nil {
		err = t.everyShard(ctx, &record.Phase{Step: record.Phase_LOOK, Silent: t.silent(runs)}, t.patience(firstDrainPatience, 0))
	}
	if err == nil {
		err = t.aloneInDirectory(ctx, func() error { return nil }) // so that no changes are held in vain
	}
	if err != nil {
		return err
	}
	begun, err := t.propose(t.lifetime, &record.Command{Kind: &record.Command_BeginSnapshot{
		BeginSnapshot: &pb.Snapshot{Name: t.request.Name, Schedule: t.schedule, Request: t.request.Request},
	}})
	if err != nil {
		return err
	}
	snapshot := begun.Snapshot
	step.Reached("snapshot-begun", snapshot.Epoch)
	if err = t.endEpoch(ctx, snapshot); err == nil && t.shardCount() != shards {
		err = blocked(obstacle("a shard was added"))
	}
	if err == nil {
		step.Reached("snapshot-released", snapshot.Epoch)
		err = t.makeDurable(ctx, snapshot.Epoch, runs, before)
	}
	if err == nil {
		step.Reached("snapshot-flushed", snapshot.Epoch)
		err = t.complete(ctx, snapshot)
	}
	if err != nil {
		return cmp.Or(t.dropBegun(), err)
	}
	step.Reached("snapshot-complete", snapshot.Epoch)
	return nil
}

// readClocks is the first phase. It returns the run of each I/O server that has answered.
func (t *taker) readClocks(ctx context.Context) (map[uint32]uint64, error) {
	limited, cancel := context.WithTimeout(ctx, t.patience(flushPatience*time.Duration(t.settings().DownAfter), 0))
	defer cancel()
	t.surveyedFrom, t.latestClock = time.Now(), 0
	members := make(chan []*pb.ServerClock, 1)
	go func() { members <- t.memberClocks(limited) }()
	clocks, runs := t.askAll(limited, &pb.Order{TellTime: true})
	t.reply.Clocks = append(<-members, clocks...)
	for _, clock := range t.reply.Clocks {
		t.latestClock = max(t.latestClock, clock.Time)
	}
	return runs, ctx.Err()
}

func (t *taker) askAll(ctx context.Context, order *pb.Order) (clocks []*pb.ServerClock, runs map[uint32]uint64) {
	names, runs := map[uint32]string{}, map[uint32]uint64{}
	for _, server := range t.nodes.Servers() {
		names[server.Id], order.Below = server.Name, append(order.Below, &pb.Relay{Server: server.Id})
	}
	reply, _ := t.nodes.Collect(ctx, order)
	for _, clock := range reply.Clocks {
		clock.Name, runs[clock.Server] = names[clock.Server], clock.Run
	}
	slices.SortFunc(reply.Clocks, func(a, b *pb.ServerClock) int { return cmp.Compare(a.Server, b.Server) })
	return reply.Clocks, runs
}

// memberClocks leaves out those that do not answer at once.
func (t *taker) memberClocks(ctx context.Context) []*pb.ServerClock {
	ctx, cancel := context.WithTimeout(ctx, stepSlack)
	defer cancel()
	members, _ := t.group.Members(ctx)
	clocks := make([]*pb.ServerClock, len(members))
	var group sync.WaitGroup
	for i, member := range members {
		if member.Leader {
			clocks[i] = &pb.ServerClock{Name: member.Name, Time: time.Now().UnixNano()}
		} else if member.Up {
			group.Go(func() {
				if conn, err := rpc.Dial(ctx, member.Address, t.config.Key); err == nil {
					defer conn.Close()
					if clock, err := rpc.Call(ctx, conn, wire.MetaTime, &pb.Empty{}); err == nil {
						clocks[i] = &pb.ServerClock{Name: member.Name, Time: clock.Time}
					}
				}
			})
		}
	}
	group.Wait()
	return slices.DeleteFunc(clocks, func(clock *pb.ServerClock) bool { return clock == nil })
}

func (t *taker) silent(runs map[uint32]uint64) (ids []uint32) {
	for _, server := range t.nodes.Servers() {
		if _, answered := runs[server.Id]; !answered {
			ids = append(ids, server.Id)
		}
	}
	return ids
}

func (t *taker) everyShard(ctx context.Context, p *record.Phase, patience time.Duration) error {
	p.Quiet, p.Closed = t.request.Quiet, t.request.Closed
	clock, err := t.allShards(ctx, p, patience)
	t.latestClock = max(t.latestClock, clock-int64(time.Since(t.surveyedFrom)))
	return err
}

// allShards has each do a step. It returns the latest of their clocks, and fails only by being blocked.
func (s *Server) allShards(ctx context.Context, p *record.Phase, patience time.Duration) (clock int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience+stepSlack)
	defer cancel()
	p.Patience = int64(patience)
	var mu sync.Mutex
	var obstacles blocked
	_ = s.eachShard(0, func(shard uint32) error {
		ready, err := ask(ctx, s, shard, phaseMethod, s.phase, p)
		mu.Lock()
		defer mu.Unlock()
		if clock, obstacles = max(clock, ready.GetClock()), append(obstacles, ready.GetObstacles()...); errors.Is(err, context.DeadlineExceeded) {
			obstacles = append(obstacles, obstacle("shard %d does not answer", shard)...)
		} else if err != nil {
			obstacles = append(obstacles, obstacle("shard %d: %v", shard, err)...)
		}
		return nil
	})
	if len(obstacles) > 0 {
		return clock, obstacles
	}
	return clock, nil
}

// endEpoch is the second phase, as far as the shards go.
func (t *taker) endEpoch(ctx context.Context, snapshot *pb.Snapshot) error {
	phase := func(step record.Phase_Step) *record.Phase { return &record.Phase{Step: step, Epoch: snapshot.Epoch} }
	release := func() error { return t.everyShard(t.lifetime, phase(record.Phase_RELEASE), minPatience) }
	if err := t.everyShard(ctx, phase(record.Phase_DRAIN), t.patience(firstDrainPatience, t.slowDrains)); err != nil {
		t.slowDrains++
		return cmp.Or(err, release())
	}
	step.Reached("snapshot-drained", snapshot.Epoch)

	t.others.pausing.Lock() // which would keep the cut out of the log
	defer t.others.pausing.Unlock()
	cut, began := phase(record.Phase_CUT), time.Now()
	cut.Epochs = t.view().Epochs()
	patience := firstHoldPatience << min(t.slowHolds, maxDoublings)
	err := t.everyShard(ctx, phase(record.Phase_HOLD), patience)
	if err == nil {
		step.Reached("snapshot-held", snapshot.Epoch)
		err = t.everyShard(ctx, cut, patience)
		step.Reached("snapshot-cut", snapshot.Epoch)
	}
	err = cmp.Or(err, release())
	held := time.Since(began)
	if t.reply.Held = max(t.reply.Held, int64(held)); held > patience {
		t.slowHolds++
	}
	// No clock can have got further than this.
	snapshot.Time, snapshot.Taken = t.latestClock+int64(time.Since(t.surveyedFrom)), time.Now().UnixNano()
	return err
}

// makeDurable is its part on the I/O servers. One that has started anew may have lost or torn what the snapshot has.
func (t *taker) makeDurable(ctx context.Context, ended uint32, runs map[uint32]uint64, before namespace.Map) error {
	limited, cancel := context.WithTimeout(ctx, flushAllPatience*time.Duration(t.settings().DownAfter))
	defer cancel()
	_, flushed := t.askAll(limited, &pb.Order{FlushAll: true, Epochs: epoch.Raise(t.view().Epochs(), ended)})
	if silent := t.silent(flushed); len(silent) > 0 || ctx.Err() != nil {
		if err := cmp.Or(ctx.Err(), t.everyShard(ctx, &record.Phase{Step: record.Phase_SECURE, Silent: silent}, firstDrainPatience<<maxDoublings)); err != nil {
			return err
		}
	}
	view := t.view()
	for _, member := range view.Map().Members {
		if run, answered := flushed[member.Id]; (answered && run != runs[member.Id]) || member.BootId != before.Member(member.Id).GetBootId() {
			return blocked(obstacle("I/O server %q has started meanwhile", member.Name))
		}
	}
	return view.Err()
}

func (t *taker) complete(ctx context.Context, snapshot *pb.Snapshot) error {
	return t.aloneInDirectory(ctx, func() error {
		result, err := t.propose(t.lifetime, &record.Command{Kind: &record.Command_CompleteSnapshot{CompleteSnapshot: snapshot}})
		t.reply.Snapshot = result.Snapshot
		return err
	})
}

// aloneInDirectory runs work while no client caches which snapshots there are.
func (t *taker) aloneInDirectory(ctx context.Context, work func() error) error {
	ctx, cancel := context.WithTimeout(ctx, t.patience(firstDrainPatience, 0))
	defer cancel()
	var inside passes
	defer inside.leave()
	err := t.enterInodes(ctx, []*record.Claim{{Inode: wire.SnapshotsInode, Alone: true}}, 0, &inside)
	if err == nil {
		return work()
	} else if ctx.Err() != nil {
		return blocked{{Client: t.sessions.Holder(wire.SnapshotsInode), Reason: "it has yet to forget what it has seen of " + wire.SnapshotsName}}
	}
	return err
}

// dropBegun needs the gate.
func (s *Server) dropBegun() error {
	view := s.view()
	_, begun := view.Snapshots()
	for _, snapshot := range begun {
		if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_DropSnapshot{DropSnapshot: snapshot.Epoch}}); err != nil {
			return err
		}
	}
	return view.Err()
}

// dropAbandoned deals with what the last leader had begun.
func (s *Server) dropAbandoned() {
	if leave, err := s.taking.gate.enter(s.lifetime, struct{}{}, alone); err == nil {
		defer leave()
		_ = s.dropBegun() // which fails only when the term ends
	}
}
