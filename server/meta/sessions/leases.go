package sessions

import (
	"errors"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// maxRecalls bounds one message.
const maxRecalls = 4096

// ErrUnsettled says that a writer of the file was evicted, and that what it left must be put on record first.
var ErrUnsettled = errors.New("the file's writer was evicted")

// standing is what one session holds of one inode.
type standing struct {
	mode       lease.Mode
	serial     uint64
	open       bool       // told only once it matters: a lease keeps a removed file too
	openAsOf   uint64     // the serial of the request that told
	keep       lease.Mode // while it is recalled
	recalledAt time.Time
	through    uint32 // the epoch for whose end it was told to write through
}

type holders struct {
	by      map[*session]*standing
	lowered await.Signal
}

func (t *Table) standing(of *session, inode uint64) *standing {
	if held := of.standings[inode]; held != nil {
		return held
	}
	if t.inodes[inode] == nil {
		t.inodes[inode] = &holders{by: map[*session]*standing{}}
	}
	held := &standing{}
	of.standings[inode], t.inodes[inode].by[of] = held, held
	return held
}

// lowered follows each fall of a standing.
func (t *Table) lowered(of *session, inode uint64) {
	held, all := of.standings[inode], t.inodes[inode]
	if held.mode.Within(held.keep) == held.mode {
		delete(of.recalled, inode)
	}
	if t.index(of, inode, held); held.mode == lease.None && !held.open {
		delete(of.standings, inode)
		if delete(all.by, of); len(all.by) == 0 {
			delete(t.inodes, inode)
		}
	}
	all.lowered.Raise()
}

func (t *Table) dropStandings(of *session) {
	for inode, held := range of.standings {
		*held = standing{}
		t.lowered(of, inode)
	}
	of.unsent = nil
	of.news.Raise()
}

// replaceStandings repeats the recalls that the claims do not answer. Their time runs on, or a session could sit on
// one for ever by attaching again and again.
func (t *Table) replaceStandings(of *session, claims []*pb.Standing) {
	owed := make(map[uint64]standing, len(of.recalled))
	for inode, held := range of.recalled {
		owed[inode] = *held
	}
	t.dropStandings(of)
	for _, claim := range claims {
		*t.standing(of, claim.Inode) = standing{mode: min(lease.Mode(claim.Lease), lease.Sole), serial: claim.Serial, open: claim.Open}
		t.lowered(of, claim.Inode)
	}
	for inode, was := range owed {
		if of.standings[inode] != nil {
			recall(of, inode, was.keep, was.recalledAt)
		}
	}
}

func (t *Table) giveBack(of *session, returned *pb.Standing, request uint64) {
	held := t.standing(of, returned.Inode)
	if held.openAsOf <= request {
		held.open, held.openAsOf = returned.Open, request
	}
	if held.serial <= returned.Serial {
		held.mode = held.mode.Within(min(lease.Mode(returned.Lease), lease.Sole))
	}
	t.lowered(of, returned.Inode)
}

// recall asks a holder to keep no more than limit, and reports whether it has more.
func recall(from *session, inode uint64, limit lease.Mode, now time.Time) bool {
	held := from.standings[inode]
	if held.mode.Within(limit) == held.mode {
		return false
	}
	if from.recalled[inode] == nil {
		held.keep, held.recalledAt, from.recalled[inode] = lease.Alone, now, held
	}
	if keep := held.keep.Within(limit); keep != held.keep {
		held.keep, from.unsent = keep, append(from.unsent, inode)
		from.news.Raise()
	}
	return true
}

// Recalls returns those that a session has not heard of and any new poll, or else a channel.
func (t *Table) Recalls(caller *pb.Caller) (*pb.RecallsReply, <-chan struct{}, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, err := t.find(caller)
	if err != nil {
		return nil, nil, err
	}
	var recalls []*pb.Standing
	for ; len(found.unsent) > 0 && len(recalls) < maxRecalls; found.unsent = found.unsent[1:] {
		if held := found.recalled[found.unsent[0]]; held != nil {
			recalls = append(recalls, &pb.Standing{Inode: found.unsent[0], Serial: held.serial, Lease: uint32(held.keep)})
		}
	}
	reply := &pb.RecallsReply{Recalls: recalls}
	if found.polled != t.cut.poll {
		reply.Poll, found.polled = t.cut.poll, t.cut.poll
	} else if len(recalls) == 0 {
		return nil, found.news.Next(), nil
	}
	return reply, nil, nil
}

// Request is a call's wish for a lease.
type Request struct {
	Caller *pb.Caller
	Inode  uint64
	Need   lease.Need
	Meek   bool // recall nobody
}

// Grant gives a lease, or recalls what is in its way and returns a channel. It gives none if the file is shared and
// the need is for attributes, or if a later request of the session has won one. The caller keeps changes and other
// grants of the inode out.
func (t *Table) Grant(r Request, now time.Time) (lease.Mode, <-chan struct{}, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, err := t.find(r.Caller)
	if err != nil {
		return lease.None, nil, err
	}
	if t.unsettled[r.Inode] != 0 {
		return lease.None, nil, ErrUnsettled
	}
	own := t.standing(found, r.Inode)
	granted, limits := t.weigh(found, r)
	if (granted.Writes() || granted.Owns()) && t.cut.barred {
		t.lowered(found, r.Inode)
		return lease.None, t.cut.lifted.Next(), nil
	}
	if len(limits) > 0 {
		for holder, limit := range limits {
			if !r.Meek {
				recall(holder, r.Inode, limit, now)
			}
		}
		t.lowered(found, r.Inode)
		return lease.None, t.inodes[r.Inode].lowered.Next(), nil
	}
	if granted == lease.None || own.serial > r.Caller.Serial {
		t.lowered(found, r.Inode)
		return lease.None, nil, nil
	}
	if !own.mode.Writes() && !own.mode.Owns() { // or else it may have buffered
		own.through = t.cut.epoch
	}
	own.mode, own.serial = granted, r.Caller.Serial
	t.index(found, r.Inode, own)
	delete(found.recalled, r.Inode)
	return granted, nil, nil
}

// Foresee recalls what is in the way of requests that will be meek, and returns a channel until the first of it is back.
// It leaves alone the files that several clients write.
func (t *Table) Foresee(caller *pb.Caller, inodes []uint64, need lease.Need, now time.Time) (waiting []uint64, later <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, inode := range inodes {
		all, held := t.inodes[inode], false
		if all == nil {
			continue
		}
		for holder, standing := range all.by {
			_, kept := lease.Beside(standing.mode, need)
			if holder.id != caller.GetSession() && standing.mode != lease.Shared && recall(holder, inode, kept, now) {
				held = true
			}
		}
		if held {
			if waiting = append(waiting, inode); later == nil {
				later = all.lowered.Next()
			}
		}
	}
	return waiting, later
}

// Owned returns the inodes whose holders may have deferred changes.
func (t *Table) Owned() (inodes []uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, found := range t.byID {
		for inode, held := range found.writing {
			if held.mode.Owns() {
				inodes = append(inodes, inode)
			}
		}
	}
	return inodes
}

// Bestow records the lease that a session has had on an inode since it made that in its cache.
func (t *Table) Bestow(id, inode, serial uint64, mode lease.Mode) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if found := t.byID[id]; found != nil && t.inodes[inode] == nil { // or else an attach has claimed it
		own := t.standing(found, inode)
		own.mode, own.serial = mode, serial
		t.index(found, inode, own)
	}
}

// weigh returns the lease that a request can have, once these holders keep no more than these limits.
func (t *Table) weigh(of *session, r Request) (granted lease.Mode, limits map[*session]lease.Mode) {
	own, all := of.standings[r.Inode], t.inodes[r.Inode].by
	if own.mode.Meets(r.Need) {
		return own.mode, nil
	}
	others := lease.None
	for holder, held := range all {
		if holder != of && held.mode != lease.None {
			others = held.mode
			break
		}
	}
	granted, kept := lease.Beside(others, r.Need)
	limits = map[*session]lease.Mode{}
	for holder, held := range all {
		if holder != of && held.mode.Within(kept) != held.mode {
			limits[holder] = kept
		}
	}
	if own.mode == lease.Shared && granted != lease.None { // its writes are not in the size that it would cache
		limits[of] = lease.None
	}
	return granted, limits
}

// Clear recalls every lease on an inode but that of the spared session, and returns a channel until all are back.
func (t *Table) Clear(inode, spared uint64, now time.Time) (<-chan struct{}, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.unsettled[inode] != 0 {
		return nil, ErrUnsettled
	}
	all, held := t.inodes[inode], false
	if all == nil {
		return nil, nil
	}
	for holder := range all.by {
		if holder.id != spared && recall(holder, inode, lease.None, now) {
			held = true
		}
	}
	if held {
		return all.lowered.Next(), nil
	}
	return nil, nil
}

// Held returns a session's lease on an inode.
func (t *Table) Held(caller *pb.Caller, inode uint64) (lease.Mode, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	found, err := t.find(caller)
	if err != nil || found.standings[inode] == nil {
		return lease.None, err
	}
	return found.standings[inode].mode, nil
}

// Open reports whether a session has said that it has the file open. One that holds a lease need not have said so.
func (t *Table) Open(inode uint64) bool {
	_, open := t.Opener(inode)
	return open
}

// Written reports whether a session may be writing the file, or an evicted one has left it unsettled.
func (t *Table) Written(inode uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if all := t.inodes[inode]; all != nil {
		for _, held := range all.by {
			if held.mode.Writes() {
				return true
			}
		}
	}
	return t.unsettled[inode] != 0
}

// Disown recalls a lease under which a session defers changes, and reports whether it has one.
func (t *Table) Disown(id, inode uint64, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := t.byID[id]
	return found != nil && found.standings[inode] != nil && found.standings[inode].mode.Owns() && recall(found, inode, lease.None, now)
}
