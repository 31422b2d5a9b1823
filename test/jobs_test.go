package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

type jobReport struct {
	Name, Dir         string
	MTBFSeconds       float64 `json:"mtbf_seconds"`
	PeriodSeconds     float64 `json:"period_seconds"`
	Size, Place       int
	Restarts          int
	RestartBytes      int `json:"restart_bytes"`
	RestartFlashBytes int `json:"restart_flash_bytes"`
	Versions          []struct {
		Name  string
		Files int
		Whole bool
	}
}

type jobsReport struct {
	Jobs  []jobReport
	Flash []struct {
		Size, Used, Undemoted, Pattern int
		DirectBytes                    int `json:"direct_bytes"`
		WriteMax                       int `json:"write_max"`
		WriteMin                       int `json:"write_min"`
		DemoteMax                      int `json:"demote_max"`
		DemoteMin                      int `json:"demote_min"`
	}
}

// addJob returns the job's directory, with a slash at its end.
func (c *cluster) addJob(t *testing.T, name string, flags ...string) string {
	t.Helper()
	dir := filepath.Join(c.dir, name)
	must(t, os.Mkdir(dir, 0o755))
	c.run(t, append([]string{"job", "add", name, "--dir", dir}, flags...)...).succeeds(t)
	return dir + "/"
}

func (c *cluster) job(t *testing.T, name string) (job jobReport) {
	t.Helper()
	c.run(t, "job", "show", name, "--json").reports(t, &job)
	return job
}

func (c *cluster) jobs(t *testing.T) (all jobsReport) {
	t.Helper()
	c.run(t, "job", "list", "--json").reports(t, &all)
	return all
}

func (c *cluster) checkpoint(t *testing.T, job, script string) *process {
	return plait(t, "job", "checkpoint", "--config", c.config, job, "--", "sh", "-c", script)
}

func awaitTier(t *testing.T, path, tier string) {
	t.Helper()
	eventually(t, path+" is on "+tier, func() bool { return copiesOf(t, path).Tier == tier })
}

func sortedNames(t *testing.T, dir string) string {
	return strings.Join(slices.Sorted(strings.FieldsSeq(names(t, dir))), " ")
}

// No job may write until the stream that has the turn ends, so neither a slow machine nor a fast one changes the order.
func TestCheckpointsTakeTurnsAndAreDemoted(t *testing.T) {
	c := newCluster(t, "--io", "1", "--fast-size", "4MiB")
	first, second := c.addJob(t, "first", "--period=1h", "--size=1T"), c.addJob(t, "second")
	other := c.mount(t)
	stream := openFile(t, first+"1", os.O_WRONLY|os.O_CREATE)
	must(t, pour(stream, 1, 0, mib))
	waiting := openFile(t, other+"/second/1", os.O_WRONLY|os.O_CREATE)
	written := make(chan error, 1)
	go func() { written <- errors.Join(pour(waiting, 2, 0, 2*mib), waiting.Close()) }()
	size := mib
	during(t, func(t *testing.T) {
		eventually(t, "the second job waits", func() bool {
			if len(written) > 0 { // the machine stood still for so long that the first stalled
				must(t, <-written)
				waiting = openFile(t, other+"/second/1", os.O_WRONLY)
				go func() { written <- errors.Join(pour(waiting, 2, 0, 2*mib), waiting.Close()) }()
			}
			return c.job(t, "second").Place == 2
		})
		writeText(t, other+"/second/log", "a line does not wait")
		writeNoise(t, other+"/jobless", 3, mib)
	}, func(t *testing.T) {
		must(t, errors.Join(pour(stream, 1, size, size+256*kib), stream.Sync()))
		size += 256 * kib
		time.Sleep(20 * time.Millisecond)
	})
	must(t, <-written) // the first has stalled, with its file open
	must(t, stream.Close())

	eventually(t, "all is demoted", func() bool { return c.jobs(t).Flash[0].Undemoted == 0 })
	wantNoise(t, other+"/first/1", 1, size)
	wantNoise(t, second+"1", 2, 2*mib)
	wantEqual(t, "the job of a file", copiesOf(t, second+"1").Job, "second")
}

func TestServersKeepAJobsLatestVersionOnFlashAndDeleteOnlyAsAsked(t *testing.T) {
	c := newCluster(t, "--io", "2", "--shards", "2", "--fast-size", "8MiB")
	kept, all, marked := c.addJob(t, "kept", "--keep=2"), c.addJob(t, "all", "--mtbf=10h"), c.addJob(t, "marked", "--keep=1")
	for version := range uint64(4) {
		dir := fmt.Sprint(kept, version)
		must(t, os.MkdirAll(dir+"/deep", 0o755))
		writeNoise(t, dir+"/deep/rank", version, 200*kib)
		writeNoise(t, fmt.Sprint(all, version), version, mib)
	}
	writeNoise(t, kept+"cut-short", 4, 100*kib)
	must(t, os.Symlink("3", kept+"latest"))

	must(t, errors.Join(os.Chown(marked, nobody, nobody), os.Chmod(c.root, 0o755)))
	c.checkpoint(t, "marked", "true").as(nobody-1).refuses(t, "owner")
	for _, version := range []string{"a", "b"} {
		c.checkpoint(t, "marked", fmt.Sprintf("echo >%s%s.0; echo >%[1]s%[2]s.1", marked, version)).as(nobody).succeeds(t)
	}
	failing := c.checkpoint(t, "marked", fmt.Sprintf("seq 1000 >%sfailed; %s job checkpoint --config %s marked -- true; exit 7", marked, plaitBinary, c.config))
	failing.fails(t, "another command")
	wantEqual(t, "the status of a command that fails", failing.ProcessState.ExitCode(), 7)

	awaitTier(t, all+"2", "disk")
	awaitTier(t, all+"3", "both")
	eventually(t, "the size and the period are learned", func() bool { job := c.job(t, "all"); return job.Size == mib && job.PeriodSeconds > 0 })
	wantNoise(t, c.mount(t)+"/all/3", 3, mib)
	eventually(t, "the restart is noticed", func() bool { return c.job(t, "all").Restarts == 1 })
	job := c.job(t, "all")
	wantEqual(t, "that flash served it, and it halved the MTBF", [2]any{job.RestartFlashBytes == job.RestartBytes, int(job.MTBFSeconds / 3600)}, [2]any{true, 5})

	eventually(t, "old versions are deleted", func() bool {
		return sortedNames(t, kept) == "2 3 cut-short latest" && sortedNames(t, marked) == "b.0 b.1 failed"
	})
	wantEqual(t, "the versions of a command", fmt.Sprint(c.job(t, "marked").Versions), "[{b.0 2 true} {failed 1 false}]")
	c.kill(t, "meta1")
	c.up(t)
	wantEqual(t, "the restarts after a failover", c.job(t, "all").Restarts, 1)
	c.run(t, "job", "remove", "all").succeeds(t)
	wantEqual(t, "the versions of a job without --keep", sortedNames(t, all), "0 1 2 3")
	wantNoise(t, kept+"2/deep/rank", 2, 200*kib)
	c.wantSound(t)
}

func TestServersCalibrateWarnAndRefuseBadJobs(t *testing.T) {
	c := newCluster(t, "--io", "1", "--fast-size", "16MiB")
	var measured jobsReport
	c.run(t, "job", "calibrate", "--trial=50ms", "--json").reports(t, &measured)
	if f := measured.Flash[0]; min(f.WriteMax-f.WriteMin, f.WriteMin, f.DemoteMax-f.DemoteMin, f.DemoteMin) <= 0 {
		t.Errorf("measured %+v", f)
	}
	wantEqual(t, "what calibration leaves on flash", names(t, c.state+"/io1/fast"), "node")
	c.run(t, "job", "calibrate", "--set=40M,30M,10M,1M").succeeds(t)
	dir := c.addJob(t, "fits", "--size=20M", "--period=10s")
	must(t, errors.Join(os.Mkdir(dir+"inner", 0o755), os.Mkdir(c.dir+"/more", 0o755)))
	more := c.run(t, "job", "add", "<b>\"é", "--dir", c.dir+"/more", "--size=5M", "--period=5s")
	if more.succeeds(t); !strings.Contains(more.stderr.String(), "over-committed: the jobs write 30 MiB every 10s, 188% of the 16 MiB of flash, which can take 24 MiB") {
		t.Errorf("the warning is %q", &more.stderr)
	}
	c.kill(t, "io1")
	c.up(t)
	eventually(t, "the speeds outlast a restart", func() bool { f := c.jobs(t).Flash; return len(f) > 0 && f[0].WriteMin == 30*mib && f[0].Pattern == 3 })

	for words, args := range map[string][]string{
		"already":          {"add", "fits", "--dir", c.dir},
		"above or below":   {"add", "x", "--dir", dir + "inner"},
		"make the":         {"add", "x", "--dir", dir + "missing"},
		"control":          {"add", "x\n", "--dir", c.dir},
		"1 to 64 bytes":    {"add", strings.Repeat("x", 65), "--dir", c.dir},
		"give one":         {"add", "x", "--dir", c.dir, "--nodes=1", "--mtbf=1h"},
		"--keep is":        {"add", "x", "--dir", c.dir, "--keep=0"},
		"has no address":   {"add", "x", "--dir", c.dir, "--copy-after-demotion", "--copy-network=10.9.0.0/16"},
		"there is no job":  {"remove", "x"},
		"the most and":     {"calibrate", "--set=1M,2M,1M,1M"},
		"no I/O server":    {"calibrate", "io9"},
		"then the command": {"checkpoint", "fits", "true"},
	} {
		c.run(t, append([]string{"job"}, args...)...).refuses(t, words)
	}
	plait(t, "up", c.dir, "--state", c.state, "--fast-size=1G").refuses(t, "plait down")
	plait(t, "serve", "--role=io", "--dir", c.root+"/new", "--fast", c.root).refuses(t, "--fast-size")
	c.followSlurm(t)
}

// followSlurm runs the examples as slurmctld would, for a run that fails and one that restarts it.
func (c *cluster) followSlurm(t *testing.T) {
	dir := c.dir + "/a user's $(dir)"
	must(t, errors.Join(os.Mkdir(dir, 0o755), os.Chown(dir, nobody, nobody)))
	for _, step := range []struct {
		script, uid, exit string
		jobs              int
	}{{"prolog", "1", "", 2}, {"prolog", "65534", "", 3}, {"epilog", "65534", "1:0", 3}, {"prolog", "65534", "", 3}, {"epilog", "65534", "0:0", 2}} {
		p := command(t, filepath.Join(checkout, "packaging/slurm", step.script))
		p.Env = []string{
			"PATH=" + filepath.Dir(plaitBinary), "PLAIT_CONFIG=" + c.config, "SLURM_JOB_ID=7", "SLURM_JOB_NUM_NODES=64",
			"SLURM_JOB_COMMENT=plait:" + dir, "SLURM_JOB_UID=" + step.uid, "SLURM_JOB_EXIT_CODE2=" + step.exit,
		}
		p.succeeds(t)
		wantEqual(t, fmt.Sprintf("the jobs after %+v", step), len(c.jobs(t).Jobs), step.jobs)
	}
}

func TestSoakAKilledCommandsVersionIsNotWhole(t *testing.T) {
	c := newCluster(t, "--io", "1", "--fast-size", "4MiB")
	dir := c.addJob(t, "job")
	killed := c.checkpoint(t, "job", fmt.Sprintf("echo >%skilled; kill -%d $PPID", dir, syscall.SIGKILL))
	wantEqual(t, "that it was killed", killed.Run() != nil, true)
	eventually(t, "the next command may begin", func() bool { return c.checkpoint(t, "job", "echo >"+dir+"next").Run() == nil })
	wantEqual(t, "the versions", fmt.Sprint(c.job(t, "job").Versions), "[{killed 1 false} {next 1 true}]")
}
