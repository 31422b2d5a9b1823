package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/tools/plait/copyback"
)

func copyBackCommand() *cobra.Command {
	var to string
	cmd := &cobra.Command{
		Use: "restore NAME PATH", Short: "Copy a file or a directory back from a snapshot, with your own permissions", Args: arguments(2, 2),
		Long: "A file is replaced in one step. A directory gets back all that it had, and keeps what has been added to it since.\n" +
			"PATH is on a mount, where no key is needed. With --config, a path that is on no mount is taken to be inside the file system.",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := wire.CheckSnapshotName([]byte(args[0])); err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			from, err := locate(cmd, args[1])
			if err != nil {
				return err
			}
			target, err := locate(cmd, cmp.Or(to, args[1]))
			if err == nil && target.mounted.Device != from.mounted.Device {
				err = fmt.Errorf("%s and %s are not on one mount: use cp -a, from %s", args[1], to, wire.SnapshotsName)
			}
			if err != nil {
				return err
			}
			return from.withRoot(ctx, cmd, func(root string) error { return copyBack(ctx, cmd, root, args[0], from.inside, target.inside) })
		},
	}
	cmd.Flags().StringVar(&to, "to", "", "put it at this very path, in a directory that exists, and leave PATH as it is")
	return reporting(cmd)
}

// location is a path of the file system, which need not exist.
type location struct {
	inside  string         // from its root
	mounted daemon.Mounted // through which it was named, if any
	hosts   string
	whole   bool // that mount shows the root
}

// locate follows links in all but the last name.
func locate(cmd *cobra.Command, name string) (at location, err error) {
	existing, err := filepath.Abs(name)
	if err != nil {
		return at, err
	}
	rest := ""
	if info, err := os.Lstat(existing); err == nil && !info.IsDir() {
		existing, rest = filepath.Split(existing)
	}
	mounted, resolved, err := daemon.Find(existing)
	for errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		existing, rest = filepath.Dir(existing), filepath.Join(filepath.Base(existing), rest)
		mounted, resolved, err = daemon.Find(existing)
	}
	switch {
	case errors.Is(err, daemon.ErrNotPlait) && configNamed(cmd):
		at.inside = path.Clean("/" + name)
	case errors.Is(err, daemon.ErrNotPlait):
		return at, fmt.Errorf("%s %w: name a path on one, or give --config and a path inside the file system", name, daemon.ErrNotPlait)
	case err != nil:
		return at, err
	default:
		hosts, root, _ := strings.Cut(mounted.Source, ":/")
		root = path.Join("/", root, mounted.Root)
		at = location{path.Join(root, strings.TrimPrefix(resolved, mounted.Dir), rest), mounted, hosts, root == "/"}
	}
	if at.inside == "/"+wire.SnapshotsName || snapshotIn(at.inside) != "" {
		return at, fmt.Errorf("%s is among the snapshots: name the path that it has outside them", name)
	}
	return at, nil
}

// withRoot mounts the whole file system for the time of work, unless that is at hand.
func (at location) withRoot(ctx context.Context, cmd *cobra.Command, work func(root string) error) error {
	if at.whole {
		return work(at.mounted.Dir)
	}
	private, err := os.MkdirTemp("", "plait-restore")
	if err != nil {
		return err
	}
	request := mountRequest{config: configPath(cmd), source: at.hosts + ":/", dir: filepath.Join(private, "root")}
	defer func() { _, _ = os.Remove(request.dir), os.Remove(private) }()
	if err := os.Mkdir(request.dir, 0o700); err != nil {
		return err
	}
	options, dir, err := request.check()
	if err == nil {
		_, err = request.start(ctx, options, dir)
	}
	if err != nil {
		return fmt.Errorf("a restore needs a mount of the whole file system, and cannot make one: %w", err)
	}
	mounted, _ := mountAt(dir)
	return errors.Join(work(dir), unmount(context.WithoutCancel(ctx), mounted, false))
}

func copyBack(ctx context.Context, cmd *cobra.Command, root, snapshot, from, to string) error {
	past := filepath.Join(root, wire.SnapshotsName, snapshot)
	if _, err := os.Stat(past); errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("there is no snapshot %q: see %s", snapshot, filepath.Join(root, wire.SnapshotsName))
	}
	if _, err := os.Lstat(filepath.Join(past, from)); errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return fmt.Errorf("the snapshot %q has no %s: check the path, or try another snapshot", snapshot, from)
	}
	done := showWaiting("Restoring")
	result := copyback.Run(ctx, past, from, root, to)
	done()
	var err error
	if len(result.Failures) > 0 {
		err = fmt.Errorf("could not restore %s, and left that as it was; the first is %s", counted(len(result.Failures), "path"), result.Failures[0])
	}
	return cmp.Or(report(cmd, result, func(p *page) {
		for _, failure := range result.Failures[min(len(result.Failures), 1):] {
			p.line("%s", failure)
		}
		p.line("Restored %s (%s) from %q to %s; %d had not changed.", counted(result.Files, "file"), settings.FormatSize(result.Bytes), snapshot, to, result.Unchanged)
	}), ctx.Err(), err)
}
