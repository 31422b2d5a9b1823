package meta

import (
	"context"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

// markLife is how long a version stays open for a command that has fallen silent. It has then failed.
const markLife = 20 * time.Second

// mark returns from a beginning or an end once every shard goes by it. Each step may be repeated.
func (s *Server) mark(ctx context.Context, r *pb.MarkRequest) (*pb.Empty, error) {
	job, err := jobNamed(s.allJobs(), r.Name)
	if err != nil {
		return nil, err
	}
	dir, err := ask(ctx, s, wire.ShardOf(job.Dir), subjectsMethod, s.subjects, &record.Subjects{Inodes: []uint64{job.Dir}})
	switch {
	case err != nil:
		return nil, err
	case len(dir.Touched) == 0 || dir.Touched[0].Attr.Links == 0:
		return nil, wire.Errorf(syscall.ENOENT, "the directory of %q is gone: remove the job, and add it again", job.Name)
	case r.Uid != 0 && r.Uid != dir.Touched[0].Attr.Uid:
		return nil, wire.Errorf(syscall.EACCES, "only root and the owner of its directory may mark a checkpoint of %q", job.Name)
	}
	if job.Marker == r.Marker || job.Mark == 0 {
		s.jobs.mu.Lock()
		s.jobs.watch(job.Id).markedAt = time.Now()
		s.jobs.mu.Unlock()
	}
	if r.Step == pb.MarkRequest_RENEW {
		return &pb.Empty{}, nil
	}
	return &pb.Empty{}, s.stepMark(ctx, job.Id, r)
}

func (s *Server) stepMark(ctx context.Context, id uint32, r *pb.MarkRequest) error {
	err := s.changePolicy(func(_ namespace.Map, policy *record.Policy) error {
		job := findJob(policy.Jobs, func(job *pb.Job) bool { return job.Id == id })
		switch own := job.GetMarker() == r.Marker; {
		case job == nil:
			return wire.Errorf(syscall.ENOENT, "the job has been removed")
		case r.Step == pb.MarkRequest_BEGIN && !own && job.Mark != 0:
			return wire.Errorf(syscall.EBUSY, "another command is making a checkpoint of %q: wrap the one that starts all ranks, not each; "+
				"one that was killed is given up after %v", job.Name, markLife)
		case r.Step == pb.MarkRequest_BEGIN && !own:
			job.Mark, job.Marker = s.clock(s.view()), r.Marker
		case r.Step == pb.MarkRequest_SUCCEED && !own:
			return wire.Errorf(syscall.ETIMEDOUT, "the checkpoint does not count: its command was not heard from for %v", markLife)
		case r.Step == pb.MarkRequest_SUCCEED && job.Mark != 0:
			job.Succeeded = append(job.Succeeded, job.Mark)
			job.Mark, job.Succeeded = 0, job.Succeeded[max(len(job.Succeeded)-wire.MaxKeep-1, 0):]
		case r.Step == pb.MarkRequest_FAIL && own:
			job.Mark, job.Marker = 0, 0
		}
		return nil
	})
	if err != nil {
		return err
	}
	s.jobs.mu.Lock()
	s.jobs.stir(id)
	s.jobs.mu.Unlock()
	return s.briefAll(ctx)
}

func (s *Server) expireMark(job *pb.Job) error {
	s.jobs.mu.Lock()
	silent := time.Since(s.jobs.watch(job.Id).markedAt) > markLife
	s.jobs.mu.Unlock()
	if job.Mark == 0 || !silent {
		return nil
	}
	s.log.Warn("gave up a checkpoint whose command has fallen silent", "job", job.Name)
	ctx, cancel := context.WithTimeout(s.lifetime, briefInterval)
	defer cancel()
	return s.stepMark(ctx, job.Id, &pb.MarkRequest{Marker: job.Marker, Step: pb.MarkRequest_FAIL})
}
