package test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/tree"
)

// The parts that a process may have in an operation. A number is the leader of that shard.
const (
	coordinator = "0" // of moves, and of the cluster
	driving     = "1"
	joining     = "2"
	relay       = "io1"
	leaf        = "io2"
	caller      = "client"

	treeServers = tree.FanOut + 2
)

// death is a process being killed while another, or the same, stands after a step.
type death struct{ step, of, victim string }

func (d death) inCollective() bool {
	return !strings.HasPrefix(d.step, "crossing") && !strings.HasPrefix(d.step, "hold")
}

func deaths() (all []death) {
	add := func(of string, victims []string, steps ...string) {
		for _, step := range steps {
			for _, victim := range victims {
				all = append(all, death{step, of, victim})
			}
		}
	}
	crossers, holding := []string{caller, driving, joining, coordinator}, []string{"hold-taken", "hold-logged", "hold-finishing", "hold-finished"}
	add(driving, crossers, "crossing-held", "crossing-undoing", "crossing-decided", "crossing-advanced", "crossing-finished")
	add(joining, crossers, holding...)
	add(coordinator, crossers, holding...)
	collectors := []string{caller, coordinator, relay, leaf}
	add(coordinator, collectors, "collective-begun", "collective-gathered")
	add(relay, collectors, "relay-received", "relay-done")
	add(leaf, collectors, "leaf-received", "leaf-done")
	return all
}

// stage is a cluster whose servers can be stopped after each step.
type stage struct {
	*cluster
	steps    string
	mounts   [2]*served // a kernel lets one rename between directories through at a time
	writers  [2]*client.Client
	agents   []*agent
	outcomes [][2]string
	files    int
}

func (s *stage) build(t *testing.T, options ...string) {
	usual := plaitBinary
	t.Setenv("PLAIT_STEPS", s.steps)
	plaitBinary = filepath.Join(checkout, "build/steps/plait")
	t.Cleanup(func() { plaitBinary = usual })
	s.cluster = newCluster(t, options...)
}

func newStage(t *testing.T, servers int) *stage {
	s := &stage{steps: t.TempDir()}
	s.build(t, append([]string{"--meta", "3", "--shards", "3", "--io", "1"}, noSmallFiles...)...)
	for i := 2; i <= servers; i++ { // a statfs asks one server for each disk
		dir := filepath.Join(s.state, fmt.Sprint("io", i))
		mountSmallDisk(t, dir, filepath.Join(s.root, fmt.Sprint("io", i, ".img")))
	}
	s.options = append(s.options, "--io", fmt.Sprint(servers))
	s.up(t)
	plait(t, "layout", "set", "--stripe-size", "4k", s.dir).succeeds(t)
	s.outcomes, s.mounts = makeCrossingDirs(t, s.dir), [2]*served{s.serve(t, frontEnd()), s.serve(t, frontEnd())}
	for i := range s.writers {
		c, err := client.Connect(t.Context(), client.Config{File: s.config})
		must(t, err)
		s.writers[i] = c
		t.Cleanup(func() { _ = c.Close(t.Context()) })
	}
	for range crossings {
		s.agents = append(s.agents, startAgent(t))
	}
	return s
}

// cast returns the node that plays each part, once each shard has a leader to itself.
func (s *stage) cast(t *testing.T) map[string]string {
	nodes := map[string]string{relay: relay, leaf: leaf}
	eventually(t, "the leaders are spread", func() bool {
		status := s.status(t)
		for _, shard := range status.Shards {
			nodes[fmt.Sprint(shard.Number)] = shard.Leader
		}
		return status.Healthy && len(slices.Compact(slices.Sorted(maps.Values(nodes)))) == len(nodes)
	})
	return nodes
}

// play has that many of the operations which begin starts stand after the step, kills the victim, and starts it again.
func (s *stage) play(t *testing.T, d death, operations int, begin func()) {
	nodes := s.cast(t)
	stop := s.stopAt(t, d.step, nodes[d.of], operations, begin)
	if d.victim == caller {
		for _, m := range s.mounts {
			killDaemon(t, m.daemon)
		}
	} else {
		s.kill(t, nodes[d.victim])
	}
	s.goOn(t, stop)
	if d.victim != caller {
		s.up(t)
		return
	}
	for _, m := range s.mounts {
		m.mountAgain(t)
	}
}

func (s *stage) stopAt(t *testing.T, step, node string, operations int, begin func()) (stop string) {
	stop = filepath.Join(s.steps, fmt.Sprint(step, ".", s.pid(t, node)))
	must(t, os.Mkdir(stop, 0o700))
	begin()
	eventually(t, "the operations have come to the step", func() bool { return len(listing(t, stop)) >= operations })
	return stop
}

func (s *stage) goOn(t *testing.T, stop string) {
	must(t, os.Rename(stop, stop+".over"))
	must(t, os.RemoveAll(stop+".over"))
}

func listing(t *testing.T, dir string) []os.DirEntry {
	entries, err := os.ReadDir(dir)
	must(t, err)
	return entries
}

// lost reports whether a call went with its daemon. Only the module's calls outlive that.
func (d death) lost(err error) bool {
	return d.victim == caller && frontEnd() == "fuse" && (errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED))
}

func (s *stage) interruptCrossings(t *testing.T, d death) {
	for _, x := range crossings {
		x.reset(t, filepath.Join(s.mounts[0].dir, x.name)) // so that its client has leases to be spared
	}
	s.wantSound(t)
	operations := len(crossings)
	switch {
	case d.of == coordinator || d.step == "crossing-undoing" || d.step == "crossing-finished":
		operations = 1
	case d.step == "crossing-decided" || d.step == "crossing-advanced":
		operations--
	}
	s.play(t, d, operations, func() {
		for i, x := range crossings {
			x.begin(t, s.agents[i], filepath.Join(s.mounts[(i+1)/len(crossings)].dir, x.name))
		}
	})
	lost := make([]bool, len(crossings))
	for i, x := range crossings {
		err := s.agents[i].end(t).err()
		if lost[i] = d.lost(err); !lost[i] {
			wantError(t, x.name, err, x.fails)
		}
	}
	s.wantSound(t)
	for i, x := range crossings {
		seen := outline(t, filepath.Join(s.dir, x.name))
		if seen != s.outcomes[i][1] && (!lost[i] || seen != s.outcomes[i][0]) {
			t.Errorf("%s left\n%swhere a local disk has\n%s", x.name, seen, s.outcomes[i][1])
		}
		wantEqual(t, x.name+", as its own client sees it", outline(t, filepath.Join(s.mounts[0].dir, x.name)), seen)
	}
}

func (s *stage) heldOf(t *testing.T, inode uint64) (bytes int64) {
	for i := range treeServers {
		for path, size := range s.segments(t, fmt.Sprint("io", i+1)) {
			if strings.Contains(path, fmt.Sprintf("/%016x/", inode)) {
				bytes += size
			}
		}
	}
	return bytes
}

func (s *stage) interruptCollectives(t *testing.T, d death) {
	const size, room = treeServers * 4 * kib, 20 * mib
	s.files++
	name := func(dir, kind string) string { return fmt.Sprint(dir, "/", kind, s.files) }
	mount, g := s.mounts[0].dir, s.agents
	for _, kind := range []string{"cut", "removed", "shared"} {
		writeNoise(t, name(mount, kind), 1, size)
	}
	removed, reserved := lstat(t, name(mount, "removed")).Ino, g[0].open(t, name(mount, "reserved"), os.O_RDWR|os.O_CREATE)
	s.wantSound(t)
	var writers []*client.File
	for _, c := range s.writers {
		f, err := c.OpenFile(t.Context(), name("", "shared"), os.O_WRONLY, 0)
		must(t, err)
		writers = append(writers, f)
	}
	s.play(t, d, 5, func() {
		for i, f := range writers { // who then share the file for a few seconds
			_, err := f.WriteAt([]byte("x"), int64(size+i))
			must(t, err)
		}
		g[0].begin(t, unix.SYS_FALLOCATE, reserved, 0, 0, room)
		g[1].begin(t, unix.SYS_TRUNCATE, name(mount, "cut"), 1)
		g[2].begin(t, unix.SYS_UNLINKAT, cwd, name(mount, "removed"), 0)
		g[3].begin(t, unix.SYS_STATX, cwd, name(mount, "shared"), 0, unix.STATX_SIZE, make([]byte, 256))
		g[4].begin(t, unix.SYS_STATFS, mount, make([]byte, 256))
	})
	var lost [5]bool
	for i := range lost {
		err := g[i].end(t).err()
		if lost[i] = d.lost(err); !lost[i] {
			must(t, err)
		}
	}
	_ = g[0].tries(t, unix.SYS_CLOSE, reserved) // its daemon may have died
	must(t, errors.Join(writers[0].Close(), writers[1].Close()))
	s.wantSound(t)
	stat := lstat(t, name(s.dir, "reserved"))
	if stat.Size == 0 && lost[0] {
		wantEqual(t, "that the room of an abandoned fallocate is free", s.heldOf(t, stat.Ino) < room/4, true)
	} else {
		wantEqual(t, "the size after fallocate, and that it has its room", [2]any{stat.Size, s.heldOf(t, stat.Ino) >= room}, [2]any{int64(room), true})
	}
	must(t, os.Truncate(name(s.dir, "cut"), size))
	wantEqual(t, "the bytes that come back after a cut", len(strings.TrimRight(readText(t, name(s.dir, "cut")), "\x00")), 1)
	wantEqual(t, "the size of a file with two writers", lstat(t, name(s.dir, "shared")).Size, size+2)
	eventually(t, "the data of a removed file is gone", func() bool { return s.heldOf(t, removed) == 0 })
	must(t, os.Remove(name(s.dir, "reserved")))
	eventually(t, "and that of the next", func() bool { return s.heldOf(t, stat.Ino) == 0 })
}

func surviveDeaths(t *testing.T, all []death) {
	servers := 1
	if slices.ContainsFunc(all, death.inCollective) {
		servers = treeServers
	}
	s := newStage(t, servers)
	for _, d := range all {
		rewindWatchdog()
		t.Logf("%+v", d)
		if d.inCollective() {
			s.interruptCollectives(t, d)
		} else {
			s.interruptCrossings(t, d)
		}
		if t.Failed() {
			return
		}
	}
}

func TestServersFinishOrUndoWhatADeathInterrupts(t *testing.T) {
	seed, all := number("PLAIT_SEED", 1+rand.IntN(1e9)), deaths()
	t.Logf("PLAIT_SEED=%d", seed)
	rand.New(rand.NewPCG(uint64(seed), 0)).Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	surviveDeaths(t, all[:3])
}

func TestSoakAnyoneMayDieAfterAnyStep(t *testing.T) {
	all := deaths()
	first := slices.IndexFunc(all, death.inCollective)
	t.Run("of a crossing", func(t *testing.T) { surviveDeaths(t, all[:first]) })
	t.Run("of a collective", func(t *testing.T) { surviveDeaths(t, all[first:]) })
}
