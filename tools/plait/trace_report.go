package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/plaitfs/plait/bpf"
)

const (
	// longestTable leaves the rest to --json.
	longestTable = 15
	barWidth     = 40
)

// brief keeps three digits.
func brief(d time.Duration) time.Duration {
	unit := time.Duration(1)
	for d/unit >= 1000 {
		unit *= 10
	}
	return d.Round(unit)
}

func tallyRow(p *page, t bpf.Tally, names ...any) {
	p.row(append([]any{t.Count, brief(t.Total), brief(t.Mean()), brief(t.Quantile(0.5)), brief(t.Quantile(0.99))}, names...)...)
}

func tallyHeadings(p *page, count string, names ...any) {
	p.row(append([]any{count, "TOTAL", "MEAN", "50% UNDER", "99% UNDER"}, names...)...)
}

func writeLost(p *page, lost uint64) {
	p.row()
	p.line("Lost events: %d", lost)
}

func writeWaits(p *page, all []bpf.Waits, heading string, name func(bpf.Waits) string) {
	if len(all) == 0 {
		return
	}
	p.row()
	tallyHeadings(p, "WAITS", "KIND", heading)
	for _, w := range all[:min(len(all), longestTable)] {
		tallyRow(p, w.Tally, w.Kind, name(w))
	}
	if len(all) > longestTable {
		p.line("and %d more, which --json lists", len(all)-longestTable)
	}
}

func writeLockReport(p *page, r bpf.LockReport) {
	if len(r.Kinds) == 0 {
		p.line("Nobody has waited for a lock.")
	}
	for i, kind := range r.Kinds {
		if i > 0 {
			p.row()
		}
		p.line("%s: %s, %v in all", kind.Kind, counted(kind.Count, "wait"), brief(kind.Total))
		var most uint64
		for _, b := range kind.Histogram {
			most = max(most, b.Count)
		}
		for _, b := range kind.Histogram {
			p.row("  under", brief(b.Below), b.Count, strings.Repeat("#", int((b.Count*barWidth+most-1)/most)))
		}
	}
	writeWaits(p, r.Callers, "CALLER", func(w bpf.Waits) string { return w.Caller })
	writeWaits(p, r.Files, "FILE", func(w bpf.Waits) string { return w.File })
	writeLost(p, r.Lost)
}

func writeWriteReport(p *page, r bpf.WriteReport) {
	if len(r.Writers) == 0 {
		p.line("Nobody has written to ext4 or XFS.")
	} else {
		p.row("WRITES", "TOTAL", "LOCKING", "WRITING", "THE REST", "ON", "PROCESS")
	}
	for _, w := range r.Writers {
		share := func(part time.Duration) string {
			return fmt.Sprintf("%v (%.0f%%)", brief(part), 100*float64(part)/float64(max(w.Whole.Total, 1)))
		}
		p.row(w.Whole.Count, brief(w.Whole.Total), share(w.Locking.Total), share(w.Writing.Total), share(w.Rest), w.FileSystem, w.Process)
	}
	writeLost(p, r.Lost)
}

func writeIOReport(p *page, r bpf.IOReport) {
	if len(r.Steps) == 0 {
		p.line("Nobody has used a mount of the kernel module.")
	} else {
		tallyHeadings(p, "CALLS", "LAYER", "OPERATION")
	}
	for _, step := range r.Steps {
		tallyRow(p, step.Tally, step.Layer, step.Operation)
	}
	writeLost(p, r.Lost)
}
