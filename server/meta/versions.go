package meta

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
	"github.com/plaitfs/plait/server/meta/namespace"
)

const (
	jobInterval = 500 * time.Millisecond
	// After a look at a job's directory, the next waits this many times as long as that took.
	lookRest = 10
	// What is learned of a job is recorded again once it is off by this part.
	relearned = 0.1
)

// watchJobs learns from the jobs' directories, and deletes what --keep does not.
func (s *Server) watchJobs() {
	for {
		for _, job := range s.allJobs() {
			if err := errors.Join(s.countRestart(job), s.expireMark(job), s.tendJob(job)); err != nil && s.lifetime.Err() == nil {
				s.log.Error("cannot look after a job, and will try again", "job", job.Name, "error", err)
				s.sleep(failurePause)
			}
		}
		s.makeForecast()
		select {
		case <-s.jobs.stirred:
		case <-time.After(jobInterval):
		case <-s.lifetime.Done():
			return
		}
	}
}

// historyOf returns a job's versions twice: for the scheduler, and for people.
func (s *Server) historyOf(whole namespace.Whole, job *pb.Job) (history burst.History, shown []*pb.JobVersion) {
	type version struct {
		burst.Checkpoint
		name  []byte
		files uint64
	}
	byStart := map[int64]*version{}
	whole.EachMember(job, func(m namespace.Member) {
		began := m.Checkpoint.Version
		if byStart[began] == nil {
			byStart[began] = &version{Checkpoint: burst.Checkpoint{
				Began: began, Clean: began != job.Mark, Marked: m.Checkpoint.Marked, Succeeded: slices.Contains(job.Succeeded, began),
			}}
		}
		v, attr := byStart[began], m.Inode.Attr
		if v.name = m.Name.Name; m.Inode.Layout != nil {
			v.files, v.Bytes, v.Clean = v.files+1, v.Bytes+min(attr.Size, bytesOf(m.Inode)), v.Clean && !m.Inode.Layout.Dirty
			condition := layout.ConditionOf(m.Inode.Layout)
			v.Modified, v.Exposed = max(v.Modified, nanosOf(attr.Ctime)), v.Exposed || condition == layout.Behind || condition == layout.Lost
		}
	})
	for _, began := range slices.Sorted(maps.Keys(byStart)) {
		v := byStart[began]
		history, shown = append(history, v.Checkpoint), append(shown, &pb.JobVersion{Began: began, Name: v.name, Files: v.files, Bytes: v.Bytes})
	}
	s.jobs.mu.Lock()
	if len(history) > 0 {
		history[len(history)-1].Writing = !history[len(history)-1].Clean && s.jobs.mu.queue.Place(job.Id) > 0
	}
	s.jobs.mu.Unlock()
	for i, whole := range history.Whole() {
		shown[i].Whole = whole
	}
	return history, shown
}

func nanosOf(t *pb.Time) int64 { return time.Unix(t.GetSeconds(), int64(t.GetNanos())).UnixNano() }

// lookAt returns nil if there is no need or no time for another look.
func (s *Server) lookAt(job *pb.Job) (history burst.History, err error) {
	j, began := &s.jobs, time.Now()
	err = s.glance(func(whole namespace.Whole) error {
		dir := whole.Inode(job.Dir)
		j.mu.Lock()
		w := j.watch(job.Id)
		due := (!w.settled || w.dirVersion != dir.GetAttr().GetVersion()) && began.After(w.restAfter)
		if due {
			w.settled, w.dirVersion = true, dir.GetAttr().GetVersion()
		}
		if j.mu.Unlock(); !due {
			return nil
		}
		history, _ = s.historyOf(whole, job)
		j.mu.Lock()
		defer j.mu.Unlock()
		w.latest, w.restAfter, w.copies = history.Latest(), time.Now().Add(lookRest*time.Since(began)), 1
		w.settled = w.settled && whole.Err() == nil && !slices.ContainsFunc(history, func(c burst.Checkpoint) bool { return !c.Clean || c.Exposed })
		if !job.CopyAfterDemotion && cmp.Or(dir.GetStriping().GetMode(), s.settings().Mode) != pb.Striping_LAZY {
			w.copies = cmp.Or(dir.GetStriping().GetCopies(), s.settings().Copies)
		}
		return nil
	})
	return history, err
}

func (s *Server) tendJob(job *pb.Job) error {
	history, err := s.lookAt(job)
	if err != nil || history == nil {
		return err
	}
	if len(history.Doomed(int(job.Keep))) > 0 {
		s.start(chore{"delete a job's old versions", uint64(job.Id)}, func() error { return s.keep(job.Id) })
	}
	off := func(recorded, seen int64) bool {
		return seen > 0 && math.Abs(float64(seen-recorded)) > relearned*float64(recorded)
	}
	period, size := int64(history.Period()), history.Latest().Bytes
	if !off(job.LearnedPeriod, period) && !off(job.LearnedSize, size) {
		return nil
	}
	return s.changeJob(job.Id, func(job *pb.Job) {
		job.LearnedPeriod, job.LearnedSize = cmp.Or(period, job.LearnedPeriod), cmp.Or(size, job.LearnedSize)
	})
}

// keep deletes the versions that are too many, on the word of one instant of all shards.
func (s *Server) keep(id uint32) (err error) {
	defer func() {
		s.jobs.mu.Lock()
		defer s.jobs.mu.Unlock()
		w := s.jobs.watch(id)
		w.settled = w.settled && err == nil
	}()
	var removals []*pb.Remove
	err = s.atOneInstant(s.lifetime, func(whole namespace.Whole) error {
		job := findJob(whole.Of(wire.RootInode).Map().Policy.GetJobs(), func(job *pb.Job) bool { return job.Id == id })
		if job == nil {
			return nil
		}
		history, _ := s.historyOf(whole, job)
		doomed := history.Doomed(int(job.Keep))
		whole.EachMember(job, func(m namespace.Member) {
			if _, found := slices.BinarySearch(doomed, m.Checkpoint.Version); found {
				removals = append(removals, &pb.Remove{Name: m.Name, Inode: m.Inode.Attr.Inode, Directory: m.Inode.Attr.Mode&syscall.S_IFMT == syscall.S_IFDIR})
			}
		})
		return nil
	})
	for i := 0; i < len(removals) && err == nil && s.job(id) != nil; i++ {
		_, err = ask(s.lifetime, s, wire.ShardOf(removals[i].Name.Dir), dropMethod, s.drop, removals[i])
	}
	return err
}

// drop removes a name as a client would. One that has changed meanwhile, or a directory that is not empty, stays.
func (s *Server) drop(ctx context.Context, removal *pb.Remove) (*pb.Empty, error) {
	s.ownSession.Lock()
	defer s.ownSession.Unlock()
	view := s.view()
	request := &pb.ChangeRequest{Batch: view.OwnBatch(&pb.Change{Kind: &pb.Change_Remove{Remove: removal}})}
	if err := view.Err(); err != nil {
		return nil, err
	}
	_, err := s.carryOut(ctx, request)
	return &pb.Empty{}, err
}
