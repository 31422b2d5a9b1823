package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// unmountPatience is how long a deletion waits for the news that a mount has ended, which comes after umount has returned.
const unmountPatience = 2 * time.Second

func snapshotCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "snapshot", Short: "Take, compare, restore and delete snapshots of the whole file system", Args: cobra.ArbitraryArgs, RunE: unknownCommand,
		Long: "Each snapshot can be read in .snapshots/NAME at the file system's root, and mounted with -o snapshot=NAME or -o at=TIME.",
	}
	cmd.AddCommand(takeCommand(), reporting(&cobra.Command{
		Use: "list", Short: "Show the snapshots, and the space that each holds", Args: arguments(0, 0), RunE: withLeader(listSnapshots),
	}), diffCommand(), copyBackCommand(), &cobra.Command{
		Use: "delete NAME...", Short: "Delete snapshots; their space comes back in the background", Args: arguments(1, wire.MaxSnapshots),
		RunE: withLeader(deleteSnapshots),
	}, scheduleCommand())
	return cmd
}

func askSnapshots(ctx context.Context, leader *rpc.Link, request *pb.SnapshotsRequest) (*pb.SnapshotsReply, error) {
	return askLeader(ctx, leader, wire.Snapshots, request)
}

func snapshotNamed(all *pb.SnapshotsReply, name string) (*pb.Snapshot, error) {
	if i := slices.IndexFunc(all.Snapshots, func(s *pb.Snapshot) bool { return string(s.Name) == name }); i >= 0 {
		return all.Snapshots[i], nil
	}
	return nil, cmp.Or(wire.CheckSnapshotName([]byte(name)), fmt.Errorf("there is no snapshot %q: see `plait snapshot list`", name))
}

// findSnapshots fails unless all exist.
func findSnapshots(ctx context.Context, leader *rpc.Link, names []string) ([]*pb.Snapshot, error) {
	all, err := askSnapshots(ctx, leader, &pb.SnapshotsRequest{})
	found := make([]*pb.Snapshot, len(names))
	for i := 0; i < len(names) && err == nil; i++ {
		found[i], err = snapshotNamed(all, names[i])
	}
	return found, err
}

type snapshotReport struct {
	Name     string    `json:"name"`
	Number   uint32    `json:"number"`
	Epoch    time.Time `json:"epoch"`
	Taken    time.Time `json:"taken"` // by the leader's clock alone
	Schedule string    `json:"schedule,omitempty"`
}

func describeSnapshot(s *pb.Snapshot) snapshotReport {
	return snapshotReport{string(s.Name), s.Epoch, time.Unix(0, s.Time), time.Unix(0, s.Taken), s.Schedule}
}

type weighedSnapshot struct {
	snapshotReport
	OwnBytes  uint64 `json:"own_bytes"`  // that deleting it alone would free
	HeldBytes uint64 `json:"held_bytes"` // that it has and the live files do not
}

func listSnapshots(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
	all, err := askSnapshots(cmd.Context(), leader, &pb.SnapshotsRequest{Weigh: true})
	if err != nil {
		return err
	}
	listing := struct {
		Snapshots  []weighedSnapshot `json:"snapshots"`
		TotalBytes uint64            `json:"total_bytes"`
		Unweighed  []uint32          `json:"unweighed,omitempty"`
	}{[]weighedSnapshot{}, all.Weights.GetTotal(), all.Unweighed}
	for _, s := range all.Snapshots {
		listing.Snapshots = append(listing.Snapshots, weighedSnapshot{describeSnapshot(s), all.Weights.GetOwn()[s.Epoch], all.Weights.GetHeld()[s.Epoch]})
	}
	return report(cmd, listing, func(p *page) {
		if len(listing.Snapshots) > 0 {
			p.row("NAME", "EPOCH", "OWN", "HELD")
		}
		for _, s := range listing.Snapshots {
			p.row(s.Name, s.Epoch.Format(timeLayout), settings.FormatSize(s.OwnBytes), settings.FormatSize(s.HeldBytes))
		}
		switch total := settings.FormatSize(listing.TotalBytes); {
		case len(listing.Snapshots) > 0:
			p.line("%s in all beyond the live files, counting each copy. Deleting one snapshot frees what is its own.", total)
		case listing.TotalBytes > 0:
			p.line("There are no snapshots. %s of deleted ones is being freed.", total)
		default:
			p.line("There are no snapshots. Take one with `plait snapshot create NAME`.")
		}
		if len(all.Unweighed) > 0 {
			p.line("That leaves out the I/O servers that did not answer: %s.", listed(all.Unweighed))
		}
	})
}

func deleteSnapshots(cmd *cobra.Command, leader *rpc.Link, names []string) error {
	doomed, err := findSnapshots(cmd.Context(), leader, names)
	if err != nil {
		return err
	}
	for _, snapshot := range doomed {
		for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
			_, err = rpc.Call(cmd.Context(), leader, wire.Delete, &pb.Snapshot{Epoch: snapshot.Epoch}) // as long as it takes to recall its readers
			if !errors.Is(err, syscall.EBUSY) || time.Since(start) > unmountPatience {
				break
			}
		}
		if err != nil {
			return err
		}
		say(cmd, "Deleted %q. Its space comes back in the background.", snapshot.Name)
	}
	return nil
}
