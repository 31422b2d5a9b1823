package history

import (
	"errors"
	"syscall"
	"testing"
	"time"
)

func on(client string, kind Kind, cells ...Version) *Call {
	return &Call{Client: client, Kind: kind, Path: "file", Cells: cells}
}

func named(kind Kind, from, to int, inode uint64) *Call {
	return &Call{Client: "a", Kind: kind, Path: "dir", From: from, To: to, Inode: inode}
}

func (c *Call) fails(errno syscall.Errno) *Call {
	c.Errno = errno
	return c
}

// lingers makes a call overlap all that follow.
func (c *Call) lingers() *Call {
	c.End = time.Hour
	return c
}

// story makes a history of calls and faults that follow one another.
func story(steps ...any) *History {
	var h History
	for i, step := range steps {
		span := Span{time.Duration(2 * i), time.Duration(2*i + 1)}
		switch step := step.(type) {
		case *Call:
			step.Span = Span{span.Begin, max(span.End, step.End)}
			h.Calls = append(h.Calls, step)
		case Fault:
			step.Span = span
			h.Faults = append(h.Faults, step)
		}
	}
	return &h
}

var (
	power = Fault{DropsWrites: true, FailsSyncs: true}
	full  = Fault{FillsDisk: true}
	kill  = Fault{}
)

const eio, enospc, enoent, eexist = syscall.EIO, syscall.ENOSPC, syscall.ENOENT, syscall.EEXIST

func TestWhatThePromisesAllowPasses(t *testing.T) {
	for name, h := range map[string]*History{
		"a loss that fsync reports":  story(on("a", Write, 1), on("a", Sync), on("a", Write, 2), on("a", Write, 3), power, on("b", Read, 1), on("a", Sync).fails(eio)),
		"a loss after a bare close":  story(on("a", Write, 1), on("a", Close), power, on("b", Read, 0)),
		"a full disk, reported late": story(on("a", Write, 1), full, on("a", Close).fails(enospc), on("b", Read, 0)),
		"a failed write that landed": story(full, on("a", Write, 1).fails(enospc), on("b", Read, 1)),
		"a read torn by a write":     story(on("a", Write, 1).lingers(), on("b", Read, Torn)),
		"names that come and go": story(named(Create, 0, 1, 7), named(Link, 0, 2, 7), named(Move, 1, 2, 0).fails(eexist),
			named(Replace, 0, 2, 8), named(Unlink, 1, 0, 0), named(Link, 0, 3, 7).fails(enoent), named(Stat, 2, 0, 8)),
		"a failed create, made late": story(named(Create, 0, 1, 0).fails(enospc).lingers(), full, named(Stat, 1, 0, 0).fails(enoent), named(Stat, 1, 0, 7)),
	} {
		if _, err := h.Check(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestEachBrokenPromiseIsAViolation(t *testing.T) {
	for name, h := range map[string]*History{
		"a stale read":                story(on("a", Write, 1), on("a", Write, 2), on("b", Read, 1)),
		"new, and then old":           story(on("a", Write, 1).lingers(), on("b", Read, 1), on("c", Read, 0)),
		"a confirmed write is lost":   story(on("a", Write, 1), on("a", Sync), on("a", Write, 2), power, on("a", Sync).fails(eio), on("b", Read, 0)),
		"a loss that fsync conceals":  story(on("a", Write, 1), power, on("b", Read, 0), on("a", Sync)),
		"a loss before the power's":   story(on("a", Write, 1), on("b", Read, 0), power, on("a", Sync).fails(eio)),
		"a loss after a later fsync":  story(on("a", Write, 1), on("a", Close), on("a", Sync), power, on("b", Read, 0)),
		"a loss in a mere kill":       story(on("a", Write, 1), on("a", Close), kill, on("b", Read, 0)),
		"a full disk, never reported": story(on("a", Write, 1), full, on("a", Close), on("b", Read, 0)),
		"a truncation is undone":      story(on("a", Write, 1), on("a", Truncate, 0), power, on("b", Read, 1)),
		"bytes that nobody wrote":     story(on("a", Write, 1).lingers(), on("b", Read, Foreign)),
		"a cell that stays torn":      story(on("a", Write, 1), on("b", Read, Torn)),
		"EIO long after the power":    story(power, on("a", Sync), on("a", Sync).fails(eio)),
		"EIO for a reader":            story(power, on("a", Read).fails(eio)),
		"ENOSPC with room":            story(power, on("a", Write, 1).fails(enospc)),
		"a name is lost":              story(named(Create, 0, 1, 7), power, named(Stat, 1, 0, 0).fails(enoent)),
		"a name is made twice":        story(named(Create, 0, 1, 7), named(Create, 0, 1, 8)),
		"a retry is applied twice":    story(named(Create, 0, 1, 7), named(Move, 1, 2, 0).fails(enoent), named(Stat, 2, 0, 7)),
		"a stale name":                story(named(Create, 0, 1, 7), named(Replace, 0, 1, 8), named(Stat, 1, 0, 7)),
	} {
		if _, err := h.Check(); !errors.As(err, new(*Violation)) {
			t.Errorf("%s: got %v, want a violation", name, err)
		}
	}
}
