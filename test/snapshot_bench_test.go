package test

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	mathrand "math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// studio is a plant with two mounts, whose snapshots are timed.
type studio struct {
	*plant
	mounts [2]string
	taken  []string
}

func newStudio(b bench) *studio {
	var options []string
	if inGuest {
		b.Setenv("TMPDIR", "/scratch")
		options = []string{"--set", "down_after=8s"}
	}
	p := newPlant(b, options...)
	s := &studio{plant: p, mounts: [2]string{p.root + "/mnt", p.root + "/second"}}
	b.must(os.Mkdir(s.mounts[1], 0o755))
	s.does("mount", s.mounts[1])
	down := p.down
	p.down = sync.OnceFunc(func() {
		b.must(unix.Unmount(s.mounts[1], 0))
		down()
	})
	b.Cleanup(p.down)
	return s
}

func (s *studio) does(args ...string) []byte {
	out, err := s.output(append(args, "--config", s.config().File)...)
	s.must(err)
	return out
}

func (s *studio) snapshot() (report takeReport) {
	s.taken = append(s.taken, rand.Text())
	s.must(json.Unmarshal(s.does("snapshot", "create", s.taken[len(s.taken)-1], "--json"), &report))
	return report
}

func (s *studio) deleteSnapshots() {
	if len(s.taken) > 0 {
		s.does(append([]string{"snapshot", "delete"}, s.taken...)...)
	}
	s.taken = nil
}

// clear returns once the disks are empty and at rest.
func (s *studio) clear(path string) {
	s.deleteSnapshots()
	s.must(os.Remove(path))
	s.eventually("the data has gone", func() bool {
		left, _ := filepath.Glob(s.root + "/state/io*/data/*/*/*")
		return len(left) == 0
	})
	unix.Sync()
}

// writeWhile writes pieces at the offsets that next gives, until that is negative. It returns MiB a second, with the last fsync.
func writeWhile(path string, piece int, next func(count int) int64) (float64, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return 0, err
	}
	data, start, count := someNoise(1, piece), time.Now(), 0
	for offset := next(0); offset >= 0 && err == nil; offset = next(count) {
		_, err = f.WriteAt(data, offset)
		count++
	}
	err = errors.Join(err, f.Sync(), f.Close())
	return float64(count*piece) / mib / time.Since(start).Seconds(), err
}

func inOrder(piece, size int, going func() bool) func(int) int64 {
	return func(count int) int64 {
		if count*piece >= size || !going() {
			return -1
		}
		return int64(count * piece)
	}
}

func always() bool { return true }

// load has each mount stream to new files, overwrite one at random, and make small ones, all at full speed.
func (s *studio) load() (stop func() (streamed float64)) {
	var stopped atomic.Bool
	var streamed atomic.Int64
	var group errgroup.Group
	start, going := time.Now(), func() bool { return !stopped.Load() }
	for side, mount := range s.mounts {
		dir := fmt.Sprint(mount, "/load", side, "/")
		s.must(os.Mkdir(dir, 0o755))
		repeat := func(work func(round int) error) {
			group.Go(func() (err error) {
				for round := 0; going() && err == nil; round++ {
					err = work(round)
				}
				return err
			})
		}
		repeat(func(int) error {
			_, err := writeWhile(dir+"stream", mib, inOrder(mib, sizes{64, 1024, 64, 1024}.pick()*mib, func() bool { streamed.Add(1); return going() }))
			return cmp.Or(err, os.Remove(dir+"stream"))
		})
		repeat(func(int) error {
			_, err := writeWhile(dir+"random", 4*kib, scattered(64*mib, 1024))
			return err
		})
		repeat(func(round int) error { return os.WriteFile(fmt.Sprint(dir, round), make([]byte, 4*kib), 0o644) })
	}
	return func() float64 {
		stopped.Store(true)
		rate := float64(streamed.Load()) / time.Since(start).Seconds()
		s.must(group.Wait())
		return rate
	}
}

// snapshotter takes one every 2 s, and keeps the last so that overwrites have blocks to preserve. It must start before the load:
// a child inherits the open files, and by closing them would flush what the snapshot is to find in the caches.
func (s *studio) snapshotter(count int) (wait func() []takeReport) {
	const script = `for i in $(seq "$1"); do
		sleep 2 && "$0" snapshot create "$i" --json || exit
		[ "$i" = 1 ] || "$0" snapshot delete $((i - 1)) >/dev/null || exit
	done`
	var out bytes.Buffer
	cmd := exec.CommandContext(s.Context(), "sh", "-c", script, plaitBinary, fmt.Sprint(count))
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), "PLAIT_CONFIG="+s.config().File), &out, os.Stderr
	s.must(cmd.Start())
	return func() []takeReport {
		s.must(cmd.Wait())
		reports, decoder := make([]takeReport, count), json.NewDecoder(&out)
		for i := range reports {
			s.must(decoder.Decode(&reports[i]))
		}
		return reports
	}
}

// probeDisk times small synced appends beside the metadata server's own, in ms.
func (s *studio) probeDisk() (stop func() samples) {
	var stopped atomic.Bool
	var group errgroup.Group
	var took samples
	group.Go(func() error {
		f, err := os.OpenFile(s.root+"/probe", os.O_WRONLY|os.O_CREATE|unix.O_DSYNC, 0o644)
		for ; err == nil && !stopped.Load(); time.Sleep(100 * time.Millisecond) {
			start := time.Now()
			_, err = f.Write(make([]byte, 4*kib))
			took = append(took, 1000*time.Since(start).Seconds())
		}
		return errors.Join(err, f.Close())
	})
	return func() samples {
		stopped.Store(true)
		s.must(group.Wait())
		return took
	}
}

func BenchmarkSnapshotsUnderLoad(plain *testing.B) {
	b, count := newBench(plain), number("PLAIT_SNAPSHOTS", 20)
	printTable(fmt.Sprintf("%d snapshots under load. Times are in ms.", count),
		"files", "streams, MiB/s", "median time", "worst", "median hold", "worst", "retries", "the disk's median sync", "worst")
	for _, files := range []int{1000, number("PLAIT_FILES", sizes{10_000, 1_000_000, 10_000, 1_000_000}.pick())} {
		s := newStudio(b)
		populate(s.plant, files/filesPerDir, filesPerDir)
		var took, held samples
		wait := s.snapshotter(count)
		stopLoad, stopProbe, retries := s.load(), s.probeDisk(), 0
		for _, report := range wait() {
			took, held, retries = append(took, 1000*report.Seconds), append(held, 1000*report.Held), retries+report.Retries
		}
		synced := stopProbe()
		printRow(files, stopLoad(), took.median(), took.quantile(1), held.median(), held.quantile(1), retries, synced.median(), synced.quantile(1))
		s.down()
	}
}

func printComparisons(unit string, turns int) {
	printTable(fmt.Sprintf("%s. Medians of %d turns, and the quartiles of the share.", unit, turns), "work", "without", "with", "share", "mean share, 95% interval")
}

// compareTurns has work run without something and with it in turn, and prints both rates.
func compareTurns(what string, turns int, work func(with bool) float64) {
	rates := map[bool]samples{}
	for turn := range turns {
		for _, with := range []bool{turn%2 == 0, turn%2 != 0} {
			rates[with] = append(rates[with], work(with))
		}
	}
	shares := rates[true].over(rates[false])
	printRow(what, rates[false].median(), rates[true].median(), shares.percent(), shares.interval())
}

// stream writes a new file for that long, with or without a snapshot at some moment of it.
func (s *studio) stream(period time.Duration) func(bool) float64 {
	return func(snapshot bool) (rate float64) {
		s.warmMemory(int(period.Seconds()*float64(sizes{16, 1024, 16, 1024}.pick())) * mib)
		path, start := s.mounts[0]+"/stream", time.Now()
		var group errgroup.Group
		group.Go(func() (err error) {
			rate, err = writeWhile(path, mib, inOrder(mib, math.MaxInt, func() bool { return time.Since(start) < period }))
			return err
		})
		if snapshot {
			time.Sleep(period/4 + mathrand.N(period/4))
			s.snapshot()
		}
		s.must(group.Wait())
		s.clear(path)
		return rate
	}
}

// Where the disk is the limit, it hides what a snapshot costs. TMPDIR on a tmpfs shows that.
func BenchmarkSnapshotStreams(plain *testing.B) {
	s, turns := newStudio(newBench(plain)), number("PLAIT_TURNS", 30)
	printComparisons("MiB/s", turns)
	compareTurns("a stream of 5 s, with one snapshot", turns, s.stream(5*time.Second))
}

func (s *studio) write(path string, piece int, next func(int) int64) float64 {
	rate, err := writeWhile(path, piece, next)
	s.must(err)
	return rate
}

func scattered(size, writes int) func(int) int64 {
	return func(count int) int64 {
		if count == writes {
			return -1
		}
		return mathrand.Int64N(int64(size/(4*kib))) * 4 * kib
	}
}

func (s *studio) overwrite(size, piece int, next func(int) int64) func(bool) float64 {
	return func(snapshots bool) float64 {
		path := s.mounts[0] + "/old"
		defer s.clear(path)
		if s.write(path, mib, inOrder(mib, size, always)); snapshots {
			s.snapshot()
		}
		return s.write(path, piece, next)
	}
}

// read returns MiB a second, past the client's cache.
func (s *studio) read(path string) float64 {
	f, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECT, 0)
	s.must(err)
	start, total := time.Now(), 0
	for buffer, count := make([]byte, 4*mib), 1; count > 0; total += count {
		if count, err = f.Read(buffer); !errors.Is(err, io.EOF) {
			s.must(err)
		}
	}
	s.must(f.Close())
	return float64(total) / mib / time.Since(start).Seconds()
}

func BenchmarkSnapshotOverwrites(plain *testing.B) {
	s, turns, size := newStudio(newBench(plain)), number("PLAIT_TURNS", 9), sizes{16, 256, 16, 256}.pick()*mib
	printComparisons("MiB/s", turns)
	compareTurns("the first overwrite after one, in order", turns, s.overwrite(size, mib, inOrder(mib, size, always)))
	compareTurns("the same, 4 KiB at random", turns, s.overwrite(size, 4*kib, scattered(size, size/(64*kib))))
}

func BenchmarkSnapshotReads(plain *testing.B) {
	s, turns, size := newStudio(newBench(plain)), number("PLAIT_TURNS", 15), sizes{16, 256, 16, 256}.pick()*mib
	printComparisons("MiB/s", turns)
	s.write(s.mounts[0]+"/worn", mib, inOrder(mib, size, always))
	for range 100 {
		s.snapshot()
		s.write(s.mounts[0]+"/worn", 4*kib, scattered(size, size/mib))
	}
	s.write(s.mounts[0]+"/new", mib, inOrder(mib, size, always))
	s.snapshot()
	pick := func(without, with string) func(bool) float64 {
		return func(snapshots bool) float64 {
			return s.read(s.mounts[1] + map[bool]string{false: without, true: with}[snapshots])
		}
	}
	compareTurns("reading a file that 100 snapshots have seen change", turns, pick("/new", "/worn"))
	in := func(i int) string { return "/.snapshots/" + s.taken[i] + "/worn" }
	compareTurns("reading it in the latest snapshot", turns, pick("/new", in(100)))
	compareTurns("reading it in the oldest", turns, pick("/new", in(0)))
}

// Two clusters take short turns, and one of them has 100 snapshots.
func BenchmarkSnapshotSmallFiles(plain *testing.B) {
	const files = 100
	b, turns := newBench(plain), number("PLAIT_TURNS", 100)
	studios := map[bool]*studio{false: newStudio(b), true: newStudio(b)}
	for range 100 {
		for with, s := range studios {
			if s.write(s.mounts[0]+"/old", kib, inOrder(kib, kib, always)); with {
				s.snapshot()
			}
		}
	}
	printComparisons("Files a second", turns)
	compareTurns("writing 4 KiB, a stat from another client, and removing", turns, func(with bool) float64 {
		s := studios[with]
		each := func(side int, work func(path string) error) {
			for i := range files {
				b.must(work(fmt.Sprint(s.mounts[side], "/", i)))
			}
		}
		return 1000 * files / millisecondsOf(func() {
			each(0, func(path string) error { return os.WriteFile(path, make([]byte, 4*kib), 0o644) })
			each(1, func(path string) error { return unix.Stat(path, new(unix.Stat_t)) })
			each(0, os.Remove)
		})
	})
}
