package test

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/bpf"
)

// fightOver has threads write one file for a moment, and returns their writes a second.
func (b bench) fightOver(path string, threads, piece int) float64 {
	var group errgroup.Group
	counts, start := make([]int, threads), time.Now()
	for thread := range threads {
		group.Go(func() error {
			fd, err := unix.Open(path, os.O_WRONLY|os.O_CREATE, 0o644)
			for data := make([]byte, piece); err == nil && time.Since(start) < 300*time.Millisecond; counts[thread]++ {
				_, err = unix.Pwrite(fd, data, int64((thread*8+counts[thread]%8)*piece))
			}
			return cmp.Or(err, unix.Close(fd))
		})
	}
	b.must(group.Wait())
	total := 0
	for _, count := range counts {
		total += count
	}
	return float64(total) / time.Since(start).Seconds()
}

func tracingWith[Report any, Trace interface{ Stop() (Report, error) }](b bench, start func(bpf.Filter) (Trace, error)) func() (stop func()) {
	return func() func() {
		trace, err := start(nil)
		b.must(err)
		return func() {
			_, err := trace.Stop()
			b.must(err)
		}
	}
}

func BenchmarkTraceCost(plain *testing.B) {
	s := newStudio(newBench(plain))
	turns := number("PLAIT_TURNS", sizes{20, 60, 20, 60}.pick())
	printComparisons("Writes a second, without a trace and with one", turns)
	compare := func(what string, start func() func(), path string, threads, piece int) {
		compareTurns(what, turns, func(traced bool) float64 {
			if traced {
				defer start()()
			}
			s.fightOver(path, threads, piece) // which leaves the loading behind
			return s.fightOver(path, threads, piece)
		})
	}
	locks := tracingWith(s.bench, bpf.Locks)
	compare("locks: 6 threads fight over a local file, 1 MiB at a time", locks, s.root+"/local", 6, mib)
	compare("locks: the same, 4 KiB at a time", locks, s.root+"/local", 6, 4*kib)
	compare("locks: 4 threads write a file of Plait's", locks, s.mounts[0]+"/file", 4, mib)
	if inGuest {
		compare("write: the same", tracingWith(s.bench, bpf.Write), s.mounts[0]+"/file", 4, mib)
		compare("io: the same", tracingWith(s.bench, bpf.IO), s.mounts[0]+"/file", 4, mib)
	}
}

var lockStrands = []int{1, 2, 4, 8}

// lockTimes is a server's time in taking inode locks, in ms for each GiB, by policy and then by the number of strands.
type lockTimes map[string][]float64

// measureLocks has 8 threads overwrite a file each, asynchronously, as in the Mulconn paper.
func (s *site) measureLocks(what string, server int, mount func(args ...string) string) lockTimes {
	const files = 8
	times, size := lockTimes{}, number("PLAIT_MIB", 16)*mib
	for _, strands := range lockStrands {
		var locking, rates [2]samples
		var dirs [2]string
		for i, policy := range []string{"ttos", "ttom"} {
			dirs[i] = mount("-mc", fmt.Sprint(strands), "-o", "policy="+policy)
		}
		for range number("PLAIT_TURNS", 3) {
			for i, dir := range dirs {
				trace, err := bpf.Write(bpf.Filter{server})
				s.must(err)
				job := s.fio(fmt.Sprintf("--name=f --directory=%s --numjobs=%d --size=%d --fallocate=truncate --rw=write --bs=128k --direct=1 "+
					"--ioengine=libaio --iodepth=16 --group_reporting --unlink=1", dir, files, size))[0]
				report, err := trace.Stop()
				s.must(err)
				if len(report.Writers) != 1 || report.Lost > 0 {
					s.Fatalf("the trace is of no use: %+v", report)
				}
				locking[i] = append(locking[i], 1000*report.Writers[0].Locking.Total.Seconds()*float64(1024*mib)/float64(job.Write.Bytes))
				rates[i] = append(rates[i], job.Write.KiB/kib)
			}
		}
		printRow(what, strands, locking[0].median(), locking[1].median(), fmt.Sprintf("%.1f×", locking[1].median()/locking[0].median()),
			rates[0].median(), rates[1].median())
		times["TtoS"], times["TtoM"] = append(times["TtoS"], locking[0].median()), append(times["TtoM"], locking[1].median())
		for _, dir := range dirs {
			s.must(unix.Unmount(dir, 0))
		}
	}
	return times
}

// It ends its output with the chart.
func BenchmarkInodeLocks(plain *testing.B) {
	s := newBenchSite(newBench(plain))
	config, server := s.servePlait()
	volumes, daemon := s.serveGluster(s.newDir(), 24010)
	printTable("The server's time in taking inode locks, in ms for each GiB, and the writers' MiB/s", "server", "strands", "TtoS", "TtoM", "ratio", "TtoS, MiB/s", "TtoM, MiB/s")
	native := s.measureLocks("Plait", server, func(args ...string) string { return s.mount(append(args, config)...) })
	gluster := s.measureLocks("GlusterFS", daemon, func(args ...string) string { return s.mount(s.glusterArgs(volumes[:1], args...)...) })
	fmt.Print(lockChart(map[string]lockTimes{"Plait": native, "GlusterFS": gluster}))
}

// lockChart draws TtoM's time as a multiple of TtoS's, beside the paper's.
func lockChart(servers map[string]lockTimes) string {
	const floor, perDecade = 250.0, 95.0
	var svg strings.Builder
	height := func(ratio float64) float64 { return floor - perDecade*math.Log10(max(ratio, 0.2)) }
	svg.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 360" width="640" font-family="sans-serif" font-size="12" text-anchor="middle">
<rect width="640" height="360" fill="#fff"/>
<text x="320" y="20" font-size="14">The server's time in taking inode locks: TtoM as a multiple of TtoS</text>
<text x="320" y="38" fill="#555">Asynchronous writes. Plait's and GlusterFS's figures are from an emulated machine with two CPUs.</text>
`)
	for _, ratio := range []float64{1, 10, 100} {
		fmt.Fprintf(&svg, `<path d="M60 %.0f H620" stroke="#ddd"/><text x="38" y="%.0f" fill="#555">%v×</text>`+"\n", height(ratio), height(ratio)+4, ratio)
	}
	for place, name := range []string{"Plait", "GlusterFS", "the paper"} {
		colour := []string{"#1565c0", "#c75b00", "#888"}[place]
		fmt.Fprintf(&svg, `<text x="%d" y="352" fill="%s">■ %s</text>`+"\n", 240+100*place, colour, name)
		for i, strands := range lockStrands {
			x, ratio := 82+140*i+34*place, map[int]float64{4: 11, 8: 50}[strands]
			if times := servers[name]; times != nil {
				ratio = times["TtoM"][i] / times["TtoS"][i]
			}
			if place == 1 {
				fmt.Fprintf(&svg, `<text x="%d" y="330">-mc %d</text>`+"\n", x+15, strands)
			}
			if top := min(height(ratio), floor); ratio > 0 {
				fmt.Fprintf(&svg, `<rect x="%d" y="%.1f" width="30" height="%.1f" fill="%s"/><text x="%d" y="%.1f">%.3g</text>`+"\n",
					x, top, max(math.Abs(height(ratio)-floor), 1), colour, x+15, top-5, math.Round(10*ratio)/10)
			}
		}
	}
	return svg.String() + "</svg>\n"
}
