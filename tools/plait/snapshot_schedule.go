package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

type scheduleReport struct {
	Name         string    `json:"name"`
	EverySeconds float64   `json:"every_seconds"`
	Keep         uint32    `json:"keep"`
	Last         time.Time `json:"last,omitzero"`
	Problem      string    `json:"problem,omitempty"`
}

func scheduleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "schedule", Short: "Have the cluster take snapshots by itself, and delete the old ones", Args: cobra.ArbitraryArgs, RunE: unknownCommand,
	}
	var every, keep string
	set := &cobra.Command{
		Use: "set NAME --every TIME --keep N", Short: "Add or change a schedule; its snapshots are called NAME-TIME", Args: arguments(1, 1),
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
			period, err := settings.ParseDuration("--every", every, time.Second, year)
			if err != nil {
				return err
			}
			count, err := strconv.Atoi(keep)
			if err != nil || count < 1 || count >= wire.MaxSnapshots {
				return fmt.Errorf("--keep is %q: use a number of snapshots from 1 to %d", keep, wire.MaxSnapshots-1)
			}
			if err = setSchedule(cmd.Context(), leader, &pb.Schedule{Name: args[0], Every: int64(period), Keep: uint32(count)}); err == nil {
				say(cmd, "%q takes a snapshot every %s, and keeps the last %d.", args[0], settings.FormatDuration(period), count)
			}
			return err
		}),
	}
	set.Flags().StringVar(&every, "every", "", "the time between two snapshots, such as 1h or 1d")
	set.Flags().StringVar(&keep, "keep", "", "how many of its snapshots to keep; older ones are deleted")
	_, _ = set.MarkFlagRequired("every"), set.MarkFlagRequired("keep") // which fails only for a flag that does not exist
	cmd.AddCommand(set, reporting(&cobra.Command{
		Use: "list", Short: "Show the schedules; exit 1 if one cannot be kept", Args: arguments(0, 0), RunE: withLeader(listSchedules),
	}), &cobra.Command{
		Use: "remove NAME", Short: "End a schedule; its snapshots stay", Args: arguments(1, 1), RunE: withLeader(removeSchedule),
	})
	return cmd
}

func setSchedule(ctx context.Context, leader *rpc.Link, schedule *pb.Schedule) error {
	if !utf8.ValidString(schedule.Name) {
		return fmt.Errorf("%q cannot name a schedule: use UTF-8", schedule.Name)
	}
	_, err := askLeader(ctx, leader, wire.Schedule, schedule)
	return err
}

func listSchedules(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
	all, err := askSnapshots(cmd.Context(), leader, &pb.SnapshotsRequest{})
	if err != nil {
		return err
	}
	schedules := []scheduleReport{}
	for _, s := range all.Schedules {
		described := scheduleReport{Name: s.Name, EverySeconds: time.Duration(s.Every).Seconds(), Keep: s.Keep, Problem: s.Problem}
		if s.Last != 0 {
			described.Last = time.Unix(0, s.Last)
		}
		if schedules = append(schedules, described); s.Problem != "" {
			err = fmt.Errorf("%q could not take its last snapshot: %s", s.Name, s.Problem)
		}
	}
	return cmp.Or(report(cmd, map[string]any{"schedules": schedules}, func(p *page) {
		if len(schedules) == 0 {
			p.line("There are no schedules. Add one with `plait snapshot schedule set NAME --every 1h --keep 24`.")
			return
		}
		p.row("NAME", "EVERY", "KEEP", "LAST")
		for _, s := range all.Schedules {
			last := "never"
			if s.Last != 0 {
				last = formatTime(s.Last)
			}
			p.row(s.Name, settings.FormatDuration(time.Duration(s.Every)), s.Keep, last)
		}
	}), err)
}

func removeSchedule(cmd *cobra.Command, leader *rpc.Link, args []string) error {
	all, err := askSnapshots(cmd.Context(), leader, &pb.SnapshotsRequest{})
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(all.Schedules, func(s *pb.Schedule) bool { return s.Name == args[0] }) {
		return fmt.Errorf("there is no schedule %q: see `plait snapshot schedule list`", args[0])
	}
	if err = setSchedule(cmd.Context(), leader, &pb.Schedule{Name: args[0]}); err == nil {
		say(cmd, "Removed the schedule %q. Its snapshots stay until they are deleted.", args[0])
	}
	return err
}
