package meta

import (
	"cmp"
	"context"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
)

const (
	// turnLife is how long a client goes by one answer, and so how long two turns can overlap.
	turnLife = 250 * time.Millisecond
	// A job's reads are a restart if they come to half of its latest version, with no pause as long as this.
	restartGap = time.Second
)

// restart is the reads of a job's checkpoints since their last pause.
type restart struct {
	bytes, fromFlash uint64
	unheeded         uint64 // by the queue
	at               time.Time
}

// announceWriter needs j.mu.
func (j *jobs) announceWriter(now time.Time) {
	if writer := j.mu.queue.Writer(now); writer != j.mu.writer {
		if j.mu.writer != 0 {
			j.stir(j.mu.writer)
		}
		close(j.mu.changed)
		j.mu.writer, j.mu.changed = writer, make(chan struct{})
	}
}

func (s *Server) turn(ctx context.Context, r *pb.TurnRequest) (*pb.TurnReply, error) {
	j, job := &s.jobs, s.job(r.Job)
	if job == nil { // it was removed, and its id is never used again
		return &pb.TurnReply{ValidFor: int64(time.Hour)}, nil
	}
	length := burst.TurnLength(float64(sizeOf(job)), float64(j.slowestWrites.Load()))
	ctx, cancel := context.WithTimeout(ctx, burst.AskInterval)
	defer cancel()
	for {
		j.mu.Lock()
		now, granted := time.Now(), false
		if r.Done {
			j.mu.queue.Done(now, r.Job, r.Client)
		} else {
			granted = j.mu.queue.Ask(now, r.Job, r.Client, length)
		}
		j.announceWriter(now)
		changed := j.mu.changed
		j.mu.Unlock()
		if granted {
			return &pb.TurnReply{ValidFor: int64(turnLife)}, nil
		}
		if r.Done || await.Closed(ctx, changed) != nil {
			return &pb.TurnReply{}, nil
		}
	}
}

func (s *Server) tickQueue() error {
	s.jobs.mu.Lock()
	defer s.jobs.mu.Unlock()
	now := time.Now()
	s.jobs.mu.queue.Tick(now)
	s.jobs.announceWriter(now)
	return nil
}

// hearTraffic takes in what an I/O server has done for the jobs.
func (s *Server) hearTraffic(all []*pb.Traffic) {
	if len(all) == 0 {
		return
	}
	j, now := &s.jobs, time.Now()
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, traffic := range all {
		id := traffic.Checkpoint.GetJob()
		if s.job(id) == nil {
			continue
		}
		w := j.watch(id)
		if j.mu.queue.Wrote(now, id, int64(traffic.Written)); traffic.Written > 0 {
			w.settled = false
		}
		if r := &w.restart; traffic.Read > 0 {
			r.bytes, r.fromFlash, r.unheeded, r.at = r.bytes+traffic.Read, r.fromFlash+traffic.ReadFromFlash, r.unheeded+traffic.Read, now
			if r.unheeded >= burst.StallBytes {
				r.unheeded = 0
				j.mu.queue.Restarting(now, id)
			}
		}
	}
	j.announceWriter(now)
}

// countRestart records one that has ended.
func (s *Server) countRestart(job *pb.Job) error {
	s.jobs.mu.Lock()
	w := s.jobs.watch(job.Id)
	ended, size := w.restart, w.latest.Bytes
	if time.Since(ended.at) < restartGap {
		ended = restart{}
	} else {
		w.restart = restart{}
	}
	s.jobs.mu.Unlock()
	if size == 0 || 2*ended.bytes < uint64(size) {
		return nil
	}
	s.log.Info("a job has restarted", "job", job.Name, "bytes", ended.bytes, "from_flash", ended.fromFlash)
	return s.changeJob(job.Id, func(job *pb.Job) {
		job.Restarts, job.RestartBytes, job.RestartFlashBytes = job.Restarts+1, job.RestartBytes+ended.bytes, job.RestartFlashBytes+ended.fromFlash
	})
}

func sizeOf(job *pb.Job) int64 { return cmp.Or(job.Size, job.LearnedSize) }
