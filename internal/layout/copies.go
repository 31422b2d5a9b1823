package layout

import (
	"cmp"
	"slices"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// The functions here change a layout in place. Whoever logs it gives it its next generation.
//
// Every current copy has each write that was confirmed. So a copy leaves the chain before a write can pass it by, and
// comes back only once it has caught up.

// Condition is how far a file's copies are from what they should be. Each is worse than the one before.
type Condition int

// The conditions.
const (
	Whole    Condition = iota
	Moving             // it has all its copies, and one is being moved or dropped
	Behind             // it is lazy, and copies have yet to be made
	Degraded           // it has fewer current copies than it should
	Lost               // a datafile has none
	Conditions
)

// ConditionOf returns that of a layout's worst datafile.
func ConditionOf(l *pb.Layout) (worst Condition) {
	for _, d := range l.GetDatafiles() {
		all := len(d.Servers) + len(d.Joining) + len(d.Stale)
		switch wanted := int(l.Copies); {
		case d.Servers[0] == Nobody || l.Bereft:
			return Lost
		case l.Doubtful || all < wanted || (len(d.Servers) < wanted && l.BehindSince == 0):
			worst = Degraded
		case len(d.Servers) < wanted:
			worst = max(worst, Behind)
		case all > wanted || d.Leaving != 0:
			worst = max(worst, Moving)
		}
	}
	return worst
}

func without(servers []uint32, server uint32) []uint32 {
	return slices.DeleteFunc(servers, func(id uint32) bool { return id == server })
}

func forget(d *pb.Datafile, server uint32) {
	d.Servers, d.Joining, d.Stale = without(d.Servers, server), without(d.Joining, server), without(d.Stale, server)
	if d.Leaving == server {
		d.Leaving = 0
	}
}

func outdate(d *pb.Datafile, server uint32) {
	d.Servers, d.Joining, d.Stale = without(d.Servers, server), without(d.Joining, server), append(d.Stale, server)
}

// Drop makes a server's copy stale, unless it is current and no other current copy is up.
func Drop(d *pb.Datafile, server uint32, up func(uint32) bool) (dropped bool) {
	other := func(id uint32) bool { return id != server && up(id) }
	if slices.Contains(d.Joining, server) || (slices.Contains(d.Servers, server) && slices.ContainsFunc(d.Servers, other)) {
		outdate(d, server)
		return true
	}
	return false
}

// Bypass takes the servers that are away out of the chains that can do without them.
func Bypass(l *pb.Layout, away, up func(uint32) bool) {
	for _, d := range l.Datafiles {
		for _, server := range Chain(d) {
			if away(server) {
				Drop(d, server, up)
			}
		}
	}
}

// Forgo deals with a server that may have lost what it had not synced of a dirty file. Where no other current copy is
// up, its own stands alone, and the loss is put on record for fsync to find.
func Forgo(l *pb.Layout, server uint32, up func(uint32) bool) {
	for _, d := range l.Datafiles {
		if Drop(d, server, up) || !slices.Contains(d.Servers, server) {
			continue
		}
		for _, other := range without(Chain(d), server) {
			outdate(d, other)
		}
		d.LostAt = l.Generation + 1
	}
}

// Soil prepares a layout for writing.
func Soil(l *pb.Layout) { l.Dirty, l.Shedding = true, l.Lazy && l.Copies > 1 }

// Shed leaves a datafile of a lazy file with its first copy alone. That copy asks for it when a write comes, and so is known
// to be alive.
func Shed(l *pb.Layout, datafile int, now int64) {
	if d := l.Datafiles[datafile]; l.Shedding {
		for _, other := range Chain(d)[1:] {
			outdate(d, other)
			l.BehindSince = cmp.Or(l.BehindSince, now)
		}
	}
}

// Join has a stale copy get new writes, even of a lazy file.
func Join(l *pb.Layout, datafile int, server uint32) {
	l.Shedding = false
	if d := l.Datafiles[datafile]; slices.Contains(d.Stale, server) {
		d.Stale, d.Joining = without(d.Stale, server), append(d.Joining, server)
	}
}

// Admit makes a copy current that has caught up.
func Admit(l *pb.Layout, datafile int, server uint32) {
	d := l.Datafiles[datafile]
	d.Servers, d.Joining, d.Stale = append(d.Servers, server), without(d.Joining, server), without(d.Stale, server)
	if ConditionOf(l) < Behind {
		l.BehindSince = 0
	}
}
