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
	if lock.Kind(r.Lock.GetKind()) != lock.Unlocked { // a session that has yet to attach may hold it
		if err := await(ctx, s.sessions.Reclaimed()); err != nil {
			return nil, err
		}
	}
	for closing := true; ; {
		obstacle, err := s.sessions.Lock(r, time.Now(), closing)
		if obstacle == nil {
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
