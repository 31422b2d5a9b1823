package test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/test/faults/testbed"
)

// linkRate is each I/O server's, in Mbit/s: so slow that the CPUs are not the limit.
var linkRate = number("PLAIT_LINK_MBIT", sizes{16, 200, 16, 200}.pick())

// streamSize keeps four links busy for about three seconds.
var streamSize = max(linkRate*3/2/12, 1) * 12 * mib

// shaped is a cluster on slow links.
type shaped struct {
	*testbed.Cluster
	b *testing.B
}

func (s shaped) must(err error) {
	s.b.Helper()
	if err != nil {
		s.b.Fatal(err)
	}
}

func newShaped(b *testing.B, servers, copies int) shaped {
	if err := errors.Join(notIsolated, loopDevices()); err != nil {
		b.Skipf("this needs root and loop devices: %v", err)
	}
	if inGuest {
		b.Setenv("TMPDIR", "/scratch")
	}
	s := shaped{b: b}
	var err error
	s.Cluster, err = testbed.Start(testbed.Config{
		Binary: plaitBinary, Dir: b.TempDir(), Logs: b.TempDir(),
		Members: 1, Servers: servers, Copies: copies, DiskSize: 4 << 30, Patience: patience,
	})
	s.must(err)
	b.Cleanup(func() { s.must(s.Close()) })
	s.shape(linkRate*1e6, s.IO...)
	return s
}

func (s shaped) shape(bits int, nodes ...*testbed.Node) {
	for _, n := range nodes {
		s.must(n.Shape(uint64(bits)))
	}
}

func (s shaped) mount(options ...string) string {
	m, err := s.Mount(options...)
	s.must(err)
	return m.Dir
}

func rateSince(start time.Time) float64 {
	return float64(streamSize) / mib / time.Since(start).Seconds()
}

// write returns MiB/s, up to the end of the fsync.
func (s shaped) write(path string) float64 {
	chunk, start := someNoise(1, mib), time.Now()
	f, err := os.Create(path)
	s.must(err)
	for range streamSize / mib {
		_, err := f.Write(chunk)
		s.must(err)
	}
	s.must(errors.Join(f.Sync(), f.Close()))
	return rateSince(start)
}

// read returns MiB/s from a cold cache. The mount stays, and with it what the client knows of the servers' speeds.
func (s shaped) read(path string) float64 {
	f, err := os.Open(path)
	s.must(err)
	s.must(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	chunk, start := make([]byte, mib), time.Now()
	for range streamSize / mib {
		_, err := io.ReadFull(f, chunk)
		s.must(err)
	}
	rate := rateSince(start)
	s.must(f.Close())
	if most := float64(len(s.IO)*linkRate) * 1e6 / 8 / mib; rate > most*1.05 {
		s.b.Fatalf("read %.1f MiB/s over links that carry %.1f: the cache was not cold", rate, most)
	}
	return rate
}

func (s shaped) settle(path string) {
	_, err := s.AwaitClean(path)
	s.must(err)
}

// stock leaves a clean file to read.
func (s shaped) stock() {
	s.write(s.mount() + "/file")
	s.settle("/file")
}

// compare lets two sides take turns, and reports the medians of their rates and of their ratio.
func compare(b *testing.B, subject, baseline func() float64) {
	rounds := map[string][]float64{}
	for b.Loop() {
		base := baseline()
		rate := subject()
		for unit, figure := range map[string]float64{"MiB/s": rate, "baseline-MiB/s": base, "ratio": rate / base} {
			rounds[unit] = append(rounds[unit], figure)
		}
	}
	b.Logf("ratios %.3f, on links of %d Mbit/s, through %s", rounds["ratio"], linkRate, frontEnd())
	for unit, figures := range rounds {
		b.ReportMetric(slices.Sorted(slices.Values(figures))[len(figures)/2], unit)
	}
	b.ReportMetric(0, "ns/op")
}

func needCopies(b *testing.B) {
	if copies == 1 {
		b.Skip("this needs PLAIT_COPIES to be 2 or more")
	}
}

// The baseline is a healthy cluster of three.
func BenchmarkCopiesReadWithOneOfFourServersDown(b *testing.B) {
	needCopies(b)
	four, three := newShaped(b, 4, 4), newShaped(b, 3, 1)
	four.stock()
	three.stock()
	four.must(four.IO[0].Stop(syscall.SIGKILL))
	degraded, healthy := four.mount()+"/file", three.mount()+"/file"
	four.read(degraded) // until the server is known to be down
	three.read(healthy)
	compare(b, func() float64 { return four.read(degraded) }, func() float64 { return three.read(healthy) })
}

// The baseline reads first copies.
func BenchmarkCopiesReadSplitAroundASlowServer(b *testing.B) {
	needCopies(b)
	s := newShaped(b, 4, copies)
	s.stock()
	s.shape(linkRate*1e6/4, s.IO[0])
	split, first := s.mount("reads=split")+"/file", s.mount("reads=first")+"/file"
	b.Logf("a first split read, with no speeds measured yet: %.1f MiB/s", s.read(split))
	compare(b, func() float64 { return s.read(split) }, func() float64 { return s.read(first) })
}

// awaitCopying returns once the idle servers have sent each other a sixteenth of a stream.
func (s shaped) awaitCopying() {
	received := func() (total uint64) {
		for _, n := range s.IO {
			bytes, err := n.Received()
			s.must(err)
			total += bytes
		}
		return total
	}
	before := received()
	s.must(s.Await("the servers copy", func() error {
		if moved := received() - before; moved < uint64(streamSize/16) {
			return fmt.Errorf("only %d bytes have moved", moved)
		}
		return nil
	}))
}

// The baseline writes one copy. It has the same earlier write and the same pause, since a second file costs these disks more.
func BenchmarkCopiesWriteLazily(b *testing.B) {
	for _, when := range []string{"when idle", "after a write", "while a write is copied"} {
		b.Run(when, func(b *testing.B) {
			needCopies(b)
			s := newShaped(b, 4, 2)
			dir := s.mount()
			for name, flags := range map[string][]string{"/one": {"--copies=1"}, "/lazy": {"--copies=2", "--mode=lazy"}} {
				s.must(os.Mkdir(dir+name, 0o755))
				_, err := s.Plait(append([]string{"layout", "set", name}, flags...)...)
				s.must(err)
			}
			untilCopying := 6 * time.Second
			measure := func(sub string) float64 {
				names := []string{"/file"}
				if when != "when idle" {
					names = append(names, "/earlier")
					s.write(dir + sub + "/earlier")
				}
				if start := time.Now(); when == "while a write is copied" && sub == "/lazy" {
					s.awaitCopying()
					untilCopying = time.Since(start)
				} else if when == "while a write is copied" {
					time.Sleep(untilCopying)
				}
				rate := s.write(dir + sub + "/file")
				for _, name := range names { // so that the next turn finds the cluster idle
					s.settle(sub + name)
					s.must(os.Remove(dir + sub + name))
				}
				return rate
			}
			compare(b, func() float64 { return measure("/lazy") }, func() float64 { return measure("/one") })
		})
	}
}
