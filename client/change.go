package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var errInDoubt = wire.Errorf(syscall.EIO, "the client was evicted during the call, which may or may not have been carried out")

// footprint is what a change alters, as far as the client can tell. The server spares these leases, since the client
// brings its cache up to date from the reply. Until then, the cache does not answer for them.
type footprint struct {
	names   []*pb.Name
	entries []*entry // pinned
}

// subjectOf returns the inode whose shard drives a change.
func subjectOf(change *pb.Change) uint64 {
	name := cmp.Or(change.GetMake().GetName(), change.GetLink().GetName(), change.GetRemove().GetName(), change.GetRename().GetFrom())
	return cmp.Or(name.GetDir(), change.GetSetAttr().GetInode(), change.GetSetXattr().GetInode(), change.GetSetStriping().GetInode(),
		change.GetAllocate().GetInode(), change.GetCommit().GetInode(), change.GetWrite().GetInode(), change.GetUnfold().GetInode())
}

// shardBase returns a number that names an inode's shard, and no inode.
func shardBase(inode uint64) uint64 { return uint64(wire.ShardOf(inode)) << wire.ShardShift }

// touchedBy needs s.mu. It returns a change's names, and the inodes that it is known to alter.
func (s *session) touchedBy(change *pb.Change) (names []*pb.Name, inodes []uint64) {
	inodes = []uint64{cmp.Or(change.GetLink().GetInode(), change.GetSetAttr().GetInode(), change.GetSetXattr().GetInode())}
	for _, name := range []*pb.Name{
		change.GetMake().GetName(), change.GetLink().GetName(), change.GetRemove().GetName(),
		change.GetRename().GetFrom(), change.GetRename().GetTo(),
	} {
		if len(name.GetName()) > 0 {
			names, inodes = append(names, name), append(inodes, name.Dir)
			if dir := s.held.entries[name.Dir]; dir != nil {
				inodes = append(inodes, dir.dir.names[string(name.Name)])
			}
		}
	}
	slices.Sort(inodes)
	return names, slices.DeleteFunc(slices.Compact(inodes), func(inode uint64) bool { return inode == 0 })
}

// enter needs s.mu.
func (s *session) enter(change *pb.Change) (f footprint) {
	names, inodes := s.touchedBy(change)
	for _, inode := range inodes {
		f.entries = append(f.entries, s.held.pin(inode))
	}
	f.names = names
	s.mark(f, 1)
	return f
}

// mark needs s.mu.
func (s *session) mark(f footprint, step int) {
	for _, e := range f.entries {
		e.changing += step
	}
	for _, name := range f.names {
		dir, text := s.held.entries[name.Dir], string(name.Name)
		if dir == nil { // inode 0, which the server refuses
			continue
		}
		if dir.changingNames == nil {
			dir.changingNames = map[string]int{}
		}
		if dir.changingNames[text] += step; dir.changingNames[text] == 0 {
			delete(dir.changingNames, text)
		}
	}
}

func (s *session) leave(f footprint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, e := range f.entries {
		if e.muddled {
			s.mu.Unlock()
			s.lower(e.number, 0, lease.None)
			s.mu.Lock()
		}
	}
	s.mark(f, -1)
	for _, e := range f.entries {
		s.held.unpin(e)
	}
}

func (f footprint) inodes() (numbers []uint64) {
	for _, e := range f.entries {
		numbers = append(numbers, e.number)
	}
	return numbers
}

// takeIn needs s.mu. It brings the cache up to date with a change of this client's.
func (s *session) takeIn(f *flight, reply *pb.ChangeReply, spared []uint64) {
	for _, inode := range reply.Touched {
		number := inode.GetAttr().GetInode()
		for _, other := range s.flights {
			other.outdate(number, inode.GetAttr().GetVersion())
		}
		e := s.held.entries[number]
		if e == nil || e.inode == nil || !slices.Contains(spared, number) {
			continue
		}
		newest := e.learn(inode)
		for _, named := range reply.Names {
			if text := string(named.Name.GetName()); named.Name.GetDir() == number {
				if e.dir.forget(text); newest && named.Inode != 0 {
					e.dir.note(text, named.Inode)
				}
			}
		}
		s.held.tidy(e)
	}
	_, _ = s.install(f, reply.Leased) // it is asked for by itself otherwise
}

// result is the outcome of a change, with the attributes as this client sees them.
type result struct {
	*pb.Outcome
	attr Attr
}

// change makes a change exactly once. If need is not nil, it asks for a lease on what the change made or cut.
func (s *session) change(ctx context.Context, change *pb.Change, need *lease.Need) (result, error) {
	if inherited, ok := s.inheritedOutcome(ctx); ok {
		done, err := result{inherited, newAttr(inherited.Attr)}, wire.Status(inherited.Status).Err(inherited.Reason)
		if done.attr.Inode != 0 && done.attr.Version == 0 { // a journal has no more of it
			_, done.attr, err = s.describe(ctx, done.attr.Inode, lease.NeedAttr)
		}
		return done, err
	}
	subject := subjectOf(change)
	if err := s.refusePast(ctx, change); err != nil {
		return result{}, err
	}
	if _, err := s.reach(ctx, subject); err != nil {
		return result{}, err
	}
	if done, ok, err := s.tryDefer(ctx, change); ok || err != nil {
		return done, err
	}
	for {
		s.mu.Lock()
		f, batch := s.enter(change), s.newBatch(ctx, change)
		s.mu.Unlock()
		if err := cmp.Or(s.flushAll(ctx), checkGuard(ctx, batch.Session)); err != nil { // so that no crash keeps it without those before it
			s.endBatch(ctx, batch)
			s.leave(f)
			return result{}, err
		}
		done, doubt, err := s.send(ctx, wire.Change, subject, &pb.ChangeRequest{Batch: batch, Spared: f.inodes(), Need: (*uint32)(need)})
		expired := errors.Is(err, wire.Expired)
		if done.Outcome != nil || expired || (ctx.Err() != nil && !doubt) {
			s.endBatch(ctx, batch)
			s.leave(f)
		} else {
			s.mu.Lock()
			s.spawn(func() { s.callOff(subject, batch, f) })
			s.mu.Unlock()
		}
		switch {
		case expired && doubt:
			return done, errInDoubt
		case !expired:
			return done, err
		}
	}
}

// callOff makes sure that a batch whose outcome is unknown has no effect from now on, and then gives up what it touched.
func (s *session) callOff(subject uint64, batch *pb.Batch, f footprint) {
	empty := &pb.Batch{Session: batch.Session, Sequence: batch.Sequence, Floor: batch.Floor}
	_, _, _ = s.send(s.lifetime, wire.Change, subject, &pb.ChangeRequest{Batch: empty}) // an error says that it is too late for both
	s.endBatch(s.lifetime, batch)
	s.mu.Lock()
	for _, other := range s.flights {
		for _, e := range f.entries {
			other.outdate(e.number, anyVersion)
		}
	}
	s.mu.Unlock()
	s.lowerAll(f.inodes(), lease.None)
	s.leave(f)
}

// repeatable makes a change that alters nothing which others cache, and that does no harm if it is made twice.
func (s *session) repeatable(ctx context.Context, id, subject uint64, change *pb.Change) (result, error) {
	s.mu.Lock()
	batch := s.newBatch(s.lifetime, change)
	s.mu.Unlock()
	defer s.endBatch(s.lifetime, batch)
	method, request := wire.Change, &pb.ChangeRequest{Batch: batch}
	if batch.Session = id; change.GetCommit() != nil {
		method, request.Spared = wire.Commit, []uint64{change.GetCommit().Inode}
	}
	done, _, err := s.send(ctx, method, subject, request)
	return done, err
}

// newBatch needs s.mu.
func (s *session) newBatch(ctx context.Context, change *pb.Change) *pb.Batch {
	s.lastSequence++
	batch := &pb.Batch{Session: s.id, Sequence: s.lastSequence, Floor: s.lastSequence, Changes: []*pb.Change{change}}
	for sequence := range s.waiting {
		batch.Floor = min(batch.Floor, sequence)
	}
	if call := callOf(ctx); call != nil {
		batch.Key = call.key
	}
	s.waiting[batch.Sequence] = true
	return batch
}

// endBatch lets the server forget an outcome, once the call that ctx stands for has been answered.
func (s *session) endBatch(ctx context.Context, batch *pb.Batch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if call := callOf(ctx); call != nil {
		call.sequences = append(call.sequences, batch.Sequence)
	} else {
		delete(s.waiting, batch.Sequence)
	}
}

// send returns a result with an outcome if the batch was answered, even if its change failed.
func (s *session) send(
	ctx context.Context, method wire.Method[pb.ChangeRequest, pb.ChangeReply], subject uint64, request *pb.ChangeRequest,
) (done result, doubt bool, err error) {
	q := &query[pb.ChangeRequest, pb.ChangeReply]{
		method: method, inode: subject, session: request.Batch.Session,
		build: func(caller *pb.Caller) *pb.ChangeRequest {
			request.Caller = caller
			return request
		},
		take: func(f *flight, reply *pb.ChangeReply) {
			if s.takeIn(f, reply, request.Spared); len(reply.Outcomes) != 1 {
				return
			}
			done = result{reply.Outcomes[0], newAttr(reply.Outcomes[0].Attr)}
			if e := s.held.entries[done.attr.Inode]; e != nil && e.meets(lease.NeedAttr) && e.version() >= done.attr.Version {
				done.attr = e.view(e.inode.Attr)
			}
		},
	}
	switch _, err = ask(ctx, s, q); {
	case err != nil:
	case done.Outcome == nil:
		err = wire.ErrMalformed
	default:
		err = wire.Status(done.Status).Err(done.Reason)
	}
	return done, q.doubt, err
}

// inodeNumbers is what is left of the range that a shard granted last.
type inodeNumbers struct {
	turn      turn // guards the rest
	session   uint64
	next, end uint64
}

// newInode returns a number for a file that is about to be made in a directory. The server replaces it if the file goes to another shard.
func (s *session) newInode(ctx context.Context, dir uint64) (uint64, error) {
	from, err := s.reach(ctx, dir)
	if err != nil {
		return 0, err
	}
	n := &from.numbers
	if err := n.turn.take(ctx); err != nil {
		return 0, err
	}
	defer n.turn.give()
	for id := s.currentID(); n.next == n.end || n.session != id; id = s.currentID() {
		done, err := s.repeatable(ctx, id, shardBase(dir), &pb.Change{Kind: &pb.Change_GrantInodes{GrantInodes: &pb.GrantInodes{}}})
		if err == nil {
			n.session, n.next, n.end = id, done.Granted.GetFirst(), done.Granted.GetFirst()+done.Granted.GetCount()
			s.mu.Lock()
			if s.id == id {
				from.firstNumber = min(from.firstNumber, n.next)
			}
			s.mu.Unlock()
		} else if !errors.Is(err, wire.Expired) {
			return 0, err
		}
	}
	n.next++
	return n.next - 1, nil
}
