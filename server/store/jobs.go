package store

import (
	"context"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
)

// maxTraffic bounds the versions in one heartbeat.
const maxTraffic = 4096

// jobs is what the server is told of them, and what it has to tell.
type jobs struct {
	sync.Mutex
	digest  uint64
	byID    map[uint32]*pb.JobForecast
	traffic map[burst.Version]*pb.Traffic
}

func (s *Server) learnForecast(forecast *pb.Forecast) {
	if forecast == nil {
		return
	}
	byID, known := map[uint32]*pb.JobForecast{}, map[uint32]burst.Job{}
	for _, job := range forecast.Jobs {
		byID[job.Id], known[job.Id] = job, burst.Job{MTBF: time.Duration(job.Mtbf), Latest: job.Latest}
	}
	s.jobs.Lock()
	s.jobs.digest, s.jobs.byID = forecast.Digest, byID
	s.jobs.Unlock()
	s.load.jobs.Range(func(id, _ any) bool {
		if byID[id.(uint32)] == nil {
			s.load.jobs.Delete(id)
		}
		return true
	})
	if f := s.flash; f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.mu.buffer.Expect(burst.Load{Period: time.Duration(forecast.Period), Demand: float64(forecast.Demand)}, known)
	}
}

// of returns nil for a file that belongs to no job.
func (j *jobs) of(l *pb.Layout) *pb.JobForecast {
	j.Lock()
	defer j.Unlock()
	return j.byID[l.GetCheckpoint().GetJob()]
}

func (j *jobs) count(c *pb.Checkpoint, add func(*pb.Traffic)) {
	j.Lock()
	defer j.Unlock()
	if j.traffic == nil {
		j.traffic = map[burst.Version]*pb.Traffic{}
	}
	if j.traffic[versionOf(c)] == nil && len(j.traffic) < maxTraffic {
		j.traffic[versionOf(c)] = &pb.Traffic{Checkpoint: c}
	}
	if counts := j.traffic[versionOf(c)]; counts != nil {
		add(counts)
	}
}

// report returns the traffic since the last, and the digest of the forecast.
func (j *jobs) report() (traffic []*pb.Traffic, digest uint64) {
	j.Lock()
	defer j.Unlock()
	traffic, j.traffic = slices.Collect(maps.Values(j.traffic)), nil
	return traffic, j.digest
}

// afterWrite counts a checkpoint's write, and paces it.
func (s *Server) afterWrite(ctx context.Context, c *pb.Checkpoint, w incoming, bytes int) {
	if c == nil || len(w.Extents) == 0 {
		return
	}
	s.jobs.count(c, func(t *pb.Traffic) { t.Written += uint64(bytes) })
	if w.at.first {
		s.load.job(c.Job).add(0, bytes)
	}
	if id, _ := locate(w.Request, w.Extents[0]); s.flash != nil {
		s.flash.paceWrite(ctx, id, versionOf(c), bytes, w.at.first)
	}
}

// afterRead counts a read of a checkpoint, which may be a restart.
func (s *Server) afterRead(c *pb.Checkpoint, request *wire.Request, counts []int) {
	if c == nil {
		return
	}
	for i, count := range counts {
		id, _ := locate(request, request.Extents[i])
		fast := s.flash.find(id) != nil
		s.load.job(c.Job).add(count, 0)
		s.jobs.count(c, func(t *pb.Traffic) {
			if t.Read += uint64(count); fast {
				t.ReadFromFlash += uint64(count)
			}
		})
	}
	if s.flash != nil {
		s.flash.restarts.begin()
		s.flash.restarts.end()
	}
}

// locateFile counts by tier the live segments of the datafiles whose first copy is here.
func (s *Server) locateFile(file *pb.Placed) (*pb.Residence, error) {
	ids, err := s.filesOf(file.Inode)
	found, datafiles := &pb.Residence{}, file.Layout.GetDatafiles()
	for _, id := range ids {
		if id.isPast() || int(id.datafile) >= len(datafiles) || slices.Index(datafiles[id.datafile].Servers, s.state.membership().Id) != 0 {
			continue
		}
		switch fast, demoted := s.flash.holds(id); {
		case demoted:
			found.Both++
		case fast:
			found.Flash++
		default:
			found.Disk++
		}
	}
	return found, err
}

func (f *flash) holds(id segmentID) (fast, demoted bool) {
	r := f.find(id)
	if r == nil {
		return false, false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return true, r.demoted
}

// awaitsDemotion puts off the copying of a job's datafile until that can be from disk to disk. One that is still
// being written when lazy_limit runs out may never be demoted, so it is not put off.
func (s *Server) awaitsDemotion(r *pb.PeekRequest) error {
	if !r.CatchingUp || r.File.Layout.Dirty || !s.jobs.of(r.File.Layout).GetCopyAfterDemotion() {
		return nil
	}
	for _, id := range s.flash.segmentsOf(r.File.Inode) {
		if fast, demoted := s.flash.holds(id); fast && !demoted && id.datafile == r.Datafile {
			return wire.Errorf(syscall.EAGAIN, "inode %d is copied after its demotion", id.inode)
		}
	}
	return nil
}
