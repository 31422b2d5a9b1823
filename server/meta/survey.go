package meta

import (
	"context"
	"errors"
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// tallyPatience is how long a commit waits for a tally, which it can do without.
const tallyPatience = 2 * time.Second

// order has all of a file's I/O servers carry out a truncation or a survey, and merges their replies.
func (s *Server) order(ctx context.Context, of *pb.Layout, truncation *pb.Truncation, survey *pb.Survey) (*pb.OrderReply, error) {
	now := clock(shard.View(s.db))
	send := func(ctx context.Context, server uint32) (*pb.OrderReply, error) {
		return s.nodes.Send(ctx, &pb.Order{Server: server, Clock: now, Truncation: truncation, Survey: survey})
	}
	return tree.Gather(ctx, layout.Servers(of), send, &pb.OrderReply{Tally: &pb.Tally{}, Found: math.MaxInt64}, merge)
}

func merge(a, b *pb.OrderReply) *pb.OrderReply {
	return &pb.OrderReply{Found: min(a.Found, b.Found), Tally: &pb.Tally{
		End:       max(a.Tally.GetEnd(), b.Tally.GetEnd()),
		WrittenAt: max(a.Tally.GetWrittenAt(), b.Tally.GetWrittenAt()),
		Blocks:    a.Tally.GetBlocks() + b.Tally.GetBlocks(),
	}}
}

func (s *Server) survey(ctx context.Context, inode *pb.Inode, survey *pb.Survey) (*pb.OrderReply, error) {
	survey.Inode, survey.Layout = inode.Attr.Inode, inode.Layout
	return s.order(ctx, inode.Layout, nil, survey)
}

// surveyed returns an inode with the size and times that its writers have given it so far.
func (s *Server) surveyed(ctx context.Context, number uint64) (*pb.Inode, error) {
	for {
		before, err := s.truncated(ctx, number)
		if err != nil || before.Layout == nil {
			return before, err
		}
		reply, err := s.survey(ctx, before, &pb.Survey{})
		if err != nil {
			return nil, err
		}
		after, err := s.inode(number)
		if err != nil {
			return nil, err
		}
		if after.Attr.TruncateGeneration == before.Attr.TruncateGeneration {
			namespace.Overlay(after, reply.Tally)
			return after, nil
		}
	}
}

// truncated returns an inode as of an instant at which its I/O servers had done all their cutting.
func (s *Server) truncated(ctx context.Context, number uint64) (*pb.Inode, error) {
	for {
		inode, err := read(s, func(view *namespace.View) (*pb.Inode, error) {
			inode, err := view.Inode(number)
			if inode.GetLayout() != nil && view.Truncation(number) != nil {
				return nil, nil
			}
			return inode, err
		})
		if inode != nil || err != nil {
			return inode, err
		}
		if err := s.awaitTruncation(ctx, number); err != nil {
			return nil, err
		}
	}
}

// tallyCommit asks the I/O servers if the writer cannot know the outcome of its writes.
func (s *Server) tallyCommit(ctx context.Context, commit *pb.Commit, mode lease.Mode) error {
	commit.Tally, commit.Shared = nil, false
	inode, err := s.inode(commit.Inode)
	if errors.Is(err, syscall.ESTALE) { // it fails in the log, and not its whole batch with it
		return nil
	}
	if err != nil || inode.Layout == nil || (mode == lease.Alone && !commit.Gaps && namespace.Dense(inode.Attr)) {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, tallyPatience)
	defer cancel()
	if reply, err := s.survey(limited, inode, &pb.Survey{}); err == nil {
		commit.Tally, commit.Shared = reply.Tally, mode == lease.Shared
		if commit.Shared && reply.Tally.WrittenAt != 0 { // the time that a stat has shown
			commit.Mtime = nil
		}
	}
	return ctx.Err()
}

// reserve makes the room that fallocate promises.
func (s *Server) reserve(ctx context.Context, change *pb.Allocate) error {
	inode, err := s.inode(change.GetInode())
	if err == nil {
		err = namespace.CheckAllocate(inode, change)
	}
	if err != nil {
		return err
	}
	if change.Blocks = nil; change.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		return nil
	}
	reply, err := s.survey(ctx, inode, &pb.Survey{Reserve: &pb.Range{Offset: change.Offset, Length: change.Length}})
	if err == nil {
		change.Blocks = &reply.Tally.Blocks
	}
	return err
}

func (s *Server) seek(ctx context.Context, r *pb.SeekRequest) (*pb.SeekReply, error) {
	inode, err := s.truncated(ctx, r.Inode)
	if err != nil {
		return nil, err
	}
	if inode.Layout == nil || r.Offset < 0 {
		return nil, syscall.EINVAL
	}
	survey := &pb.Survey{DataFrom: &r.Offset}
	if r.Hole {
		survey = &pb.Survey{HoleFrom: &r.Offset}
	}
	reply, err := s.survey(ctx, inode, survey)
	return &pb.SeekReply{Offset: reply.GetFound()}, err
}

// settle returns an inode once its I/O servers have done their cutting and refuse evicted writers, and what those
// left is on record. Bytes past the recorded size would otherwise come to light when the file grows.
func (s *Server) settle(ctx context.Context, number uint64) (*pb.Inode, error) {
	eviction, written := s.sessions.Unsettled(number)
	inode, err := s.truncated(ctx, number)
	if errors.Is(err, syscall.ESTALE) || (err == nil && inode.Layout == nil) {
		s.sessions.Settled(number, eviction)
		return inode, err
	}
	if err == nil {
		err = s.awaitFence(ctx, number, eviction)
	}
	if err != nil || !written {
		return inode, err
	}
	reply, err := s.survey(ctx, inode, &pb.Survey{})
	if err != nil {
		return nil, err
	}
	commit := &pb.Commit{Inode: number, TruncateGeneration: inode.Attr.TruncateGeneration, Tally: reply.Tally, Shared: true}
	if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Settle{Settle: commit}}); err != nil {
		return nil, err
	}
	s.sessions.Settled(number, eviction)
	return inode, nil
}

// awaitFence returns once a file's I/O servers, if it has any, enforce an eviction.
func (s *Server) awaitFence(ctx context.Context, number, eviction uint64) error {
	if eviction <= s.nodes.Fenced() {
		return nil
	}
	inode, err := s.inode(number)
	if err != nil && !errors.Is(err, syscall.ESTALE) {
		return err
	}
	return s.nodes.AwaitFence(ctx, layout.Servers(inode.GetLayout()), eviction)
}
