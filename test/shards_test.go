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
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/test/faults/workload"
)

func TestShards(t *testing.T) {
	c := newCluster(t, "--shards", "4", "--io", "1")
	checkThrough(t, c.dir, c.mount(t), []behaviour{
		{"new directories are spread, unless theirs is pinned", spreadOrPinned},
		{"calls across them do what they do on a local disk", crossLikeALocalDisk},
		{"racing moves make no loop", racingMoves},
		{"a deadlock across them is refused", deadlockAcrossShards},
	})
	c.wantSound(t)
}

func spreadOrPinned(t *testing.T, a, b string) {
	made := func(prefix string) (shards []int) {
		for i := range 4 {
			dir := fmt.Sprint(prefix, i)
			must(t, os.Mkdir(a+dir, 0o755))
			writeText(t, a+dir+"/f", dir)
			wantEqual(t, "the shard of a file", shardOf(t, b+dir+"/f"), shardOf(t, b+dir))
			shards = append(shards, shardOf(t, b+dir))
		}
		return slices.Sorted(slices.Values(shards))
	}
	other := (shardOf(t, a) + 1) % 4
	pin(t, b, other)
	wantEqual(t, "the shards of pinned directories", fmt.Sprint(made("pinned")), fmt.Sprint(slices.Repeat([]int{other}, 4)))
	writeText(t, a+"f", "text")
	wantEqual(t, "a file in a pinned directory", [2]any{readText(t, b+"f"), copiesOf(t, b+"f").Shard}, [2]any{"text", other})
	wantEqual(t, "the pin below", *copiesOf(t, b+"pinned0").Pin, other)
	pin(t, b, "any")
	wantEqual(t, "the shards of new directories", fmt.Sprint(made("spread")), "[0 1 2 3]")
	plait(t, "layout", "set", "--shard", "4", a).refuses(t, "no shard 4", "plait shard list")
	plait(t, "layout", "set", "--shard", "1", a+"f").refuses(t, "pin a directory")
}

func crossLikeALocalDisk(t *testing.T, a, b string) {
	g := startAgent(t)
	for i, outcome := range makeCrossingDirs(t, a) {
		x := crossings[i]
		x.reset(t, a+x.name)
		for _, mount := range []string{a, b} { // which then have it cached
			wantEqual(t, "before "+x.name, outline(t, mount+x.name), outcome[0])
		}
		x.begin(t, g, a+x.name)
		wantError(t, x.name, g.end(t).err(), x.fails)
		for _, mount := range []string{a, b} {
			wantEqual(t, "after "+x.name, outline(t, mount+x.name), outcome[1])
		}
	}
}

// Each client moves one directory below the other's. Neither kernel can know that the two would make a loop.
func racingMoves(t *testing.T, a, b string) {
	for round := range (sizes{3, 30, 30, 300}).pick() {
		names := [2]string{fmt.Sprint("x", round), fmt.Sprint("y", round)}
		var ends [2][2]*os.File
		for _, name := range names {
			must(t, os.MkdirAll(a+name+"/top/below", 0o755))
		}
		for side, mount := range []string{a, b} {
			ends[side] = [2]*os.File{openFile(t, mount+names[side], os.O_RDONLY), openFile(t, mount+names[1-side]+"/top/below", os.O_RDONLY)}
		}
		results := make(chan error)
		for _, end := range ends {
			go func() { results <- unix.Renameat(int(end[0].Fd()), "top", int(end[1].Fd()), "moved") }()
		}
		if first, second := <-results, <-results; (first == nil) == (second == nil) || !errors.Is(errors.Join(first, second), unix.EINVAL) {
			t.Fatalf("two moves that would make a loop gave %v and %v", first, second)
		}
	}
	must(t, os.Mkdir(a+"thicket", 0o755))
	onBoth(t, a, b, func(t *testing.T, side int, dir string) {
		random := rand.New(rand.NewPCG(1, uint64(side)))
		for range (sizes{40, 400, 400, 4000}).pick() {
			must(t, workload.Shuffle(random, dir+"thicket"))
		}
	})
	wantEqual(t, "what the other client sees", outline(t, b), outline(t, a))
}

func deadlockAcrossShards(t *testing.T, a, b string) {
	agents := []*agent{startAgent(t), startAgent(t)}
	lock := func(side, file int) {
		fd := agents[side].open(t, fmt.Sprint([]string{a, b}[side], file, "/f"), os.O_RDWR|os.O_CREATE)
		agents[side].beginFcntl(t, fd, unix.F_SETLKW, unix.Flock_t{Type: unix.F_WRLCK})
	}
	for side, g := range agents {
		pin(t, a, side+1)
		must(t, os.Mkdir(fmt.Sprint(a, side), 0o755))
		lock(side, side)
		must(t, g.end(t).err())
	}
	lock(0, 1)
	agents[0].waits(t)
	lock(1, 0)
	eventually(t, "one of them is refused", func() bool { return len(agents[0].results)+len(agents[1].results) > 0 })
	refused := len(agents[1].results)
	wantError(t, "closing the circle", agents[refused].end(t).err(), unix.EDEADLK)
	agents[refused].kill(t)
	must(t, agents[1-refused].end(t).err())
}

func (c *cluster) awaitEvenLeaders(t *testing.T, members int) {
	t.Helper()
	c.awaitMembers(t, members)
	eventually(t, "the leaders are even", func() bool {
		status, leads := c.status(t), map[string]int{}
		for _, shard := range status.Shards {
			leads[shard.Leader]++
		}
		counts := slices.Collect(maps.Values(leads))
		return status.Healthy && len(counts) == min(members, len(status.Shards)) && slices.Max(counts)-slices.Min(counts) <= 1
	})
}

func TestServersGainShardsAndMembersWhileTheyWork(t *testing.T) {
	c, made := newCluster(t, "--io", "1", "--shards", "2"), 0
	during(t, func(t *testing.T) {
		c.run(t, "shard", "add", "2").succeeds(t)
		c.options = []string{"--meta", "3", "--shards", "6"}
		c.up(t)
		c.awaitEvenLeaders(t, 3)
		c.run(t, "meta", "remove", "meta1").succeeds(t) // which founded them all
		c.awaitEvenLeaders(t, 2)
		for range 10 {
			c.run(t, "fsck").succeeds(t)
		}
	}, func(t *testing.T) {
		dir := fmt.Sprint(c.dir, "/", made)
		must(t, os.MkdirAll(dir+"/sub", 0o755))
		writeText(t, dir+"/sub/f", dir)
		must(t, os.Rename(dir+"/sub/f", dir+"/f"))
		made++
		time.Sleep(10 * time.Millisecond)
	})
	other, used := c.mount(t), map[int]bool{}
	for i := range made {
		wantEqual(t, "a file", readText(t, fmt.Sprint(other, "/", i, "/f")), fmt.Sprint(c.dir, "/", i))
		used[shardOf(t, fmt.Sprint(other, "/", i))] = true
	}
	wantEqual(t, "the shards in use", len(used), 6)
	c.run(t, "shard", "add", "59").refuses(t, "1 to 58")
	c.run(t, "shard", "add", "none").refuses(t, `"none"`)
	plait(t, "up", c.dir, "--state", c.state, "--shards", "5").refuses(t, "has 6")
	plait(t, "up", c.dir, "--state", c.state, "--shards", "65").refuses(t, "1 to 64")
}

func TestServersGiveFsckTheFilesThatABackupDoesNotKnow(t *testing.T) {
	c := newCluster(t, "--shards", "3", "--copies", "2", "--meta", "3")
	backup := filepath.Join(c.root, "backup")
	must(t, os.Mkdir(c.dir+"/thicket", 0o755))
	random := rand.New(rand.NewPCG(1, 1))
	during(t, func(t *testing.T) {
		for i := range 3 {
			must(t, os.Mkdir(fmt.Sprint(c.dir, "/", i), 0o755))
			writeNoise(t, fmt.Sprint(c.dir, "/", i, "/old"), 1, 3*mib)
		}
		c.run(t, "meta", "backup", backup).succeeds(t)
	}, func(t *testing.T) { must(t, workload.Shuffle(random, c.dir+"/thicket")) })
	var unknown []string
	for i := range 3 {
		path := fmt.Sprint(c.dir, "/", i, "/new")
		writeNoise(t, path, uint64(i), 3*mib+i)
		unknown = append(unknown, fmt.Sprint(c.dir, "/lost+found/#", lstat(t, path).Ino))
	}
	c.down(t)
	for _, name := range []string{"meta1", "meta2", "meta3"} {
		must(t, os.RemoveAll(filepath.Join(c.state, name)))
	}
	plait(t, "meta", "restore", backup, "--dir", filepath.Join(c.state, "meta1")).succeeds(t)
	c.up(t)
	c.run(t, "fsck").refuses(t, "3 problems", "--repair")
	must(t, os.Mkdir(c.dir+"/lost+found", 0o755))
	c.run(t, "fsck", "--repair").refuses(t, "other users can enter")
	must(t, os.Remove(c.dir+"/lost+found"))
	c.run(t, "fsck", "--repair").succeeds(t)
	for i, path := range unknown {
		wantNoise(t, path, uint64(i), 3*mib+i)
		wantNoise(t, fmt.Sprint(c.dir, "/", i, "/old"), 1, 3*mib)
	}
	c.wantSound(t)

	path := c.dir + "/1/old"
	awaitCopies(t, path)
	must(t, os.Remove(c.segmentsOf(t, "io1", path)[0]))
	damaged := c.run(t, "fsck")
	damaged.refuses(t, "1 problem")
	wantEqual(t, "that it names the file", strings.Contains(damaged.stdout.String(), "/1/old: I/O server 1 lacks segments"), true)
	c.run(t, "scrub").succeeds(t)
	c.wantSound(t)
	c.kill(t, "io2")
	c.run(t, "fsck").refuses(t, "1 problem")
}

func TestServersDropNoStrayCopyThatMayBeTheOnlyOne(t *testing.T) {
	c := newCluster(t, "--io", "2")
	plait(t, "layout", "set", "--width", "1", c.dir).succeeds(t)
	c.fill(t, 1, 300*kib)
	own := copiesOf(t, c.dir+"/0").Datafiles[0][0]
	home := filepath.Dir(c.segmentsOf(t, fmt.Sprint("io", own), c.dir+"/0")[0])
	abroad := strings.Replace(home, fmt.Sprint("/io", own), fmt.Sprint("/io", 3-own), 1)
	c.down(t)
	must(t, errors.Join(os.MkdirAll(filepath.Dir(abroad), 0o700), os.Rename(home, abroad)))
	c.up(t)
	c.run(t, "fsck", "--repair").refuses(t, "could not repair 2 problems")
	command(t, "cp", "-a", abroad, home).succeeds(t)
	wantNoise(t, c.dir+"/0", 0, 300*kib)
	c.run(t, "fsck", "--repair").succeeds(t)
	eventually(t, "the other copy is gone", func() bool { return len(c.segmentsOf(t, fmt.Sprint("io", 3-own), c.dir+"/0")) == 0 })
}
