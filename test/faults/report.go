package faults

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/plaitfs/plait/test/faults/history"
	"github.com/plaitfs/plait/test/faults/workload"
)

// Report counts what a run has done.
type Report struct {
	Faults map[Kind]int
	// Calls are by kind, and by error if they failed.
	Calls map[string]int
	// Operations were found linearizable, and Copies of datafiles were compared on disk.
	Operations, Copies int
}

func newReport() Report { return Report{Faults: map[Kind]int{}, Calls: map[string]int{}} }

func (r *Report) count(faults []fault, calls []*history.Call) {
	for _, f := range faults {
		r.Faults[f.kind]++
	}
	for _, c := range calls {
		if c.Failed() {
			r.Calls[fmt.Sprintf("%s: %v", c.Kind, c.Errno)]++
		} else {
			r.Calls[string(c.Kind)]++
		}
	}
}

func sum[K comparable](counts map[K]int) (total int) {
	for _, count := range counts {
		total += count
	}
	return total
}

// Summary is one line.
func (r Report) Summary() string {
	return fmt.Sprintf("%d faults, %d calls; %d operations checked, %d copies compared on disk", sum(r.Faults), sum(r.Calls), r.Operations, r.Copies)
}

func (r Report) String() string {
	var text strings.Builder
	for _, kind := range Kinds() {
		fmt.Fprintf(&text, "%8d  %s\n", r.Faults[kind], kind)
	}
	for _, kind := range slices.Sorted(maps.Keys(r.Calls)) {
		fmt.Fprintf(&text, "%8d  calls of %s\n", r.Calls[kind], kind)
	}
	return text.String() + r.Summary()
}

// progress fails unless each client got work of each sort done between the first fault and the end of the last.
// A history of clients that only waited would pass any check.
func progress(h *history.History) error {
	type work struct {
		client string
		kind   history.Kind
	}
	first, last := h.Faults[0].Begin, h.Faults[0].End
	for _, f := range h.Faults {
		last = max(last, f.End)
	}
	done := map[work]bool{}
	clients := map[string]bool{}
	for _, c := range h.Calls {
		if c.Kind == history.Open {
			clients[c.Client] = true
		}
		if c.Errno == 0 && first < c.Begin && c.End < last {
			done[work{c.Client, c.Kind}] = true
		}
	}
	if len(clients) != mounts+1 {
		return fmt.Errorf("only %d clients were at work", len(clients))
	}
	for client := range clients {
		for _, kind := range []history.Kind{history.Read, history.Write, history.Sync, history.Stat} {
			if !done[work{client, kind}] && (kind != history.Stat || client != workload.Library) {
				return fmt.Errorf("no progress: no %s of %s succeeded amid the faults", kind, client)
			}
		}
	}
	return nil
}
