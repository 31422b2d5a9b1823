package test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
)

// The Makefile runs a test with Soak in its name only when PLAIT_SOAK is set.

func TestSoakAHugeDirectoryKeepsItsPositionsInBoundedMemory(t *testing.T) {
	c := newCluster(t)
	second := c.mount(t)
	count := sizes{guest: 1_000, host: 20_000, guestSoak: 20_000, hostSoak: 1_000_000}.pick()
	directoryPositions(t, c.dir+"/", second+"/", count)
	walked := command(t, "find", second, "-type", "f", "-size", "0", "-printf", ".").succeeds(t)
	wantEqual(t, "files that find has looked at", len(walked), count)
	for _, dir := range []string{c.dir, second} {
		if peak := peakMemory(t, statsOf(t, dir).PID); peak > 512*mib {
			t.Errorf("the daemon of %s grew to %d MiB", dir, peak/mib)
		}
	}
}

// The daemon shares the group with the writers, so its own allocations wait for the writeback that may need it.
func TestModuleSoakWritesBackInASmallMemoryCgroup(t *testing.T) {
	needModule(t)
	const group, limit, size = "/sys/fs/cgroup/small/", 96 * mib, 192 * mib
	writeText(t, "/sys/fs/cgroup/cgroup.subtree_control", "+memory")
	must(t, os.Mkdir(group, 0o755))
	t.Cleanup(func() { eventually(t, "the group is empty", func() bool { return os.Remove(group) == nil }) })
	writeText(t, group+"memory.max", fmt.Sprint(limit))
	handle := openFile(t, group, os.O_RDONLY)
	confined := func(p *process) *process {
		p.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(handle.Fd())}
		return p
	}

	c := newCluster(t)
	dir := c.newDir(t)
	confined(plait(t, "mount", "--config", c.config, dir)).succeeds(t)
	var writers []func(*testing.T)
	for seed := range uint64(2) {
		writers = append(writers, func(t *testing.T) {
			dd := confined(command(t, "dd", fmt.Sprint("of=", dir, "/", seed), "bs=1M", "iflag=fullblock", "status=none"))
			must(t, <-feed(t, dd).finish(seed, 0, size))
		})
	}
	together(t, writers...)
	for seed := range uint64(2) {
		wantNoise(t, fmt.Sprint(c.dir, "/", seed), seed, size)
	}
	if events := readText(t, group+"memory.events"); strings.Contains(events, "\nmax 0\n") || !strings.Contains(events, "\noom_kill 0\n") {
		t.Errorf("the group should have met its limit, and lost no process to it:\n%s", events)
	}
	unmount(t, dir)
}
