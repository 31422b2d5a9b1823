package meta

import (
	"context"
	"time"

	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// lockPatience bounds one wait for a lock, since its client may have lost interest. The client asks again.
const lockPatience = 5 * time.Second

func (s *Server) lock(ctx context.Context, r *pb.LockRequest) (*pb.LockReply, error) {
	wanted := lock.Kind(r.Lock.GetKind()) != lock.Unlocked
	if wanted { // a session that has yet to attach may hold it
		if err := await(ctx, s.sessions.Reclaimed()); err != nil {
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
	waiter, err := s.sessions.Wait(r)
	if waiter != nil {
		defer s.sessions.Leave(waiter)
		_ = await(ctx, waiter.Changed)
	}
	return &pb.LockReply{}, err
}
