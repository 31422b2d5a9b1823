package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// session is the client's standing with the metadata servers. When any shard has evicted it, it begins again under
// a new id, with its open files but none of its leases and locks.
type session struct {
	client        *Client
	lifetime      context.Context
	background    *sync.WaitGroup
	leaders       *rpc.Leaders
	link          *rpc.Link // to shard 0, which also knows the cluster
	log           *slog.Logger
	name          string        // for people
	self          uint64        // names the client's strands, and outlasts an eviction
	requests      atomic.Uint64 // but for renewals and the wait for recalls
	crowded       chan struct{} // says that too much is cached
	front         frontCache
	journalPrefix string
	dirSync       bool

	// Lock order: mu, then an openFile's.
	mu          sync.Mutex // guards the rest
	id          uint64
	unclean     bool   // writes may be on their way that the client knows nothing of
	shards      uint32 // that the cluster is known to have
	attachments map[uint32]*attachment
	until       time.Duration // since boot: how long the leases hold, on all shards
	renewed     await.Signal

	lastSerial   uint64
	flights      map[uint64]*flight // by serial
	lastSequence uint64
	waiting      map[uint64]bool // the batches that may be sent or asked for again
	legacy       legacy

	backlog           backlog
	refused           map[uint64]bool // the inodes that the client could not own just now
	looking, changing run

	held      holdings
	locks     map[uint64]lock.Set // by inode
	lockTurns map[lockKey]*lockTurn
}

func newSession(c *Client, key *keys.Key) *session {
	host, _ := os.Hostname()
	s := &session{
		name:     strings.ToValidUTF8(fmt.Sprintf("%s:%s (pid %d)", host, cmp.Or(c.config.Name, filepath.Base(os.Args[0])), os.Getpid()), "?"),
		lifetime: c.lifetime, background: &c.background, log: c.config.Log, self: rand.Uint64(), id: rand.Uint64(),
		leaders: rpc.NewLeaders(c.config.Meta, key), crowded: make(chan struct{}, 1), shards: 1, attachments: map[uint32]*attachment{},
		flights: map[uint64]*flight{}, waiting: map[uint64]bool{}, held: newHoldings(),
		locks: map[uint64]lock.Set{}, lockTurns: map[lockKey]*lockTurn{},
		client: c, journalPrefix: journalPrefix(c.config.Journal, key), dirSync: c.config.DirSync, refused: map[uint64]bool{},
		looking: run{need: lease.NeedAttr}, changing: run{need: lease.NeedOwn},
		backlog: backlog{work: make(chan struct{}, 1), unanswered: map[uint64]int64{}, bereft: map[uint64]bool{}},
	}
	s.link = s.newAttachment(0).link
	return s
}

// open attaches to shard 0. An heir attaches to all, since it cannot tell which ones hold something of the session.
func (s *session) open(ctx context.Context) error {
	_, err := s.link.Conn(ctx)
	for shard := uint32(1); err == nil; shard++ {
		s.mu.Lock()
		if s.legacy.barrier == 0 || shard >= s.shards {
			s.legacy.barrier = 0
			s.mu.Unlock()
			break
		}
		a := s.attachmentTo(shard)
		s.mu.Unlock()
		_, err = a.link.Conn(ctx)
	}
	if errors.Is(err, wire.Expired) { // the inheritance came too late
		_, err = s.link.Conn(ctx)
	}
	return err
}

// reach returns the attachment to an inode's shard, or ESTALE if there is no such shard.
func (s *session) reach(ctx context.Context, inode uint64) (*attachment, error) {
	shard := wire.ShardOf(inode)
	s.mu.Lock()
	defer s.mu.Unlock()
	if shard >= s.shards && shard < wire.MaxShards {
		s.mu.Unlock()
		reply, err := rpc.Call(ctx, s.link, wire.Cluster, &pb.ClusterRequest{})
		if s.mu.Lock(); err != nil {
			return nil, err
		}
		s.shards = max(s.shards, uint32(len(reply.Shards)))
	}
	if shard >= s.shards {
		return nil, syscall.ESTALE
	}
	return s.attachmentTo(shard), nil
}

// attachmentTo needs s.mu.
func (s *session) attachmentTo(shard uint32) *attachment {
	a := s.attachments[shard]
	if a == nil {
		a = s.newAttachment(shard)
	}
	if shard > 0 {
		a.serve()
	}
	return a
}

// undecided reports whether a request may or may not have been carried out, and can be sent again.
func undecided(err error) bool { return errors.Is(err, rpc.ErrBroken) || errors.Is(err, wire.Again) }

// live needs s.mu. It reports whether the leases can be relied on.
func (s *session) live() bool { return uptime.Now() < s.until }

// spawn needs s.mu, under which the client stops. It runs work in the background, unless that has happened.
func (s *session) spawn(work func()) {
	if s.lifetime.Err() == nil {
		s.background.Go(work)
	}
}

func (s *session) currentID() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.id
}

// caller needs s.mu.
func (s *session) caller() *pb.Caller {
	s.lastSerial++
	return &pb.Caller{Session: s.id, Serial: s.lastSerial}
}

// expired reports whether err says that the session of that id has ended. The next call then begins another.
func (s *session) expired(id uint64, err error) bool {
	if !errors.Is(err, wire.Expired) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.id != id {
		return true
	}
	s.log.Error("this client was evicted: its locks are gone, and so is what it had not synced")
	s.id, s.until = rand.Uint64(), 0
	lost := s.forfeit()
	var attached []*attachment
	for _, a := range s.attachments {
		a.begun, a.until, a.returns, a.firstNumber = false, 0, nil, math.MaxUint64
		if a.reattach(); a.served { // nothing would renew the next session on any other
			attached = append(attached, a)
		}
	}
	s.spawn(func() {
		if s.lowerAll(lost, lease.Alone); len(attached) > 1 { // the other shards need not wait for those leases to lapse
			_ = evict(s.lifetime, id, attached)
		}
	})
	return true
}

func evict(ctx context.Context, id uint64, from []*attachment) error {
	var group errgroup.Group
	for _, a := range from {
		group.Go(func() error {
			_, err := rpc.Call(ctx, a.link, wire.Detach, &pb.DetachRequest{Session: id})
			return err
		})
	}
	return group.Wait()
}

// detach ends the session on every shard.
func (s *session) detach(ctx context.Context, clean bool) {
	var all sync.WaitGroup
	defer all.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	request := &pb.DetachRequest{Session: s.id, Clean: clean && !s.unclean}
	s.until = 0
	for _, a := range s.attachments {
		if conn := a.conn; conn != nil {
			all.Go(func() { a.detach(ctx, conn, request) })
		}
	}
}
