package meta

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/step"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	// undoPatience bounds the try to free a hold at once. Its shard finds out by itself otherwise.
	undoPatience = 2 * time.Second
	// movePatience is how long a move keeps all others waiting for its own recalls, at first.
	movePatience = time.Second
)

// crossings is the server's part in changes that reach beyond one shard.
//
// The shard of the client's batch drives. It has every shard shut the gates of what the change touches, and log that. Its own
// entry for the batch then decides: if that succeeds, it has the others do their parts, whoever dies. A shard that holds gates
// for an attempt which is neither running nor on that record opens them again. So nobody sees a part of a change without the rest.
type crossings struct {
	turns    atomic.Uint32 // spreads new directories
	running  sync.Map      // the ids of the attempts that this server drives and has not decided
	finished sync.Map      // and of those that are on its record, and that every shard has done
	holds    sync.Map      // by the id of their attempt
}

// plan is what is known of a crossing before it begins.
type plan struct {
	move bool    // a directory gets another parent
	home *uint32 // the shard of the inode that is made
	// A move that is slow lets others pass. It then rehearses: it waits for all but the gate for moves, and changes nothing.
	delays   int
	rehearse bool
}

// planFor goes by what the names stand for.
func (s *Server) planFor(changes []*pb.Change, found *record.Facts) (p plan) {
	for _, change := range changes {
		rename := change.GetRename()
		p.move = p.move || (found.Directories && rename.GetFrom().GetDir() != rename.GetTo().GetDir())
	}
	count := s.shardCount()
	if count == 1 || len(changes) != 1 || changes[0].GetMake() == nil || len(found.Names) != 1 || found.Names[0].Inode != 0 {
		return p
	}
	home, making := s.shard, changes[0].GetMake()
	dir, _ := s.view().Inode(making.Name.GetDir()) // the change meets the same error
	if pin := dir.GetStriping().GetPin(); pin != 0 {
		home = pin - 1
	} else if making.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		home = (s.shard + s.crossings.turns.Add(1)) % count
	}
	if home != s.shard {
		p.home = &home
	}
	return p
}

// drive is one attempt at a crossing.
type drive struct {
	*Server
	plan
	id        *record.Attempt
	request   *pb.ChangeRequest
	footprint footprint
	facts     *record.Facts
	holding   map[uint32]bool // by shard: whether it has logged its hold
}

var (
	errMoves = errors.New("a directory is moved")
	errSlow  = errors.New("a move keeps others waiting")
)

func (s *Server) cross(ctx context.Context, r *pb.ChangeRequest, p plan) (*pb.ChangeReply, error) {
	d := &drive{Server: s, plan: p, request: r, footprint: footprintOf(r.Batch.Changes), facts: &record.Facts{}, holding: map[uint32]bool{}}
	if len(r.Batch.Changes) != 1 || !slices.ContainsFunc(d.footprint.names, func(n name) bool { return s.owns(n.dir) }) {
		return nil, wire.Errorf(syscall.EINVAL, "a change that moves a directory or reaches another shard needs a batch to itself, on the shard of its name")
	}
	d.id = &record.Attempt{Id: rand.Uint64(), Driver: s.shard, Session: r.Batch.Session, Sequence: r.Batch.Sequence}
	result, err := d.decide(ctx)
	switch {
	case errors.Is(err, errMoves): // whose gate comes first
		return s.cross(ctx, r, plan{move: true, delays: p.delays})
	case errors.Is(err, errSlow):
		return s.cross(ctx, r, plan{rehearse: true, delays: p.delays + 1})
	case err != nil:
		return nil, err
	}
	return s.describeChange(ctx, r, d.footprint, result)
}

func (d *drive) decide(ctx context.Context) (result namespace.Result, err error) {
	d.crossings.running.Store(d.id.Id, true)
	defer d.crossings.running.Delete(d.id.Id)
	if err := cmp.Or(d.gatherFacts(ctx), ctx.Err()); err != nil {
		d.undo()
		return result, err
	}
	step.Reached("crossing-held", d.id.Id)
	crossing := &record.Crossing{Attempt: d.id, Facts: d.facts}
	for _, shard := range slices.Backward(slices.Sorted(maps.Keys(d.holding))) { // the gate for moves opens last
		if d.holding[shard] {
			crossing.Shards = append(crossing.Shards, shard)
		}
	}
	result, err = d.logChange(ctx, d.request.Batch, d.footprint, crossing)
	switch {
	case err != nil && result.Err == nil: // the term has ended, and the next leader knows what became of it
	case !result.Crossed:
		d.undo()
	case !d.holding[d.shard]:
		_, err = d.finish(d.lifetime, &record.Finish{Attempt: d.id.Id})
	}
	return result, err
}

func (d *drive) gatherFacts(ctx context.Context) error {
	if d.rehearse {
		return cmp.Or(d.holdAll(ctx), errMoves)
	}
	if !d.move {
		return d.holdAll(ctx)
	}
	if err := d.holdOn(ctx, 0, &record.Hold{Move: true}, false); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, movePatience<<min(d.delays, 16), errSlow)
	defer cancel()
	if err := d.holdAll(ctx); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// holdAll gathers the facts, in the order of the gates.
func (d *drive) holdAll(ctx context.Context) error {
	changes := d.request.Batch.Changes
	byShard := d.footprint.holds(nil)
	for _, shard := range slices.Sorted(maps.Keys(byShard)) {
		if names := byShard[shard].Names; len(names) > 0 {
			if err := d.holdOn(ctx, shard, &record.Hold{Names: names}, false); err != nil {
				return err
			}
		}
	}
	if d.footprint.learn(d.facts.Names); !d.move && !d.rehearse && changes[0].GetRename() != nil && d.planFor(changes, d.facts).move {
		return errMoves
	}
	byShard = d.footprint.holds(d.request.Spared)
	if d.move && byShard[0] == nil {
		byShard[0] = &record.Hold{}
	}
	if d.home != nil {
		byShard[*d.home] = &record.Hold{Makes: true}
	}
	for _, shard := range slices.Sorted(maps.Keys(byShard)) {
		logged := shard != d.shard || (shard == 0 && d.move && len(byShard) > 1) // the batch's own entry stands for the driver's
		if err := d.holdOn(ctx, shard, &record.Hold{Inodes: byShard[shard].Inodes, Makes: byShard[shard].Makes}, logged); err != nil {
			return err
		}
	}
	if d.home != nil {
		changes[0].GetMake().Inode = d.facts.Made
		d.footprint.touch(d.facts.Made, made)
	}
	if rename := changes[0].GetRename(); d.move {
		return cmp.Or(d.climb(ctx, rename.GetFrom().GetDir()), d.climb(ctx, rename.GetTo().GetDir()))
	}
	return nil
}

// holdOn asks only once, since a new leader does not hold what the last had not logged. The client sends its batch again.
func (d *drive) holdOn(ctx context.Context, shard uint32, more *record.Hold, log bool) error {
	if exists, err := d.exists(ctx, shard); !exists { // then no inode of its is found
		return err
	}
	_, follows := d.holding[shard]
	d.holding[shard], more.Attempt = log, d.id
	request := &record.HoldRequest{More: more, Follows: follows, Log: log}
	var found *record.Facts
	var err error
	if shard == d.shard {
		found, err = d.hold(ctx, request)
	} else if conn, failed := d.leaders.Link(shard).Conn(ctx); failed != nil {
		err = wire.Again
	} else if found, err = rpc.Call(ctx, conn, holdMethod, request); errors.Is(err, rpc.ErrBroken) {
		err = wire.Again
	}
	if err == nil {
		proto.Merge(d.facts, found)
	}
	return err
}

// climb finds the directories above one, which stay as they are while the gate for moves is shut.
func (d *drive) climb(ctx context.Context, dir uint64) error {
	for seen := map[uint64]bool{}; dir != 0 && !seen[dir]; dir = d.facts.Parents[dir] {
		if seen[dir] = true; d.facts.Parents[dir] != 0 {
			continue
		}
		if exists, err := d.exists(ctx, wire.ShardOf(dir)); !exists {
			return err
		}
		found, err := ask(ctx, d.Server, wire.ShardOf(dir), parentsMethod, d.parents, &record.Number{Value: dir})
		if err != nil {
			return err
		}
		proto.Merge(d.facts, found)
	}
	return nil
}

func (s *Server) parents(_ context.Context, dir *record.Number) (*record.Facts, error) {
	return read(s, func(view *namespace.View) (*record.Facts, error) {
		return &record.Facts{Parents: view.Parents(dir.Value)}, nil
	})
}

func (d *drive) undo() {
	step.Reached("crossing-undoing", d.id.Id)
	for shard := range d.holding {
		d.chores.Go(func() {
			ctx, cancel := context.WithTimeout(d.lifetime, undoPatience)
			defer cancel()
			_, _ = ask(ctx, d.Server, shard, finishMethod, d.finish, &record.Finish{Attempt: d.id.Id})
		})
	}
}
