package main

import (
	"errors"
	"fmt"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/tools/bench"
)

const maxBenchFiles = 10_000_000

func benchCommand() *cobra.Command {
	plan, size := bench.Plan{Random: time.Second}, ""
	cmd := reporting(&cobra.Command{
		Use:   "bench [DIR]",
		Short: "Time streams, small requests and names in a directory of any file system",
		Long: "Time streams, small requests and names in a directory of any file system.\n\n" +
			"DIR defaults to this machine's Plait mount, or else the working directory. What is written is removed again.",
		Args: arguments(0, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if plan.Dir = "."; len(args) > 0 {
				plan.Dir = args[0]
			} else if mounted, ok := daemon.Sole(); ok {
				plan.Dir = mounted.Dir
			}
			if plan.Size, err = settings.ParseAmount(size); err != nil {
				return fmt.Errorf("--size: %w", err)
			}
			if err := checkBench(plan); err != nil {
				return err
			}
			return runBench(cmd, plan)
		},
	})
	cmd.Flags().StringVar(&size, "size", "256MiB", "how much each job of streams moves")
	cmd.Flags().IntVar(&plan.Files, "files", 4000, "how many files to create, look at and remove")
	cmd.Flags().StringVar(&plan.Other, "other", "", "the same directory on a second mount, to read and look through")
	return cmd
}

func checkBench(plan bench.Plan) error {
	var space unix.Statfs_t
	err := unix.Statfs(plan.Dir, &space)
	if err == nil {
		err = unix.Access(plan.Dir+"/.", unix.W_OK)
	}
	switch free := space.Bavail * uint64(space.Bsize); {
	case plan.Size < bench.MinSize:
		return fmt.Errorf("--size is too small to time: use %s or more", settings.FormatSize(bench.MinSize))
	case plan.Files < 1 || plan.Files > maxBenchFiles:
		return fmt.Errorf("--files is %d: use 1 to %d", plan.Files, maxBenchFiles)
	case err != nil:
		return fmt.Errorf("%s: %w; name a directory that this user can write", plan.Dir, err)
	case space.Blocks > 0 && free < uint64(plan.Size):
		return fmt.Errorf("%s has %s free: use a smaller --size", plan.Dir, settings.FormatSize(free))
	}
	return nil
}

func runBench(cmd *cobra.Command, plan bench.Plan) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	done := 0
	plan.Before = func(job string) {
		done++
		showProgress(fmt.Sprintf("%d of %d: %s", done, bench.Jobs, job))
	}
	results, err := bench.Run(ctx, plan)
	if showProgress(""); ctx.Err() != nil {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	return report(cmd, results, func(p *page) {
		p.line("%s: %s in each job of streams, and %d files", plan.Dir, settings.FormatSize(uint64(plan.Size)), plan.Files)
		p.row()
		p.row("JOB", "SPEED", "99% OF CALLS WITHIN")
		for _, r := range results {
			p.row(r.Job, fmt.Sprintf("%7.0f %s", r.Rate, r.Unit), r.P99.Round(time.Microsecond))
		}
		p.row()
		p.line("Writes end with fsync. Reads pass this machine's cache by, but may come from the servers' memory.")
		if plan.Other == "" {
			p.line("The stats came from the cache of the mount that made the files: use --other to time a second client.")
		}
	})
}
