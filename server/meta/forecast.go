package meta

import (
	"cmp"
	"context"
	"hash/fnv"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
)

// forecastPatience bounds the wait for the I/O servers to hear of a change. One that has not, takes a new job's files for others.
const forecastPatience = 2 * time.Second

// mtbf goes by the clock's whole minutes, so that the forecast does not change with every heartbeat.
func (s *Server) mtbf(job *pb.Job) time.Duration {
	expected := cmp.Or(time.Duration(job.Mtbf), burst.NodeMTBF/time.Duration(max(job.Nodes, 1)))
	return burst.MTBF(expected, time.Duration(s.now()).Truncate(time.Minute)-time.Duration(job.Added).Truncate(time.Minute), int(job.Restarts))
}

// makeForecast takes every server in service to get an even share of each checkpoint.
func (s *Server) makeForecast() *pb.Forecast {
	j, servers, forecast := &s.jobs, 0, &pb.Forecast{}
	var slowest uint64
	for _, server := range s.nodes.Servers() {
		if server.Duty == pb.Duty_ACTIVE {
			servers, slowest = servers+1, slowest+server.Flash.GetSpeeds().GetWriteMin()
		}
	}
	j.slowestWrites.Store(slowest)
	j.mu.Lock()
	defer j.mu.Unlock()
	var demands []burst.Demand
	known := map[uint32]*watched{}
	for _, job := range s.allJobs() {
		w := j.watch(job.Id)
		known[job.Id] = w
		demands = append(demands, burst.Demand{Period: time.Duration(cmp.Or(job.Period, job.LearnedPeriod)), Bytes: float64(sizeOf(job)) * float64(w.copies)})
		forecast.Jobs = append(forecast.Jobs, &pb.JobForecast{
			Id: job.Id, Mtbf: int64(s.mtbf(job)), Latest: w.latest.Began, CopyAfterDemotion: job.CopyAfterDemotion, CopyNetwork: job.CopyNetwork,
		})
	}
	load := burst.LoadOf(demands)
	j.mu.byID, forecast.Period, forecast.Demand = known, int64(load.Period), int64(min(load.Demand, 1<<62))/int64(max(servers, 1))
	encoded, _ := proto.Marshal(forecast) // its text came in a message
	hash := fnv.New64a()
	_, _ = hash.Write(encoded)
	forecast.Digest = hash.Sum64() | 1
	j.forecast.Store(forecast)
	return forecast
}

// forecastFor returns nil if the server has the latest.
func (s *Server) forecastFor(beat *pb.HeartbeatRequest) *pb.Forecast {
	if forecast := s.jobs.forecast.Load(); forecast.GetDigest() != beat.Forecast {
		return forecast
	}
	return nil
}

func (s *Server) spreadForecast(ctx context.Context) {
	s.makeForecast()
	s.awaitBeats(ctx, func(_ uint32, beat *pb.HeartbeatRequest) bool { return s.forecastFor(beat) == nil })
}

// awaitBeats waits a while until the last heartbeat of each server that is up shows something.
func (s *Server) awaitBeats(ctx context.Context, shows func(id uint32, beat *pb.HeartbeatRequest) bool) {
	behind := func(server *pb.Server) bool {
		beat := s.nodes.Beat(server.Id)
		return server.Up && beat != nil && !shows(server.Id, beat)
	}
	for began := time.Now(); slices.ContainsFunc(s.nodes.Servers(), behind) && time.Since(began) < forecastPatience && ctx.Err() == nil; {
		s.sleep(tickInterval / 4)
	}
}

// budget adds up the servers that have flash. It has no limits unless all of those are calibrated.
func (s *Server) budget() *pb.Budget {
	forecast := s.makeForecast()
	budget, period, calibrated := &pb.Budget{Period: forecast.Period}, time.Duration(forecast.Period), true
	for _, server := range s.nodes.Servers() {
		if flash := server.Flash; flash != nil && server.Duty == pb.Duty_ACTIVE {
			speeds := burst.SpeedsOf(flash.Speeds)
			budget.Demand, budget.Size, calibrated = budget.Demand+forecast.Demand, budget.Size+int64(flash.Size), calibrated && speeds.Known()
			budget.Most += int64(speeds.Most(float64(flash.Size), period))
			budget.Sustained += int64(speeds.Sustained(float64(flash.Size), period))
		}
	}
	if !calibrated {
		budget.Most, budget.Sustained = 0, 0
	}
	return budget
}
