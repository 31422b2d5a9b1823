package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	defaultTick = 50 * time.Millisecond
	maxPending  = 1024
)

// ErrStopped says that a term has ended. A command may still be applied in the next.
var ErrStopped = errors.New("this member no longer leads")

// Machine applies a command to a shard's state in batch, the same way each time. An error stops the member.
// It may run for several shards at once.
type Machine[Result any] func(shard uint32, batch *pebble.Batch, command []byte) (Result, error)

// Config describes one member.
type Config struct {
	DB    *pebble.DB
	FS    vfs.FS
	Dir   string                    // the member's, where a snapshot is kept while it arrives
	State func(shard uint32) kv.Key // the prefix of all that the machine writes. It starts with neither 'g' nor 'I'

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

// Host is this process's member of the Raft groups of all shards. Shard 0's roster says who the members are, where they
// answer, and how many shards there are.
type Host[Result any] struct {
	config   Config
	id       uint64
	tasks    chan func() error // for the driver. An error stops the member
	admitted chan struct{}
	workers  sync.WaitGroup
	lifetime context.Context
	stop     context.CancelFunc
	led      atomic.Int64 // since boot: when shard 0's leader was last heard from
	arrivals [wire.MaxShards]arrival

	public struct {
		sync.Mutex
		state   *pb.MetaState // replaced, never changed
		terms   []*Term[Result]
		changed chan struct{}
	}

	// The rest belongs to the driver, the goroutine that calls Raft.
	machine  Machine[Result]
	identity *pb.MetaIdentity
	groups   []*group[Result] // by shard
	churn    kv.Churn
	peers    map[uint64]*peer
	ticks    int
}

// Open reads a member's records, or makes it blank. It does nothing until Run.
func Open[Result any](config Config, machine Machine[Result]) (_ *Host[Result], err error) {
	config.tick, config.compactEvery = cmp.Or(config.tick, defaultTick), cmp.Or(config.compactEvery, compactEvery)
	h := &Host[Result]{
		config: config, machine: machine, tasks: make(chan func() error, maxPending),
		admitted: make(chan struct{}), peers: map[uint64]*peer{},
	}
	h.public.changed = make(chan struct{})
	if h.identity, err = loadIdentity(&h.config); err != nil {
		return nil, err
	}
	h.id = h.identity.Id
	if err := h.openGroups(); err != nil {
		return nil, err
	}
	if err := h.checkPlace(); err != nil {
		return nil, err
	}
	h.lifetime, h.stop = context.WithCancel(context.Background())
	return h, nil
}

// openGroups opens those that shard 0's roster has and the member does not.
func (h *Host[Result]) openGroups() error {
	for len(h.groups) == 0 || len(h.groups) < int(h.roster().Shards()) {
		g, err := h.openGroup(uint32(len(h.groups)))
		if err != nil {
			return fmt.Errorf("read the Raft log of shard %d: %w", len(h.groups), err)
		}
		h.groups = append(h.groups, g)
	}
	h.publish()
	return nil
}

func (h *Host[Result]) roster() *pb.MetaRoster { return h.groups[0].log.roster }

// Run takes part in the groups until ctx ends or the member fails. It is called once.
func (h *Host[Result]) Run(ctx context.Context) error {
	defer h.closeArrivals()
	defer h.workers.Wait()
	defer h.stop()
	both, ctx := errgroup.WithContext(ctx)
	both.Go(func() error { return h.drive(ctx) })
	both.Go(func() error { return h.keepPlace(ctx) })
	return both.Wait()
}

func (h *Host[Result]) drive(ctx context.Context) error {
	defer func() {
		for _, each := range h.groups {
			each.endTerm()
		}
	}()
	// Not a ticker, whose ticks can come close together: promises rest on the time between them.
	timer := time.NewTimer(h.config.tick)
	defer timer.Stop()
	for {
		if err := h.settle(); err != nil {
			return err
		}
		ticks := timer.C
		if !slices.ContainsFunc(h.groups, (*group[Result]).needsTicks) {
			ticks = nil
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
			h.tick()
			timer.Reset(h.config.tick)
		case task := <-h.tasks:
			err := task()
			for left := len(h.tasks); left > 0 && err == nil; left-- { // all that queued during the last sync share the next
				err = (<-h.tasks)()
			}
			if err != nil {
				return err
			}
		}
	}
}

// submit queues a task for the driver.
func (h *Host[Result]) submit(ctx context.Context, task func() error) error {
	select {
	case h.tasks <- task:
		return nil
	case <-h.lifetime.Done():
		return ErrStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// do has the driver run a task, and waits for it. After an error the task may still run.
func (h *Host[Result]) do(ctx context.Context, task func() error) error {
	done := make(chan error, 1)
	if err := h.submit(ctx, func() error {
		err := task()
		done <- err
		return err
	}); err != nil {
		return err
	}
	select {
	case err := <-done:
		return err
	case <-h.lifetime.Done():
		return ErrStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// publish shows other goroutines the driver's state.
func (h *Host[Result]) publish() {
	state := &pb.MetaState{Id: h.id, Group: h.identity.Group, Name: h.config.Name, Roster: h.roster(), Leads: make([]uint64, len(h.groups))}
	terms := make([]*Term[Result], len(h.groups))
	for shard, g := range h.groups {
		if terms[shard] = g.term; g.term != nil && g.term.announced {
			state.Leads[shard] = g.term.number
		}
	}
	h.public.Lock()
	defer h.public.Unlock()
	h.public.state, h.public.terms = state, terms
	close(h.public.changed)
	h.public.changed = make(chan struct{})
}

// State returns what the member tells those who ask, and a channel that is closed when that may have changed.
func (h *Host[Result]) State() (*pb.MetaState, <-chan struct{}) {
	h.public.Lock()
	defer h.public.Unlock()
	return h.public.state, h.public.changed
}

func (h *Host[Result]) term(shard uint32) (term *Term[Result], changed <-chan struct{}) {
	h.public.Lock()
	defer h.public.Unlock()
	if int(shard) < len(h.public.terms) {
		term = h.public.terms[shard]
	}
	return term, h.public.changed
}

// Lead waits until the member leads a shard, and has applied all that earlier terms confirmed.
func (h *Host[Result]) Lead(ctx context.Context, shard uint32) (*Term[Result], error) {
	for {
		term, changed := h.term(shard)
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
