package meta

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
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

// Config describes a metadata server.
type Config struct {
	Dir string // the node's directory
	Key *keys.Key
	Log *slog.Logger
	// ClientTimeout is how long a silent client keeps its session. Zero stands for the default.
	ClientTimeout time.Duration
}

// Server is a metadata server.
type Server struct {
	log        *slog.Logger
	db         *pebble.DB
	group      *consensus.Group[namespace.Result]
	fileSystem *record.FileSystem
	sessions   *sessions.Table
	nodes      *cluster.Nodes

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

// Open replays the log, and formats the file system if it is new.
func Open(ctx context.Context, config Config) (*Server, error) {
	db, err := kv.Open(vfs.Default, filepath.Join(config.Dir, "meta"), storeMemory, config.Log)
	if err != nil {
		return nil, err
	}
	s := &Server{log: config.Log, db: db}
	if s.group, err = consensus.Open(db, kv.Key{'g'}.Uint(uint64(shard)), shard.Apply); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	_, err = s.propose(ctx, &record.Command{Kind: &record.Command_Format{Format: &record.FileSystem{
		Id: randomBytes(16), GrantKey: randomBytes(32), RootUid: uint32(os.Getuid()), RootGid: uint32(os.Getgid()),
	}}})
	view := shard.View(db)
	s.fileSystem = view.FileSystem()
	counters := view.Counters()
	s.sessions = sessions.New(view.Sessions(), counters.GetEvicted(), cmp.Or(config.ClientTimeout, DefaultClientTimeout), time.Now())
	s.nodes = cluster.New(view.Members(), counters.GetFenced(), config.Key)
	s.lifetime, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.running.done = map[chore]chan struct{}{}
	if err := errors.Join(err, view.Err()); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func randomBytes(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.Read(p) // it never fails
	return p
}

// Close stops the server, once Run and every request have returned. It reports a failure that had stopped it.
func (s *Server) Close() error {
	s.stop()
	s.chores.Wait()
	s.nodes.Close()
	return errors.Join(s.group.Close(), s.db.Close())
}

// propose returns once a command is durable and applied.
func (s *Server) propose(ctx context.Context, command *record.Command) (namespace.Result, error) {
	command.Time = time.Now().UnixNano()
	encoded, err := proto.Marshal(command)
	if err != nil {
		return namespace.Result{}, err
	}
	result, err := s.group.Propose(ctx, encoded)
	s.stirred.Store(true)
	if errors.Is(err, consensus.ErrStopped) {
		err = wire.Again // the command may be in the log: the client must ask the next server what became of it
	}
	return result, cmp.Or(err, result.Err)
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
