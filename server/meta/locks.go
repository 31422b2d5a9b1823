package meta

import (
	"context"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	// lockPatience bounds one wait for a lock, since its client may have lost interest. The client asks again.
	lockPatience = 5 * time.Second
	// deadlockDelay spares short waits the search of other shards.
	deadlockDelay = 100 * time.Millisecond
)

func (s *Server) lock(ctx context.Context, r *pb.LockRequest) (*pb.LockReply, error) {
	wanted := lock.Kind(r.Lock.GetKind()) != lock.Unlocked
	if wanted { // a session that has yet to attach may hold it
		if err := await.Closed(ctx, s.sessions.Reclaimed()); err != nil {
			return nil, err
		}
	}
	for closing := true; ; {
		obstacle, err := s.sessions.Lock(r, time.Now(), closing)
		if obstacle == nil {
			if err == nil && wanted && r.Action == pb.LockRequest_SET {
				// The last holder may have been evicted with a write on its way, and a sharer needs no new lease to write.
				eviction, _ := s.sessions.Unsettled(r.Lock.Inode)
				err = s.awaitFence(ctx, r.Lock.Inode, eviction)
			}
			return &pb.LockReply{}, err
		}
		if obstacle.Closing == 0 {
			return &pb.LockReply{Conflict: obstacle.Message(r.Lock.Inode), Remote: obstacle.Session != r.Caller.GetSession()}, nil
		}
		select {
		case <-obstacle.Changed:
		case <-time.After(obstacle.Closing):
			closing = false
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// awaitLock sets nothing, so that a lock is never given to a waiter who has gone.
func (s *Server) awaitLock(ctx context.Context, r *pb.LockRequest) (*pb.LockReply, error) {
	ctx, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	since := s.clock(s.view())
	waiter, err := s.sessions.Wait(r, since)
	if waiter == nil {
		return &pb.LockReply{}, err
	}
	defer s.sessions.Leave(waiter)
	if lock.Family(r.Lock.Family) == lock.Process && s.shardCount() > 1 {
		deadlock := make(chan struct{})
		defer time.AfterFunc(deadlockDelay, func() {
			if s.waitsForItself(ctx, lock.Holder{Session: r.Caller.Session, Owner: r.Lock.Owner}, since) {
				close(deadlock)
			}
		}).Stop()
		select {
		case <-deadlock:
			return nil, syscall.EDEADLK
		case <-waiter.Changed:
		case <-ctx.Done():
		}
	}
	_ = await.Closed(ctx, waiter.Changed)
	return &pb.LockReply{}, nil
}

// waitsForItself follows waits through all shards. It leaves out later ones, so that the last of a circle fails and no other.
func (s *Server) waitsForItself(ctx context.Context, process lock.Holder, since int64) bool {
	seen := map[lock.Holder]bool{}
	for next := processes([]lock.Holder{process}); len(next) > 0; {
		asked := &record.Waits{Processes: next, Before: since}
		next = nil
		for shard := range s.shardCount() {
			reply, _ := ask(ctx, s, shard, waitsMethod, s.waits, asked) // the client soon waits again
			for _, blocker := range holders(reply.GetProcesses()) {
				if blocker == process {
					return true
				}
				if !seen[blocker] {
					seen[blocker], next = true, append(next, processes([]lock.Holder{blocker})...)
				}
			}
		}
	}
	return false
}

func (s *Server) waits(_ context.Context, r *record.Waits) (*record.Waits, error) {
	return &record.Waits{Processes: processes(s.sessions.Blockers(holders(r.Processes), r.Before))}, nil
}

func processes(of []lock.Holder) (all []*record.Process) {
	for _, holder := range of {
		all = append(all, &record.Process{Session: holder.Session, Owner: holder.Owner})
	}
	return all
}

func holders(of []*record.Process) (all []lock.Holder) {
	for _, process := range of {
		all = append(all, lock.Holder{Session: process.Session, Owner: process.Owner})
	}
	return all
}
