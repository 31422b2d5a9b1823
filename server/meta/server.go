package meta

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/cluster"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/meta/sessions"
	"github.com/plaitfs/plait/server/record"
)

const (
	// storeMemory is mostly cache. It is on Go's heap, so a member takes over twice as much.
	storeMemory = 256 << 20

	// DefaultClientTimeout is how long a silent client keeps its leases and locks.
	DefaultClientTimeout = 30 * time.Second
	// MinClientTimeout is the least that may be set instead.
	MinClientTimeout = 2 * time.Second
)

// Server is one shard's metadata server, for one term of a member's leadership. What it holds in memory dies with it,
// and no reply of its own leaves unless the term was still the latest when that was made.
type Server struct {
	shard      uint32
	config     Config
	host       *consensus.Host[namespace.Result]
	leaders    *rpc.Leaders
	log        *slog.Logger
	db         *pebble.DB
	group      *consensus.Term[namespace.Result]
	fileSystem *record.FileSystem
	sessions   *sessions.Table
	nodes      *cluster.Nodes
	copies     copies
	others     others   // on shard 0
	briefing   briefing // on the rest
	crossings  crossings
	rivalry    rivalry
	paths      paths
	pause      pause
	cutting    cutting
	taking     taking // on shard 0
	jobs       jobs   // likewise
	ownSession sync.Mutex
	measuring  singleflight.Group

	// A change is inside the gate for moves if it needs that, then those of its names, and then of its inodes; each kind in
	// one order across all shards. A lease is won alone inside its inode's.
	moveGate    gates[struct{}]
	nameGates   gates[name]
	inodeGates  gates[uint64]
	commitGates gates[uint64]
	// A session begins and ends alone inside its gate, so that the table sees the log's order.
	sessionGates   gates[uint64]
	journalGates   gates[uint64] // by session
	admissionGates gates[string] // by an I/O server's uuid

	// Chores outlive the request that caused them, and end with the server.
	lifetime context.Context
	stop     context.CancelFunc
	chores   sync.WaitGroup
	stirred  atomic.Bool // something has happened that may call for one
	running  struct {
		sync.Mutex
		done map[chore]chan struct{}
	}
}

// newServer formats the file system if it is new. Another shard than 0 finds that in this member's copy of shard 0.
func newServer(m *Member, shard uint32, term *consensus.Term[namespace.Result]) (*Server, error) {
	config := m.config
	s := &Server{shard: shard, config: config, host: m.host, leaders: m.leaders, log: config.Log, db: m.db, group: term}
	s.lifetime, s.stop = context.WithCancel(term.Context())
	s.running.done, s.pause.gate, s.briefing.first = map[chore]chan struct{}{}, semaphore.NewWeighted(alone), make(chan struct{})
	s.cutting.changes, s.cutting.recent.since = semaphore.NewWeighted(alone), time.Now()
	s.jobs.stirred, s.jobs.mu.changed, s.jobs.mu.byID = make(chan struct{}, 1), make(chan struct{}), map[uint32]*watched{}
	first, view := namespace.Shard(0).View(s.db), s.view()
	if shard > 0 {
		s.log = s.log.With("shard", shard)
	} else if close(s.briefing.first); first.FileSystem() == nil && first.Err() == nil {
		if _, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Format{Format: &record.FileSystem{
			Id: randomBytes(16), GrantKey: randomBytes(32), RootUid: config.RootUID, RootGid: config.RootGID,
			Copies: uint32(config.Copies),
		}}}); err != nil {
			s.stop()
			return nil, err
		}
	}
	s.fileSystem = first.FileSystem()
	counters, recorded := view.Counters(), view.Sessions()
	s.sessions = sessions.New(recorded, counters.GetEvicted(), cmp.Or(config.ClientTimeout, DefaultClientTimeout), time.Now())
	for _, id := range recorded {
		if view.Eviction(id) != 0 {
			s.sessions.Fence(id)
		}
	}
	s.nodes = cluster.New(view.Map().Members, counters.GetFenced(), config.Key)
	if err := cmp.Or(s.resumeHolds(view.Holds()), first.Err(), view.Err(), s.loadPolicy()); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func randomBytes(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.Read(p) // it never fails
	return p
}

// Close stops the server, once Run and every request have returned.
func (s *Server) Close() {
	s.stop()
	s.chores.Wait()
	s.nodes.Close()
}

// propose returns once a command is durable and applied.
func (s *Server) propose(ctx context.Context, command *record.Command) (namespace.Result, error) {
	if err := s.briefing.await(ctx); err != nil {
		return namespace.Result{}, err
	}
	return s.proposeNow(ctx, command)
}

func (s *Server) proposeNow(ctx context.Context, command *record.Command) (namespace.Result, error) {
	if err := s.pause.gate.Acquire(ctx, beside); err != nil {
		return namespace.Result{}, err
	}
	defer s.pause.gate.Release(beside)
	command.Time, command.Full = s.now(), s.group.Full()
	encoded, err := proto.Marshal(command)
	if err != nil {
		return namespace.Result{}, err
	}
	result, err := s.group.Propose(ctx, encoded)
	s.stirred.Store(true)
	return result, cmp.Or(undecided(err), result.Err)
}

// view reads the shard as it changes.
func (s *Server) view() *namespace.View { return namespace.Shard(s.shard).View(s.db) }

func (s *Server) owns(inode uint64) bool { return wire.ShardOf(inode) == s.shard }

// read runs query on one instant of the shard.
func read[T any](s *Server, query func(*namespace.View) (T, error)) (T, error) {
	snapshot := s.db.NewSnapshot()
	view := namespace.Shard(s.shard).View(snapshot)
	answer, err := query(view)
	return answer, cmp.Or(view.Err(), snapshot.Close(), err)
}

// clock returns the cluster's time, which is the same for grants and for the orders that outdate them.
func (s *Server) clock(view *namespace.View) int64 { return max(view.Counters().GetClock(), s.now()) }
