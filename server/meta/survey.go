package meta

import (
	"cmp"
	"context"
	"errors"
	"math"
	"syscall"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/cluster"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// tallyPatience is how long a commit waits for a tally, which it can do without.
const tallyPatience = 2 * time.Second

// order has a file's I/O servers carry out a truncation or a survey, and merges their replies. It goes round servers that are
// away or failing where there are other copies, and else waits.
func (s *Server) order(ctx context.Context, number uint64, truncation *pb.Truncation, survey *pb.Survey) (*pb.OrderReply, error) {
	changes := truncation != nil || survey.Reserve != nil
	for failing := uint32(0); ; {
		news := s.nodes.News()
		avoid := func(l *pb.Layout) {
			layout.Bypass(l, func(id uint32) bool { return id == failing || s.nodes.Away(id) }, s.nodes.Up)
		}
		inode, err := s.relayout(number, func(l *pb.Layout) {
			if changes || l.Dirty {
				avoid(l)
			}
		})
		if err != nil || inode.Layout == nil {
			return &pb.OrderReply{}, err
		}
		order, pick := &pb.Order{Truncation: proto.CloneOf(truncation), Survey: proto.CloneOf(survey)}, layout.Chain
		if !changes {
			avoid(inode.Layout)
			pick = layout.First
		}
		if truncation != nil {
			order.Truncation.Layout = inode.Layout
		} else {
			order.Survey.Inode, order.Survey.Layout = number, inode.Layout
		}
		reply, err := s.gather(ctx, layout.Gather(inode.Layout, pick), order)
		if failed, ok := errors.AsType[diskFailure](err); ok && failing == 0 {
			failing = failed.Server
		} else if !errors.Is(err, cluster.ErrAway) {
			return reply, err
		} else if err := await.Closed(ctx, news); err != nil {
			return nil, err
		}
	}
}

type diskFailure struct{ cluster.Failure }

// gather is a collective that needs every one of its servers.
func (s *Server) gather(ctx context.Context, servers []uint32, order *pb.Order) (*pb.OrderReply, error) {
	order.Clock, order.Below = s.clock(s.view()), tree.Members(servers)
	reply, failures := s.nodes.Collect(ctx, order)
	var err error
	for _, failure := range failures {
		if errors.Is(failure, syscall.EIO) || errors.Is(failure, syscall.EROFS) {
			err = errors.Join(err, diskFailure{failure})
		} else {
			err = errors.Join(err, failure)
		}
	}
	return reply, err
}

func (s *Server) survey(ctx context.Context, number uint64, survey *pb.Survey) (*pb.OrderReply, error) {
	return s.order(ctx, number, nil, survey)
}

// surveyed returns an inode with the size and times that its writers have given it so far.
func (s *Server) surveyed(ctx context.Context, number uint64) (*pb.Inode, error) {
	for {
		before, err := s.truncated(ctx, number)
		if err != nil || before.Layout == nil || before.Small || wire.Slot(number) != 0 {
			return before, err
		}
		reply, err := s.survey(ctx, number, &pb.Survey{})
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

// truncated returns an inode as of an instant at which its I/O servers had done all their cutting, and its layout was not in doubt.
func (s *Server) truncated(ctx context.Context, number uint64) (*pb.Inode, error) {
	if wire.Slot(number) != 0 {
		inode, err := read(s, func(view *namespace.View) (*pb.Inode, error) {
			inode, _, err := view.Seen(number)
			return inode, err
		})
		if inode.GetLayout() != nil {
			_, err = s.truncated(ctx, wire.Live(number))
		}
		return inode, err
	}
	for {
		inode, err := read(s, func(view *namespace.View) (*pb.Inode, error) {
			inode, err := view.Inode(number)
			if inode.GetLayout() != nil && view.Truncation(number) != nil {
				return nil, nil
			}
			return inode, err
		})
		switch news := s.nodes.News(); {
		case inode.GetLayout().GetDoubtful():
			if err = s.recollect(ctx, inode); errors.Is(err, cluster.ErrAway) {
				err = await.Closed(ctx, news)
			}
		case inode != nil || err != nil:
			return inode, err
		default:
			err = s.awaitTruncation(ctx, number)
		}
		if err != nil {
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
	if err != nil || inode.Layout == nil || inode.Small || (mode == lease.Alone && !commit.Gaps && posix.Dense(inode.Attr)) {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, tallyPatience)
	defer cancel()
	if reply, err := s.survey(limited, commit.Inode, &pb.Survey{}); err == nil {
		commit.Tally, commit.Shared = reply.Tally, mode == lease.Shared
		if commit.Shared && reply.Tally.WrittenAt != 0 { // the time that a stat has shown
			commit.Mtime = nil
		}
	}
	return ctx.Err()
}

func (s *Server) seek(ctx context.Context, r *pb.SeekRequest) (*pb.SeekReply, error) {
	inode, err := s.truncated(ctx, r.Inode)
	if err != nil {
		return nil, err
	}
	switch stored := inode.Attr.Blocks / posix.OneBlock * wire.BlockSize; {
	case !posix.IsRegular(inode) || r.Offset < 0:
		return nil, syscall.EINVAL
	case inode.Small && r.Hole:
		return &pb.SeekReply{Offset: max(r.Offset, stored)}, nil
	case inode.Small && r.Offset < stored:
		return &pb.SeekReply{Offset: r.Offset}, nil
	case inode.Small:
		return &pb.SeekReply{Offset: math.MaxInt64}, nil
	}
	survey := &pb.Survey{DataFrom: &r.Offset}
	if r.Hole {
		survey = &pb.Survey{HoleFrom: &r.Offset}
	}
	if wire.Slot(r.Inode) != 0 {
		view := s.view()
		if survey.AsOf = view.EpochOf(r.Inode); survey.AsOf == 0 {
			return nil, cmp.Or[error](view.Err(), syscall.ESTALE)
		}
	}
	reply, err := s.survey(ctx, wire.Live(r.Inode), survey)
	return &pb.SeekReply{Offset: reply.GetFound()}, err
}

// settle returns an inode once its I/O servers have done their cutting and refuse evicted writers, and what those
// left is on record. Bytes past the recorded size would otherwise come to light when the file grows.
func (s *Server) settle(ctx context.Context, number uint64) (*pb.Inode, error) {
	eviction, written := s.sessions.Unsettled(number)
	inode, err := s.truncated(ctx, number)
	if errors.Is(err, syscall.ESTALE) || (err == nil && (inode.Layout == nil || wire.Slot(number) != 0)) {
		s.sessions.Settled(number, eviction)
		return inode, err
	}
	if err == nil {
		err = s.awaitFence(ctx, number, eviction)
	}
	if err != nil || !written {
		return inode, err
	}
	if inode.Small {
		s.sessions.Settled(number, eviction)
		return inode, nil
	}
	reply, err := s.survey(ctx, number, &pb.Survey{})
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

// awaitFence returns once the servers that a write to a file must pass, if it can have any, enforce an eviction.
func (s *Server) awaitFence(ctx context.Context, number, eviction uint64) error {
	for eviction > s.nodes.Fenced() {
		news := s.nodes.News()
		inode, err := s.relayout(number, s.bypass)
		if err != nil && !errors.Is(err, syscall.ESTALE) {
			return err
		}
		if !inode.GetLayout().GetDirty() || s.nodes.Enforce(layout.Gather(inode.Layout, layout.Chain), eviction) {
			break
		}
		if err := await.Closed(ctx, news); err != nil {
			return err
		}
	}
	return nil
}
