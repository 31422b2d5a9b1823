package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const maxNodes = 10_000_000

func jobCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "job", Short: "Have the burst buffer take the checkpoints of jobs", Args: cobra.ArbitraryArgs, RunE: unknownCommand,
	}
	cmd.AddCommand(jobAddCommand(), reporting(&cobra.Command{
		Use: "list", Short: "Show the jobs, and each server's flash", Args: arguments(0, 0), RunE: withLeader(listJobs),
	}), reporting(&cobra.Command{
		Use: "show NAME", Short: "Show a job, and its versions", Args: arguments(1, 1), RunE: withLeader(showJob),
	}), &cobra.Command{
		Use: "remove NAME", Short: "End a job; its files stay", Args: arguments(1, 1), RunE: withLeader(removeJob),
	}, checkpointCommand(), calibrateCommand())
	return cmd
}

// jobFlags are as they were typed.
type jobFlags struct {
	dir, nodes, mtbf, period, size, keep, network string
	afterDemotion                                 bool
}

func jobAddCommand() *cobra.Command {
	var typed jobFlags
	cmd := &cobra.Command{
		Use:   "add NAME --dir PATH [--nodes N | --mtbf T] [--period T] [--size S] [--keep N]",
		Short: "Take each new entry of a directory for a version of a job's checkpoint", Args: arguments(1, 1),
		Long: "PATH is a directory on a mount. With --config it may instead be a path inside the file system.",
		RunE: func(cmd *cobra.Command, args []string) error {
			job, err := typed.parse(cmd, args[0])
			if err != nil {
				return err
			}
			dir, err := findJobDir(cmd, typed.dir)
			if job.Dir = dir.Inode; err != nil {
				return err
			}
			err = withLeader(func(cmd *cobra.Command, leader *rpc.Link, _ []string) error { return addJob(cmd, leader, job) })(cmd, nil)
			if err == nil && dir.Size > 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "plait: warning: what the directory holds already is not the job's, nor is anything that is made below that")
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&typed.dir, "dir", "", "where the job writes its checkpoints")
	flags.StringVar(&typed.nodes, "nodes", "", "how many it runs on, each of which is taken to fail once in 5 years (default 1)")
	flags.StringVar(&typed.mtbf, "mtbf", "", "its mean time between failures, such as 8h, in place of --nodes")
	flags.StringVar(&typed.period, "period", "", "the time between two checkpoints (default learned)")
	flags.StringVar(&typed.size, "size", "", "of one checkpoint, such as 80GiB (default learned)")
	flags.StringVar(&typed.keep, "keep", "", "delete old versions, and leave this many whole ones (default all)")
	flags.BoolVar(&typed.afterDemotion, "copy-after-demotion", false, "keep one copy on flash, and make the others from disk to disk, later")
	flags.StringVar(&typed.network, "copy-network", "", "the network for those, such as 10.1.0.0/16")
	_ = cmd.MarkFlagRequired("dir") // which fails only for a flag that does not exist
	return reporting(cmd)
}

func checkJobName(name string) error {
	if name == "" || len(name) > wire.MaxJobName || !utf8.ValidString(name) {
		return fmt.Errorf("%q cannot name a job: use 1 to %d bytes of UTF-8", name, wire.MaxJobName)
	}
	return nil
}

func (f jobFlags) parse(cmd *cobra.Command, name string) (*pb.Job, error) {
	job, given := &pb.Job{Name: name, CopyAfterDemotion: f.afterDemotion, Request: rand.Uint64()}, cmd.Flags().Changed
	problems := []error{checkJobName(name)}
	count := func(flag, text string, most int) uint32 {
		n, err := strconv.Atoi(strings.TrimSpace(text))
		if given(flag) && (err != nil || n < 1 || n > most) {
			problems = append(problems, fmt.Errorf("--%s is %q: use a number from 1 to %d", flag, text, most))
		}
		return uint32(n)
	}
	span := func(flag, text string) int64 {
		d, err := settings.ParseDuration("--"+flag, text, time.Second, 100*year)
		if given(flag) {
			problems = append(problems, err)
		}
		return int64(d)
	}
	job.Nodes, job.Keep = count("nodes", f.nodes, maxNodes), count("keep", f.keep, wire.MaxKeep)
	job.Mtbf, job.Period = span("mtbf", f.mtbf), span("period", f.period)
	if job.Size, _ = settings.ParseAmount(f.size); job.Size == 0 && given("size") {
		problems = append(problems, fmt.Errorf("--size is %q: use a size above 0, such as 80GiB", f.size))
	}
	switch network, err := netip.ParsePrefix(f.network); {
	case given("nodes") && given("mtbf"):
		problems = append(problems, errors.New("--nodes and --mtbf both say how often the job fails: give one"))
	case !given("copy-network"):
	case err != nil:
		problems = append(problems, fmt.Errorf("--copy-network is %q: write an address and a length, such as 10.1.0.0/16", f.network))
	case !f.afterDemotion:
		problems = append(problems, errors.New("--copy-network is for the copies that are made later: add --copy-after-demotion"))
	default:
		job.CopyNetwork = network.Masked().String()
	}
	for _, problem := range problems {
		if problem != nil {
			return nil, problem
		}
	}
	return job, nil
}

// findJobDir goes by the path, so that a mount of another cluster cannot pass an inode's number off as this one's.
func findJobDir(cmd *cobra.Command, dir string) (found client.Attr, err error) {
	at, err := locate(cmd, dir)
	if err != nil {
		return found, err
	}
	err = withClient(cmd, func(ctx context.Context, c *client.Client) error {
		info, err := c.Stat(ctx, at.inside)
		switch {
		case err != nil:
			return fmt.Errorf("--dir is %s: %w; make the directory first", dir, client.Errno(err))
		case !info.IsDir():
			return fmt.Errorf("--dir is %s, which is no directory: name the one that the checkpoints go in", dir)
		}
		found = info.Sys().(client.Attr)
		var stat syscall.Stat_t
		if at.mounted.Dir != "" && (syscall.Stat(dir, &stat) != nil || stat.Ino != found.Inode) {
			return fmt.Errorf("%s is on a mount of another cluster: name that one's settings with --config", dir)
		}
		return nil
	})
	return found, err
}

func addJob(cmd *cobra.Command, leader *rpc.Link, job *pb.Job) error {
	reply, err := askLeader(cmd.Context(), leader, wire.AddJob, job)
	if err != nil {
		return err
	}
	described := describeJob(reply.Jobs[0])
	described.Warning = describeBudget(reply.Budget).Warning
	if reply.Budget.GetSize() == 0 {
		described.Warning = "no I/O server has flash, so checkpoints take turns but go straight to disk: start them with --fast"
	}
	if described.Warning != "" {
		fmt.Fprintln(cmd.ErrOrStderr(), "plait: warning:", described.Warning)
	}
	return report(cmd, described, func(p *page) {
		p.line("Added the job %q. Each new entry in %s is a version of its checkpoint.", described.Name, described.Dir)
	})
}

// askJobs describes them all, unless there is a name.
func askJobs(ctx context.Context, leader *rpc.Link, name ...string) (*pb.JobsReply, error) {
	request := &pb.JobsRequest{}
	for _, request.Name = range name {
		if err := checkJobName(request.Name); err != nil {
			return nil, err
		}
	}
	return askLeader(ctx, leader, wire.Jobs, request)
}

func removeJob(cmd *cobra.Command, leader *rpc.Link, args []string) error {
	reply, err := askJobs(cmd.Context(), leader, args[0])
	if err != nil {
		return err
	}
	_, err = askLeader(cmd.Context(), leader, wire.RemoveJob, &pb.Job{Id: reply.Jobs[0].Job.GetId()})
	if err == nil {
		say(cmd, "Removed the job %q. Its files stay, and are the first to leave the flash.", args[0])
	}
	return err
}
