package test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	jobs "github.com/plaitfs/plait/tools/bench"
)

const (
	gib   = 1 << 30
	untar = "untar"
)

// targets are multiples of the better peer's speed, with one copy.
var targets = map[string]float64{
	"write, 1 stream": 2, "write, 4 files": 2, "write, 4 threads on 1 file": 2,
	"read, 1 stream": 3.5, "read, 4 files": 3.5, "read, 4 threads on 1 file": 3.5, "4 KiB random reads, direct": 2.5,
	"creates": 3, "stats": 3, "unlinks": 3, untar: 5, "ls -lR": 3, "rm -r": 3,
}

// scores are what one contender reached, turn by turn.
type scores struct {
	jobs                  []string
	units                 map[string]string
	rates, took, p99, cpu map[string]samples // cpu is the whole machine's seconds for each GiB
}

func newScores() *scores {
	return &scores{units: map[string]string{}, rates: map[string]samples{}, took: map[string]samples{}, p99: map[string]samples{}, cpu: map[string]samples{}}
}

func (s *scores) add(r jobs.Result, cpu float64) {
	if s.units[r.Job] == "" {
		s.jobs, s.units[r.Job] = append(s.jobs, r.Job), r.Unit
	}
	s.rates[r.Job], s.took[r.Job] = append(s.rates[r.Job], r.Rate), append(s.took[r.Job], r.Took.Seconds())
	if r.P99 > 0 {
		s.p99[r.Job] = append(s.p99[r.Job], r.P99.Seconds()*1000)
	}
	if r.Unit == jobs.MiBs && r.Bytes > 0 {
		s.cpu[r.Job] = append(s.cpu[r.Job], cpu*gib/float64(r.Bytes))
	}
}

func (s *scores) label(job string) string { return job + ", " + s.units[job] }

// busy returns the seconds for which the machine's CPUs have not been idle.
func (a arena) busy() float64 {
	text, err := os.ReadFile("/proc/stat")
	a.bench.must(err)
	var user, nice, system, idle, waiting, hard, soft float64
	_, err = fmt.Sscanf(string(text), "cpu %f %f %f %f %f %f %f", &user, &nice, &system, &idle, &waiting, &hard, &soft)
	a.bench.must(err)
	return (user + nice + system + hard + soft) / 100
}

// play gives a contender one turn at a plan.
func (a arena) play(c contender, plan jobs.Plan, into *scores) {
	var before float64
	plan.Dir, plan.Other = c.dir, c.other
	plan.Before = func(job string) {
		if strings.HasPrefix(job, "write") {
			unix.Sync()
		}
		if !inGuest && (strings.HasPrefix(job, "write") || strings.HasPrefix(job, "read")) {
			a.warmMemory(int(min(4*plan.Size, 6*gib)))
		}
		before = a.busy()
	}
	plan.After = func(r jobs.Result) { into.add(r, a.busy()-before) }
	_, err := jobs.Run(a.bench.Context(), plan)
	a.bench.must(err)
}

// archive is the source of Go's commands, so many times over.
type archive struct {
	path    string
	entries int
}

func (a arena) newArchive(times int) archive {
	packed, source := archive{path: a.newDir() + "/tree.tar"}, strings.TrimSpace(string(a.run("go", "env", "GOROOT")))+"/src"
	for i := range times {
		packed.entries += bytes.Count(a.run("tar", "-rvf", packed.path, "-C", source, fmt.Sprintf("--transform=s,^,%d/,", i), "cmd"), []byte("\n"))
	}
	return packed
}

func (a arena) playTree(c contender, packed archive, into *scores) {
	dir, err := os.MkdirTemp(c.dir, "tree")
	a.bench.must(err)
	unix.Sync()
	for _, job := range [][]string{
		{untar, "tar", "-xf", packed.path, "-C", dir}, {"ls -lR", "ls", "-lR", c.other + strings.TrimPrefix(dir, c.dir)}, {"rm -r", "rm", "-r", dir},
	} {
		start := time.Now()
		a.run(job[1], job[2:]...)
		took := time.Since(start)
		into.add(jobs.Result{Job: job[0], Unit: "entries/s", Took: took, Rate: float64(packed.entries) / took.Seconds()}, 0)
	}
}

// playBonnie notes no figure for a test that was over too soon for Bonnie++ to give one.
func (a arena) playBonnie(c contender, into *scores) {
	out := a.run("bonnie++", "-q", "-f", "-u", "root", "-d", c.dir, "-s", "512", "-r", "256", "-n", "16")
	fields := strings.Split(string(out), ",")
	for _, column := range []struct {
		index     int
		job, unit string
	}{
		{11, "block writes", jobs.MiBs}, {13, "rewrites", jobs.MiBs}, {17, "block reads", jobs.MiBs}, {19, "seeks", jobs.Calls},
		{26, "creates in order", jobs.Calls}, {30, "unlinks in order", jobs.Calls}, {32, "creates at random", jobs.Calls}, {36, "unlinks at random", jobs.Calls},
	} {
		if rate, err := strconv.ParseFloat(fields[column.index], 64); err == nil {
			if column.unit == jobs.MiBs {
				rate /= kib
			}
			into.add(jobs.Result{Job: column.job, Unit: column.unit, Rate: rate}, 0)
		}
	}
}

// loopback returns the MiB/s of one TCP connection.
func (a arena) loopback() float64 {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	a.bench.must(err)
	defer func() { a.bench.must(listener.Close()) }()
	go func() {
		if conn, err := listener.Accept(); err == nil {
			for buffer, sent := make([]byte, mib), 0; sent < 2*gib && err == nil; sent += mib {
				_, err = conn.Write(buffer)
			}
			_ = conn.Close()
		}
	}()
	conn, err := net.Dial("tcp", listener.Addr().String())
	a.bench.must(err)
	start := time.Now()
	count, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{conn}, make([]byte, mib))
	a.bench.must(err)
	a.bench.must(conn.Close())
	return float64(count) / mib / time.Since(start).Seconds()
}

var fullPlan = jobs.Plan{Size: int64(number("PLAIT_MIB", 1024)) * mib, Files: 4000, Random: 2 * time.Second, Settle: 1200 * time.Millisecond}

func isStream(job string) bool { return strings.HasSuffix(job, "1 stream") }

// contest is Plait's scores, and then those of its peers.
type contest struct {
	contenders []contender
	scores     []*scores
}

// lead returns Plait's speed as a multiple of the better peer's.
func (c contest) lead(job string) float64 {
	return c.scores[0].rates[job].median() / max(c.scores[1].rates[job].median(), c.scores[2].rates[job].median())
}

func (c contest) printSpeeds(name string, withTargets bool) {
	defer figures(name)()
	headings := []any{"work", c.contenders[0].name, c.contenders[1].name, c.contenders[2].name, "ratio", "target"}
	if !withTargets {
		headings = headings[:5]
	}
	printHeadings(headings...)
	for _, job := range c.scores[0].jobs {
		row := []any{c.scores[0].label(job)}
		for _, s := range c.scores {
			row = append(row, s.rates[job].spread())
		}
		if len(c.scores[1].rates[job]) == 0 || len(c.scores[2].rates[job]) == 0 {
			continue
		}
		if row = append(row, fmt.Sprintf("%.1f×", c.lead(job)), ""); targets[job] > 0 {
			row[5] = fmt.Sprint(targets[job], "×")
		}
		printRow(row[:len(headings)]...)
	}
}

func (c contest) printCosts() {
	defer figures("costs")()
	printHeadings("work", "CPU s/GiB: Plait", "GlusterFS", "MooseFS", "99th percentile, ms: Plait", "GlusterFS", "MooseFS")
	for _, job := range c.scores[0].jobs {
		row := []any{job, "", "", "", "", "", ""}
		for i, s := range c.scores {
			if len(s.cpu[job]) > 0 {
				row[1+i] = s.cpu[job].median()
			}
			if len(s.p99[job]) > 0 {
				row[4+i] = s.p99[job].median()
			}
		}
		if row[4] != "" {
			printRow(row...)
		}
	}
	fmt.Println()
	printHeadings("peak memory, MiB", "the largest process", "all together")
	for _, each := range c.contenders {
		peaks, sum := slices.Collect(maps.Values(each.peaks())), 0.0
		for _, peak := range peaks {
			sum += peak
		}
		printRow(each.name, slices.Max(peaks), sum)
	}
}

func (c contest) printHeadline() {
	defer figures("headline")()
	between := func(names ...string) string {
		var leads samples
		for _, job := range names {
			leads = append(leads, c.lead(job))
		}
		return fmt.Sprintf("%.1f to %.1f×", slices.Min(leads), slices.Max(leads))
	}
	printHeadings("streaming reads", "streaming writes", "creates, stats, unlinks", "untar", "`ls -lR`, `rm -r`")
	printRow(between("read, 1 stream", "read, 4 files", "read, 4 threads on 1 file"), between("write, 1 stream", "write, 4 files", "write, 4 threads on 1 file"),
		between("creates", "stats", "unlinks"), fmt.Sprintf("%.1f×", c.lead(untar)), between("ls -lR", "rm -r"))
}

func (c contest) draw() {
	defer figures("speed.svg")()
	var bars []bar
	for _, job := range c.scores[0].jobs {
		bars = append(bars, bar{job, c.lead(job), targets[job]})
	}
	drawBars("Plait's speed, as a multiple of the better peer's; the marks are targets", bars)
}

func (a arena) hold(copies int, turn func(contender, *scores)) contest {
	gluster := a.startGluster(copies) // which gives the others a /run of their own too
	c := contest{[]contender{a.startPlait(plaitBinary, "fuse", copies), gluster, a.startMoose(copies)}, []*scores{newScores(), newScores(), newScores()}}
	for range number("PLAIT_TURNS", 3) {
		for i, each := range c.contenders {
			turn(each, c.scores[i])
		}
	}
	return c
}

func BenchmarkSpeedWithOneCopy(plain *testing.B) {
	a := newArena(newBench(plain))
	packed, disk, local := a.newArchive(1), newScores(), a.newDir()
	var loopback samples
	c := a.hold(1, func(each contender, into *scores) {
		a.play(each, fullPlan, into)
		a.playTree(each, packed, into)
		if loopback = append(loopback, a.loopback()); each.name == "Plait" {
			a.play(contender{dir: local}, jobs.Plan{Size: fullPlan.Size, Only: isStream}, disk)
		}
	})
	c.printSpeeds("one-copy", true)
	c.printCosts()
	c.printHeadline()
	c.draw()
	defer figures("limits")()
	printHeadings("the machine's limits", "MiB/s")
	printRow("loopback TCP, one connection", loopback.spread())
	printRow("the local disk, written with `fsync`", disk.rates["write, 1 stream"].spread())
	printRow("the local disk, read", disk.rates["read, 1 stream"].spread())
}

func BenchmarkSpeedWithThreeCopies(plain *testing.B) {
	a := newArena(newBench(plain))
	packed, plan := a.newArchive(1), fullPlan
	plan.Size /= 2
	a.hold(3, func(each contender, into *scores) {
		a.play(each, plan, into)
		a.playTree(each, packed, into)
	}).printSpeeds("three-copies", false)
}

func BenchmarkSpeedOfBonnie(plain *testing.B) {
	a := newArena(newBench(plain))
	a.hold(1, a.playBonnie).printSpeeds("bonnie", false)
}
