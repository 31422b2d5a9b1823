package test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func needModule(t *testing.T) {
	t.Helper()
	if !inGuest {
		need(t, "a guest with the module (make test-guest)", os.ErrNotExist)
	}
}

func TestModuleMountsEndCleanlyWhileServersAreAway(t *testing.T) {
	needModule(t)
	c := newCluster(t)
	writeNoise(t, filepath.Join(c.dir, "file"), 1, block)
	killed, forced := c.mount(t, "-mc", "3", "-o", "policy=ttom"), c.mount(t)
	for line := range strings.Lines(readText(t, "/proc/self/mounts")) {
		if fields := strings.Fields(line); fields[1] == killed {
			wantEqual(t, "the type", fields[2], "plait")
			wantEqual(t, "options in "+line, strings.HasSuffix(fields[3], ",mc=3,policy=ttom"), true)
		}
	}
	daemons := map[string]int{killed: statsOf(t, killed).PID, forced: statsOf(t, forced).PID}

	waiters := map[string][]*agent{}
	files := map[string]int{}
	for dir := range daemons {
		waiters[dir] = []*agent{startAgent(t), startAgent(t)}
		files[dir] = waiters[dir][0].open(t, filepath.Join(dir, "file"), os.O_RDONLY)
	}
	for _, node := range allNodes {
		c.kill(t, node)
	}
	for dir, pair := range waiters {
		pair[0].beginRead(t, files[dir])
		pair[1].beginMkdir(t, filepath.Join(dir, "new"))
		pair[1].waits(t)
	}

	killDaemon(t, daemons[killed])
	for dir, pid := range daemons {
		for _, g := range waiters[dir] {
			g.waits(t) // for a server, or for the next daemon
		}
		forceUnmount(t, dir, waiters[dir]...)
		awaitEnd(t, pid)
	}
}

func TestModuleKeepsADirectReadIntoAMappingThatIsRecalled(t *testing.T) {
	needModule(t)
	c := newCluster(t)
	other := c.mount(t)
	must(t, os.WriteFile(c.dir+"/mapped", make([]byte, block), 0o644))
	mapped, unmap := mapFile(t, openFile(t, c.dir+"/mapped", os.O_RDWR), block, unix.MAP_SHARED)
	source := openFile(t, c.dir+"/source", os.O_RDONLY|os.O_CREATE|unix.O_DIRECT)
	writeNoise(t, other+"/source", 1, block)

	resume := suspend(t, statsOf(t, other).PID) // which holds the read up, on the source's lease
	read := make(chan error, 1)
	go func() { _, err := source.ReadAt(mapped, 0); read <- err }()
	time.Sleep(time.Second) // for it to take its pages
	must(t, os.Truncate(c.dir+"/mapped", 2*block))
	resume()
	must(t, <-read)
	unmap()
	wantContent(t, other+"/mapped", resized(someNoise(1, block), 2*block))
}

// A recall waits for them, and so does a snapshot.
func TestModuleLetsNoScatteredWritesPileUp(t *testing.T) {
	needModule(t)
	c := newCluster(t)
	f := openFile(t, c.dir+"/backwards", os.O_WRONLY|os.O_CREATE)
	device, most := fstat(t, f).Dev, 0
	for offset, data := 20*mib, make([]byte, mib/2); offset > 0; offset -= len(data) {
		writeAt(t, f, data, int64(offset))
		counts := strings.Fields(readText(t, fmt.Sprintf("/sys/kernel/debug/bdi/%d:%d/stats", unix.Major(device), unix.Minor(device))))
		dirty, err := strconv.Atoi(counts[slices.Index(counts, "BdiReclaimable:")+1])
		must(t, err)
		most = max(most, dirty*kib)
	}
	must(t, f.Close())
	if most == 0 || most > 17*mib {
		t.Errorf("up to %d bytes were dirty", most)
	}
}
