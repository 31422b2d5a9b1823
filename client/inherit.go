package client

import (
	"context"
	"time"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// incarnationShift leaves each client of a session its own range of serial and sequence numbers.
	incarnationShift = 48
	// legacyLife is how long the server keeps an inherited outcome that nobody asks for, since its caller was killed.
	legacyLife = time.Minute
)

// Inheritance is what a kernel knows of a session whose client has died. The next client carries the session on.
type Inheritance struct {
	Session, Self uint64
	Incarnation   uint16 // greater than that of every earlier heir
	Leases        map[uint64]lease.Mode
	Locks         map[uint64]lock.Set
	Files         []InheritedFile
	Calls         []uint64 // the keys of those that were not answered
}

// InheritedFile is a descriptor. Connect fills in File.
type InheritedFile struct {
	Inode uint64
	Write bool
	File  *File
}

// legacy is what became of the calls that the last client did not answer. It is guarded by the session's mutex.
type legacy struct {
	barrier  uint64 // 0 once every shard has told
	outcomes map[uint64]*pb.Outcomes
}

func (c *Client) inherit(from *Inheritance) {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	first := uint64(from.Incarnation) << incarnationShift
	s.id, s.self, s.attachments[0].begun, s.lastSerial, s.lastSequence = from.Session, from.Self, true, first, first
	s.front.awaited = make(chan struct{})
	s.legacy = legacy{barrier: first, outcomes: map[uint64]*pb.Outcomes{}}
	for _, key := range from.Calls {
		s.legacy.outcomes[key] = nil
	}
	for inode, mode := range from.Leases {
		if shard := wire.ShardOf(inode); s.attachments[shard] == nil { // so that no term is relied on before that shard's
			s.newAttachment(shard).begun = true
		}
		e := s.held.pin(inode)
		e.serial = first
		s.held.setMode(e, mode)
		s.held.unpin(e)
	}
	for inode, locks := range from.Locks {
		s.locks[inode] = locks
	}
	for i, file := range from.Files {
		e := s.held.pin(file.Inode)
		from.Files[i].File = c.newFile(e, OpenOptions{Write: file.Write})
		s.held.unpin(e)
	}
}

// takeLegacy needs s.mu. A call's last outcome stands, whichever shard has it.
func (s *session) takeLegacy(inherited []*pb.Outcomes) {
	if s.legacy.barrier == 0 {
		return
	}
	for _, batch := range inherited {
		if last, unanswered := s.legacy.outcomes[batch.Key]; unanswered && len(batch.Outcomes) == 1 && batch.Sequence > last.GetSequence() {
			s.legacy.outcomes[batch.Key], s.waiting[batch.Sequence] = batch, true
		}
	}
	time.AfterFunc(legacyLife, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, batch := range inherited {
			delete(s.waiting, batch.Sequence)
		}
	})
}

// forfeitLegacy needs s.mu. The server has forgotten what an evicted session did.
func (s *session) forfeitLegacy() {
	if s.legacy.barrier == 0 {
		return
	}
	s.legacy.barrier = 0
	status, reason := wire.StatusOf(errInDoubt)
	for key := range s.legacy.outcomes {
		s.legacy.outcomes[key] = &pb.Outcomes{Outcomes: []*pb.Outcome{{Status: uint32(status), Reason: reason}}}
	}
}

// keyedCall is guarded by the session's mutex.
type keyedCall struct {
	key       uint64
	sequences []uint64
	deferred  uint64 // the serial of its change
}

type callKey struct{}

func callOf(ctx context.Context) *keyedCall {
	call, _ := ctx.Value(callKey{}).(*keyedCall)
	return call
}

// Once returns a context for a call that an heir will be asked again, under the same key, unless it has been
// answered. Its change is then not made twice. answered must be called once the answer is safe with the caller.
func (n *Inodes) Once(ctx context.Context, key uint64) (keyed context.Context, answered func()) {
	s, call := n.client.session, &keyedCall{key: key}
	return context.WithValue(ctx, callKey{}, call), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, sequence := range call.sequences {
			delete(s.waiting, sequence)
		}
		delete(s.backlog.unanswered, call.deferred)
	}
}

func (s *session) inheritedOutcome(ctx context.Context) (*pb.Outcome, bool) {
	call := callOf(ctx)
	if call == nil {
		return nil, false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	batch := s.legacy.outcomes[call.key]
	if delete(s.legacy.outcomes, call.key); batch == nil {
		return nil, false
	}
	call.sequences = append(call.sequences, batch.Sequence)
	return batch.Outcomes[0], true
}

// Evict ends the session of a client that is known to be dead, so that nobody waits for its leases and locks.
func (n *Inodes) Evict(ctx context.Context, session uint64) error {
	s := n.client.session
	var all []*attachment
	s.mu.Lock()
	for shard := range s.shards {
		all = append(all, s.attachmentTo(shard))
	}
	s.mu.Unlock()
	return evict(ctx, session, all)
}

// MarkUnclean says that a caller with its own strands gave up on writes. Close then has the session fenced.
func (n *Inodes) MarkUnclean() {
	s := n.client.session
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unclean = true
}
