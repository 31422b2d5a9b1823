package client

import (
	"context"
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// Each lease that a run of calls has had use for earns it this many ahead of time. That bounds what it takes from others in vain.
	aheadReward = 4
	aheadStart  = 2 * aheadReward // the credit below which calls are no run
	aheadStride = 128             // uses, after which the next are asked for
	runPause    = time.Second     // ends one
	// namesPerMiss is how many names of a listing cost about as much as one lookup.
	namesPerMiss = 256
)

// run is calls that go through the files of directories, one after the other. It is guarded by the session's mutex.
type run struct {
	need   lease.Need
	credit int
	at     time.Time
	last   uint64 // the inode that it last missed
	step   int    // 1 if it goes from older inodes to younger ones, and else -1

	dir, frontier uint64        // the inode up to which it has asked, and its directory
	uses          int           // of leases that came ahead, since it last asked
	asking        chan struct{} // closes when the request in the background has been answered
}

func (r *run) earn() {
	now := time.Now()
	if now.Sub(r.at) > runPause {
		r.credit, r.dir = 0, 0
	}
	r.credit, r.at = min(r.credit+aheadReward, wire.MaxLeases-8), now
}

// neighbours needs s.mu. It returns up to limit inodes of a directory that were made next to one, on one side of it.
func (s *session) neighbours(r *run, dir *entry, inode uint64, step, limit int) (numbers []uint64) {
	order := dir.dir.byAge()
	at, found := slices.BinarySearch(order, inode)
	if found || step < 0 {
		at += step
	}
	for looks := 2 * limit; at >= 0 && at < len(order) && looks > 0 && len(numbers) < limit; at, looks = at+step, looks-1 {
		e := s.held.entries[order[at]]
		if wire.ShardOf(order[at]) == wire.ShardOf(inode) && (e == nil || ((!e.mode.Meets(r.need) || e.unlisted(limit)) && e.mode != lease.Shared && e.pins == 0)) {
			numbers = append(numbers, order[at])
		}
	}
	return numbers
}

// miss needs s.mu, and lets go of it. It asks for the leases that a call lacks, and spends the run's credit on those next to
// the subject's, first in the direction in which the run goes, and then below them.
func (s *session) miss(ctx context.Context, r *run, lacking []uint64, subject *entry) error {
	r.earn()
	if r.step = 1; subject.number < r.last {
		r.step = -1
	}
	var more []uint64
	r.last = subject.number
	if dir := s.held.entries[subject.foundIn]; dir != nil && r.credit > aheadStart {
		if more = s.neighbours(r, dir, subject.number, r.step, r.credit/2); len(more) > 0 {
			r.dir, r.frontier, r.uses = dir.number, more[len(more)-1], 0
		}
		more = append(more, s.neighbours(r, dir, subject.number, -r.step, r.credit/2-len(more))...)
	}
	below := 0
	if r.credit > aheadStart {
		below = r.credit - len(more)
	}
	if r.need == lease.NeedAttr && len(more)+below == 0 { // the call asks for it by itself
		return nil
	}
	return s.askLeases(ctx, r, lacking, more, below)
}

// hit needs s.mu. It notes a use of a lease that came ahead, and keeps a long run supplied in the background.
func (s *session) hit(r *run, e *entry) {
	if !e.foreseen {
		return
	}
	e.foreseen, r.uses = false, r.uses+1
	dir := s.held.entries[r.dir]
	if r.earn(); r.uses < aheadStride || r.asking != nil || dir == nil || r.dir == 0 {
		return
	}
	more := s.neighbours(r, dir, r.frontier, r.step, min(2*aheadStride, r.credit))
	if r.uses = 0; len(more) == 0 {
		return
	}
	asking := make(chan struct{})
	r.frontier, r.asking = more[len(more)-1], asking
	s.spawn(func() {
		ctx, cancel := context.WithTimeout(s.lifetime, runPause)
		defer cancel()
		s.mu.Lock()
		defer s.mu.Unlock()
		_ = s.askLeases(ctx, r, nil, more, 0) // the calls meet the same error
		r.asking = nil
		close(asking)
	})
}

// catchUp needs s.mu. It reports whether it let go of that, to wait for leases that are on their way.
func (s *session) catchUp(ctx context.Context, r *run) bool {
	asking := r.asking
	if asking == nil || s.lifetime.Err() != nil {
		return false
	}
	s.mu.Unlock()
	defer s.mu.Lock()
	_ = await.Closed(ctx, asking)
	return true
}

// askLeases needs s.mu, and lets go of it.
func (s *session) askLeases(ctx context.Context, r *run, lacking, more []uint64, below int) error {
	inodes := slices.Concat(lacking, more)
	r.credit -= len(more)
	s.mu.Unlock()
	defer s.mu.Lock()
	_, err := ask(ctx, s, &query[pb.LeasesRequest, pb.LeasesReply]{
		method: wire.Leases, inode: shardBase(inodes[0]),
		build: func(caller *pb.Caller) *pb.LeasesRequest {
			return &pb.LeasesRequest{Caller: caller, Inodes: inodes, Need: uint32(r.need), Below: uint32(below)}
		},
		take: func(f *flight, reply *pb.LeasesReply) { // what is void is asked for by itself
			foresee := func(e *entry) {
				if e != nil && !slices.Contains(lacking, e.number) {
					e.foreseen = true
				}
			}
			for _, leased := range reply.Leased {
				e, _ := s.install(f, leased)
				foresee(e)
			}
			for _, listing := range reply.Listed {
				_, e := s.takeListing(f, 0, listing)
				foresee(e)
				r.credit = max(r.credit-len(listing.Entries), 0)
			}
		},
	})
	return err
}

// own needs s.mu, and lets go of it. It tries for the leases that a change lacks.
func (s *session) own(ctx context.Context, lacking []uint64, names []*pb.Name) error {
	if s.catchUp(ctx, &s.changing) {
		if lacking, _ = s.lacking(lacking, wire.ShardOf(lacking[0])); len(lacking) == 0 {
			return ctx.Err()
		}
	}
	subject := s.held.pin(slices.Max(lacking))
	defer s.held.unpin(subject)
	for _, name := range names { // the module looks up no name that it has cached
		if dir := s.held.entries[name.Dir]; dir != nil && dir.dir.names[string(name.Name)] == subject.number {
			subject.foundIn = name.Dir
		}
	}
	err := s.miss(ctx, &s.changing, lacking, subject)
	for _, inode := range lacking {
		if e := s.held.entries[inode]; e == nil || !e.meets(lease.NeedOwn) {
			s.refused[inode] = true
		}
	}
	return err
}

// lookAhead comes between finding an inode in a directory and using its attributes.
func (s *session) lookAhead(ctx context.Context, dir, inode uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.held.pin(inode)
	defer s.held.unpin(e)
	if e.foundIn = dir; e.mode == lease.None {
		s.catchUp(ctx, &s.looking)
	}
	if e.mode == lease.None {
		_ = s.miss(ctx, &s.looking, []uint64{inode}, e) // the call meets the same error
	}
}

// lookBelow needs s.mu. It reports whether it let go of that, to have a run bring a directory's names, and what is near.
func (s *session) lookBelow(ctx context.Context, dir *entry) bool {
	r := &s.looking
	if dir == nil || r.credit <= aheadStart || time.Since(r.at) > runPause || !dir.unlisted(r.credit/2) || dir.deferred > s.backlog.confirmed {
		return false
	}
	s.held.pin(dir.number)
	defer s.held.unpin(dir)
	_ = s.miss(ctx, r, []uint64{dir.number}, dir) // the call meets the same error
	return true
}

// unlisted reports whether the entry is a directory of at most so many names, some of which are not known.
func (e *entry) unlisted(most int) bool {
	return posix.IsDir(e.inode) && e.dir.taken < e.inode.Attr.Size && e.inode.Attr.Size <= int64(most)
}

// listIfMissed gets all of a directory's names once its lookups have cost as much.
func (s *session) listIfMissed(ctx context.Context, dir uint64) {
	s.mu.Lock()
	e := s.held.entries[dir]
	due := e != nil && e.meets(lease.NeedAttr) && e.inode.Attr.Size <= maxNames/2 && e.dir.taken < e.inode.Attr.Size
	if due {
		e.dir.misses++
		if due = e.dir.misses > 2+e.inode.Attr.Size/namesPerMiss; due {
			e.dir.misses = 0
		}
	}
	s.mu.Unlock()
	for position := uint64(0); due; {
		listed, err := s.list(ctx, dir, position)
		if due = err == nil && !listed.last && len(listed.entries) > 0; due {
			position = listed.entries[len(listed.entries)-1].Next
		}
	}
}
