package history

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// access is a call's part in one cell. A cell has one writer at a time, so its changes are in a known order.
type access struct {
	call    *Call
	version Version
	// Of a change: the one before it, and from when on that may show again.
	previous *access
	undone   time.Duration
}

func (a *access) changes() bool { return a.call.changesCells() }

func (a *access) String() string {
	if a.changes() && a.undone != never {
		return fmt.Sprintf("%v = %v, which may be undone from %.4f", a.call, a.version, a.undone.Seconds())
	}
	return fmt.Sprintf("%v = %v", a.call, a.version)
}

// cellModel is a register whose state is its last change. Once a change may have been undone, it and what it
// replaced may both be read until the next: one from a cache, and the other from the server.
var cellModel = porcupine.Model{
	Init: func() any { return (*access)(nil) },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(*access)
		if a.changes() {
			return true, a
		}
		for last := state.(*access); last != nil; last = last.previous {
			if last.version == a.version || a.call.End < last.undone {
				return last.version == a.version, state
			}
		}
		return a.version == 0, state
	},
}

// checkContents checks one file, cell by cell.
func (h *History) checkContents(calls []*Call) (checked int, err error) {
	undone := h.undoings(calls)
	cells, last := map[int][]*access{}, map[int]*access{}
	for _, c := range calls {
		for i, version := range c.Cells {
			cell, a := c.First+i, &access{call: c, version: version}
			if a.changes() {
				a.previous, a.undone, last[cell] = last[cell], undone[c], a
			}
			cells[cell] = append(cells[cell], a)
		}
	}
	for _, cell := range slices.Sorted(maps.Keys(cells)) {
		var operations []porcupine.Operation
		for _, a := range cells[cell] {
			// A read is not atomic against a change that it overlaps.
			if a.version != Torn || !slices.ContainsFunc(cells[cell], func(b *access) bool { return b.changes() && b.call.overlaps(a.call.Span) }) {
				operations = append(operations, porcupine.Operation{Input: a, Call: int64(a.call.Begin), Return: int64(a.call.End)})
			}
		}
		if err := h.linearize(fmt.Sprintf("cell %d of %s", cell, calls[0].Path), cellModel, operations); err != nil {
			return 0, err
		}
		checked += len(operations)
	}
	return checked, nil
}

// undoings says from when on each change of a file may be found undone.
func (h *History) undoings(calls []*Call) map[*Call]time.Duration {
	// prospect is what lies ahead of a client's write.
	type prospect struct {
		verdict *Call         // the next call that speaks for it: an fsync or a close
		durable time.Duration // when the next good fsync returns
	}
	ahead := map[string]prospect{}
	undone := map[*Call]time.Duration{}
	for _, c := range slices.Backward(calls) {
		p, ok := ahead[c.Client]
		if !ok {
			p.durable = never
		}
		if c.changesCells() {
			undone[c] = h.undoing(c, p.verdict, p.durable)
		}
		if c.Kind == Sync || c.Kind == Close {
			p.verdict = c
		}
		if c.Kind == Sync && !c.Failed() {
			p.durable = c.End
		}
		ahead[c.Client] = p
	}
	return undone
}

func (h *History) undoing(c, verdict *Call, durable time.Duration) time.Duration {
	told := verdict != nil && verdict.Failed()
	switch {
	case c.Failed():
		return c.Begin
	case c.Kind == Truncate, verdict != nil && verdict.Kind == Sync && !told:
		return never
	}
	// A writer who closes without an fsync need not hear of a loss of power, but must of a full disk.
	if begin, found := h.firstFault(Span{c.Begin, durable}, func(f Fault) bool { return f.DropsWrites || f.FillsDisk && told }); found {
		return begin
	}
	return never
}
