package store

import (
	"context"
	"errors"
	"net"
	"time"

	"golang.org/x/time/rate"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/strand"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	heartbeatInterval = 250 * time.Millisecond
	// restartInterval paces the counting of a new start while the server runs, since each rewrites the cluster's map.
	restartInterval  = 30 * time.Second
	heartbeatTimeout = 10 * time.Second
)

// heartbeats runs until ctx ends or the cluster refuses the server. It calls joined once the server can serve.
func (s *Server) heartbeats(ctx context.Context, joined func()) error {
	var gauge gauge
	var restartedAt time.Time
	var backoff rpc.Backoff
	for first, failing := true, false; ; {
		if s.state.started.Load() && time.Since(restartedAt) > restartInterval && s.state.promised.Swap(false) {
			restartedAt = time.Now()
			s.state.nextStart()
			if err := s.state.save(false); err != nil {
				return err
			}
		}
		next, fenced := time.After(heartbeatInterval), s.evictions.fenced()
		err := s.heartbeat(ctx, fenced, gauge.rates(s.reads.Read(), time.Now()))
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, wire.Refused):
			return err
		case err != nil:
			if !failing {
				s.config.Log.Warn("waiting for the metadata server", "error", err)
			}
			failing = true
			_ = backoff.Wait(ctx) // the next heartbeat finds that ctx has ended
			continue
		case s.state.membership() == nil: // still learning evictions
		case first:
			first = false
			s.config.Log.Info("joined the cluster", "id", s.state.membership().Id)
			joined()
		case failing:
			s.config.Log.Info("reached the metadata server again")
		}
		failing, backoff = false, rpc.Backoff{}
		s.awaitNews(ctx, fenced, next)
	}
}

// awaitNews returns when the next heartbeat is due, or as soon as more is fenced than was reported:
// other clients are waiting for that, and the reply may bring more evictions.
func (s *Server) awaitNews(ctx context.Context, reported uint64, due <-chan time.Time) {
	for s.evictions.fenced() == reported {
		select {
		case <-s.evictions.drained:
		case <-due:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (s *Server) heartbeat(ctx context.Context, fenced uint64, rates *pb.Rates) error {
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	conn, err := s.meta.Conn(ctx)
	if err != nil {
		return err
	}
	beat, err := s.describe()
	if err != nil {
		return err
	}
	if s.goesBy == "" || !conn.OnSpareRail() { // clients beyond a router may reach no other
		s.goesBy = advertised(s.config.Address, conn.LocalAddr())
	}
	beat.Address, beat.Addresses, beat.Fenced, beat.Rates = s.goesBy, rail.Announce(s.config.Address), fenced, rates
	conn.ChangeRailsAfter(s.downAfter() / 3)
	sent := time.Now()
	reply, err := rpc.Call(ctx, conn, wire.Heartbeat, beat)
	if err != nil {
		return err
	}
	if err := s.state.recognize(reply.FileSystem); err != nil {
		return err
	}
	if err := s.state.learnEpochs(reply.Epochs); err != nil {
		return err
	}
	s.times.learn(reply.Clock, time.Since(sent))
	s.config.Key.Learn(reply.Revocations)
	s.peers.SetAway(reply.Away)
	s.encryptedPeers.SetAway(reply.Away)
	s.networks.each(func(pool *strand.Pool) { pool.SetAway(reply.Away) })
	s.learnForecast(reply.Forecast)
	s.directory.due.Store(reply.Moves)
	if bytes := reply.Settings.GetCopyRate(); bytes > 0 {
		s.copyPace.SetLimit(rate.Limit(bytes))
	}
	if caughtUp := s.evictions.learn(reply); !caughtUp && s.state.membership() == nil {
		return nil
	}
	defer s.heardAt.Store(&sent)
	return s.state.join(reply)
}

func (s *Server) describe() (beat *pb.HeartbeatRequest, err error) {
	beat = &pb.HeartbeatRequest{
		Uuid: s.config.UUID, Id: s.state.id.Load(), FileSystem: s.state.fileSystem(), Name: s.config.Name, Rack: s.config.Rack,
		BootId: s.state.bootID(), Start: s.state.start.Load(), Epochs: s.state.epochs(),
		Scrub:       s.scrubbed.Load(), // before the damage that it has found
		Repairs:     &pb.Repairs{CopiedBytes: s.copiedBytes.Load(), MendedBlocks: s.mendedBlocks.Load()},
		Collectives: s.collectives.message(), Flash: s.flash.describe(),
		Revoked: s.config.Key.Revocations().GetLatest(), Served: s.load.all.message(),
	}
	beat.Traffic, beat.Forecast = s.jobs.report()
	if beat.Space, err = s.space.measure(); err != nil {
		return nil, err
	}
	if s.state.membership().GetDuty() == pb.Duty_DRAINING {
		if beat.Empty, err = s.empty(); err != nil {
			return nil, err
		}
	}
	beat.Damaged, err = s.catalog.inodes(damageKeys, 0, maxDamaged)
	return beat, err
}

// empty reports whether the server has neither the record nor the file of any segment.
func (s *Server) empty() (bool, error) {
	for _, prefix := range []kv.Key{segmentKeys, pastKeys} {
		if recorded, err := s.catalog.inodes(prefix, 0, 1); err != nil || len(recorded) > 0 {
			return false, err
		}
	}
	for bucket := range uint64(buckets) {
		inodes, err := s.inodesIn(bucket)
		if err != nil {
			return false, err
		}
		for _, number := range inodes {
			if ids, err := s.filesOf(number); err != nil || len(ids) > 0 {
				return false, err
			}
		}
	}
	return true, nil
}

// downAfter is the cluster's measure of patience with a server.
func (s *Server) downAfter() time.Duration {
	return max(time.Duration(s.state.membership().GetSettings().GetDownAfter()), time.Second)
}

// advertised returns where clients can dial a server that listens at address, and reaches the metadata server from local.
func advertised(address string, local net.Addr) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host != "" && !net.ParseIP(host).IsUnspecified() {
		return address
	}
	return net.JoinHostPort(local.(*net.TCPAddr).AddrPort().Addr().Unmap().String(), port)
}
