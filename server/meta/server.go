package meta

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/sync/singleflight"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/server/cluster"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/meta/sessions"
	"github.com/plaitfs/plait/server/record"
)

const (
	shard       namespace.Shard = 0
	storeMemory                 = 128 << 20

	// DefaultClientTimeout is how long a silent client keeps its leases and locks.
	DefaultClientTimeout = 30 * time.Second
	// MinClientTimeout is the least that may be set instead.
	MinClientTimeout = 2 * time.Second
)

// Server is the metadata server for one term of a member's leadership. What it holds in memory dies with it,
// and no reply of its own leaves unless the term was still the latest when that was made.
type Server struct {
	config     Config
	log        *slog.Logger
	db         *pebble.DB
	group      *consensus.Term[namespace.Result]
	fileSystem *record.FileSystem
	sessions   *sessions.Table
	nodes      *cluster.Nodes
	copies     copies
	measuring  singleflight.Group

	// A change is inside the gates of its names, and then of its inodes. A lease is won alone inside its inode's.
	nameGates   gates[name]
	inodeGates  gates[uint64]
	commitGates gates[uint64]
	// A session begins and ends alone inside its gate, so that the table sees the log's order.
	sessionGates gates[uint64]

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

// newServer formats the file system if it is new.
func newServer(m *Member, term *consensus.Term[namespace.Result]) (*Server, error) {
	config := m.config
	s := &Server{config: config, log: config.Log, db: m.db, group: term}
	view := shard.View(s.db)
	if view.FileSystem() == nil && view.Err() == nil {
		if _, err := s.propose(term.Context(), &record.Command{Kind: &record.Command_Format{Format: &record.FileSystem{
			Id: randomBytes(16), GrantKey: randomBytes(32), RootUid: uint32(os.Getuid()), RootGid: uint32(os.Getgid()),
			Copies: uint32(config.Copies),
		}}}); err != nil {
			return nil, err
		}
	}
	s.fileSystem = view.FileSystem()
	counters := view.Counters()
	s.sessions = sessions.New(view.Sessions(), counters.GetEvicted(), cmp.Or(config.ClientTimeout, DefaultClientTimeout), time.Now())
	s.nodes = cluster.New(view.Map().Members, counters.GetFenced(), config.Key)
	s.lifetime, s.stop = context.WithCancel(term.Context())
	s.running.done = map[chore]chan struct{}{}
	if err := cmp.Or(view.Err(), s.loadPolicy()); err != nil {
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
	command.Time, command.Full = time.Now().UnixNano(), s.group.Full()
	encoded, err := proto.Marshal(command)
	if err != nil {
		return namespace.Result{}, err
	}
	result, err := s.group.Propose(ctx, encoded)
	s.stirred.Store(true)
	return result, cmp.Or(undecided(err), result.Err)
}

// read runs query on one instant of the shard.
func read[T any](s *Server, query func(*namespace.View) (T, error)) (T, error) {
	snapshot := s.db.NewSnapshot()
	view := shard.View(snapshot)
	answer, err := query(view)
	return answer, cmp.Or(view.Err(), snapshot.Close(), err)
}

// clock returns the cluster's time, which is the same for grants and for the orders that outdate them.
func clock(view *namespace.View) int64 {
	return max(view.Counters().GetClock(), time.Now().UnixNano())
}
