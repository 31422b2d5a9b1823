package meta

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const maxVersionsShown = 100

// jobs is what shard 0 knows of them beyond their records. After a failover it is learned again.
type jobs struct {
	forecast      atomic.Pointer[pb.Forecast]
	slowestWrites atomic.Uint64 // the bytes a second that all flash takes at the least
	stirred       chan struct{} // a job's directory is worth another look

	mu struct {
		sync.Mutex
		queue   burst.Queue
		writer  uint32
		changed chan struct{} // closed when another job may write
		byID    map[uint32]*watched
	}
}

// watched is guarded by jobs.mu.
type watched struct {
	settled    bool // nothing has happened since the last look, and that found nothing under way
	dirVersion uint64
	restAfter  time.Time // a large directory is looked at less often
	latest     burst.Checkpoint
	copies     uint32 // that reach flash
	markedAt   time.Time
	restart    restart
}

// watch needs j.mu.
func (j *jobs) watch(id uint32) *watched {
	if j.mu.byID[id] == nil {
		j.mu.byID[id] = &watched{copies: 1, markedAt: time.Now()}
	}
	return j.mu.byID[id]
}

// stir needs j.mu.
func (j *jobs) stir(id uint32) {
	j.watch(id).settled = false
	select {
	case j.stirred <- struct{}{}:
	default:
	}
}

func (s *Server) registerJobs(port *rpc.Server) {
	rpc.Handle(port, wire.Jobs, s.describeJobs)
	rpc.Handle(port, wire.AddJob, s.addJob)
	rpc.Handle(port, wire.RemoveJob, s.removeJob)
	rpc.Handle(port, wire.Mark, s.mark)
	rpc.Handle(port, wire.Turn, s.turn)
	rpc.Handle(port, wire.Calibrate, s.calibrate)
}

func (s *Server) allJobs() []*pb.Job { return s.copies.policy.Load().Jobs }

// findJob returns nil if there is none.
func findJob(all []*pb.Job, match func(*pb.Job) bool) *pb.Job {
	if i := slices.IndexFunc(all, match); i >= 0 {
		return all[i]
	}
	return nil
}

func jobNamed(all []*pb.Job, name string) (*pb.Job, error) {
	if job := findJob(all, func(job *pb.Job) bool { return job.Name == name }); job != nil {
		return job, nil
	}
	return nil, wire.Errorf(syscall.ENOENT, "there is no job %q: see `plait job list`", name[:min(len(name), wire.MaxJobName)])
}

func (s *Server) job(id uint32) *pb.Job {
	return findJob(s.allJobs(), func(job *pb.Job) bool { return job.Id == id })
}

// changeJob does nothing to one that has been removed.
func (s *Server) changeJob(id uint32, change func(*pb.Job)) error {
	return s.changePolicy(func(_ namespace.Map, policy *record.Policy) error {
		if job := findJob(policy.Jobs, func(job *pb.Job) bool { return job.Id == id }); job != nil {
			change(job)
		}
		return nil
	})
}

// glance has work read all shards as this member has them, of which the others may be a moment behind.
func (s *Server) glance(work func(namespace.Whole) error) error {
	snapshot := s.db.NewSnapshot()
	whole := namespace.NewWhole(snapshot, s.shardCount())
	err := work(whole)
	return cmp.Or(whole.Err(), snapshot.Close(), err)
}

func (s *Server) checkJob(job *pb.Job) error {
	switch {
	case job.Name == "" || len(job.Name) > wire.MaxJobName || !utf8.ValidString(job.Name) || strings.ContainsFunc(job.Name, unicode.IsControl):
		return wire.Errorf(syscall.EINVAL, "a job's name has 1 to %d bytes, and no control character", wire.MaxJobName)
	case min(job.Mtbf, job.Period, job.Size) < 0 || job.Keep > wire.MaxKeep || job.Period > 0 && job.Period < int64(time.Second):
		return wire.Errorf(syscall.EINVAL, "a job with a negative time or size, a period below 1s, or more than %d versions to keep", wire.MaxKeep)
	case job.CopyNetwork == "":
		return nil
	}
	network, err := netip.ParsePrefix(job.CopyNetwork)
	if err != nil {
		return wire.Errorf(syscall.EINVAL, "%v", err)
	}
	for _, server := range s.nodes.Servers() {
		if _, found := rail.Within(network, server.Address, server.Addresses); server.Up && !found {
			return wire.Errorf(syscall.EINVAL, "%q has no address in %s: have it listen on all of its own, or name another network", server.Name, network)
		}
	}
	return nil
}

// checkJobDir refuses one inside another job's, or around it, whose --keep would delete its versions.
func checkJobDir(whole namespace.Whole, dir uint64, others []*pb.Job) error {
	if inode := whole.Inode(dir); inode.GetAttr().GetMode()&syscall.S_IFMT != syscall.S_IFDIR || inode.Attr.Links == 0 {
		return wire.Errorf(syscall.ENOTDIR, "a job needs a directory, and not one in a snapshot")
	}
	for _, other := range others {
		if whole.Inode(other.Dir).GetAttr().GetLinks() > 0 && (whole.Above(other.Dir, dir) || whole.Above(dir, other.Dir)) {
			return wire.Errorf(syscall.EEXIST, "the job %q has that directory, or one above or below it: give each job its own", other.Name)
		}
	}
	return nil
}

// addJob returns once every shard knows of the job.
func (s *Server) addJob(ctx context.Context, r *pb.Job) (*pb.JobsReply, error) {
	if err := s.checkJob(r); err != nil {
		return nil, err
	}
	err := s.atOneInstant(ctx, func(whole namespace.Whole) error {
		return s.changePolicy(func(_ namespace.Map, policy *record.Policy) error {
			switch namesake, _ := jobNamed(policy.Jobs, r.Name); {
			case namesake != nil && namesake.Request == r.Request:
				return nil
			case namesake != nil:
				return wire.Errorf(syscall.EEXIST, "there is a job %q already: remove it, or choose another name", r.Name)
			case len(policy.Jobs) >= wire.MaxJobs:
				return wire.Errorf(syscall.ENOSPC, "the cluster has %d jobs, which is the most: remove some", wire.MaxJobs)
			}
			others := policy.Jobs
			policy.LastJob++
			policy.Jobs = append(policy.Jobs, &pb.Job{
				Id: policy.LastJob, Name: r.Name, Dir: r.Dir, Nodes: r.Nodes, Mtbf: r.Mtbf, Period: r.Period, Size: r.Size, Keep: r.Keep,
				CopyAfterDemotion: r.CopyAfterDemotion, CopyNetwork: r.CopyNetwork, Added: s.now(), Request: r.Request,
			})
			return checkJobDir(whole, r.Dir, others)
		})
	})
	if err == nil {
		err = s.briefAll(ctx)
	}
	if err != nil {
		return nil, err
	}
	if job, err := jobNamed(s.allJobs(), r.Name); err == nil {
		_, _ = s.lookAt(job) // for its copies; the next round meets any failure
	}
	s.spreadForecast(ctx)
	return s.describeJobs(ctx, &pb.JobsRequest{Name: r.Name})
}

func (s *Server) removeJob(ctx context.Context, r *pb.Job) (*pb.Empty, error) {
	err := s.changePolicy(func(_ namespace.Map, policy *record.Policy) error {
		policy.Jobs = slices.DeleteFunc(policy.Jobs, func(job *pb.Job) bool { return job.Id == r.Id })
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.spreadForecast(ctx)
	return &pb.Empty{}, s.briefAll(ctx)
}

func (s *Server) describeJobs(_ context.Context, r *pb.JobsRequest) (*pb.JobsReply, error) {
	all, reply := s.allJobs(), &pb.JobsReply{Budget: s.budget()}
	if r.Name != "" {
		job, err := jobNamed(all, r.Name)
		if all = []*pb.Job{job}; err != nil {
			return nil, err
		}
	}
	return reply, s.glance(func(whole namespace.Whole) error {
		for _, job := range all {
			s.jobs.mu.Lock()
			state := &pb.JobState{Job: job, Mtbf: int64(s.mtbf(job)), Place: uint32(s.jobs.mu.queue.Place(job.Id))}
			s.jobs.mu.Unlock()
			if state.Path = whole.Of(job.Dir).Path(job.Dir); job.Dir == wire.RootInode {
				state.Path = []byte("/")
			}
			state.Path = state.Path[max(len(state.Path)-2*wire.MaxName, 0):]
			if reply.Jobs = append(reply.Jobs, state); r.Name != "" {
				_, versions := s.historyOf(whole, job)
				state.Versions, state.VersionCount = versions[max(len(versions)-maxVersionsShown, 0):], uint32(len(versions))
			}
		}
		return nil
	})
}
