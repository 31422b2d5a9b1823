// Package lock keeps the advisory locks of one file, as Linux does. The metadata server decides with it, and a
// client mirrors its own locks with it, to claim them again after a restart.
package lock

import (
	"math"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Family is the call by which a lock was taken.
type Family uint32

// The families. Those of fcntl conflict with each other, and never with flock.
const (
	Process     Family = iota // F_SETLK
	Description               // F_OFD_SETLK
	Flock
)

// Kind is how a range is locked.
type Kind uint32

// The kinds.
const (
	Unlocked Kind = iota
	Shared
	Exclusive
)

// Holder is who a lock belongs to.
type Holder struct {
	Session, Owner uint64
	Family         Family
}

// Lock is a range of bytes, with both its ends.
type Lock struct {
	Holder
	Kind        Kind
	Start, Last int64
	PID         uint32
}

// Parse checks a lock that came from a session.
func Parse(session uint64, sent *pb.Lock) (Lock, error) {
	l := Lock{Holder{session, sent.GetOwner(), Family(sent.GetFamily())}, Kind(sent.GetKind()), sent.GetStart(), sent.GetLast(), sent.GetPid()}
	if l.Family == Flock {
		l.Start, l.Last = 0, math.MaxInt64
	}
	if l.Family > Flock || l.Kind > Exclusive || l.Start < 0 || l.Last < l.Start {
		return l, wire.Errorf(syscall.EINVAL, "a lock of no known kind, or on no bytes")
	}
	return l, nil
}

// Message is the reverse of Parse.
func (l Lock) Message(inode uint64) *pb.Lock {
	return &pb.Lock{Inode: inode, Owner: l.Owner, Family: uint32(l.Family), Kind: uint32(l.Kind), Start: l.Start, Last: l.Last, Pid: l.PID}
}

func (l Lock) overlaps(other Lock) bool { return l.Start <= other.Last && other.Start <= l.Last }

// Blocks reports whether l keeps wanted from being set.
func (l Lock) Blocks(wanted Lock) bool {
	return wanted.Kind != Unlocked && l.Holder != wanted.Holder && (l.Family == Flock) == (wanted.Family == Flock) &&
		(l.Kind == Exclusive || wanted.Kind == Exclusive) && l.overlaps(wanted)
}

// Set is the locks of one file. Those of one holder never overlap, and touch only if their kinds differ.
type Set []Lock

// Conflict returns a lock that is in the way of wanted.
func (s Set) Conflict(wanted Lock) (Lock, bool) {
	if i := slices.IndexFunc(s, func(l Lock) bool { return l.Blocks(wanted) }); i >= 0 {
		return s[i], true
	}
	return Lock{}, false
}

// With returns the set after a lock is set or cleared, whatever is in its way.
func (s Set) With(wanted Lock) Set {
	var result Set
	for _, l := range s {
		switch {
		case l.Holder != wanted.Holder:
			result = append(result, l)
		case l.Kind == wanted.Kind && l.Start-1 <= wanted.Last && wanted.Start-1 <= l.Last:
			wanted.Start, wanted.Last = min(wanted.Start, l.Start), max(wanted.Last, l.Last)
		case l.overlaps(wanted):
			result = append(result, l.outside(wanted)...)
		default:
			result = append(result, l)
		}
	}
	if wanted.Kind != Unlocked {
		result = append(result, wanted)
	}
	return result
}

func (l Lock) outside(hole Lock) (parts []Lock) {
	if before := l; l.Start < hole.Start {
		before.Last = hole.Start - 1
		parts = append(parts, before)
	}
	if after := l; l.Last > hole.Last {
		after.Start = hole.Last + 1
		parts = append(parts, after)
	}
	return parts
}

// Refused returns the set after wanted met a conflict. A flock is given up before it is converted, so that two
// holders who both convert do not wait for each other.
func (s Set) Refused(wanted Lock) Set {
	if wanted.Family != Flock {
		return s
	}
	wanted.Kind = Unlocked
	return s.With(wanted)
}

// Has reports whether the holder has a lock.
func (s Set) Has(holder Holder) bool {
	return slices.ContainsFunc(s, func(l Lock) bool { return l.Holder == holder })
}
