package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/settings"
)

const layoutHelp = `PATH is on a mount. With --config it may instead be a path inside the file system.
A directory hands its layout down to what is made in it afterwards. A file's copies and mode can be set at any time, and its
stripe size and width while it is empty and closed. Nothing moves from one shard to another: --shard pins what is made from now on.`

func layoutCommand() *cobra.Command {
	get := &cobra.Command{
		Use: "get PATH", Short: "Show the stripes, copies and tier of a file or a directory, and what is not copied yet", Long: layoutHelp,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return showLayout(cmd, args[0], nil, false) },
	}
	var stripeSize, shard string
	var wanted client.Layout
	var recursive bool
	set := &cobra.Command{
		Use:   "set [--stripe-size SIZE] [--width N] [--copies N] [--mode sync|lazy] [--shard N|any] [-r] PATH",
		Short: "Set the layout of a directory or a file", Long: layoutHelp,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			sized, widened := cmd.Flag("stripe-size").Changed, cmd.Flag("width").Changed
			if sized {
				if wanted.StripeSize, err = settings.ParseSize(stripeSize); err != nil {
					return err
				}
			}
			if cmd.Flag("shard").Changed {
				if wanted.Pin, err = parsePin(shard); err != nil {
					return err
				}
			}
			if (sized && wanted.StripeSize == 0) || (widened && wanted.Width == 0) || (cmd.Flag("copies").Changed && wanted.Copies == 0) ||
				(!sized && !widened && wanted.Copies == 0 && wanted.Mode == "" && wanted.Pin == nil) {
				return errors.New("give --stripe-size, a power of two from 4KiB to 64MiB; --width, 1 or more; --copies, 1 to 5; --mode, sync or lazy; or --shard")
			}
			return showLayout(cmd, args[0], &wanted, recursive)
		},
	}
	set.Flags().StringVar(&stripeSize, "stripe-size", "", "a power of two from 4KiB to 64MiB")
	set.Flags().IntVar(&wanted.Width, "width", 0, "how many I/O servers each copy of a file is spread over")
	set.Flags().IntVar(&wanted.Copies, "copies", 0, "1 to 5")
	set.Flags().StringVar(&wanted.Mode, "mode", "", "sync: a write waits for all copies; lazy: the servers make them when they are idle")
	set.Flags().StringVar(&shard, "shard", "", "pin a directory: the shard for all that is made in it, or any")
	set.Flags().BoolVarP(&recursive, "recursive", "r", false, "all below a directory too; files keep their stripe size and width")
	cmd := &cobra.Command{Use: "layout get|set", Short: "Show or set how files are striped and copied", Args: cobra.ArbitraryArgs, RunE: unknownCommand}
	cmd.AddCommand(reporting(get), reporting(set))
	return cmd
}

func parsePin(text string) (*int, error) {
	if strings.EqualFold(text, "any") {
		return new(client.AnyShard), nil
	}
	shard, err := strconv.Atoi(text)
	if err != nil || shard < 0 {
		return nil, fmt.Errorf("--shard is %q: use a number from `plait shard list`, or any", text)
	}
	return &shard, nil
}

// showLayout sets the layout first, if set is not nil.
func showLayout(cmd *cobra.Command, path string, set *client.Layout, recursive bool) error {
	var layout client.Layout
	mounted, _, err := daemon.Find(path)
	switch {
	case err == nil:
		layout, err = layoutOnMount(mounted, path, set)
		if err == nil && recursive {
			done := showWaiting("Setting layouts")
			err = setBelow(mounted, path, *set)
			done()
		}
	case recursive || !configNamed(cmd):
		return fmt.Errorf("%w: name a file or a directory on a mount", err)
	default:
		err = withClient(cmd, func(ctx context.Context, c *client.Client) (err error) {
			if set != nil {
				err = c.SetLayout(ctx, path, *set)
			}
			if err == nil {
				layout, err = c.Layout(ctx, path)
			}
			return err
		})
	}
	if err != nil {
		return err
	}
	return report(cmd, layout, func(p *page) { writeLayout(p, path, layout) })
}

func layoutOnMount(mounted daemon.Mounted, path string, set *client.Layout) (layout client.Layout, err error) {
	var stat syscall.Stat_t
	if err = syscall.Stat(path, &stat); err == nil {
		layout, err = mounted.Layout(stat.Ino, set)
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return layout, err
}

// setBelow stays on the mount, and passes over what is removed meanwhile.
func setBelow(mounted daemon.Mounted, dir string, wanted client.Layout) error {
	forFiles := client.Layout{Copies: wanted.Copies, Mode: wanted.Mode}
	return filepath.WalkDir(strings.TrimSuffix(dir, "/")+"/", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.IsDir():
			if on, _, _ := daemon.Find(path); on.Device != mounted.Device {
				return fs.SkipDir
			}
			_, err = layoutOnMount(mounted, path, &wanted)
		case entry.Type().IsRegular():
			_, err = layoutOnMount(mounted, path, &forFiles)
		}
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
			return nil
		}
		return err
	})
}

var tierWords = map[string]string{
	"flash": "flash", "both": "flash, and demoted to disk", "disk": "disk", "mixed": "partly flash, partly disk",
	"unknown": "unknown, since a server does not answer",
}

func writeLayout(p *page, path string, l client.Layout) {
	copies := fmt.Sprintf("%d copies, %s", l.Copies, l.Mode)
	if l.Copies == 1 {
		copies = "1 copy"
	}
	p.line("%s: stripe size %s, width %d, %s", path, settings.FormatSize(uint64(l.StripeSize)), l.Width, copies)
	if l.Small {
		p.line("  that is for when it grows: it is small, and the metadata servers keep its bytes with its inode")
	}
	if l.Pin != nil {
		p.line("  on shard %d; all that is made in it goes to shard %d", l.Shard, *l.Pin)
	} else if l.Shard != 0 {
		p.line("  on shard %d", l.Shard)
	}
	if l.Tier != "" {
		p.line("  tier: %s", tierWords[l.Tier])
	}
	if l.Job != "" {
		p.line("  a checkpoint of the job %q", l.Job)
	}
	for index, servers := range l.Datafiles {
		line := fmt.Sprintf("  datafile %d on I/O server %s", index, listed(servers))
		switch {
		case len(servers) == 0:
			line = fmt.Sprintf("  datafile %d is lost", index)
		case l.Uncopied != nil && len(l.Uncopied[index]) > 0:
			line += "; not copied yet to " + listed(l.Uncopied[index])
		case len(servers) < l.Copies:
			line += "; no server has room for another copy"
		}
		p.line("%s", line)
	}
}
