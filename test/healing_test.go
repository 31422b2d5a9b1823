package test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// fill writes files through a mount of its own, whose end lets them become clean at once.
func (c *cluster) fill(t *testing.T, files, size int) {
	t.Helper()
	writer := c.mount(t)
	for i := range files {
		writeNoise(t, fmt.Sprint(writer, "/", i), uint64(i), size)
	}
	unmount(t, writer)
	awaitCopies(t, fmt.Sprint(c.dir, "/", files-1))
}

func (c *cluster) wantFilled(t *testing.T, files, size int) {
	t.Helper()
	reader := c.mount(t)
	for i := range files {
		wantNoise(t, fmt.Sprint(reader, "/", i), uint64(i), size)
	}
}

func TestServersThatReturnGetWhatTheyMissedAndOthersAreReplaced(t *testing.T) {
	c := newCluster(t, "--copies", "2")
	c.fill(t, 2, 12*mib)
	c.kill(t, "io2")
	writer := c.mount(t)
	f := openFile(t, writer+"/0", os.O_WRONLY)
	writeAt(t, f, someNoise(0, 3*mib), 0)
	must(t, errors.Join(f.Sync(), f.Close(), os.Truncate(writer+"/1", 6*mib)))
	unmount(t, writer)
	wantEqual(t, "the files that lack a copy", c.status(t).Files.Degraded, 2)
	c.up(t)
	c.awaitHealth(t)
	eventually(t, "it has told what it fetched", func() bool { return c.status(t).Servers[1].CopiedBytes >= 2*mib })
	wantEqual(t, "the bytes that it fetched", c.status(t).Servers[1].CopiedBytes, 2*mib)

	c.run(t, "settings", "replace_after=1s").succeeds(t)
	c.kill(t, "io1")
	for _, name := range []string{"/0", "/1"} {
		eventually(t, "its copies are elsewhere", func() bool { return !slices.Contains(slices.Concat(awaitCopies(t, c.dir+name).Datafiles...), 1) })
	}
	c.up(t)
	eventually(t, "it has dropped them", func() bool { return len(c.segments(t, "io1")) == 0 })
	c.kill(t, "io3")
	must(t, os.Truncate(c.dir+"/1", 7*mib))
	c.wantFilled(t, 1, 12*mib)
	wantBytes(t, "the file that was cut", []byte(readText(t, c.dir+"/1")), append(someNoise(1, 6*mib), make([]byte, mib)...))
}

func TestServersScrubMendAndNameWhatTheyCannot(t *testing.T) {
	c := newCluster(t, "--io", "2", "--copies", "2")
	c.fill(t, 3, 2*mib)
	segment := func(node, name string) string { return c.segmentsOf(t, node, c.dir+name)[0] }
	mended := func() uint64 { return c.status(t).Servers[0].MendedBlocks }
	rot(t, segment("io1", "/0"), 5000)
	var report struct {
		MendedBlocks int `json:"mended_blocks"`
	}
	c.run(t, "scrub", "--json").reports(t, &report)
	wantEqual(t, "the blocks that were mended", report.MendedBlocks, 1)

	lost := segment("io1", "/1")
	c.down(t)
	must(t, os.Remove(lost))
	c.up(t)
	c.run(t, "settings", "scrub_interval=1s").succeeds(t)
	eventually(t, "the background scrub has mended the lost segment", func() bool { return mended() == mib/block })
	c.run(t, "settings", "scrub_interval=7d").succeeds(t)

	const name = "/bad\nname"
	must(t, os.Rename(c.dir+"/2", c.dir+name))
	rot(t, segment("io1", name), 0)
	rot(t, segment("io2", name), 0)
	_, err := os.ReadFile(c.dir + name)
	wantError(t, "a read with no good copy", err, syscall.EIO)
	eventually(t, "status names the file", func() bool { return slices.Equal(c.status(t).Damaged, []string{name}) })
	c.run(t, "status").fails(t, `/bad\nname`)
	c.run(t, "scrub").fails(t, "no good copy")
	must(t, os.Remove(c.dir+name))
	c.awaitHealth(t)
	c.kill(t, "io2")
	c.wantFilled(t, 2, 2*mib)
}

func TestServersAreAddedRebalancedDrainedAndRemovedUnderLoad(t *testing.T) {
	const files, size = 12, 3 * mib
	c := newCluster(t, "--meta", "3", "--copies", "2")
	c.fill(t, files, size)
	c.options = append(c.options, "--io", "4")
	c.up(t)
	c.run(t, "node", "rebalance").succeeds(t)
	if got := c.stored(t, "io4"); got < files*size*2/4*8/10 {
		t.Errorf("the new server has %d bytes", got)
	}
	c.run(t, "node", "remove", "io1").fails(t, "plait node drain")
	c.run(t, "node", "drain", "io9").fails(t, "plait node list")

	c.run(t, "settings", "copy_rate=4M").succeeds(t)
	f, rounds := openFile(t, c.dir+"/busy", os.O_RDWR|os.O_CREATE), uint64(0)
	during(t, func(t *testing.T) {
		interrupted := c.run(t, "node", "drain", "io1")
		must(t, interrupted.Start())
		eventually(t, "the drain has begun", func() bool { return c.status(t).Servers[0].Duty != "active" })
		_ = interrupted.Process.Kill() // it may have ended
		_ = interrupted.Wait()
		c.kill(t, c.memberAs(t, "leader").Name)
		c.run(t, "node", "drain", "io1").succeeds(t)
		wantEqual(t, "the segments left", len(c.segments(t, "io1")), 0)
	}, func(t *testing.T) {
		rounds++
		writeAt(t, f, someNoise(rounds, size), 0)
		must(t, f.Sync())
	})
	must(t, f.Close())
	c.run(t, "node", "remove", "1").succeeds(t)
	c.up(t)
	first := c.pid(t, "meta1")
	c.run(t, "node", "remove", "meta1").succeeds(t)
	awaitEnd(t, first)
	c.up(t) // which leaves both out
	c.awaitHealth(t)
	c.kill(t, "io2")
	c.wantFilled(t, files, size)
	wantNoise(t, c.mount(t)+"/busy", rounds, size)
}

func TestServersThatHoldALastCopyGoOnlyByForce(t *testing.T) {
	c := newCluster(t, "--io", "2")
	c.fill(t, 1, 2*mib)
	writeNoise(t, c.dir+"/both", 1, 128*kib)
	plait(t, "layout", "set", "--copies", "2", c.dir+"/both").succeeds(t)
	awaitCopies(t, c.dir+"/both")
	c.run(t, "node", "drain", "io2").fails(t, "no other server can take")
	c.run(t, "node", "add", "io2").succeeds(t)
	writeNoise(t, c.dir+"/doomed", 1, 2*mib)
	c.kill(t, "io2")
	eventually(t, "it is missed", func() bool { return strings.Contains(readText(t, c.state+"/meta1/log"), "is down") })
	c.run(t, "node", "remove", "io2").fails(t, "only current copy")
	c.run(t, "node", "remove", "--force", "io2").succeeds(t)
	eventually(t, "status names the file", func() bool { return slices.Contains(c.status(t).Damaged, "/doomed") })
	other := c.mount(t)
	_, err := os.ReadFile(other + "/doomed")
	wantError(t, "a read of it", err, syscall.EIO)
	wantNoise(t, other+"/both", 1, 128*kib)
	must(t, errors.Join(os.Remove(other+"/doomed"), os.Remove(other+"/0"), os.RemoveAll(c.state+"/io2")))
	c.up(t)
	c.awaitHealth(t)
}
