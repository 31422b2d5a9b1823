package test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// growTree makes files of many sizes in directories of several depths, and some links.
func growTree(t *testing.T, root string, files int) {
	fileSizes := []int{0, 1, 100, 4095, 4096, 4097, 9000, 70 * kib, 300, 2000, 15 * kib}
	for i := range files {
		dir := filepath.Join(root, fmt.Sprint("d", i/100), strings.Repeat("deeper/", i/6%3))
		must(t, os.MkdirAll(dir, 0o755))
		path, size := filepath.Join(dir, fmt.Sprint("file ", i)), fileSizes[i%len(fileSizes)]
		if i%50 == 0 {
			size = 2*mib + i
			must(t, os.Symlink(filepath.Base(path), path+".link"))
		}
		must(t, os.WriteFile(path, someNoise(uint64(i), size), 0o644))
	}
}

// peakMemory returns the most that a process has had resident.
func peakMemory(t *testing.T, pid int) (bytes int) {
	_, rest, _ := strings.Cut(readText(t, fmt.Sprintf("/proc/%d/status", pid)), "VmHWM:")
	_, err := fmt.Sscan(rest, &bytes)
	must(t, err)
	return bytes * kib
}

func TestATreeAndALargeFileSurviveASecondMountAndARestart(t *testing.T) {
	c := newCluster(t)
	size := sizes{guest: 36, host: 600, guestSoak: 256, hostSoak: 4096}.pick()*mib + 12345
	tree := filepath.Join(c.root, "tree")
	growTree(t, tree, sizes{guest: 12, host: 500, guestSoak: 1000, hostSoak: 20000}.pick())
	compare := func(dir string) {
		wantNoise(t, filepath.Join(dir, "large"), 1, size)
		command(t, "diff", "-r", "--no-dereference", tree, filepath.Join(dir, "tree")).succeeds(t)
	}

	writeNoise(t, filepath.Join(c.dir, "large"), 1, size)
	for _, node := range ioNodes {
		if held, share := c.stored(t, node), int64(size/len(ioNodes)); held < share*9/10 || held > share*11/10 {
			t.Errorf("%s holds %d bytes, and its share is %d", node, held, share)
		}
	}
	command(t, "cp", "-a", tree, c.dir).succeeds(t)
	second := c.mount(t)
	compare(second)

	for _, dir := range []string{c.dir, second} {
		stats := statsOf(t, dir)
		wantEqual(t, "the front end", stats.FrontEnd, frontEnd())
		if through := stats.UpcallDataBytes; stats.FrontEnd == "kernel" && through != 0 || stats.FrontEnd == "fuse" && through < uint64(size) {
			t.Errorf("%d bytes of data went through the daemon of %s", through, stats.FrontEnd)
		}
		if len(stats.Calls) == 0 || len(stats.Upcalls) == 0 {
			t.Errorf("no calls or upcalls are counted: %+v", stats)
		}
	}
	for _, pid := range plaitProcesses() {
		if peak := peakMemory(t, pid); peak > 512*mib {
			t.Errorf("%q grew to %d MiB", readText(t, fmt.Sprintf("/proc/%d/cmdline", pid)), peak/mib)
		}
	}

	unmount(t, second)
	c.down(t)
	eventually(t, "every server and daemon has ended", func() bool { return len(plaitProcesses()) == 0 })
	c.up(t)
	compare(c.dir)

	command(t, "rm", "-r", filepath.Join(c.dir, "tree"), filepath.Join(c.dir, "large")).succeeds(t)
	eventually(t, "the space is free", func() bool { return c.stored(t, ioNodes...) == 0 })
}
