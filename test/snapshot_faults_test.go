package test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/test/faults/testbed"
)

// gauntlet is a chain on a cluster whose servers die.
type gauntlet struct {
	*testbed.Cluster
	random *rand.Rand
	cuts   []*cut
}

func newGauntlet(t *testing.T, xfs, skewed bool) *gauntlet {
	needTool(t, "mkfs.xfs")
	run := faultRun(t, 0)
	if skewed {
		run = withClockSteps(t, run)
	}
	run.Servers, run.DiskSize, run.XFS = 4, 512*mib, xfs
	bed, err := testbed.Start(run.Config)
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(bed.Check(), bed.Close())) })
	g := &gauntlet{Cluster: bed, random: rand.New(rand.NewPCG(run.Seed, 0))}
	if inGuest {
		g.does(t, "settings", "down_after=8s")
	}
	return g
}

func (g *gauntlet) does(t *testing.T, args ...string) []byte {
	t.Helper()
	rewindWatchdog()
	out, err := g.Plait(args...)
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return out
}

func (g *gauntlet) mount(t *testing.T) string {
	m, err := g.Mount()
	must(t, err)
	return m.Dir
}

// fresh returns where a client with no caches finds snapshots.
func (g *gauntlet) fresh(t *testing.T) func(snapshot string) string {
	dir := g.mount(t)
	return func(snapshot string) string {
		rewindWatchdog()
		return filepath.Join(dir, ".snapshots", snapshot)
	}
}

func (g *gauntlet) killOne(t *testing.T) {
	victim := g.Nodes()[g.random.IntN(len(g.Nodes()))]
	must(t, victim.Stop(syscall.SIGKILL))
	time.Sleep(time.Duration(100+g.random.IntN(1500)) * time.Millisecond)
	must(t, errors.Join(victim.Start(), g.AwaitHealth()))
}

func (g *gauntlet) takeSnapshots(t *testing.T, c *chain, count int, skewed bool) {
	var last time.Time
	var retries, kills int
	var spread time.Duration
	var killed atomic.Int64
	during(t, func(t *testing.T) {
		for i := range count {
			eventually(t, "a server has been killed for every fourth snapshot", func() bool { return int(killed.Load()) >= i/4 })
			if skewed {
				must(t, g.Nodes()[i%len(g.Nodes())].StepClock(time.Duration(rand.IntN(7200)-3600)*time.Second))
			}
			g.cuts = append(g.cuts, c.snapshot(t, fmt.Sprint("s", i), func(name string) {
				var report takeReport
				must(t, json.Unmarshal(g.does(t, "snapshot", "create", name, "--json"), &report))
				report.wantLaterThanAll(t, last)
				last, retries, spread = report.Epoch, retries+report.Retries, max(spread, report.spread())
			}))
		}
	}, c.extend, func(t *testing.T) {
		kills++
		killed.Add(1)
		g.killOne(t)
	})
	c.close(t)
	if skewed && spread < time.Minute {
		t.Errorf("the clocks were at most %v apart", spread)
	}
	t.Logf("%d snapshots of %d calls, with %d retries, %d servers killed, and clocks up to %v apart", count, c.returned.Load(), retries, kills, spread.Round(time.Second))
}

// restartAll cuts the power of every server.
func (g *gauntlet) restartAll(t *testing.T) {
	for _, n := range g.Nodes() {
		must(t, n.Stop(syscall.SIGKILL))
	}
	for _, n := range g.Nodes() {
		must(t, errors.Join(n.LosePower(), n.Start()))
	}
	must(t, g.AwaitHealth())
}

// wantOnlyLiveData allows for each segment's table, and for room that XFS sets aside at a file's end.
func (g *gauntlet) wantOnlyLiveData(t *testing.T, mount string) {
	live, inodes := int64(0), map[string]bool{}
	for path := range readChainState(t, mount) {
		stat := lstat(t, filepath.Join(mount, path))
		live, inodes[fmt.Sprintf("%016x", stat.Ino)] = live+stat.Blocks*512*int64(copies), true
	}
	var stored, segments int64
	must(t, g.Await("only live files take room", func() (err error) {
		stored, segments = 0, 0
		for _, n := range g.IO {
			paths, _ := filepath.Glob(n.Dir() + "/data/*/*/*")
			for _, path := range paths {
				var stat unix.Stat_t
				if unix.Stat(path, &stat) != nil || strings.Contains(path, "@") || !inodes[filepath.Base(filepath.Dir(path))] {
					err = fmt.Errorf("%s is left", path)
				}
				stored, segments = stored+stat.Blocks*512, segments+1
			}
			fast, _ := filepath.Glob(n.FastDir() + "/*.*")
			for _, path := range fast {
				inode, segment, _ := strings.Cut(filepath.Base(path), ".")
				if !slices.Contains(paths, fmt.Sprint(n.Dir(), "/data/", inode[14:], "/", inode, "/", segment)) {
					err = fmt.Errorf("%s is on flash alone", path)
				}
			}
		}
		if stored > live+segments*64*kib {
			return fmt.Errorf("%d bytes are stored for %d", stored, live)
		}
		return err
	}))
	t.Logf("with no snapshot, %d segments take %d KiB with their tables, for %d KiB of live copies; fsck says %q",
		segments, stored/kib, live/kib, bytes.TrimSpace(g.does(t, "fsck")))
}

func holdPrefixes(t *testing.T, xfs, skewed bool, count int) {
	g := newGauntlet(t, xfs, skewed)
	a := g.mount(t)
	c := newChain(t, a, g.mount(t), shards)
	g.takeSnapshots(t, c, count, skewed)
	g.restartAll(t) // at once, since the last was durable when its command returned
	wantPrefixes(t, g.fresh(t), g.cuts)

	a = g.mount(t) // the first would report the loss of power, since it never synced
	for path, content := range readChainState(t, a) {
		f := openFile(t, filepath.Join(a, path), os.O_WRONLY)
		writeAt(t, f, someNoise(1, len(content)/2+1), int64(len(content)/3))
		must(t, f.Close())
	}
	wantHashes(t, "overwrites", g.fresh(t), g.cuts)
	must(t, errors.Join(os.Truncate(a+"/d0/log", 0), os.Truncate(a+"/d2/ring", 20*kib+1), os.Remove(a+"/d1/shared"), os.Remove(a+"/d3/growing")))
	wantHashes(t, "truncations and removals", g.fresh(t), g.cuts)
	g.does(t, "fsck")
	g.does(t, "node", "drain", "io1")
	must(t, g.IO[0].Stop(syscall.SIGTERM))
	wantHashes(t, "a drain", g.fresh(t), g.cuts)
	must(t, g.IO[0].Start())

	var kept []*cut
	doomed, rest := []string{"snapshot", "delete"}, []string{"snapshot", "delete"}
	for i, c := range g.cuts {
		if i%3 == 1 {
			kept, rest = append(kept, c), append(rest, c.name)
		} else {
			doomed = append(doomed, c.name)
		}
	}
	g.does(t, doomed...)
	g.does(t, "scrub")
	g.restartAll(t)
	wantHashes(t, "the deletion of their neighbours, and a loss of power", g.fresh(t), kept)
	g.does(t, rest...)
	g.wantOnlyLiveData(t, a)
}

func TestServersKeepAPrefixOfAChainInEachSnapshot(t *testing.T) { holdPrefixes(t, true, false, 9) }

func TestSoakEverySnapshotHoldsAPrefixOfAChain(t *testing.T) {
	count := number("PLAIT_SNAPSHOTS", sizes{guest: 6, host: 20, guestSoak: 100, hostSoak: 100}.pick())
	t.Run("ext4", func(t *testing.T) { holdPrefixes(t, false, true, count) })
	t.Run("XFS", func(t *testing.T) { holdPrefixes(t, true, true, count) })
}

// The command outlives a leader, and a snapshot that nobody waits for any more is whole or gone.
func TestServersHaveASnapshotEverywhereOrNowhereWhoeverDies(t *testing.T) {
	s := &stage{steps: t.TempDir()}
	s.build(t, "--meta", "3", "--shards", "3", "--copies", "2")
	c := newChain(t, s.dir, s.mount(t), 3)
	var all []death
	for _, step := range []string{"begun", "drained", "held", "cut", "released", "flushed", "complete"} {
		for _, victim := range []string{coordinator, driving, relay, "command"} {
			all = append(all, death{"snapshot-" + step, coordinator, victim})
		}
	}
	if rand.Shuffle(len(all), reflect.Swapper(all)); !soaking {
		all = all[:3]
	}
	var cuts []*cut
	var want []string
	during(t, func(t *testing.T) {
		for _, d := range all {
			rewindWatchdog()
			t.Log(d)
			taken := c.snapshot(t, d.step+"-"+d.victim, func(name string) { s.interruptSnapshot(t, d, name) })
			if _, err := os.Stat(filepath.Join(s.dir, ".snapshots", taken.name)); err == nil || d.victim != "command" {
				cuts, want = append(cuts, taken), append(want, taken.name)
			}
		}
	}, c.extend)
	c.close(t)
	wantPrefixes(t, func(name string) string { return filepath.Join(s.dir, ".snapshots", name) }, cuts)
	wantEqual(t, "the snapshots", names(t, s.dir+"/.snapshots"), strings.Join(slices.Sorted(slices.Values(want)), " "))
	s.deleteAll(t)
}

func (s *stage) interruptSnapshot(t *testing.T, d death, name string) {
	create := s.run(t, "snapshot", "create", name)
	if d.victim != "command" {
		s.play(t, d, 1, func() { must(t, create.Start()) })
		if err := create.Wait(); err != nil {
			t.Fatalf("%v: %s", err, &create.stderr)
		}
		return
	}
	stop := s.stopAt(t, d.step, s.cast(t)[d.of], 1, func() { must(t, create.Start()) })
	must(t, create.Process.Kill())
	_ = create.Wait()
	s.goOn(t, stop)
	s.run(t, "snapshot", "create", "next").succeeds(t) // which waits for its end
	s.run(t, "snapshot", "delete", "next").succeeds(t)
}
