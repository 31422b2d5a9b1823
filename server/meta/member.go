package meta

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/meta/reserve"
)

const storeDir = "meta"

// ErrRemoved ends the run of a member that the cluster no longer has.
var ErrRemoved = consensus.ErrRemoved

// Config describes a metadata server.
type Config struct {
	Dir string // the node's directory
	Key *keys.Key
	Log *slog.Logger
	// ClientTimeout is how long a silent client keeps its session. Zero stands for the default.
	ClientTimeout time.Duration
	// Copies is how many a file has unless it is told otherwise. Zero leaves that to the cluster.
	Copies int
	// RootUID and RootGID own the root directory of a new file system.
	RootUID, RootGID uint32

	Name      string   // for people
	Address   string   // where the other members reach it, if that is known
	Listening string   // where its own shards reach each other
	Seeds     []string // the addresses in the settings
	Join      bool     // with no metadata, wait to be added to the cluster
	// Mark is a file outside Dir that says that the cluster has a file system. It keeps a lone member that has lost
	// its directory from making a second. It may be "".
	Mark string
}

// Member keeps one copy of the metadata, and runs a Server for each shard that it leads.
type Member struct {
	config  Config
	reserve *reserve.Reserve
	db      *pebble.DB
	host    *consensus.Host[namespace.Result]
	leaders *rpc.Leaders
	port    *rpc.Server
}

// Blank reports whether a node's directory holds no metadata.
func Blank(dir string) bool {
	entries, _ := os.ReadDir(filepath.Join(dir, storeDir))
	return len(entries) == 0
}

func (c Config) formatted() bool {
	_, err := os.Stat(c.Mark)
	return err == nil
}

func (c Config) mark() {
	const text = "This cluster has a file system. While this file exists, a metadata server with an empty directory makes no other.\n"
	if c.Mark == "" || c.formatted() {
		return
	}
	if err := durable.WriteFile(c.Mark, []byte(text), 0o644); err != nil && !c.formatted() { // another member may have been quicker
		c.Log.Warn("cannot note beside the keys that the cluster has a file system", "error", err)
	}
}

// Check refuses a directory that should hold metadata and does not, without changing it.
func (c Config) Check() error {
	if Blank(c.Dir) && c.formatted() && !c.Join {
		return fmt.Errorf("%s %w; to make a new, empty one, delete %s", c.Dir, consensus.ErrBlank, c.Mark)
	}
	return nil
}

func (c Config) group(db *pebble.DB) consensus.Config {
	return consensus.Config{
		DB: db, FS: vfs.Default, Dir: c.Dir, State: func(shard uint32) kv.Key { return namespace.Shard(shard).Prefix() },
		Name: c.Name, Address: c.Address, Seeds: c.Seeds, Authority: c.Key.Authority(), Join: c.Join, Founded: c.formatted(), Log: c.Log,
		Dial: (&rpc.AddressBook{Key: c.Key}).Dial,
	}
}

// Open reads a member's store, or makes a blank one.
func Open(config Config) (_ *Member, err error) {
	m := &Member{config: config, leaders: rpc.NewLeaders([]string{config.Listening}, config.Key)}
	if m.reserve, err = reserve.Open(config.Dir, config.Log); err != nil {
		return nil, err
	}
	if m.db, err = kv.Open(m.reserve.FS(), filepath.Join(config.Dir, storeDir), min(storeMemory, m.reserve.Memory()), config.Log); err != nil {
		return nil, errors.Join(err, m.reserve.Close())
	}
	group := config.group(m.db)
	group.Room = m.reserve.Room
	if m.host, err = consensus.Open(group, apply); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func apply(shard uint32, batch *pebble.Batch, command []byte) (namespace.Result, error) {
	return namespace.Shard(shard).Apply(batch, command)
}

// Register has the member answer on a node's port.
func (m *Member) Register(port *rpc.Server) {
	m.port = port
	port.ExpectTenants()
	m.learnRevocations()
	m.host.Register(port)
	port.HandleJoins(m.join)
	rpc.Handle(port, wire.MetaTime, func(context.Context, *pb.Empty) (*pb.ServerClock, error) {
		return &pb.ServerClock{Time: time.Now().UnixNano()}, nil
	})
}

// Run serves until ctx ends or the member fails. It calls ready once the others have had the chance to refuse it.
func (m *Member) Run(ctx context.Context, ready func()) error {
	parts, ctx := errgroup.WithContext(ctx)
	parts.Go(func() error { return m.host.Run(ctx) })
	for _, upkeep := range []func(context.Context){m.reserve.Run, m.compactWhileFull, m.followRevocations, m.keepKey} {
		parts.Go(func() error {
			upkeep(ctx)
			return nil
		})
	}
	parts.Go(func() error {
		if await.Closed(ctx, m.host.Admitted()) == nil {
			m.markFormatted(ctx, ready)
		}
		return nil
	})
	parts.Go(func() error {
		for next := uint32(0); ; {
			state, changed := m.host.State()
			for ; next < state.Roster.Shards(); next++ {
				shard := next
				parts.Go(func() error { return m.lead(ctx, shard) })
			}
			if await.Closed(ctx, changed) != nil {
				return nil
			}
		}
	})
	return parts.Wait()
}

// lead serves a shard in each term that the member wins.
func (m *Member) lead(ctx context.Context, shard uint32) error {
	for {
		term, err := m.host.Lead(ctx, shard)
		if err == nil {
			err = m.serve(ctx, shard, term)
		}
		if ctx.Err() != nil {
			return nil
		}
		if err != nil && term.Context().Err() == nil {
			return err
		}
		m.config.Log.Warn("this metadata server no longer leads", "shard", shard)
	}
}

// markFormatted calls ready at once, but after the mark if that can be made already.
func (m *Member) markFormatted(ctx context.Context, ready func()) {
	for first := true; ; first = false {
		state, changed := m.host.State()
		if state.Roster.Index > 0 {
			m.config.mark()
		}
		if first {
			ready()
		}
		if state.Roster.Index > 0 || await.Closed(ctx, changed) != nil {
			return
		}
	}
}

// serve runs a Server for one term.
func (m *Member) serve(ctx context.Context, shard uint32, term *consensus.Term[namespace.Result]) error {
	s, err := newServer(m, shard, term)
	if err != nil {
		return err
	}
	vacate := m.port.Let(s.lifetime, shard, s.Register, term.Confirm)
	term.Announce()
	m.config.Log.Info("this metadata server leads", "shard", shard, "sessions", s.sessions.Count())
	err = s.Run(ctx)
	s.stop()
	vacate()
	s.Close()
	return err
}

// Close closes the store, once Run has returned.
func (m *Member) Close() error {
	m.leaders.Close()
	return errors.Join(m.db.Close(), m.reserve.Close())
}
