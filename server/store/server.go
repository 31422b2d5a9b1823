package store

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/semaphore"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/strand"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// bufferBudget bounds the memory that the requests of all strands hold at once, for each number of hops that they have to go.
	bufferBudget = 96 << 20

	recheckInterval = time.Minute
)

// Config describes an I/O server.
type Config struct {
	Dir     string // the node's directory, which the caller has locked
	UUID    []byte
	Name    string
	Rack    string
	Address string   // at which the node listens
	Meta    []string // the addresses of the metadata servers
	Fast    Fast
	Key     *keys.Key
	Log     *slog.Logger
}

// Server is an I/O server.
type Server struct {
	config Config
	*volume
	cache      *cache
	slots      *slots
	evictions  *evictions
	times      *writeTimes
	history    history
	buffers    [maxHops]*semaphore.Weighted
	writebacks chan struct{}             // a token for each that is under way
	heardAt    atomic.Pointer[time.Time] // from the metadata server
	reportedAt atomic.Int64              // the second in which a request's failure was last logged

	leaders *rpc.Leaders
	meta    *rpc.Link // to shard 0
	peers   *strand.Pool
	// encryptedPeers carry on what came inside TLS.
	encryptedPeers *strand.Pool
	directory      directory
	goesBy         string   // the address in its heartbeats, which alone use this
	waited         sync.Map // by awaited: for how long in vain
	copyPace       *rate.Limiter

	jobs        jobs
	networks    copyNetworks
	calibrating sync.Mutex

	activity                  activity
	load                      load
	reads                     strand.Meter
	copiedBytes, mendedBlocks atomic.Uint64
	collectives               collectives
	alarms                    alarms
	scrubbed                  atomic.Pointer[pb.Scrub]
	scrubber                  *scrubber
}

func open(config Config, disk disk, catalogFS vfs.FS) (*Server, error) {
	v := &volume{disk: disk, dir: dataDir(filepath.Join(config.Dir, dataName))}
	err := v.dir.prepare(disk)
	if err != nil {
		return nil, err
	}
	if v.space, err = newSpace(disk, string(v.dir), func() int64 { return v.flash.undemoted() }); err != nil {
		return nil, err
	}
	v.catalog.churn = new(kv.Churn)
	if v.catalog.db, err = kv.Open(catalogFS, filepath.Join(config.Dir, catalogName), catalogMemory, config.Log); err != nil {
		return nil, err
	}
	if v.flash, err = openFlash(v, config); err == nil {
		v.state, err = loadState(v.catalog, v.pageCache(), config.Log)
	}
	if err == nil {
		v.flash, err = v.flash.shrink()
	}
	if err != nil {
		return nil, errors.Join(err, v.catalog.db.Close())
	}
	s := &Server{
		config: config, volume: v, cache: newCache(v), slots: newSlots(), evictions: newEvictions(), times: new(writeTimes),
		writebacks: make(chan struct{}, maxWritebacks), copyPace: rate.NewLimiter(rate.Inf, blocksAtOnce*wire.BlockSize),
	}
	for hops := range s.buffers {
		s.buffers[hops] = semaphore.NewWeighted(bufferBudget)
	}
	s.leaders = rpc.NewLeaders(config.Meta, config.Key)
	s.meta, s.networks.pools = s.leaders.Link(0), map[netip.Prefix]*strand.Pool{}
	s.peers = strand.NewPool(rand.Uint64(), config.Key, s.locate, config.Log)
	s.encryptedPeers = strand.NewPool(rand.Uint64(), config.Key, s.locate, config.Log)
	s.encryptedPeers.Encrypt()
	if s.scrubber, err = s.newScrubber(); err != nil {
		return nil, errors.Join(err, v.catalog.db.Close())
	}
	return s, nil
}

// Register has the server answer on a node's port. It answers wire.Again until it has joined the cluster
// and learned which sessions are evicted.
func (s *Server) Register(node *rpc.Server) {
	rpc.Handle(node, wire.Ticket, s.ticket)
	rpc.Handle(node, wire.Order, s.order)
	rpc.Handle(node, wire.Peek, s.peek)
	rpc.Handle(node, wire.Load, s.load.describe)
	node.HandleStrands(s.admit)
}

// Run sends heartbeats and does the background work. It calls joined once, when the server can serve.
// It returns nil when ctx ends, or an error that is wire.Refused if the cluster will not have the server.
func (s *Server) Run(ctx context.Context, joined func()) error {
	defer s.leaders.Close()
	defer s.peers.Close()
	defer s.encryptedPeers.Close()
	defer s.networks.each((*strand.Pool).Close)
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	return s.heartbeats(ctx, func() {
		workers.Go(func() { s.every(ctx, quietPeriod, s.sweep) })
		workers.Go(func() { s.every(ctx, time.Minute, s.recoverAll) })
		workers.Go(func() { s.every(ctx, fenceInterval, s.dropOldFences) })
		workers.Go(func() { s.every(ctx, heartbeatInterval, s.scrubber.step) })
		workers.Go(func() { s.every(ctx, heartbeatInterval, s.followMoves) })
		workers.Go(func() { s.every(ctx, heartbeatInterval, (&pruner{Server: s}).step) })
		workers.Go(func() { s.every(ctx, recheckInterval, s.recheckDamage) })
		workers.Go(func() { s.every(ctx, time.Minute, s.load.forgetIdle) })
		workers.Go(func() { rpc.KeepKey(ctx, s.meta, s.config.Key, s.config.Log) })
		if s.flash != nil {
			workers.Go(func() { s.demoteAll(ctx) })
			workers.Go(func() { s.trimAll(ctx) })
		}
		joined()
	})
}

// Close makes all that was written durable. Run, and Serve of the node's port, must have returned.
func (s *Server) Close() error {
	s.endWritebacks()
	err := s.cache.evict(0)
	if err == nil {
		err = s.state.save(true)
	}
	return errors.Join(err, s.catalog.db.Close())
}

// report logs err, at most once a second, unless it is only the sender's business. It returns err.
func (s *Server) report(err error) error {
	switch status, _ := wire.StatusOf(err); status {
	case 0, wire.Outdated, wire.Again, wire.Status(syscall.EAGAIN), wire.Expired, wire.Status(syscall.ESTALE):
	default:
		if now := time.Now().Unix(); s.reportedAt.Swap(now) != now {
			s.config.Log.Error("a request failed", "error", err)
		}
	}
	return err
}
