package store

import (
	"context"
	"errors"
	"math"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	sectorsPerBlock = wire.BlockSize / 512
	changedAtOnce   = 32 // segments, which share a flush
)

func (s *Server) survey(ctx context.Context, survey *pb.Survey, clock int64, reply *pb.OrderReply) error {
	part, err := s.shareOf(survey.Layout)
	if err != nil || !validRange(survey.Reserve) || survey.GetDataFrom() < 0 || survey.GetHoleFrom() < 0 {
		return wire.Errorf(syscall.EINVAL, "a survey with a bad range, offset or layout")
	}
	if survey.Reserve != nil {
		if err := s.changeRoom(ctx, part, survey, clock); err != nil {
			return err
		}
	}
	switch {
	case survey.AsOf != 0:
		reply.Found, err = s.seek(survey.Inode, part, max(survey.GetDataFrom(), survey.GetHoleFrom()), s.seekerAsOf(survey.AsOf, survey.DataFrom != nil))
	case survey.DataFrom != nil:
		reply.Found, err = s.seek(survey.Inode, part, *survey.DataFrom, s.seekData)
	case survey.HoleFrom != nil:
		reply.Found, err = s.seek(survey.Inode, part, *survey.HoleFrom, s.seekHole)
	default:
		reply.Tally, err = s.tally(survey.Inode, part)
	}
	return err
}

func (s *Server) tally(number uint64, part share) (*pb.Tally, error) {
	tally := new(pb.Tally)
	err := s.withHoldings(number, func(n *inode) error {
		n.holdings.each(func(id segmentID, u usage) {
			if !slices.Contains(part.firsts, id.datafile) {
				return
			}
			tally.Blocks += int64(u.blocks) * sectorsPerBlock
			if u.end > 0 {
				last := part.FileOffset(int(id.datafile), id.start()+u.end-1)
				tally.End = max(tally.End, min(last, math.MaxInt64-1)+1)
			}
		})
		return nil
	})
	tally.WrittenAt = s.times.writtenAt(number)
	return tally, err
}

// changeDurably changes and flushes segments of n. It passes over the damaged ones, which stay so.
func (s *Server) changeDurably(n *inode, ids []segmentID, change func(*segment) error) error {
	for chunk := range slices.Chunk(ids, changedAtOnce) {
		if err := s.changeChunk(n, chunk, change); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) changeChunk(n *inode, ids []segmentID, change func(*segment) error) error {
	var segments []*segment
	defer func() { s.cache.release(segments...) }()
	for _, id := range ids {
		seg, err := s.cache.acquire(n, id)
		if errors.Is(err, wire.Damaged) {
			continue
		}
		if err != nil {
			return err
		}
		segments = append(segments, seg)
		if err := change(seg); err != nil {
			return err
		}
	}
	return s.flush(segments, forClient)
}
