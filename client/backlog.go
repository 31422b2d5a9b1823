package client

import (
	"cmp"
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/journal"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// sendDelay is how long a deferred change waits for others, unless a batch fills or somebody needs it.
	sendDelay  = 20 * time.Millisecond
	batchBytes = 1 << 20
	// maxBacklog is the bytes of changes beyond which their makers wait. Each counts for at least changeCost.
	maxBacklog = 8 << 20
	changeCost = 512
)

// backlog is the changes that the client has made in its cache, and that no shard has confirmed. They are sent in order, so
// whatever survives a crash is a state that the client has been in. No lease falls while its inode has one.
// It is guarded by the session's mutex.
type backlog struct {
	changes   []deferred
	bytes     int
	last      uint64 // the serial of the latest change, sent or not
	confirmed uint64
	wanted    uint64 // somebody waits for it
	progress  await.Signal
	work      chan struct{}
	syncedAt  time.Time // when a caller was last told that all is durable

	file       *journal.File
	unkept     uint64           // the latest change that the file lacks. It gets no other until that is confirmed
	unanswered map[uint64]int64 // the offsets of the changes whose calls an heir would be asked again, by serial
	bereft     map[uint64]bool  // the inodes that evictions have cost changes, until they are synced
	stats      JournalStats
}

type deferred struct {
	*pb.Deferred
	shard  uint32
	offset int64 // in the file
	cost   int
	at     time.Time
}

// JournalStats counts the changes that a client has deferred.
type JournalStats struct {
	Deferred uint64 `json:"deferred"`
	Batches  uint64 `json:"batches"`
	Waiting  int    `json:"waiting"`
	// Lost are those that evictions came before, and SetAside is the file that lists the latest of them.
	Lost     int    `json:"lost"`
	SetAside string `json:"set_aside,omitempty"`
}

// JournalStats returns the counts so far.
func (c *Client) JournalStats() JournalStats {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.backlog.stats
	stats.Waiting = len(s.backlog.changes)
	return stats
}

// enqueue needs s.mu. It returns the change's serial, or 0 if the file cannot take it and it need not be deferred.
func (s *session) enqueue(change *pb.Change, shard uint32, now time.Time, call *keyedCall, must bool) uint64 {
	b := &s.backlog
	s.lastSerial++
	next := deferred{Deferred: &pb.Deferred{Serial: s.lastSerial, Time: now.UnixNano(), Change: change}, shard: shard, at: now}
	if call != nil {
		next.Key = call.key
	}
	if b.file != nil {
		next.offset = b.file.End()
	}
	if b.file == nil || b.unkept > b.confirmed || b.file.Append(s.id, next.Deferred) != nil {
		if !must {
			return 0
		}
		b.unkept = next.Serial
	}
	if call != nil {
		call.deferred, b.unanswered[next.Serial] = next.Serial, next.offset
	}
	next.cost = changeCost + len(change.GetWrite().GetData()) + len(change.GetSetXattr().GetValue()) + len(change.GetMake().GetContent())
	b.changes, b.bytes, b.last = append(b.changes, next), b.bytes+next.cost, next.Serial
	if b.stats.Deferred++; len(b.changes) == 1 || b.bytes >= batchBytes || len(b.changes) >= wire.MaxBatch {
		nudge(b.work)
	}
	return next.Serial
}

// flush needs s.mu, and lets go of it until the changes up to a serial are durable, or lost with an eviction.
func (s *session) flush(ctx context.Context, serial uint64) (err error) {
	for b := &s.backlog; b.confirmed < serial && err == nil; {
		b.wanted = max(b.wanted, serial)
		nudge(b.work)
		err = s.pause(ctx, &b.progress)
	}
	return err
}

// flushFor sends an inode's changes, so that its shard can answer for it.
func (s *session) flushFor(ctx context.Context, inode uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.held.entries[inode]; e != nil {
		return s.flush(ctx, e.deferred)
	}
	return nil
}

func (s *session) flushAll(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.flush(ctx, s.backlog.last)
}

// syncNames is flushAll for a caller who is promised that it is all durable.
func (s *session) syncNames(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backlog.syncedAt = time.Now()
	return s.flush(ctx, s.backlog.last)
}

// flushUnkept returns once an inode's changes would outlive the process.
func (s *session) flushUnkept(ctx context.Context, e *entry) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.flush(ctx, min(e.deferred, s.backlog.unkept))
}

// awaitRoom needs s.mu, and may let go of it.
func (s *session) awaitRoom(ctx context.Context) (err error) {
	for s.backlog.bytes > maxBacklog && err == nil {
		err = s.pause(ctx, &s.backlog.progress)
	}
	return err
}

// SyncDir returns once the changes of a directory's names are durable, and all that came before them.
// If an eviction has lost some, it says so once.
func (n *Inodes) SyncDir(ctx context.Context, dir uint64) error {
	s := n.client.session
	if err := cmp.Or(s.syncNames(ctx), s.flushOthers(ctx, dir)); err != nil {
		return err
	}
	return s.takeBereavement(dir)
}

// flushOthers has whoever else has deferred changes of an inode send them. Nobody has, while this client holds a lease.
func (s *session) flushOthers(ctx context.Context, inode uint64) error {
	s.mu.Lock()
	e := s.held.entries[inode]
	held := e != nil && e.mode != lease.None && s.live()
	s.mu.Unlock()
	if held {
		return nil
	}
	if _, _, err := s.describe(ctx, inode, lease.NeedAttr); !errors.Is(err, syscall.ESTALE) {
		return err
	}
	return nil
}

// sendBacklog runs until the client closes.
func (s *session) sendBacklog() {
	for timer := time.NewTimer(sendDelay); ; {
		run, link, pause := s.nextRun()
		if run != nil {
			s.sendRun(run, link)
		} else if pause > 0 {
			timer.Reset(pause)
		}
		if s.lifetime.Err() != nil {
			return
		}
		if run == nil {
			select {
			case <-s.lifetime.Done():
			case <-s.backlog.work:
			case <-timer.C:
			}
		}
	}
}

// nextRun returns the oldest changes that go to one shard, or else for how long they can wait.
func (s *session) nextRun() (run *pb.Journal, link *rpc.Link, pause time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := &s.backlog
	if len(b.changes) == 0 {
		return nil, nil, 0
	}
	first := b.changes[0]
	if pause = sendDelay - time.Since(first.at); pause > 0 && b.wanted <= b.confirmed && b.bytes < batchBytes && len(b.changes) < wire.MaxBatch {
		return nil, nil, pause
	}
	run = &pb.Journal{Session: s.id}
	for i, bytes := 0, 0; i < min(len(b.changes), wire.MaxBatch) && bytes < 2*batchBytes && b.changes[i].shard == first.shard; i++ {
		run.Changes, bytes = append(run.Changes, b.changes[i].Deferred), bytes+b.changes[i].cost
	}
	return run, s.attachmentTo(first.shard).link, 0
}

func (s *session) sendRun(run *pb.Journal, link *rpc.Link) {
	s.requests.Add(1)
	allowance, err := rpc.Call(s.lifetime, link, wire.Journal, run)
	if s.lifetime.Err() != nil || errors.Is(err, net.ErrClosed) || s.expired(run.Session, err) {
		return
	}
	if err != nil { // the cache cannot be trusted, and an eviction is what empties it
		s.log.Error("the metadata server refused changes that this client had deferred", "error", err)
		_, _ = rpc.Call(s.lifetime, link, wire.Detach, &pb.DetachRequest{Session: run.Session})
		s.expired(run.Session, wire.Expired)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.id != run.Session {
		return
	}
	b := &s.backlog
	s.attachments[b.changes[0].shard].allowance = allowance
	for _, sent := range b.changes[:len(run.Changes)] {
		b.bytes, b.confirmed = b.bytes-sent.cost, sent.Serial
	}
	clear(b.changes[:len(run.Changes)])
	b.changes, b.stats.Batches = b.changes[len(run.Changes):], b.stats.Batches+1
	b.progress.Raise()
	s.trimJournal()
}
