package sessions

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// minRecallTime outlasts the 10 s for which a hung I/O server, which a recall may be waiting for, still counts as up.
const minRecallTime = 15 * time.Second

type session struct {
	id        uint64
	heard     time.Time
	attached  uint64 // the serial of its attach to this run of the server, or 0
	doomed    bool   // its end is on its way to the log
	fenced    bool   // another shard has evicted it. Its leases here must still lapse, or be given up
	standings map[uint64]*standing
	recalled  map[uint64]*standing // those that it has yet to give back
	unsent    []uint64             // those that it has yet to hear of
	news      await.Signal         // of recalls
	locked    map[uint64]bool      // inodes
	locks     int
	client    string // for people
	realm     uint32
	work      uint64

	// Two kinds of standing are indexed, so that a snapshot need not go through all.
	writing map[uint64]*standing
	past    map[uint64]*standing

	polled, answered uint64   // the last poll that it has heard of, and answered
	writers          []uint64 // its answer
}

// Table holds all sessions.
type Table struct {
	timeout   time.Duration
	reclaimed chan struct{}

	mu        sync.Mutex // guards the rest
	byID      map[uint64]*session
	missing   map[uint64]bool // the sessions of an earlier run that have not attached
	inodes    map[uint64]*holders
	unsettled map[uint64]uint64 // the eviction of a writer, by inode
	blind     uint64            // the last eviction of a session whose files are not known
	files     map[uint64]*lockedFile
	waiters   map[*Waiter]bool
	cut       cut
}

// New returns a table that awaits the recorded sessions. unfenced is the last eviction that an I/O server may not know of.
func New(recorded []uint64, unfenced uint64, timeout time.Duration, now time.Time) *Table {
	t := &Table{
		timeout: timeout, reclaimed: make(chan struct{}), byID: map[uint64]*session{}, missing: map[uint64]bool{},
		inodes: map[uint64]*holders{}, unsettled: map[uint64]uint64{}, blind: unfenced,
		files: map[uint64]*lockedFile{}, waiters: map[*Waiter]bool{},
	}
	for _, id := range recorded {
		t.Begin(id, now)
		t.missing[id] = true
	}
	if len(recorded) == 0 {
		close(t.reclaimed)
	}
	return t
}

// Reclaimed closes once all that sessions hold is known.
func (t *Table) Reclaimed() <-chan struct{} { return t.reclaimed }

func (t *Table) accountFor(id uint64) {
	if t.missing[id] {
		if delete(t.missing, id); len(t.missing) == 0 {
			close(t.reclaimed)
		}
	}
}

// term ends well before an eviction, even if the clocks run a little apart.
func (t *Table) term() time.Duration { return t.timeout * 2 / 3 }

// Begin adds a session whose beginning is durable.
func (t *Table) Begin(id uint64, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byID[id] == nil {
		t.byID[id] = &session{
			id: id, heard: now, standings: map[uint64]*standing{}, recalled: map[uint64]*standing{}, locked: map[uint64]bool{},
			writing: map[uint64]*standing{}, past: map[uint64]*standing{},
		}
	}
}

// find returns the session of a request that is still of interest.
func (t *Table) find(caller *pb.Caller) (*session, error) {
	found := t.byID[caller.GetSession()]
	switch {
	case found == nil || found.fenced:
		return nil, wire.Expired
	case found.doomed || found.attached == 0 || caller.GetSerial() < found.attached:
		return nil, wire.Again
	}
	return found, nil
}

// Check says why a request will not be served.
func (t *Table) Check(caller *pb.Caller) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, err := t.find(caller)
	return err
}

// Attach replaces what a session holds, and returns for how long.
func (t *Table) Attach(request *pb.AttachRequest, now time.Time) (time.Duration, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := t.byID[request.GetCaller().GetSession()]
	if found == nil || found.fenced {
		return 0, wire.Expired
	}
	if found.doomed || request.Caller.Serial <= found.attached {
		return 0, wire.Again
	}
	locks := map[uint64]lock.Set{} // taken as they come: merging them one by one would hold up every session
	for _, sent := range request.Locks {
		l, err := lock.Parse(found.id, sent)
		if err != nil {
			return 0, err
		}
		if l.Kind != lock.Unlocked {
			locks[sent.Inode] = append(locks[sent.Inode], l)
		}
	}
	found.attached, found.polled, found.client = request.Caller.Serial, found.answered, strings.ToValidUTF8(request.Client[:min(len(request.Client), maxClientName)], "")
	found.realm = request.Realm
	t.replaceStandings(found, request.Standings)
	t.dropLocks(found)
	for inode, claimed := range locks {
		t.store(found, inode, slices.Concat(t.lockedFile(inode).locks, claimed))
	}
	t.accountFor(found.id)
	return t.extend(found, now), nil
}

// Renew takes in what a session has given back, and returns for how long it keeps the rest.
func (t *Table) Renew(request *pb.RenewRequest, now time.Time) (time.Duration, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, err := t.find(request.Caller)
	if err != nil {
		return 0, err
	}
	for _, returned := range request.Standings {
		t.giveBack(found, returned, request.Caller.Serial)
	}
	if request.Poll != 0 && request.Poll == t.cut.poll {
		found.answered, found.writers = request.Poll, request.Writing[:min(len(request.Writing), maxListed)]
		t.cut.progress.Raise()
	}
	return t.extend(found, now), nil
}

// extend returns a session's new term. One that sits on a recall gets none, and so is evicted as if it were silent.
func (t *Table) extend(of *session, now time.Time) time.Duration {
	for _, held := range of.recalled {
		if now.Sub(held.recalledAt) > max(2*t.timeout, minRecallTime) {
			return 0
		}
	}
	if now.After(of.heard) { // requests read the clock before they reach the table
		of.heard = now
	}
	return t.term()
}

// Silent returns the sessions whose time is up. They are served no more.
func (t *Table) Silent(now time.Time) (ids []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, found := range t.byID {
		if found.doomed = found.doomed || now.Sub(found.heard) > t.timeout; found.doomed {
			ids = append(ids, id)
		}
	}
	return ids
}

// Fence serves a session no more, and leaves it what it holds.
func (t *Table) Fence(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if found := t.byID[id]; found != nil {
		found.fenced = true
		found.news.Raise()
	}
}

// Has reports whether a session has begun and not ended.
func (t *Table) Has(id uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id] != nil
}

// Attentive reports whether every session is attached and renews on time, so that a new leader would not wait long for any.
func (t *Table) Attentive(now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, found := range t.byID {
		if found.attached == 0 || now.Sub(found.heard) > t.term()/2 {
			return false
		}
	}
	return true
}

// ExcuseSilence gives every session its full time again, after a pause in which the server could hear nobody.
func (t *Table) ExcuseSilence(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, found := range t.byID {
		found.heard = now
	}
}

// ExcuseRecalls starts the time of every recall again: a client cannot write back to an I/O server that is away.
func (t *Table) ExcuseRecalls(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, found := range t.byID {
		for _, held := range found.recalled {
			held.recalledAt = now
		}
	}
}

// End forgets a session whose end is durable. After an eviction, the files that it could write are unsettled.
func (t *Table) End(id, eviction uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := t.byID[id]
	if found == nil {
		return
	}
	if t.missing[id] {
		t.blind = max(t.blind, eviction)
	}
	for inode, held := range found.standings {
		if eviction != 0 && held.mode.Writes() {
			t.unsettled[inode] = max(t.unsettled[inode], eviction)
		}
	}
	t.dropStandings(found)
	t.dropLocks(found)
	delete(t.byID, id)
	t.accountFor(id)
	t.cut.progress.Raise()
}

// Unsettled returns the eviction that a file's I/O servers must know of before it is used, and whether the evicted
// client is known to have been writing it.
func (t *Table) Unsettled(inode uint64) (eviction uint64, written bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return max(t.unsettled[inode], t.blind), t.unsettled[inode] != 0
}

// Settled notes that what evicted writers left of a file is on record, up to that eviction.
func (t *Table) Settled(inode, eviction uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.unsettled[inode] <= eviction {
		delete(t.unsettled, inode)
		t.cut.progress.Raise()
	}
}

// ToSettle returns up to limit files of evicted writers.
func (t *Table) ToSettle(limit int) (inodes []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for inode := range t.unsettled {
		if inodes = append(inodes, inode); len(inodes) == limit {
			break
		}
	}
	return inodes
}

// Count returns the number of sessions.
func (t *Table) Count() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.byID)
}
