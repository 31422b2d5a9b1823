package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	// timeoutSlack lets a try that is under way when the time runs out come to its end.
	timeoutSlack = time.Minute
	// skewWarning is how far ahead an epoch must be for at= to surprise.
	skewWarning      = time.Minute
	obstaclesInError = 3
)

type takeReport struct {
	snapshotReport
	Servers     []serverTime `json:"servers"`
	Seconds     float64      `json:"seconds"`
	HeldSeconds float64      `json:"held_seconds"` // the longest that changes waited
	Retries     uint32       `json:"retries"`
}

type serverTime struct {
	Name string    `json:"name"`
	Role string    `json:"role"` // "meta" or "io"
	Time time.Time `json:"time"`
}

type obstacleReport struct {
	Path   string `json:"path,omitempty"`
	Inode  uint64 `json:"inode,omitempty"`
	Client string `json:"client,omitempty"`
	Reason string `json:"reason"`
}

func takeCommand() *cobra.Command {
	var quiet, timeout string
	request := &pb.TakeRequest{Request: rand.Uint64() | 1}
	cmd := &cobra.Command{
		Use: "create NAME", Short: "Take a snapshot of the whole cluster at one instant, while it works", Args: arguments(1, 1),
		PreRunE: func(cmd *cobra.Command, args []string) error {
			request.Name = []byte(args[0])
			for name, into := range map[string]*int64{"quiet": &request.Quiet, "timeout": &request.Timeout} {
				if flag := cmd.Flag(name); flag.Changed {
					value, err := settings.ParseDuration("--"+name, flag.Value.String(), time.Second/10, year)
					if *into = int64(value); err != nil {
						return err
					}
				}
			}
			return wire.CheckSnapshotName(request.Name)
		},
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
			return takeSnapshot(cmd, leader, request)
		}),
	}
	cmd.Flags().StringVar(&quiet, "quiet", "", "wait until nothing has been written or changed for this long, such as 30s")
	cmd.Flags().BoolVar(&request.Closed, "closed", false, "wait until no file is open for writing")
	cmd.Flags().StringVar(&timeout, "timeout", "", "give up after this long, and name the files and clients in the way (default never)")
	return reporting(cmd)
}

func takeSnapshot(cmd *cobra.Command, leader *rpc.Link, request *pb.TakeRequest) error {
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	if request.Timeout > 0 {
		defer time.AfterFunc(time.Duration(request.Timeout)+timeoutSlack, cancel).Stop()
	}
	go showObstacles(ctx, cmd, leader, request.Request)
	start := time.Now()
	reply, err := rpc.Call(ctx, leader, wire.Take, request)
	switch {
	case err != nil && ctx.Err() != nil:
		return errors.New("no answer in time: see `plait status` for the cause, and `plait snapshot list` for whether it was taken")
	case err != nil:
		return err
	case reply.Snapshot == nil:
		return reportObstacles(cmd, reply, time.Duration(request.Timeout))
	}
	result := takeReport{describeSnapshot(reply.Snapshot), []serverTime{}, time.Since(start).Seconds(), time.Duration(reply.Held).Seconds(), reply.Retries}
	for _, clock := range reply.Clocks {
		role := "io"
		if clock.Server == 0 {
			role = "meta"
		}
		result.Servers = append(result.Servers, serverTime{clock.Name, role, time.Unix(0, clock.Time)})
	}
	return report(cmd, result, result.write)
}

func (r takeReport) write(p *page) {
	p.row("SERVER", "ROLE", "TIME")
	for _, server := range r.Servers {
		p.row(server.Name, server.Role, server.Time.Format(timeLayout))
	}
	p.line("Took %q at epoch %s.", r.Name, r.Epoch.Format(timeLayout))
	p.line("Time taken: %.0f ms. Changes held: %.0f ms. Retries: %d.", 1000*r.Seconds, 1000*r.HeldSeconds, r.Retries)
	if ahead := time.Until(r.Epoch); ahead > skewWarning {
		p.line("That epoch is %s ahead of this machine's clock, and -o at= goes by it: set the clocks.", settings.FormatDuration(ahead.Round(time.Second)))
	}
}

// showObstacles speaks again only when something else is in the way.
func showObstacles(ctx context.Context, cmd *cobra.Command, leader *rpc.Link, request uint64) {
	for shown := map[string]bool{}; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(progressInterval):
		}
		reply, _ := askSnapshots(ctx, leader, &pb.SnapshotsRequest{Request: request})
		for _, o := range reply.GetObstacles()[:min(len(reply.GetObstacles()), 1)] {
			if subject := fmt.Sprint(o.Inode, o.Client, strings.TrimRight(o.Reason, "0123456789.s ago")); !shown[subject] {
				shown[subject] = true
				fmt.Fprintln(cmd.ErrOrStderr(), "Waiting:", printable(o.Text()))
			}
		}
	}
}

func reportObstacles(cmd *cobra.Command, reply *pb.TakeReply, timeout time.Duration) error {
	var obstacles []obstacleReport
	var texts []string
	for _, o := range reply.Obstacles {
		obstacles, texts = append(obstacles, obstacleReport{string(o.Path), o.Inode, o.Client, o.Reason}), append(texts, o.Text())
	}
	err := report(cmd, map[string]any{"obstacles": obstacles, "retries": reply.Retries}, func(p *page) {
		for i := 0; i < len(texts) && len(texts) > obstaclesInError; i++ {
			p.line("In the way: %s", texts[i])
		}
	})
	return cmp.Or(err, fmt.Errorf("no snapshot within %s. In the way: %s", settings.FormatDuration(timeout), strings.Join(texts[:min(len(texts), obstaclesInError)], "; ")))
}
