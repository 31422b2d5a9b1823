package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.etcd.io/raft/v3"
	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	defaultTick = 50 * time.Millisecond
	maxPending  = 1024
)

// ErrStopped says that a term has ended. A command may still be applied in the next.
var ErrStopped = errors.New("this member no longer leads")

// Machine applies a command to the state in batch, the same way each time. An error stops the member.
type Machine[Result any] func(batch *pebble.Batch, command []byte) (Result, error)

// Config describes one member of a group.
type Config struct {
	DB     *pebble.DB
	FS     vfs.FS
	Dir    string // the member's, where a snapshot is kept while it arrives
	Shard  uint32 // tells the groups on one port apart
	Prefix kv.Key // of the group's own records
	State  kv.Key // of all that the machine writes

	Name      string   // for people
	Address   string   // where the others reach it, if that is known
	Seeds     []string // the members of a new group, and later where to look for those that have moved
	Authority string   // of the cluster's keys
	// Join has a blank member wait to be added. Otherwise it founds a group with the seeds, unless Founded says that they have one.
	Join, Founded bool

	Dial func(ctx context.Context, address string) (*rpc.Conn, error)
	// Room returns the bytes that may be written before the member is full. It may be nil.
	Room func() int64
	Log  *slog.Logger

	tick         time.Duration
	compactEvery uint64
}

// Group is this process's member of a Raft group.
type Group[Result any] struct {
	config   Config
	id       uint64
	tasks    chan func() error // for the driver. An error stops the member
	admitted chan struct{}
	workers  sync.WaitGroup
	lifetime context.Context
	stop     context.CancelFunc
	led      atomic.Int64 // since boot: when a leader was last heard from
	arrival  arrival

	public struct {
		sync.Mutex
		state   *pb.MetaState // replaced, never changed
		term    *Term[Result]
		changed chan struct{}
	}

	// The rest belongs to the driver, the goroutine that calls Raft.
	machine  Machine[Result]
	node     *raft.RawNode
	log      *raftLog
	churn    kv.Churn
	peers    map[uint64]*peer
	term     *Term[Result]
	ticks    int
	promised time.Duration // since boot: until when it votes for nobody
	abstains time.Duration // and until when it does not stand
}

// Open reads a member's records, or makes it blank. It does nothing until Run.
func Open[Result any](config Config, machine Machine[Result]) (*Group[Result], error) {
	config.tick, config.compactEvery = cmp.Or(config.tick, defaultTick), cmp.Or(config.compactEvery, compactEvery)
	g := &Group[Result]{
		config: config, machine: machine, tasks: make(chan func() error, maxPending),
		admitted: make(chan struct{}), peers: map[uint64]*peer{},
	}
	g.public.changed = make(chan struct{})
	if err := g.load(); err != nil {
		return nil, err
	}
	g.id = g.log.identity.Id
	if err := g.checkPlace(); err != nil {
		return nil, err
	}
	if g.log.identity.Group != 0 { // it may have promised before it was restarted
		g.promise()
	}
	g.arrival.discard(&g.config)
	g.lifetime, g.stop = context.WithCancel(context.Background())
	return g, nil
}

// load starts Raft from what is stored.
func (g *Group[Result]) load() (err error) {
	if g.log, err = openLog(&g.config); err != nil {
		return fmt.Errorf("read the Raft log: %w", err)
	}
	g.node, err = raft.NewRawNode(&raft.Config{
		ID: g.log.identity.Id, ElectionTick: electionTicks, HeartbeatTick: heartbeatTicks, Storage: g.log, Applied: g.log.applied.GetIndex(),
		PreVote: true, CheckQuorum: true, DisableProposalForwarding: true, StepDownOnRemoval: true,
		MaxSizePerMsg: messageSize, MaxCommittedSizePerReady: 16 << 20, MaxInflightMsgs: 256, MaxInflightBytes: 16 << 20,
		Logger: &raft.DefaultLogger{Logger: log.New(io.Discard, "", 0)},
	})
	if err != nil {
		return err
	}
	g.publish()
	if g.onlyVoter() {
		return g.node.Campaign()
	}
	return nil
}

// Run takes part in the group until ctx ends or the member fails. It is called once.
func (g *Group[Result]) Run(ctx context.Context) error {
	defer g.arrival.close(&g.config)
	defer g.workers.Wait()
	defer g.stop()
	both, ctx := errgroup.WithContext(ctx)
	both.Go(func() error { return g.drive(ctx) })
	both.Go(func() error { return g.keepPlace(ctx) })
	return both.Wait()
}

func (g *Group[Result]) drive(ctx context.Context) error {
	defer g.endTerm()
	// Not a ticker, whose ticks can come close together: promises rest on the time between them.
	timer := time.NewTimer(g.config.tick)
	defer timer.Stop()
	for {
		if err := g.settle(); err != nil {
			return err
		}
		ticks := timer.C
		if g.term != nil && len(g.log.roster.Members) == 1 {
			ticks = nil
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
			g.tick()
			timer.Reset(g.config.tick)
		case task := <-g.tasks:
			err := task()
			for left := len(g.tasks); left > 0 && err == nil; left-- { // all that queued during the last sync share the next
				err = (<-g.tasks)()
			}
			if err != nil {
				return err
			}
		}
	}
}

// submit queues a task for the driver.
func (g *Group[Result]) submit(ctx context.Context, task func() error) error {
	select {
	case g.tasks <- task:
		return nil
	case <-g.lifetime.Done():
		return ErrStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// do has the driver run a task, and waits for it. After an error the task may still run.
func (g *Group[Result]) do(ctx context.Context, task func() error) error {
	done := make(chan error, 1)
	if err := g.submit(ctx, func() error {
		err := task()
		done <- err
		return err
	}); err != nil {
		return err
	}
	select {
	case err := <-done:
		return err
	case <-g.lifetime.Done():
		return ErrStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// publish shows other goroutines the driver's state.
func (g *Group[Result]) publish() {
	state := &pb.MetaState{Id: g.log.identity.Id, Group: g.log.identity.Group, Name: g.config.Name, Roster: g.log.roster}
	if g.term != nil && g.term.announced {
		state.Leads = g.term.number
	}
	g.public.Lock()
	defer g.public.Unlock()
	g.public.state, g.public.term = state, g.term
	close(g.public.changed)
	g.public.changed = make(chan struct{})
}

// State returns what the member tells those who ask, and a channel that is closed when that may have changed.
func (g *Group[Result]) State() (*pb.MetaState, <-chan struct{}) {
	g.public.Lock()
	defer g.public.Unlock()
	return g.public.state, g.public.changed
}

// Lead waits until the member leads, and has applied all that earlier terms confirmed.
func (g *Group[Result]) Lead(ctx context.Context) (*Term[Result], error) {
	for {
		g.public.Lock()
		term, changed := g.public.term, g.public.changed
		g.public.Unlock()
		if term != nil && term.lifetime.Err() == nil {
			return term, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
