package main

import (
	"cmp"
	"context"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/monitor"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/tools/plait/board"
)

func pageCommand() *cobra.Command {
	var listen, every string
	cmd := &cobra.Command{
		Use: "page", Short: "Serve a read-only status page, and the whole cluster's metrics", Args: arguments(0, 0),
		Long: "Serve a read-only status page, and the whole cluster's metrics and health. It asks for no password, so it listens on loopback unless told otherwise.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			path := configPath(cmd)
			period, badPeriod := settings.ParseDuration("--every", every, 100*time.Millisecond, time.Hour)
			address, badAddress := settings.ListenAddress(listen)
			_, _, unreadable := loadMembers(path)
			if err := cmp.Or(badPeriod, badAddress, unreadable); err != nil {
				return err
			}
			listener, err := monitor.Listen(address)
			if err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			b := board.New(period, sampleCluster(ctx, path))
			go func() {
				for ticks := time.Tick(period); ctx.Err() == nil; <-ticks {
					b.Add(sampleCluster(ctx, path))
				}
			}()
			say(cmd, "The page is at http://%s/", listener.Addr())
			return monitor.Serve(ctx, listener, b.Routes())
		},
	}
	cmd.Flags().StringVar(&listen, "listen", loopback+":7410", "HOST:PORT")
	cmd.Flags().StringVar(&every, "every", "5s", "the time between two readings, of which the charts keep 720")
	return cmd
}

func sampleCluster(ctx context.Context, settingsPath string) board.Sample {
	status, _ := assess(ctx, settingsPath) // the report has the problem
	s := board.Sample{Time: time.Now(), Status: status.Status, Data: status.Data, Verdict: status.verdict(), Problem: status.Problem, Cautions: status.cautions()}
	if s.Data == "unknown" {
		return s
	}
	if leader, err := dialMembers(ctx, settingsPath); err == nil { // the page says that they are missing
		defer leader.Close()
		s.Snapshots, _ = askLeader(ctx, leader, wire.Snapshots, &pb.SnapshotsRequest{})
		s.Jobs, _ = askLeader(ctx, leader, wire.Jobs, &pb.JobsRequest{})
	}
	return s
}
