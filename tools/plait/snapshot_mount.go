package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// snapshotIn returns the name of the snapshot that a path of the file system leads into, or "".
func snapshotIn(root string) string {
	inside, ok := strings.CutPrefix(path.Clean("/"+root), "/"+wire.SnapshotsName+"/")
	if !ok {
		return ""
	}
	name, _, _ := strings.Cut(inside, "/")
	return name
}

// enterSnapshot moves the mount's root into the snapshot that the options pick, if any.
func (o *mountOptions) enterSnapshot(ctx context.Context) error {
	if o.snapshot != "" || !o.at.IsZero() {
		leader, err := dialMembers(ctx, o.client.File, o.client.Meta...)
		if err != nil {
			return err
		}
		defer leader.Close()
		all, err := askSnapshots(ctx, leader, &pb.SnapshotsRequest{})
		if err != nil {
			return err
		}
		var picked *pb.Snapshot
		if o.snapshot != "" {
			picked, err = snapshotNamed(all, o.snapshot)
		} else {
			picked, err = snapshotAt(all, o.at)
		}
		if err != nil {
			return err
		}
		o.client.Root = path.Join("/", wire.SnapshotsName, string(picked.Name), path.Clean("/"+o.client.Root))
	}
	if snapshotIn(o.client.Root) != "" {
		o.flags |= unix.MS_RDONLY
	}
	return nil
}

func snapshotAt(all *pb.SnapshotsReply, at time.Time) (*pb.Snapshot, error) {
	for _, snapshot := range slices.Backward(all.Snapshots) {
		if !time.Unix(0, snapshot.Time).After(at) {
			return snapshot, nil
		}
	}
	if len(all.Snapshots) == 0 {
		return nil, errors.New("there is no snapshot: take one with `plait snapshot create`")
	}
	return nil, fmt.Errorf("no snapshot is as old as %s: the first is from %s", at.Format(timeLayout), formatTime(all.Snapshots[0].Time))
}

// keepSnapshot is for a mount that was taken over, whose root only the module knows.
func keepSnapshot(ctx context.Context, c *client.Client, dir string, log *slog.Logger) {
	mounted, _ := mountAt(dir)
	_, root, _ := parseSource(mounted.Source)
	if name := snapshotIn(root); name != "" {
		attr, err := c.Inodes().Lookup(ctx, wire.SnapshotsInode, name)
		if err = cmp.Or(err, c.Inodes().KeepSnapshot(ctx, attr.Inode)); err != nil {
			log.Error("cannot keep the snapshot from being deleted", "snapshot", name, "error", err)
		}
	}
}
