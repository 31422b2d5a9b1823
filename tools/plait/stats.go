package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/stack"
	"github.com/plaitfs/plait/internal/settings"
)

func statsCommand() *cobra.Command {
	var over string
	cmd := reporting(&cobra.Command{
		Use:   "stats DIR",
		Short: "Show a mount's calls and upcalls by operation, and its traffic by strand or lower mount",
		Args:  arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			period, err := settings.ParseDuration("--over", over, 0, time.Hour)
			if err != nil {
				return err
			}
			mounted, _, err := daemon.FindAny(args[0])
			if err != nil {
				return fmt.Errorf("%w: name a directory where Plait is mounted", err)
			}
			stats, err := measure(mounted, period)
			if err != nil {
				return err
			}
			return report(cmd, stats, func(p *page) { writeStats(p, mounted, stats) })
		},
	})
	cmd.Flags().StringVar(&over, "over", "0.5s", "how long to watch for the rates; 0 leaves them out")
	return cmd
}

func statsOf(mounted daemon.Mounted) (daemon.Stats, error) {
	if mounted.Horizontal && !mounted.FUSE {
		return stack.KernelStats(mounted.Dir)
	}
	return mounted.Stats()
}

// measure asks twice, and fills in the rates.
func measure(mounted daemon.Mounted, period time.Duration) (daemon.Stats, error) {
	before, err := statsOf(mounted)
	if err != nil || period == 0 {
		return before, err
	}
	start := time.Now()
	time.Sleep(period)
	stats, err := statsOf(mounted)
	seconds := time.Since(start).Seconds()
	rate := func(from, to uint64) uint64 { return uint64(float64(max(to, from)-from) / seconds) }
	earlier := map[[2]int]client.StrandStats{}
	for _, s := range before.Strands {
		earlier[[2]int{int(s.Server), s.Index}] = s
	}
	for i, s := range stats.Strands {
		was := earlier[[2]int{int(s.Server), s.Index}]
		stats.Strands[i].Rate = rate(was.BytesRead+was.BytesWritten, s.BytesRead+s.BytesWritten)
	}
	for i, was := range before.Lowers[:min(len(before.Lowers), len(stats.Lowers))] {
		now := &stats.Lowers[i]
		now.Rate = rate(was.BytesRead+was.BytesWritten, now.BytesRead+now.BytesWritten)
	}
	return stats, err
}

func writeStats(p *page, mounted daemon.Mounted, stats daemon.Stats) {
	size, server := settings.FormatSize, fmt.Sprint("daemon ", stats.PID)
	if stats.PID == 0 {
		server = "no daemon"
	}
	p.line("%s: %s front end, mc=%d, policy=%s, %s", mounted.Dir, stats.FrontEnd, stats.StrandsPerServer, stats.Policy, server)
	if mounted.Horizontal {
		writeLowers(p, strings.Split(mounted.Source, ","), stats)
		return
	}
	if stats.Encrypted {
		p.line("File data is encrypted.")
	}
	p.line("Requests to the metadata server: %d", stats.MetadataRequests)
	p.line("Deferred changes: %d, sent in %d batches; %d waiting", stats.Journal.Deferred, stats.Journal.Batches, stats.Journal.Waiting)
	if stats.Journal.Lost > 0 {
		p.line("Changes lost to evictions: up to %d; see `plait journal %s`", stats.Journal.Lost, stats.Journal.SetAside)
	}
	p.line("File data in upcalls: %s", size(stats.UpcallDataBytes))
	if stats.FrontEnd == fuseFrontEnd {
		writeOps(p, "CALL AND UPCALL", stats.Calls)
	} else {
		writeOps(p, "CALL", stats.Calls)
		writeOps(p, "UPCALL", stats.Upcalls)
	}
	p.row()
	p.row("SERVER", "STRAND", "RAIL", "REQUESTS", "READ", "WRITTEN", "RATE", "ROUND TRIP", "RETRANSMITS", "REDIALS")
	for _, s := range stats.Strands {
		way := "none until its next request"
		if s.Connected && !s.Local.IsValid() {
			way = "through the daemon"
		} else if s.Connected {
			way = fmt.Sprintf("%s to %s", cmp.Or(s.Link, s.Local.String()), s.Remote)
		}
		p.row(s.Server, s.Index, way, s.Requests, size(s.BytesRead), size(s.BytesWritten), size(s.Rate)+"/s", s.RoundTrip, s.Retransmits, s.Redials)
	}
}

func writeLowers(p *page, sources []string, stats daemon.Stats) {
	if len(stats.Calls) > 0 {
		writeOps(p, "CALL", stats.Calls)
	}
	p.row()
	p.row("MOUNT", "SOURCE", "STATE", "FILES AT HOME", "READ", "WRITTEN", "RATE")
	for _, l := range stats.Lowers {
		state := "dead"
		if l.Alive {
			state = "alive"
		}
		if l.Names {
			state += ", has the names"
		}
		p.row(l.Index, sources[l.Index%len(sources)], state, l.Homes, settings.FormatSize(l.BytesRead), settings.FormatSize(l.BytesWritten), settings.FormatSize(l.Rate)+"/s")
	}
	p.row()
	if stats.FrontEnd == fuseFrontEnd {
		p.line("Not counted: files that are open only for writing, if the kernel passes them straight through.")
	} else {
		p.line("Not counted: mappings.")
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
