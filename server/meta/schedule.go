package meta

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	maxScheduleName = 64
	minEvery        = time.Second
	// scheduledPatience bounds one try, so that a failure comes to light.
	scheduledPatience = time.Minute
)

func (s *Server) setSchedule(_ context.Context, r *pb.Schedule) (*pb.Empty, error) {
	switch err := wire.CheckSnapshotName([]byte(r.Name)); {
	case len(r.Name) > maxScheduleName:
		return nil, wire.Errorf(syscall.ENAMETOOLONG, "a schedule's name is too long at %d bytes: use at most %d", len(r.Name), maxScheduleName)
	case err != nil:
		return nil, err
	case r.Every != 0 && (r.Every < int64(minEvery) || r.Keep == 0):
		return nil, wire.Errorf(syscall.EINVAL, "a schedule needs at least %v between snapshots, and must keep one", minEvery)
	}
	s.taking.problems.Delete(r.Name)
	_, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Schedule{Schedule: r}})
	return &pb.Empty{}, err
}

// keepSchedules takes one snapshot in each period, counted from 1970 in UTC. Periods that were missed are not made up for.
func (s *Server) keepSchedules() error {
	view := s.view()
	for _, schedule := range view.Schedules() {
		now := time.Now()
		if now.UnixNano()/schedule.Every == schedule.Last/schedule.Every {
			continue
		}
		reply, err := s.take(s.lifetime, &pb.TakeRequest{
			Name: []byte(schedule.Name + now.UTC().Format("-2006-01-02T15.04.05Z")), Request: rand.Uint64() | 1, Timeout: int64(scheduledPatience),
		}, schedule.Name)
		if err == nil && reply.Snapshot == nil {
			err = errors.New(reply.Obstacles[0].Text())
		}
		if err == nil {
			s.taking.problems.Delete(schedule.Name)
			s.start(chore{kind: "delete old snapshots"}, s.retain) // without waiting for its next round
		} else if last, _ := s.taking.problems.Swap(schedule.Name, strings.ToValidUTF8(err.Error(), "?")); last != err.Error() && s.lifetime.Err() == nil {
			s.log.Error("cannot take a scheduled snapshot, and will try again", "schedule", schedule.Name, "error", err)
		}
	}
	return view.Err()
}

// retain deletes each schedule's oldest snapshots. One that is mounted stays until it is not.
func (s *Server) retain() error {
	view := s.view()
	for _, schedule := range view.Schedules() {
		own, _ := view.Snapshots()
		own = slices.DeleteFunc(own, func(snapshot *pb.Snapshot) bool { return snapshot.Schedule != schedule.Name })
		for _, snapshot := range own[:max(len(own)-int(schedule.Keep), 0)] {
			if err := cmp.Or(view.Err(), s.deleteSnapshot(s.lifetime, snapshot.Epoch)); err != nil && !errors.Is(err, syscall.EBUSY) {
				return err
			}
		}
	}
	return view.Err()
}
