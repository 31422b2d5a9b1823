package client

import (
	"container/list"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// maxWeight bounds what is cached. An inode weighs 1, and so do a few names and this many bytes of extended attributes.
	maxWeight  = 1 << 16
	weightUnit = 256
)

// entry is what the client holds of one inode. It is guarded by the session's mutex.
type entry struct {
	number    uint64
	mode      lease.Mode
	serial    uint64    // of the request that won the lease
	through   bool      // it is for writing, and a snapshot is about to recall it
	contended bool      // another client was writing it while it was small
	wonAt     time.Time // when the lease became what it is
	inode     *pb.Inode // nil without a lease, and before a lease that was inherited is first used. It never changes
	grant     *grant    // outlasts the lease, to sync with
	asOf      uint64    // the epoch of its snapshot, if it is a file in one
	lookedAt  time.Time // for a newer layout
	dir       directory
	file      *openFile

	users     int  // of the lease
	recalling bool // nobody begins to use the lease
	lost      bool // the lease went with an eviction, and the caches under it have yet to
	changing  int  // changes on their way, of which other clients may know already
	asking    int  // other requests on their way whose replies bring the inode
	changed   await.Signal

	deferred uint64    // the serial of its latest deferred change
	muddled  bool      // a write was deferred while a change was on its way, so no reply has both. The lease goes with that change
	bornAt   time.Time // if this client made it, and has had it alone since
	foundIn  uint64    // a directory
	foreseen bool      // its lease was won ahead of any call

	changingNames map[string]int

	opens, writers int  // descriptors
	toldOpen       bool // the server thinks that there are some
	pins           int

	weight int
	recent *list.Element
}

// tell returns what the server must know of the entry. While there is a lease, that keeps a removed file too.
func (e *entry) tell() *pb.Standing {
	e.toldOpen = e.opens > 0
	return &pb.Standing{Inode: e.number, Serial: e.serial, Lease: uint32(e.mode), Open: e.toldOpen}
}

func (e *entry) meets(need lease.Need) bool { return e.inode != nil && e.mode.Meets(need) }

func (e *entry) version() uint64 { return e.inode.GetAttr().GetVersion() }

// learn takes in a version of the inode that the lease covers, unless a newer one overtook it.
func (e *entry) learn(inode *pb.Inode) (newest bool) {
	if e.muddled {
		return false
	}
	if inode.Attr.Version > e.version() {
		e.inode, e.dir.page = inode, nil
	}
	return inode.Attr.Version == e.version()
}

// view adds to a version of the inode the writes that this client has not committed.
func (e *entry) view(attr *pb.Attr) Attr {
	if e.file == nil || e.mode != lease.Alone {
		return newAttr(attr)
	}
	return e.file.overlay(newAttr(attr))
}

// holdings is the table of entries.
type holdings struct {
	entries map[uint64]*entry
	writing map[*entry]bool // those whose lease allows it, or deferring
	files   map[*openFile]bool
	recent  *list.List // of those with a lease, the one that was used last in front
	weight  int
}

func newHoldings() holdings {
	return holdings{entries: map[uint64]*entry{}, writing: map[*entry]bool{}, files: map[*openFile]bool{}, recent: list.New()}
}

// pin returns an inode's entry, which stays in the table until a matching unpin.
func (h *holdings) pin(number uint64) *entry {
	e := h.entries[number]
	if e == nil {
		e = &entry{number: number}
		h.entries[number] = e
	}
	e.pins++
	h.touch(e)
	return e
}

func (h *holdings) unpin(e *entry) {
	e.pins--
	h.tidy(e)
}

func (h *holdings) touch(e *entry) {
	if e.recent != nil {
		h.recent.MoveToFront(e.recent)
	}
}

// setMode drops what the new lease does not cover.
func (h *holdings) setMode(e *entry, mode lease.Mode) {
	if e.mode != mode {
		e.mode, e.wonAt = mode, time.Now()
	}
	if mode != lease.Alone {
		e.bornAt = time.Time{}
	}
	if delete(h.writing, e); mode.Writes() || mode.Owns() {
		h.writing[e] = true
	}
	switch {
	case mode != lease.None && e.recent == nil:
		e.recent = h.recent.PushFront(e)
	case mode == lease.None && e.recent != nil:
		h.recent.Remove(e.recent)
		e.recent, e.inode, e.dir, e.muddled, e.foreseen = nil, nil, directory{}, false, false
	}
}

// tidy weighs an entry that has changed, and forgets it if nothing is left.
func (h *holdings) tidy(e *entry) {
	h.weight -= e.weight
	if e.weight = 0; e.mode != lease.None {
		bytes := len(e.inode.GetContent())
		for _, xattr := range e.inode.GetXattrs() {
			bytes += len(xattr.Name) + len(xattr.Value)
		}
		e.weight = 1 + bytes/weightUnit + e.dir.weight()
	}
	h.weight += e.weight
	if e.mode == lease.None && !e.lost && e.pins == 0 && e.file == nil && !e.toldOpen {
		delete(h.entries, e.number)
	}
}

// oldest returns the entries that must go for the table to be well within its bound again.
func (h *holdings) oldest() (numbers []uint64) {
	excess := h.weight - maxWeight*7/8
	for at := h.recent.Back(); at != nil && excess > 0; at = at.Prev() {
		if e := at.Value.(*entry); e.opens == 0 && e.pins == 0 && (e.file == nil || !e.file.uncommitted()) {
			numbers, excess = append(numbers, e.number), excess-e.weight
		}
	}
	return numbers
}
