package main

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/settings"
)

func statsCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use:   "stats DIR",
		Short: "Show a mount's calls and upcalls by operation, and its bytes by strand",
		Args:  arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			mounted, _, err := daemon.Find(args[0])
			if err != nil {
				return fmt.Errorf("%w: name a directory where Plait is mounted", err)
			}
			stats, err := mounted.Stats()
			if err != nil {
				return err
			}
			return report(cmd, stats, func(p *page) { writeStats(p, mounted, stats) })
		},
	})
}

func writeStats(p *page, mounted daemon.Mounted, stats daemon.Stats) {
	p.line("%s: %s front end, mc=%d, policy=%s, daemon %d", mounted.Dir, stats.FrontEnd, stats.StrandsPerServer, stats.Policy, stats.PID)
	p.line("Requests to the metadata server: %d", stats.MetadataRequests)
	p.line("File data in upcalls: %s", settings.FormatSize(stats.UpcallDataBytes))
	if stats.FrontEnd == fuseFrontEnd {
		writeOps(p, "CALL AND UPCALL", stats.Calls)
	} else {
		writeOps(p, "CALL", stats.Calls)
		writeOps(p, "UPCALL", stats.Upcalls)
	}
	p.row()
	p.row("SERVER", "STRAND", "CONNECTED", "REQUESTS", "READ", "WRITTEN", "REDIALS")
	for _, s := range stats.Strands {
		p.row(s.Server, s.Index, s.Connected, s.Requests, settings.FormatSize(s.BytesRead), settings.FormatSize(s.BytesWritten), s.Redials)
	}
}

func writeOps(p *page, heading string, ops map[string]daemon.OpStats) {
	latency := func(nanos uint64) time.Duration { return time.Duration(nanos).Round(time.Microsecond) }
	p.row()
	p.row(heading, "COUNT", "ERRORS", "MEAN", "MAX")
	for _, name := range slices.Sorted(maps.Keys(ops)) {
		if op := ops[name]; op.Count > 0 {
			p.row(name, op.Count, op.Errors, latency(op.TotalNanos/op.Count), latency(op.MaxNanos))
		}
	}
}
