package store

import (
	"bytes"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/grant"
	"github.com/plaitfs/plait/server/record"
)

// state is what the server knows of itself and of its cluster, and the record that keeps it.
type state struct {
	catalog catalog
	log     *slog.Logger

	start    atomic.Pointer[pb.Start]
	promised atomic.Bool // something has become durable for good since that start
	started  atomic.Bool
	id       atomic.Uint32
	boot     atomic.Uint64
	floor    atomic.Int64 // grants issued before this time are outdated
	joined   atomic.Pointer[pb.HeartbeatReply]
	known    atomic.Pointer[pb.Epochs] // durably
	learning sync.Mutex
	process  uint64
	// recovering is set until every segment that an unclean stop left open has been loaded.
	recovering atomic.Bool

	mu struct {
		sync.Mutex
		fileSystem, pageCache []byte
		epochs                *pb.Epochs
		lostAt                time.Time // of the latest failure that may have lost a write
	}
}

// loadState keeps the boot id only where no confirmed write can have been lost: the last server flushed
// all before it stopped, or it left its writes in the page cache that this one sees.
func loadState(c catalog, pageCache []byte, log *slog.Logger) (*state, error) {
	var stored record.Store
	found, err := c.get(storeKey, &stored)
	if err != nil {
		return nil, err
	}
	s := &state{catalog: c, log: log, process: rand.Uint64()}
	s.known.Store(stored.Epochs)
	s.start.Store(stored.Start)
	if stored.Started || !found { // else an old copy would pass by being started often enough
		s.nextStart()
	}
	s.id.Store(stored.Id)
	s.mu.fileSystem, s.mu.pageCache, s.mu.epochs = stored.FileSystem, pageCache, stored.Epochs
	s.floor.Store(stored.GrantFloor)
	s.recovering.Store(!stored.Clean)
	s.boot.Store(newBootID())
	if stored.Clean || pageCache != nil && bytes.Equal(pageCache, stored.PageCache) {
		s.boot.Store(stored.BootId)
	} else if found {
		log.Warn("the server did not stop cleanly: writes that were not synced may be lost")
	}
	return s, s.save(false)
}

// nextStart outdates every copy of the node's directory that has been made so far, once the metadata server has heard of it.
func (s *state) nextStart() {
	s.started.Store(false)
	s.start.Store(&pb.Start{Count: s.start.Load().GetCount() + 1, Nonce: rand.Uint64()})
}

func newBootID() uint64 { return rand.Uint64() | 1 }

func (s *state) bootID() uint64 { return s.boot.Load() }

// membership returns the latest heartbeat's reply, or nil until the server has joined.
func (s *state) membership() *pb.HeartbeatReply { return s.joined.Load() }

func (s *state) fileSystem() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.fileSystem
}

func (s *state) epochs() *pb.Epochs { return s.known.Load() }

// learnEpochs is durable before anything is freed by it, so that a snapshot which has lost blocks is refused for ever.
func (s *state) learnEpochs(news *pb.Epochs) error {
	if epoch.Covers(s.epochs(), news) {
		return nil
	}
	s.learning.Lock()
	defer s.learning.Unlock()
	merged := epoch.Merge(s.epochs(), news)
	s.mu.Lock()
	s.mu.epochs = merged
	s.mu.Unlock()
	if err := s.save(false); err != nil {
		return err
	}
	s.known.Store(merged)
	return nil
}

// clock returns the machine's.
func (s *state) clock() *pb.ServerClock {
	return &pb.ServerClock{Server: s.id.Load(), Time: time.Now().UnixNano(), Run: s.process ^ s.bootID()}
}

// save makes the state durable. When stopping, the caller has flushed every cached segment.
func (s *state) save(stopping bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.catalog.putDurably(storeKey, &record.Store{
		FileSystem: s.mu.fileSystem, GrantFloor: s.floor.Load(), BootId: s.bootID(), PageCache: s.mu.pageCache,
		Id: s.id.Load(), Start: s.start.Load(), Started: s.started.Load(), Epochs: s.mu.epochs,
		Clean: stopping && !s.recovering.Load() && s.mu.lostAt.IsZero(),
	})
}

// lostIf changes the boot id if err, the result of a sync, is a failure. It returns err.
func (s *state) lostIf(err error) error {
	if err == nil {
		return nil
	}
	s.log.Error("cannot sync: writes that were not synced may be lost", "error", err)
	s.mu.Lock()
	s.mu.lostAt = time.Now()
	s.boot.Store(newBootID())
	s.mu.Unlock()
	return errors.Join(err, s.save(false))
}

// changedAt returns when a failure last changed the boot id.
func (s *state) changedAt() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mu.lostAt
}

// recognize refuses any file system but the first that the server has heard of.
func (s *state) recognize(fileSystem []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.mu.fileSystem) > 0 && !bytes.Equal(s.mu.fileSystem, fileSystem) {
		return wire.Errorf(wire.Refused, "this I/O server holds the data of another file system: give it an empty directory")
	}
	s.mu.fileSystem = fileSystem
	return nil
}

// join takes in a heartbeat's reply. The first one binds the server to its file system, durably, and lets it serve.
func (s *state) join(reply *pb.HeartbeatReply) error {
	if !s.started.Swap(true) {
		s.id.Store(reply.Id)
		if err := s.save(false); err != nil {
			return err
		}
	}
	s.floor.Store(max(s.floor.Load(), reply.Clock-grant.Lifetime.Nanoseconds()))
	s.joined.Store(reply)
	return nil
}

// admitted returns the boot id, once the metadata server has made sure that no layout relies on what was lost before it.
func (s *state) admitted() (boot uint64, err error) {
	if boot = s.bootID(); s.membership().GetBootId() != boot {
		return 0, wire.Again
	}
	return boot, nil
}

// addressed answers a control request that names a server. Another id means that its sender has an old
// address, which a new server has taken over.
func (s *state) addressed(server uint32) (boot uint64, err error) {
	if s.membership().GetId() != server {
		return 0, wire.Again
	}
	return s.admitted()
}
