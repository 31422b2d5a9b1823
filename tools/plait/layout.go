package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/settings"
)

const layoutHelp = `PATH is on a mount. With --config it may instead be a path inside the file system.
A directory hands its layout down to what is made in it afterwards. A file's can be set while it is empty and closed.`

func layoutCommand() *cobra.Command {
	get := &cobra.Command{
		Use: "get PATH", Short: "Show the stripe size, width and servers of a file or a directory", Long: layoutHelp,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return showLayout(cmd, args[0], nil) },
	}
	var stripeSize string
	var wanted client.Layout
	set := &cobra.Command{
		Use: "set [--stripe-size SIZE] [--width N] PATH", Short: "Set the layout of a directory or an empty file", Long: layoutHelp,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			sized, widened := cmd.Flag("stripe-size").Changed, cmd.Flag("width").Changed
			if sized {
				if wanted.StripeSize, err = settings.ParseSize(stripeSize); err != nil {
					return err
				}
			}
			if (sized && wanted.StripeSize == 0) || (widened && wanted.Width == 0) || (!sized && !widened) {
				return errors.New("give --stripe-size, a power of two from 4KiB to 64MiB, or --width, 1 or more, or both")
			}
			return showLayout(cmd, args[0], &wanted)
		},
	}
	set.Flags().StringVar(&stripeSize, "stripe-size", "", "a power of two from 4KiB to 64MiB")
	set.Flags().IntVar(&wanted.Width, "width", 0, "how many I/O servers a file is spread over")
	cmd := &cobra.Command{Use: "layout get|set", Short: "Show or set how files are striped", Args: cobra.ArbitraryArgs, RunE: unknownCommand}
	cmd.AddCommand(reporting(get), reporting(set))
	return cmd
}

// showLayout sets the layout first, if set is not nil.
func showLayout(cmd *cobra.Command, path string, set *client.Layout) error {
	var layout client.Layout
	mounted, _, err := daemon.Find(path)
	switch {
	case err == nil:
		var stat syscall.Stat_t
		if err = syscall.Stat(path, &stat); err == nil {
			layout, err = mounted.Layout(stat.Ino, set)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	case cmd.Flag("config").Changed || os.Getenv(settings.PathEnv) != "":
		err = withClient(cmd, func(ctx context.Context, c *client.Client) (err error) {
			if set != nil {
				err = c.SetLayout(ctx, path, *set)
			}
			if err == nil {
				layout, err = c.Layout(ctx, path)
			}
			return err
		})
		if err != nil {
			return err
		}
	default:
		return fmt.Errorf("%w: name a file or a directory on a mount", err)
	}
	return report(cmd, layout, func(p *page) {
		p.line("%s: stripe size %s, width %d", path, settings.FormatSize(uint64(layout.StripeSize)), layout.Width)
		for index, servers := range layout.Datafiles {
			for _, server := range servers {
				p.line("  datafile %d on I/O server %d", index, server)
			}
		}
	})
}
