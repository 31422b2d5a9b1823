package client

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	lowersAtOnce = 16
	// writeLeaseAge is when a lease for writing is given up unasked: Alone if the file is closed, which spares readers a
	// recall, and one that writes through in any case, so that a writer who is left alone gets to buffer again.
	writeLeaseAge = 5 * time.Second
)

// Cache is what a front end keeps under the client's leases.
type Cache interface {
	// Recall returns once nothing is kept that r.Keep does not cover, and what was written has been passed on. No use
	// of the lease is under way, and none begins meanwhile. It runs for many inodes at once, and ctx ends with the client.
	Recall(ctx context.Context, r Recall)
	// Renewed says for how long the leases hold. Past that, nothing may be served from the cache.
	Renewed(Term)
}

// Recall is the fall of a lease.
type Recall struct {
	Inode      uint64
	Held, Keep lease.Mode
	Lost       bool // the client was evicted, so nothing can be written back
	// Last is a use for [File.Under], good until Recall returns and not to be ended. It is nil unless Held caches.
	Last *Use
}

// Term says whose the leases are, and until when. A new session holds none of the last one's.
type Term struct {
	Session uint64
	Self    uint64        // what an [Inheritance] needs too
	Until   time.Duration // on CLOCK_BOOTTIME
}

// Left returns for how long the leases still hold, which is negative once they have lapsed.
func (t Term) Left() time.Duration { return t.Until - uptime.Now() }

// frontCache holds the front end's cache, if there is one.
type frontCache struct {
	sync.Mutex // also keeps the calls of Renewed in order
	cache      Cache
	awaited    chan struct{} // not nil if leases were inherited: it closes once their cache is known
}

// Serve has the client keep a front end's cache right. It is called once, before anything is put there.
func (n *Inodes) Serve(cache Cache) {
	s := n.client.session
	s.front.Lock()
	s.front.cache = cache
	s.front.Unlock()
	s.announce()
	if s.front.awaited != nil {
		close(s.front.awaited)
	}
}

func (s *session) announce() {
	s.front.Lock()
	defer s.front.Unlock()
	s.mu.Lock()
	term := Term{Session: s.id, Self: s.self, Until: s.until}
	s.mu.Unlock()
	if s.front.cache != nil {
		s.front.cache.Renewed(term)
	}
}

func (s *session) recallFront(r Recall) {
	if s.front.awaited != nil && await.Closed(s.lifetime, s.front.awaited) != nil {
		return
	}
	s.front.Lock()
	cache := s.front.cache
	s.front.Unlock()
	if cache != nil {
		cache.Recall(s.lifetime, r)
	}
}

// answerRecalls runs until the client closes.
func (a *attachment) answerRecalls() {
	s := a.session
	for backoff := (rpc.Backoff{}); ; {
		reply, err := ask(s.lifetime, s, &query[pb.RecallsRequest, pb.RecallsReply]{
			method: wire.Recalls, inode: uint64(a.shard) << wire.ShardShift,
			build: func(caller *pb.Caller) *pb.RecallsRequest { return &pb.RecallsRequest{Caller: caller} },
		})
		if err != nil && backoff.Wait(s.lifetime) != nil {
			return
		}
		s.mu.Lock()
		if reply.GetPoll() != 0 {
			a.poll = reply.Poll
			nudge(a.news)
		}
		for _, recall := range reply.GetRecalls() {
			s.spawn(func() { s.lower(recall.Inode, recall.Serial, lease.Mode(recall.Lease)) })
		}
		s.mu.Unlock()
	}
}

// lower gives back what a lease has beyond keep. serial is that of the lease that the server recalled, or 0 if it did not.
func (s *session) lower(number, serial uint64, keep lease.Mode) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.flights[serial]; f != nil && s.pause(s.lifetime, &f.landed) != nil { // the recall has overtaken its lease
		return
	}
	e := s.held.pin(number)
	defer s.held.unpin(e)
	for e.recalling {
		if s.pause(s.lifetime, &e.changed) != nil {
			return
		}
	}
	if serial != 0 && serial < e.serial { // the server has thought better of it
		return
	}
	e.recalling = true
	defer func() {
		e.recalling = false
		e.changed.Raise()
	}()
	for e.users > 0 {
		if s.pause(s.lifetime, &e.changed) != nil {
			return
		}
	}
	if keep == lease.Shared && e.writers == 0 {
		keep = lease.None
	}
	if fell := s.fall(e, keep); s.lifetime.Err() == nil && (fell || serial != 0) {
		e.serial = max(e.serial, serial)
		s.giveBack(e)
	}
}

// fall needs s.mu, and lets go of it while caches are emptied and writes are committed.
func (s *session) fall(e *entry, keep lease.Mode) (fell bool) {
	recall := Recall{Inode: e.number, Held: e.mode, Keep: e.mode.Within(keep), Lost: e.lost}
	if recall.Keep == recall.Held && !recall.Lost {
		return false
	}
	if e.lost = false; e.meets(lease.NeedRead) {
		recall.Last = s.newUse(e)
	}
	s.mu.Unlock()
	s.recallFront(recall)
	if file := s.client.known(e.number); file != nil {
		_ = file.commit(s.lifetime) // it fails only when the client closes
	}
	s.mu.Lock()
	for e.deferred > s.backlog.confirmed {
		if s.flush(s.lifetime, e.deferred) != nil {
			break
		}
	}
	if e.file != nil {
		e.file.small.bytes, e.file.small.known = nil, false
		e.file.leaseFell(recall.Lost && e.writers > 0)
	}
	if s.lifetime.Err() == nil { // or else an attach could give up writes that are still on their way
		s.held.setMode(e, e.mode.Within(recall.Keep))
	}
	return !recall.Lost || e.opens > 0
}

// giveBack needs s.mu. It tells the server what is left of an entry.
func (s *session) giveBack(e *entry) {
	for _, f := range s.flights {
		if f.serial <= e.serial {
			f.outdate(e.number, anyVersion)
		}
	}
	if a := s.attachments[wire.ShardOf(e.number)]; a != nil { // or it never won anything there
		a.returns = append(a.returns, e.tell())
		nudge(a.news)
	}
}

func (s *session) lowerAll(numbers []uint64, keep lease.Mode) {
	var group errgroup.Group
	group.SetLimit(lowersAtOnce)
	for _, number := range numbers {
		group.Go(func() error {
			s.lower(number, 0, keep)
			return nil
		})
	}
	_ = group.Wait()
}

// forfeit needs s.mu. It gives up all that an evicted session held, and returns the inodes whose caches have yet to go.
func (s *session) forfeit() (lost []uint64) {
	for _, e := range s.held.entries {
		if e.file != nil {
			e.file.evicted(len(s.locks[e.number]) > 0 || e.deferred > s.backlog.confirmed || e.file.small.written > e.file.small.synced)
			e.file.small.written, e.file.small.synced = 0, 0
		}
	}
	s.forfeitBacklog()
	for _, e := range s.held.entries {
		if e.lost = e.lost || e.mode != lease.None || e.opens > 0; e.lost {
			lost = append(lost, e.number)
		}
		e.grant = nil
		s.held.setMode(e, lease.None)
		s.held.tidy(e)
	}
	for _, f := range s.flights {
		f.void = true
	}
	clear(s.locks)
	s.forfeitLegacy()
	return lost
}

// shed keeps the table within its bound, until the client closes.
func (s *session) shed() {
	for await.Closed(s.lifetime, s.crowded) == nil {
		s.mu.Lock()
		oldest := s.held.oldest()
		s.mu.Unlock()
		s.lowerAll(oldest, lease.None)
	}
}

// relax gives up the old leases for writing.
func (s *session) relax() {
	var closed []uint64
	s.mu.Lock()
	clear(s.refused)
	for e := range s.held.writing {
		switch {
		case e.recalling || time.Since(e.wonAt) < writeLeaseAge:
		case e.mode == lease.Shared || e.through: // on its own, since it may have to wait for an I/O server
			s.spawn(func() { s.lower(e.number, 0, lease.Read) })
		case e.writers == 0 && e.users == 0 && (e.file == nil || !e.file.uncommitted()):
			closed = append(closed, e.number)
		}
	}
	s.mu.Unlock()
	s.lowerAll(closed, lease.Read)
}
