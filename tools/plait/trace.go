package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/bpf"
	"github.com/plaitfs/plait/internal/settings"
)

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "trace", Short: "Show where I/O waits in the kernel", Args: cobra.ArbitraryArgs, RunE: unknownCommand}
	var svg string
	locks := tracing("locks", "Show the waits for kernel locks by kind, caller and file", bpf.Locks, writeLockReport,
		func() (func(bpf.LockReport) error, error) { return prepareFlameGraph(svg) })
	locks.Flags().StringVar(&svg, "svg", "", "also draw a flame graph into this file")
	cmd.AddCommand(locks,
		tracing("write", "Split the write path of ext4 and XFS into locking, writing and the rest", bpf.Write, writeWriteReport, nil),
		tracing("io", "Show the kernel module's latency by layer", bpf.IO, writeIOReport, nil))
	return cmd
}

// prepareFlameGraph finds out before the trace whether the file can be written.
func prepareFlameGraph(path string) (func(bpf.LockReport) error, error) {
	if path == "" {
		return nil, nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return nil, fmt.Errorf("%w; give --svg a file that can be written", err)
	}
	return func(report bpf.LockReport) error {
		return os.WriteFile(path, []byte(bpf.FlameGraph(report.Stacks)), 0o644)
	}, file.Close()
}

// traceRequest says for how long to trace, and whom.
type traceRequest struct {
	duration    string
	pids        []int
	onlyCommand bool
}

func tracing[Report any, Trace interface{ Stop() (Report, error) }](
	name, short string, start func(bpf.Filter) (Trace, error), text func(*page, Report), prepare func() (save func(Report) error, err error),
) *cobra.Command {
	var request traceRequest
	cmd := reporting(&cobra.Command{
		Use:   name + " [--duration TIME | -- COMMAND...]",
		Short: short,
		Long:  short + ".\n\nIt traces the whole machine, for a time, while a command runs, or until Ctrl-C. It needs root.",
		RunE: func(cmd *cobra.Command, args []string) error {
			filter, wait, err := request.check(cmd, args)
			if err != nil {
				return err
			}
			trace, err := start(filter)
			if err != nil {
				return err
			}
			var save func(Report) error
			if prepare != nil {
				save, err = prepare()
			}
			var failure error
			if err == nil {
				failure = wait()
			}
			result, stopErr := trace.Stop()
			if err = cmp.Or(err, stopErr); err == nil {
				err = report(cmd, result, func(p *page) { text(p, result) })
			}
			if err == nil && save != nil {
				err = save(result)
			}
			return cmp.Or(err, failure)
		},
	})
	cmd.Flags().StringVar(&request.duration, "duration", "", "how long to trace, such as 10s")
	cmd.Flags().IntSliceVarP(&request.pids, "pid", "p", nil, "only these processes, and those that they start")
	cmd.Flags().BoolVar(&request.onlyCommand, "only-command", false, "only COMMAND, and what it starts")
	return cmd
}

func (r traceRequest) check(cmd *cobra.Command, args []string) (filter bpf.Filter, wait func() error, err error) {
	for _, pid := range r.pids {
		if pid <= 0 || pid != int(int32(pid)) || errors.Is(unix.Kill(pid, 0), unix.ESRCH) {
			return nil, nil, fmt.Errorf("there is no process %d: give --pid one that runs", pid)
		}
	}
	if filter = r.pids; r.onlyCommand {
		filter = append(filter, os.Getpid())
	}
	switch {
	case len(args) > 0 && cmd.ArgsLenAtDash() != 0:
		return nil, nil, fmt.Errorf("%q is no flag: put -- before a command to trace", args[0])
	case len(args) > 0 && r.duration != "":
		return nil, nil, errors.New("--duration and a command both say how long to trace: give one")
	case len(args) > 0:
		if _, err := exec.LookPath(args[0]); err != nil {
			return nil, nil, fmt.Errorf("%w; name a program after --", err)
		}
		return filter, func() error { return runTraced(cmd, args) }, nil
	case r.onlyCommand:
		return nil, nil, errors.New("--only-command needs a command: put one after --")
	}
	var limit time.Duration
	if cmd.Flag("duration").Changed {
		limit, err = settings.ParseDuration("--duration", r.duration, time.Millisecond, day)
	}
	return filter, func() error {
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
		if limit > 0 {
			defer time.AfterFunc(limit, stop).Stop()
		} else {
			fmt.Fprintln(cmd.ErrOrStderr(), "Tracing. Ctrl-C ends it.")
		}
		<-ctx.Done()
		return nil
	}, err
}

// runTraced passes signals on, so that the report is still made.
func runTraced(cmd *cobra.Command, args []string) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	traced := exec.CommandContext(ctx, args[0], args[1:]...)
	traced.Stdin, traced.Stdout, traced.Stderr = os.Stdin, os.Stdout, os.Stderr
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		traced.Stdout = os.Stderr
	}
	traced.Cancel = func() error { return traced.Process.Signal(syscall.SIGTERM) }
	if err := traced.Run(); err != nil {
		return fmt.Errorf("%s: %w", args[0], err)
	}
	return nil
}
