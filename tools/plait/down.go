package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/server/node"
)

// lastSyncPatience is how long a daemon gets to sync when a server is dead.
const lastSyncPatience = 3 * time.Second

func downCommand() *cobra.Command {
	var stateDir string
	cmd := &cobra.Command{
		Use:   "down",
		Short: "Unmount and stop what `plait up` started, and keep the data",
		Args:  arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := openState(stateDir)
			if err != nil {
				return err
			}
			defer s.close()
			if s.IO == 0 {
				return fmt.Errorf("no cluster is kept in %s: name its directory with --state", stateDir)
			}
			if err := s.down(cmd.Context()); err != nil {
				return err
			}
			say(cmd, "Stopped. The data stays in %s.", stateDir)
			return nil
		},
	}
	cmd.Flags().StringVar(&stateDir, "state", defaultState, "where the cluster keeps its settings and data")
	return cmd
}

// down stops the daemons first, which sync what they wrote, and the metadata servers last.
func (s *state) down(ctx context.Context) error {
	for _, dir := range s.Mounts {
		if mounted, resolved, err := daemon.Find(string(dir)); err == nil && mounted.Dir == resolved && s.serves(mounted) {
			if err := s.stopMount(ctx, mounted); err != nil {
				return err
			}
		}
	}
	if err := errors.Join(s.stopNodes(s.ioNodes()), s.stopNodes(s.metaNodes())); err != nil {
		return err
	}
	s.Mounts = nil
	return s.save()
}

func (s *state) stopNodes(names []string) error {
	var group errgroup.Group
	for _, name := range names {
		group.Go(func() error { return s.stopNode(name) })
	}
	return group.Wait()
}

// serves reports whether a mount is of this cluster. With broken settings, it trusts the list of mounts.
func (s *state) serves(mounted daemon.Mounted) bool {
	file, err := settings.Load(s.config())
	if err != nil {
		return slices.ContainsFunc(s.Mounts, func(dir []byte) bool { return string(dir) == mounted.Dir })
	}
	hosts, _, _ := parseSource(mounted.Source)
	return sameCluster(hosts, file.Meta)
}

// sameCluster compares two lists of metadata servers, between which members may have come and gone.
func sameCluster(a, b []string) bool {
	return slices.ContainsFunc(a, func(address string) bool { return slices.Contains(b, address) })
}

func (s *state) stopMount(ctx context.Context, mounted daemon.Mounted) error {
	pid, err := mounted.PID()
	if errors.Is(err, daemon.ErrNoDaemon) {
		return unmount(ctx, mounted, true)
	}
	if err != nil {
		return err
	}
	serving, err := findProcess(pid)
	if err != nil {
		return err
	}
	if err := unmount(ctx, mounted, false); err != nil {
		return err
	}
	for _, name := range s.nodes() {
		if pid, _ := node.Running(s.path(name)); pid == 0 { // the daemon may be waiting for it in vain
			serving.endedWithin(lastSyncPatience)
			return serving.end(unix.SIGTERM)
		}
	}
	return serving.end()
}

// unmount takes a mount away. A dead one is detached even if it is in use.
func unmount(ctx context.Context, mounted daemon.Mounted, dead bool) (err error) {
	flags, args := unix.UMOUNT_NOFOLLOW, []string{"-u"}
	if dead {
		flags, args = flags|unix.MNT_FORCE|unix.MNT_DETACH, append(args, "-z")
	}
	// A program that has just ended may hold the mount for a moment more.
	for start := time.Now(); time.Since(start) < time.Second; time.Sleep(50 * time.Millisecond) {
		if os.Geteuid() == 0 {
			err = unix.Unmount(mounted.Dir, flags)
		} else if output, failed := exec.CommandContext(ctx, "fusermount3", append(args, "--", mounted.Dir)...).CombinedOutput(); failed != nil {
			err = fmt.Errorf("%w: %s", failed, strings.TrimSpace(string(output)))
		} else {
			err = nil
		}
		if err == nil {
			return nil
		}
	}
	return fmt.Errorf("cannot unmount %s: %w; leave the directory and end the programs that use it", mounted.Dir, err)
}
