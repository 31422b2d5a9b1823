package lock

import (
	"errors"
	"math"
	"syscall"
	"testing"

	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// cells is the length of the model's file. Its last cell stands for all bytes from there on.
const cells = 10

// model has each holder's kind of lock on each cell.
type model map[Holder][cells]Kind

func (m model) paint(l Lock) {
	row := m[l.Holder]
	for at := l.Start; at <= min(l.Last, cells-1); at++ {
		row[at] = l.Kind
	}
	m[l.Holder] = row
}

func (m model) blocks(holder Holder, wanted Lock) bool {
	if holder == wanted.Holder || (holder.Family == Flock) != (wanted.Family == Flock) {
		return false
	}
	for at := wanted.Start; at <= min(wanted.Last, cells-1); at++ {
		if held := m[holder][at]; min(held, wanted.Kind) >= Shared && max(held, wanted.Kind) == Exclusive {
			return true
		}
	}
	return false
}

// check wants one lock for each run of cells of one kind.
func (m model) check(t *rapid.T, set Set) {
	painted, runs := model{}, 0
	for _, l := range set {
		painted.paint(l)
	}
	for holder, row := range m {
		if painted[holder] != row || set.Has(holder) != (row != [cells]Kind{}) {
			t.Fatalf("%v holds %v in %v, want %v", holder, painted[holder], set, row)
		}
		for at, kind := range row {
			if kind != Unlocked && (at == 0 || row[at-1] != kind) {
				runs++
			}
		}
	}
	if len(set) != runs {
		t.Fatalf("%v has not %d locks", set, runs)
	}
}

var requests = rapid.Custom(func(t *rapid.T) Lock {
	sent := &pb.Lock{
		Owner: rapid.Uint64Range(1, 2).Draw(t, "owner"), Family: rapid.Uint32Range(0, uint32(Flock)).Draw(t, "family"),
		Kind: rapid.Uint32Range(0, uint32(Exclusive)).Draw(t, "kind"), Start: rapid.Int64Range(0, cells-1).Draw(t, "start"),
	}
	if sent.Last = rapid.Int64Range(sent.Start, cells-1).Draw(t, "last"); sent.Last == cells-1 {
		sent.Last = math.MaxInt64
	}
	l, err := Parse(rapid.Uint64Range(1, 2).Draw(t, "session"), sent)
	if again, _ := Parse(l.Session, l.Message(0)); err != nil || again != l {
		t.Fatalf("%v became %v and then %v: %v", sent, l, again, err)
	}
	return l
})

func TestRangesBehaveAsIfEachByteWereLockedByItself(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		set, m := Set{}, model{}
		for _, wanted := range rapid.SliceOfN(requests, 30, 100).Draw(t, "requests") {
			blocked := false
			for holder := range m {
				blocked = blocked || m.blocks(holder, wanted)
			}
			conflict, found := set.Conflict(wanted)
			if found != blocked || (found && !m.blocks(conflict.Holder, wanted)) {
				t.Fatalf("in %v, %v met %v, %v", set, wanted, conflict, found)
			}
			if !blocked {
				set = set.With(wanted)
				m.paint(wanted)
			} else if set = set.Refused(wanted); wanted.Family == Flock {
				m[wanted.Holder] = [cells]Kind{}
			}
			m.check(t, set)
		}
	})
}

func TestALockOfNoKindOrOnNoBytesIsRefused(t *testing.T) {
	for _, sent := range []*pb.Lock{{Family: 3}, {Kind: 3}, {Start: -1}, {Start: 2, Last: 1}} {
		if _, err := Parse(1, sent); !errors.Is(err, syscall.EINVAL) {
			t.Errorf("%v: %v", sent, err)
		}
	}
}
