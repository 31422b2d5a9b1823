package client

import (
	"context"
	"slices"
	"time"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// Each lease that a run of calls has had use for earns it this many ahead of time. That bounds what it takes from others in vain.
	aheadReward = 4
	aheadStart  = 2 * aheadReward // the credit below which calls are no run
	runPause    = time.Second     // ends one
	// namesPerMiss is how many names of a listing cost about as much as one lookup.
	namesPerMiss = 256
)

// run is calls that go through the files of directories, one after the other. It is guarded by the session's mutex.
type run struct {
	credit int
	last   uint64 // inode
	at     time.Time
}

func (r *run) earn() {
	now := time.Now()
	if now.Sub(r.at) > runPause {
		r.credit = 0
	}
	r.credit, r.at = min(r.credit+aheadReward, wire.MaxLeases-4), now
}

// neighbours needs s.mu. It spends a run's credit on the inodes of a directory that were made next to one, first in the
// direction in which the run goes.
func (s *session) neighbours(r *run, dir *entry, inode uint64, need lease.Need) (numbers []uint64) {
	step := 1
	if inode < r.last {
		step = -1
	}
	if r.last = inode; dir == nil || r.credit <= aheadStart {
		return nil
	}
	order := dir.dir.byAge()
	at, _ := slices.BinarySearch(order, inode)
	for _, step := range []int{step, -step} {
		for i, looks := at, 2*r.credit; i >= 0 && i <= len(order) && looks > 0 && len(numbers) < r.credit; i, looks = i+step, looks-1 {
			if i == len(order) || order[i] == inode || wire.ShardOf(order[i]) != wire.ShardOf(inode) || (i == at && len(numbers) > 0) {
				continue
			}
			if e := s.held.entries[order[i]]; e == nil || (!e.mode.Meets(need) && e.mode != lease.Shared && e.pins == 0) {
				numbers = append(numbers, order[i])
			}
		}
	}
	r.credit -= len(numbers)
	return numbers
}

// askLeases needs s.mu, and lets go of it. The inodes from ahead on are wanted by no call yet.
func (s *session) askLeases(ctx context.Context, inodes []uint64, ahead int, need lease.Need) error {
	s.mu.Unlock()
	defer s.mu.Lock()
	_, err := ask(ctx, s, &query[pb.LeasesRequest, pb.LeasesReply]{
		method: wire.Leases, inode: shardBase(inodes[0]),
		build: func(caller *pb.Caller) *pb.LeasesRequest {
			return &pb.LeasesRequest{Caller: caller, Inodes: inodes, Need: uint32(need)}
		},
		take: func(f *flight, reply *pb.LeasesReply) {
			for _, leased := range reply.Leased {
				if e, _ := s.install(f, leased); e != nil && !slices.Contains(inodes[:ahead], e.number) { // it is asked for by itself otherwise
					e.foreseen = true
				}
			}
		},
	})
	return err
}

// own needs s.mu, and lets go of it. It tries for the leases that a change lacks, and for those that the next may.
func (s *session) own(ctx context.Context, lacking []uint64) error {
	s.changing.earn()
	inodes := slices.Clone(lacking)
	if e := s.held.entries[slices.Max(lacking)]; e != nil {
		inodes = append(inodes, s.neighbours(&s.changing, s.held.entries[e.foundIn], e.number, lease.NeedOwn)...)
	}
	err := s.askLeases(ctx, inodes, len(lacking), lease.NeedOwn)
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
	if e.foundIn = dir; e.mode != lease.None {
		if e.foreseen && !e.mode.Owns() {
			e.foreseen = false
			s.looking.earn()
		}
		return
	}
	s.looking.earn()
	if more := s.neighbours(&s.looking, s.held.entries[dir], inode, lease.NeedAttr); len(more) > 0 {
		_ = s.askLeases(ctx, append([]uint64{inode}, more...), 1, lease.NeedAttr) // the call meets the same error
	}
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
