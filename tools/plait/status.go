package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

type statusReport struct {
	client.Status
	Meta    []string `json:"meta"`
	Problem string   `json:"problem,omitempty"`
}

func statusCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use:   "status",
		Short: "Show the servers and their room; exit 1 unless all is well",
		Args:  arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			status := statusReport{Status: client.Status{Servers: []client.Server{}}, Meta: []string{}}
			problem := withClient(cmd, func(ctx context.Context, c *client.Client) error {
				found, err := c.Status(ctx)
				if err != nil {
					return err
				}
				status.Status, status.Meta = found, c.Config().Meta
				return diagnose(found)
			})
			if problem != nil {
				status.Healthy, status.Problem = false, problem.Error()
			}
			return cmp.Or(report(cmd, status, status.write), problem)
		},
	})
}

func diagnose(status client.Status) error {
	var down []string
	for _, server := range status.Servers {
		if !server.Up {
			down = append(down, server.Name)
		}
	}
	switch {
	case len(status.Servers) == 0:
		return errors.New("the cluster has no I/O server: start one with `plait serve --role io`")
	case len(down) > 0:
		return fmt.Errorf("down: %s; calls that need their data wait until you start them again", strings.Join(down, ", "))
	}
	return nil
}

func (s statusReport) write(p *page) {
	if len(s.Meta) == 0 {
		return
	}
	verdict := "Healthy"
	if !s.Healthy {
		verdict = "Not healthy"
	}
	p.line("%s. %s of %s available, %d inodes in use, %d clients.", verdict, settings.FormatSize(s.Usage.AvailableBytes),
		settings.FormatSize(s.Usage.TotalBytes), s.Usage.Files-s.Usage.FreeFiles, s.Clients)
	p.line("Metadata server: %s", strings.Join(s.Meta, ", "))
	p.row()
	p.row("ID", "I/O SERVER", "ADDRESS", "STATE", "AVAILABLE", "SIZE")
	for _, server := range s.Servers {
		state := "up"
		if !server.Up {
			state = "down"
		}
		p.row(server.ID, server.Name, server.Address, state, settings.FormatSize(server.AvailableBytes), settings.FormatSize(server.TotalBytes))
	}
}
