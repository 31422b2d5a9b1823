// Package faults breaks a real cluster at random while clients use it, and checks that it keeps its promises.
//
// A run is a series of rounds. Each makes new files, injects its faults under the workload, lets the cluster
// heal, and checks its own history, so memory stays bounded. docs/testing.md says what counts as a violation.
package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/test/faults/history"
	"github.com/plaitfs/plait/test/faults/testbed"
	"github.com/plaitfs/plait/test/faults/workload"
)

const (
	mounts = 3
	// Where servers have flash, these are the directories of two jobs. So each round's files are a checkpoint, which is demoted
	// whenever it rests; and another, nearly as large as the flash, competes with them for it.
	roundsDir, bulkDir = "/rounds", "/bulk"
)

// Config describes a run.
type Config struct {
	testbed.Config
	Seed             uint64
	Faults, PerRound int
	Kinds            []Kind
	// Slowdown stretches the faults, the timeouts and the workload's pauses, for a slow machine.
	Slowdown int
	// KillFailsSyncs says that the kernel is too old for a killed server to know that it lost nothing.
	KillFailsSyncs bool
	Lax            workload.Lax
	// Workload returns a command that calls workload.Run.
	Workload func() *exec.Cmd
	// AfterRound is told the totals so far.
	AfterRound func(Report)
}

type run struct {
	Config
	bed     *testbed.Cluster
	random  *rand.Rand
	epoch   time.Duration
	journal *os.File // of the faults
	report  Report
	archive keptFile
	kept    []keptFile // from the last round
}

func (r *run) now() time.Duration                    { return workload.Since(r.epoch) }
func (r *run) stretch(d time.Duration) time.Duration { return d * time.Duration(r.Slowdown) }

// Run returns a *history.Violation for a broken promise, and other errors for a crash, a hang or a fault of its own.
func Run(config Config) (_ Report, err error) {
	r := &run{Config: config, random: rand.New(rand.NewPCG(config.Seed, 0)), epoch: workload.Since(0), report: newReport()}
	if r.journal, err = os.Create(filepath.Join(r.Logs, "faults.log")); err != nil {
		return r.report, err
	}
	defer func() { err = errors.Join(err, r.journal.Close()) }()
	r.DiskSize, r.ClientTimeout = 256<<20, r.stretch(time.Minute)
	if r.bed, err = testbed.Start(r.Config.Config); err != nil {
		return r.report, err
	}
	defer func() { err = errors.Join(err, r.bed.Close()) }()
	if err := r.prepare(); err != nil {
		return r.report, err
	}
	for round, left := 1, r.Faults; left > 0; round, left = round+1, left-r.PerRound {
		if err := r.round(fmt.Sprint(roundsDir, "/round-", round), min(left, r.PerRound)); err != nil {
			return r.report, fmt.Errorf("round %d: %w", round, errors.Join(err, r.bed.Check()))
		}
		r.AfterRound(r.report)
	}
	return r.report, nil
}

func (r *run) prepare() error {
	if r.Copies > 1 { // so that many faults outlast it, and copies are left behind
		if _, err := r.bed.Plait("settings", fmt.Sprint("down_after=", r.stretch(time.Second))); err != nil {
			return err
		}
	}
	for range mounts {
		if _, err := r.bed.Mount("mc=2"); err != nil {
			return err
		}
	}
	archive := workload.File{Path: "/archive", Habit: workload.Archived, Cells: 48, StripeSize: 8 << 10, Width: r.Servers}
	err := r.withClient(func(ctx context.Context, c *client.Client) (err error) {
		if err = create(ctx, c, archive, workload.Filled(archive)); err == nil {
			r.archive, err = keep(ctx, c, archive)
		}
		return errors.Join(err, c.MkdirAll(ctx, roundsDir, 0o755), c.MkdirAll(ctx, bulkDir, 0o755))
	})
	if err == nil && r.FastServers > 0 {
		err = each([]string{roundsDir, bulkDir}, func(dir string) error {
			_, err := r.bed.Plait("job", "add", dir[1:], "--dir", dir, "--period=1s")
			return err
		})
	}
	if err == nil && slices.Contains(r.Kinds, Flip) {
		_, err = r.bed.AwaitClean(archive.Path)
	}
	if err == nil && slices.Contains(r.Kinds, Flip) {
		err = r.bed.Await("the archive is on every disk", r.archiveOnDisks)
	}
	return err
}

func (r *run) archiveOnDisks() error {
	layout, err := r.bed.Layout(r.archive.Path)
	found := 0
	for _, n := range r.bed.IO {
		paths, _ := filepath.Glob(segmentsOf(n, r.archive.inode) + "/*.0")
		found += len(paths)
	}
	if want := len(slices.Concat(layout.Datafiles...)); err == nil && found != want {
		err = fmt.Errorf("%d of its %d segments are", found, want)
	}
	return err
}

// writeBulk fills the flash. The file is checked, and removed, with those of the last round.
func (r *run) writeBulk(ctx context.Context, c *client.Client, name string) error {
	if r.FastServers == 0 {
		return nil
	}
	f := workload.File{Path: bulkDir + "/" + name, Habit: workload.Resting, StripeSize: 64 << 10, Width: r.Servers}
	content := make([]byte, int(r.FastSize)*r.Servers/r.Copies*3/4)
	for i := range content {
		content[i] = byte(r.random.Uint32())
	}
	r.kept = append(r.kept, keptFile{File: f, content: content})
	return create(ctx, c, f, content)
}

func (r *run) round(dir string, faults int) error {
	plan := workload.Plan{
		Seed: r.random.Uint64(), Settings: r.bed.Settings(), Files: roundFiles(dir, r.Servers), Dirs: []string{dir + "/a", dir + "/b"},
		Thicket: "/thicket", Lax: r.Lax, Epoch: r.epoch, Pace: r.stretch(r.stretch(10 * time.Millisecond)),
	}
	err := r.withClient(func(ctx context.Context, c *client.Client) error {
		return errors.Join(
			c.MkdirAll(ctx, plan.Thicket, 0o755),
			each(plan.Dirs, func(dir string) error {
				return each(workload.Halves[:], func(half string) error { return c.MkdirAll(ctx, dir+"/"+half, 0o755) })
			}),
			each(plan.Files, func(f workload.File) error { return create(ctx, c, f, nil) }),
			r.writeBulk(ctx, c, filepath.Base(dir)),
		)
	})
	if err != nil {
		return err
	}
	plan.Files = append(plan.Files, r.archive.File)
	for _, m := range r.bed.Mounts {
		plan.Mounts = append(plan.Mounts, m.Dir)
	}
	schedule := r.plan(faults)
	h, err := r.work(plan, schedule)
	if err != nil {
		return err
	}
	r.report.count(schedule, h.Calls)
	if err := r.verify(plan, h); err != nil {
		return errors.Join(err, os.WriteFile(filepath.Join(r.Logs, "history.txt"), h.Text(), 0o644))
	}
	return nil
}

// work runs the workload under the faults.
func (r *run) work(plan workload.Plan, schedule []fault) (h *history.History, err error) {
	cmd := r.Workload()
	log, err := os.OpenFile(filepath.Join(r.Logs, "workload.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	cmd.Stderr = log
	work, err := workload.Start(cmd, plan)
	if err := errors.Join(err, log.Close()); err != nil {
		return nil, err
	}
	h = new(history.History)
	if h.Faults, err = r.inject(schedule); err == nil {
		err = r.bed.Check()
	}
	if err != nil {
		work.Kill()
		return nil, err
	}
	time.Sleep(r.stretch(lull)) // for the clients to see what the last faults did
	if h.Calls, err = work.Finish(r.Patience); errors.Is(err, workload.ErrHung) {
		err = errors.Join(err, r.bed.Check(), r.bed.DumpStacks())
	}
	return h, err
}

func (r *run) verify(plan workload.Plan, h *history.History) error {
	filled := slices.Repeat([]history.Version{1}, r.archive.Cells)
	h.Calls = append(h.Calls, &history.Call{Client: "setup", Kind: history.Write, Path: r.archive.Path, Cells: filled},
		&history.Call{Client: "setup", Kind: history.Sync, Path: r.archive.Path})
	var kept []keptFile
	err := inTurn(r.heal, func() error {
		return r.withClient(func(ctx context.Context, c *client.Client) (err error) {
			kept, err = r.survey(ctx, c, plan, h)
			return errors.Join(err, r.retire(ctx, c))
		})
	})
	checked, violation := h.Check() // even so, since it may say why
	if err := errors.Join(violation, err, progress(h)); err != nil {
		return err
	}
	r.kept, r.report.Operations = kept, r.report.Operations+checked
	if out, err := r.bed.Plait("fsck"); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	servers, err := r.bed.ServersByID()
	if err != nil {
		return err
	}
	return each(kept, func(f keptFile) error { return r.compareCopies(f, servers) })
}

func (r *run) heal() error {
	if err := r.bed.AwaitHealth(); err != nil || r.Copies == 1 {
		return err
	}
	if _, err := r.bed.Plait("scrub"); err != nil {
		return err
	}
	return r.bed.AwaitHealth()
}
