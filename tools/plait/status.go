package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/settings"
)

const reportTimeout = 15 * time.Second

// withClient runs work in a session of its own, within the time that a report may take.
func withClient(cmd *cobra.Command, work func(context.Context, *client.Client) error) error {
	ctx, cancel := context.WithTimeout(cmd.Context(), reportTimeout)
	defer cancel()
	c, err := client.Connect(ctx, client.Config{File: configPath(cmd)})
	if err != nil {
		return err
	}
	if err = cmp.Or(work(ctx, c), c.Close(ctx)); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer within %v: check that the servers run", reportTimeout)
	}
	return err
}

func inspect(ctx context.Context, settingsPath string) (client.Status, error) {
	return callLeader(ctx, func(ctx context.Context) (client.Status, error) {
		return client.Inspect(ctx, client.Config{File: settingsPath})
	})
}

type statusReport struct {
	client.Status
	Meta    []string `json:"meta"`
	Data    string   `json:"data"` // "safe", "at risk", "lost" or "unknown"
	Problem string   `json:"problem,omitempty"`
}

// assess returns the first problem too, with its cure.
func assess(ctx context.Context, settingsPath string) (statusReport, error) {
	report := statusReport{Status: client.Status{Servers: []client.Server{}, Members: []client.Member{}, Shards: []client.Shard{}, Damaged: []string{}}, Meta: []string{}, Data: "unknown"}
	status, problem := inspect(ctx, settingsPath)
	if file, err := settings.Load(settingsPath); problem == nil && err == nil {
		report.Status, report.Meta, report.Data, problem = status, file.Meta, safety(status), diagnose(status)
	}
	if problem != nil {
		report.Problem = problem.Error()
	}
	return report, problem
}

func safety(status client.Status) string {
	switch {
	case status.Files.Lost > 0 || len(status.Damaged) > 0:
		return "lost"
	case status.Healthy || len(status.Servers) == 0:
		return "safe"
	}
	return "at risk"
}

// verdict is the line that answers whether data is safe.
func (s statusReport) verdict() string {
	switch {
	case s.Data == "unknown":
		return "Not healthy: the cluster does not answer."
	case s.Healthy:
		return "Healthy. Data is safe: every file has all its copies."
	case s.Data == "lost":
		return "Not healthy. Some data is lost."
	case s.Data == "safe":
		return "Not healthy. There is nowhere to keep data."
	}
	return "Not healthy. Data is at risk, and none is known to be lost."
}

// cautions says what a healthy cluster would still not survive.
func (s statusReport) cautions() (lines []string) {
	if s.Copies == 1 {
		lines = append(lines, "New files have one copy, and are lost with its disk: see `plait settings copies=2`.")
	}
	if len(s.Members) == 1 {
		lines = append(lines, "One server has the metadata: add two more, or keep a `plait meta backup`.")
	}
	if s.Files.Lazy > 0 {
		lines = append(lines, "Lazy files have one copy until they are copied.")
	}
	return lines
}

func statusCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use:   "status",
		Short: "Say whether data is safe, and what to do if not; exit 1 unless all is well",
		Args:  arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, problem := assess(cmd.Context(), configPath(cmd))
			return cmp.Or(report(cmd, status, status.write), problem)
		},
	})
}

func diagnose(status client.Status) error {
	var down, full []string
	for _, server := range status.Servers {
		if !server.Up && server.Duty != "drained" {
			down = append(down, server.Name)
		}
	}
	for _, member := range status.Members {
		if !member.Up && !slices.Contains(down, member.Name) {
			down = append(down, member.Name)
		} else if member.Up && member.Full {
			full = append(full, member.Name)
		}
	}
	silent := slices.IndexFunc(status.Shards, func(shard client.Shard) bool { return !shard.Up })
	switch {
	case status.Healthy:
		return nil
	case len(status.Servers) == 0:
		return errors.New("the cluster has no I/O server: join one with the command that `plait token io` prints, or start `plait serve --role io`")
	case len(status.Damaged) > 0:
		return fmt.Errorf("no good copy is left of a part of %q: put the file back from elsewhere, or remove it", status.Damaged[0])
	case len(down) > 0:
		return fmt.Errorf("down: %s; start them again, since calls that need a last copy there wait", strings.Join(down, ", "))
	case silent >= 0:
		return fmt.Errorf("shard %d has no leader that answers: wait for an election, and else see the metadata servers' logs", silent)
	case len(full) > 0:
		return fmt.Errorf("the disk of %s is full: make room there", strings.Join(full, ", "))
	}
	return fmt.Errorf("a copy is missing of %s: wait while it is made, and add servers if there are too few or they are full",
		counted(status.Files.Degraded+status.Files.Lost, "file"))
}

func (s statusReport) write(p *page) {
	if len(s.Meta) == 0 {
		return
	}
	p.line("%s", s.verdict())
	for _, caution := range s.cautions() {
		p.line("%s", caution)
	}
	p.line("%s of %s available, %s in use, %s.", settings.FormatSize(s.Usage.AvailableBytes),
		settings.FormatSize(s.Usage.TotalBytes), counted(s.Usage.Files-s.Usage.FreeFiles, "inode"), counted(s.Clients, "client"))
	if f := s.Files; f != (client.Files{}) {
		p.line("Files: %d lost, %d short of a copy, %d lazy and not copied yet, %d being moved.", f.Lost, f.Degraded, f.Lazy, f.Moving)
	}
	for _, path := range s.Damaged {
		p.line("Damaged: %s", path)
	}
	for _, server := range s.Servers {
		if server.UnknownFiles > 0 {
			p.line("At its last scrub, %s kept %s of %s that the metadata did not know: see `plait fsck`.", server.Name,
				settings.FormatSize(server.UnknownBytes), counted(server.UnknownFiles, "file"))
		}
	}
	writeNodes(p, s.Status)
}

func writeNodes(p *page, status client.Status) {
	state := func(up bool, more string) string {
		return strings.TrimSuffix(map[bool]string{true: "up", false: "down"}[up]+", "+more, ", ")
	}
	p.row()
	p.row("METADATA SERVER", "ADDRESS", "STATE")
	for _, member := range status.Members {
		leads := 0
		for _, shard := range status.Shards {
			if shard.Up && shard.Leader == member.Name {
				leads++
			}
		}
		more := map[bool]string{true: "leads"}[member.Leader]
		if len(status.Shards) > 1 && leads > 0 {
			more = "leads " + counted(leads, "shard")
		}
		p.row(member.Name, member.Address, state(member.Up, more))
	}
	p.row()
	p.row("ID", "I/O SERVER", "ADDRESS", "RACK", "STATE", "AVAILABLE", "SIZE")
	for _, server := range status.Servers {
		address := server.Address
		if others := slices.DeleteFunc(server.Addresses, func(other string) bool { return other == address }); len(others) > 0 {
			address += " (" + strings.Join(others, " ") + ")"
		}
		p.row(server.ID, server.Name, address, cmp.Or(server.Rack, "-"), state(server.Up, strings.TrimPrefix(server.Duty, "active")),
			settings.FormatSize(server.AvailableBytes), settings.FormatSize(server.TotalBytes))
	}
}
