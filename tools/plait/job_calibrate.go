package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
)

// minSpeed keeps a slip from stopping the writers.
const minSpeed = 1 << 20

func calibrateCommand() *cobra.Command {
	var trial, set string
	cmd := &cobra.Command{
		Use: "calibrate [SERVER...]", Short: "Measure the four bandwidths by which servers pace checkpoints and demotion", Args: cobra.ArbitraryArgs,
		Long: "It makes ten trials on each server that has flash. Run it while the cluster is idle: the results are limits from then on.",
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
			lasts, err := settings.ParseDuration("--trial", trial, 50*time.Millisecond, time.Minute)
			request := &pb.Calibration{Trial: int64(lasts)}
			if err == nil && cmd.Flag("set").Changed {
				request.Speeds, err = parseSpeeds(set)
			}
			if err != nil {
				return err
			}
			return calibrate(cmd, leader, request, args)
		}),
	}
	cmd.Flags().StringVar(&trial, "trial", "1s", "how long each trial lasts")
	cmd.Flags().StringVar(&set, "set", "", "WRITE_MAX,WRITE_MIN,DEMOTE_MAX,DEMOTE_MIN a second, in place of measuring; or none, for no limits")
	return reporting(cmd)
}

func parseSpeeds(text string) (*pb.Speeds, error) {
	speeds, words := &pb.Speeds{}, strings.Split(text, ",")
	if strings.EqualFold(strings.TrimSpace(text), "none") {
		return speeds, nil
	}
	fields := []*uint64{&speeds.WriteMax, &speeds.WriteMin, &speeds.DemoteMax, &speeds.DemoteMin}
	if len(words) != len(fields) {
		return nil, fmt.Errorf("--set is %q: give four speeds, such as 3.56G,3G,1.6G,80M; or none", text)
	}
	for i, word := range words {
		rate, err := settings.ParseRate(word)
		if *fields[i] = uint64(rate); err != nil {
			return nil, err
		}
	}
	if !burst.SpeedsOf(speeds).Sound() || min(speeds.WriteMin, speeds.DemoteMax) < minSpeed {
		return nil, fmt.Errorf("--set is %q: give the most and then the least for writes, and the same for demotion; all but the last are 1MiB or more", text)
	}
	return speeds, nil
}

func calibrate(cmd *cobra.Command, leader *rpc.Link, request *pb.Calibration, names []string) error {
	cluster, err := describeCluster(cmd.Context(), leader)
	if err != nil {
		return err
	}
	for _, name := range names {
		server := findServer(cluster, name)
		if server == nil {
			return fmt.Errorf("the cluster has no I/O server %q: see `plait node list`", name)
		}
		request.Servers = append(request.Servers, server.Id)
	}
	done := showWaiting("Calibrating")
	cluster, err = rpc.Call(cmd.Context(), leader, wire.Calibrate, request)
	if done(); err != nil {
		return err
	}
	flash := describeFlash(cluster)
	return report(cmd, map[string]any{"flash": flash}, func(p *page) {
		p.row("I/O SERVER", "WRITE MAX", "WRITE MIN", "DEMOTE MAX", "DEMOTE MIN")
		for _, f := range flash {
			cells := []any{f.Name}
			for _, rate := range []uint64{f.WriteMax, f.WriteMin, f.DemoteMax, f.DemoteMin} {
				cells = append(cells, map[bool]string{true: formatBytes(rate) + "/s", false: "-"}[f.WriteMax > 0])
			}
			p.row(cells...)
		}
	})
}
