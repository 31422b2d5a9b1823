package test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
)

var demotionSteps = []string{"demotion-begun", "demotion-copying", "demotion-copied", "demotion-named", "demotion-done", "eviction-begun", "eviction-unlinked"}

func killAtEachStepOfADemotion(t *testing.T) {
	s := &stage{steps: t.TempDir()}
	s.build(t, "--io", "1", "--fast-size", "8MiB")
	const size = 2*mib + 100
	dir, reader := s.addJob(t, "job"), s.mount(t)
	for i, step := range demotionSteps {
		rewindWatchdog()
		stop := s.stopAt(t, step, "io1", 1, func() { writeNoise(t, fmt.Sprint(dir, i), uint64(i), size) })
		s.kill(t, "io1")
		s.goOn(t, stop)
		s.up(t)
		awaitTier(t, fmt.Sprint(dir, i), "both")
		eventually(t, "only the latest version is on flash", func() bool {
			flash := s.jobs(t).Flash[0]
			return len(listing(t, s.state+"/io1/fast")) == 2 && flash.Used > size && flash.Used < 2*size
		})
		wantEqual(t, "the files on the disk after "+step, len(s.segments(t, "io1")), i+1)
		for version := range i + 1 {
			wantNoise(t, fmt.Sprint(reader, "/job/", version), uint64(version), size)
		}
		t.Logf("%s: %d files on the disk take %d KiB, and one is on flash", step, i+1, s.stored(t, "io1")/kib)
	}
	s.wantSound(t)
	must(t, os.RemoveAll(dir))
	eventually(t, "both tiers are empty", func() bool {
		return len(s.segments(t, "io1")) == 0 && names(t, s.state+"/io1/fast") == "node" && s.jobs(t).Flash[0].Used == 0
	})
}

func TestServersLoseAndLeakNothingIfKilledAtAnyStepOfADemotion(t *testing.T) {
	killAtEachStepOfADemotion(t)
}

func TestSoakAKillAtAnyStepOfADemotionCostsEitherFrontEndNothing(t *testing.T) {
	killAtEachStepOfADemotion(t)
}

// cachedIn returns the bytes of the files below a directory that are in the page cache.
func cachedIn(t *testing.T, dir string) (bytes int) {
	for field := range strings.FieldsSeq(command(t, "find", dir, "-type", "f", "-exec", "fincore", "-bno", "RES", "{}", "+").succeeds(t)) {
		var count int
		_, err := fmt.Sscan(field, &count)
		must(t, err)
		bytes += count
	}
	return bytes
}

func TestServersTrimFlashAndKeepCheckpointsOutOfMemoryAndInSnapshots(t *testing.T) {
	needTool(t, "fincore")
	need(t, "loop devices", loopDevices())
	root := workspace(t)
	c := &cluster{root: root, state: root + "/state", dir: root + "/mnt", config: root + "/state/plait.toml", options: []string{"--io=1"}}
	c.up(t)
	c.down(t)
	image := root + "/flash.img"
	must(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, 128*mib), os.Mkdir(c.state+"/io1/fast", 0o700)))
	command(t, "mkfs.ext4", "-q", "-b4096", "-Elazy_journal_init=1", image).succeeds(t)
	command(t, "mount", "-n", "-o", "loop,noinit_itable,commit=1", image, c.state+"/io1/fast").succeeds(t)
	c.options = append(c.options, "--fast-size=64M")
	c.up(t)

	const size = 24 * mib
	dir := c.addJob(t, "job")
	writeNoise(t, dir+"1", 1, size)
	writeNoise(t, c.dir+"/jobless", 2, mib)
	wantEqual(t, "that the device holds it", lstat(t, image).Blocks*512 > size, true)
	c.run(t, "snapshot", "create", "before").succeeds(t)
	awaitTier(t, dir+"1", "both")
	reader := c.mount(t)
	wantNoise(t, reader+"/job/1", 1, size)
	eventually(t, "the page cache has let go of it", func() bool { return cachedIn(t, c.state+"/io1/fast")+cachedIn(t, c.state+"/io1/data") < 4*mib })

	writeNoise(t, dir+"1", 3, mib) // which moves the segment to the snapshot
	eventually(t, "the device has the room back", func() bool { return lstat(t, image).Blocks*512 < size/2 })
	c.down(t)
	c.options = append(c.options, "--fast-size=0")
	c.up(t)
	wantEqual(t, "what is on flash that was given up", names(t, c.state+"/io1/fast"), "lost+found")
	wantNoise(t, c.dir+"/.snapshots/before/job/1", 1, size)
	wantNoise(t, dir+"1", 3, mib)
	wantNoise(t, c.dir+"/jobless", 2, mib)
	c.wantSound(t)
	c.down(t)
}

func TestServersCopyAfterDemotionOverTheNamedNetwork(t *testing.T) {
	s := newSite(t, workspace(t))
	config, _ := s.servePlait()
	near := s.newDir()
	serve := command(t, plaitBinary, "serve", config, "--role=io", "--dir", near, "--listen=:7413", "--fast-size=16M")
	must(t, serve.Start())
	go func() { _ = serve.Wait() }() // the workspace ends it
	eventually(t, "the second server has joined", func() bool {
		return strings.Count(plait(t, "node", "list", "--json", config).succeeds(t), `"duty"`) == 2
	})
	dir := s.mount(config)
	network := s.Address(2) + "/24"
	plait(t, "layout", "set", "--copies=2", "--width=2", dir).succeeds(t)
	plait(t, "job", "add", config, "job", "--dir", dir, "--copy-after-demotion", "--copy-network", network).succeeds(t)

	writeNoise(t, dir+"/1", 1, 8*mib)
	sentBefore, receivedBefore, err := s.Traffic()
	must(t, err)
	eventually(t, "it is copied", func() bool { l := copiesOf(t, dir+"/1"); return l.Uncopied == nil && len(l.Datafiles[0]) == 2 })
	sent, received, err := s.Traffic()
	must(t, err)
	for rail := range railCount {
		carried := int(sent[rail]+received[rail]-sentBefore[rail]-receivedBefore[rail]) / mib
		wantEqual(t, fmt.Sprint("the MiB on rail ", rail), carried, map[int]int{2: 8}[rail])
	}
	wantEqual(t, "the copies on the flash of a server that has two datafiles", len(listing(t, near+"/fast"))-1, 1)
}
