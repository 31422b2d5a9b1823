package meta

import (
	"context"
	"errors"
	"math/rand/v2"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// reserve makes the room that fallocate promises. The caller is alone in the file's gate.
//
// The reservation is logged first, and its change takes it off the record. So one that is left over is undone, whoever died.
func (s *Server) reserve(ctx context.Context, change *pb.Allocate) error {
	inode, err := s.truncated(ctx, change.GetInode())
	if err == nil {
		err = namespace.CheckAllocate(inode, change)
	}
	if err == nil {
		err = s.release(ctx, change.Inode) // later, it would take blocks that this one counts on
	}
	if change.Blocks = nil; err != nil || change.Mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		return err
	}
	if _, err := s.soil(change.Inode); err != nil { // so that a copy which is catching up does not miss it
		return err
	}
	survey := &pb.Survey{
		Inode: change.Inode, TruncateGeneration: inode.Attr.TruncateGeneration,
		Reserve: &pb.Range{Offset: change.Offset, Length: change.Length}, Reservation: rand.Uint32() | 1,
	}
	if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Reserving{Reserving: survey}}); err != nil {
		return err
	}
	reply, err := s.survey(ctx, change.Inode, survey)
	if err == nil {
		change.Blocks = &reply.Tally.Blocks
	} else if failed := s.release(ctx, change.Inode); failed != nil && ctx.Err() == nil {
		s.log.Warn("cannot give back the room of a failed fallocate yet", "inode", change.Inode, "error", failed)
	}
	return err
}

// release undoes a file's reservation, if one is on record. The caller is alone in its gate.
func (s *Server) release(ctx context.Context, number uint64) error {
	survey, err := read(s, func(view *namespace.View) (*pb.Survey, error) { return view.Reservation(number), nil })
	if err != nil || survey == nil {
		return err
	}
	survey.Release = true
	if _, err = s.soil(number); err == nil {
		_, err = s.survey(ctx, number, survey)
	}
	if err == nil || errors.Is(err, syscall.ESTALE) {
		_, err = s.propose(s.lifetime, &record.Command{Kind: &record.Command_Released{Released: number}})
	}
	return err
}

// releaseAbandoned gives way to a server that is away, since it keeps all others from the file meanwhile.
func (s *Server) releaseAbandoned(number uint64) error {
	leave := s.inodeGates.tryAlone(number)
	if leave == nil {
		return nil
	}
	defer leave()
	ctx, cancel := context.WithTimeout(s.lifetime, tallyPatience)
	defer cancel()
	return s.release(ctx, number)
}
