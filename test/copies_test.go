package test

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

// run runs a command of plait's against the cluster.
func (c *cluster) run(t *testing.T, args ...string) *process {
	return plait(t, append(args, "--config", c.config)...)
}

func (c *cluster) status(t *testing.T) (status client.Status) {
	t.Helper()
	p := c.run(t, "status", "--json")
	_ = p.Run() // it exits 1 unless all is well
	must(t, json.Unmarshal(p.stdout.Bytes(), &status))
	return status
}

func (c *cluster) awaitHealth(t *testing.T) {
	t.Helper()
	eventually(t, "the cluster is healthy", func() bool { return c.status(t).Healthy })
}

func copiesOf(t *testing.T, path string) (l client.Layout) {
	t.Helper()
	plait(t, "layout", "get", "--json", path).reports(t, &l)
	return l
}

// awaitCopies returns the layout of a file once it is clean, and has just its copies.
func awaitCopies(t *testing.T, path string) (l client.Layout) {
	t.Helper()
	eventually(t, path+" is clean and copied", func() bool {
		l = copiesOf(t, path)
		return !l.Dirty && l.Uncopied == nil && !slices.ContainsFunc(l.Datafiles, func(servers []uint32) bool { return len(servers) != l.Copies })
	})
	return l
}

// segmentsOf returns the paths of a file's segments on a server.
func (c *cluster) segmentsOf(t *testing.T, node, path string) []string {
	inode := fmt.Sprintf("/%016x/", lstat(t, path).Ino)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.segments(t, node))), func(segment string) bool { return !strings.Contains(segment, inode) })
}

func rot(t *testing.T, segment string, offset int64) {
	const table = 256 * kib
	f := openFile(t, segment, os.O_WRONLY)
	writeAt(t, f, []byte("rot"), table+offset)
	must(t, errors.Join(f.Sync(), f.Close()))
}

func bytesRead(t *testing.T, dir string) map[uint32]uint64 {
	total := map[uint32]uint64{}
	for _, strand := range statsOf(t, dir).Strands {
		total[strand.Server] += strand.BytesRead
	}
	return total
}

// One cluster serves for all that a front end has a part in, since a guest takes long to make one.
func TestCopiesAreSplitMendedAndFailedOver(t *testing.T) {
	c := newCluster(t, "--copies", "2")
	writer := c.mount(t)
	must(t, os.Mkdir(writer+"/narrow", 0o755))
	plait(t, "layout", "set", "--width", "1", writer+"/narrow").succeeds(t)
	const size = 2 * mib
	for i, name := range []string{"split", "rotten", "orphaned"} {
		writeNoise(t, writer+"/narrow/"+name, uint64(i), size)
	}
	unmount(t, writer) // which gives its leases up at once

	t.Run("reads are split unless that is turned off", func(t *testing.T) {
		servers := awaitCopies(t, c.dir+"/narrow/split").Datafiles[0]
		first, plain := c.mount(t, "-o", "reads=first"), c.mount(t)
		wantNoise(t, first+"/narrow/split", 0, size)
		wantNoise(t, plain+"/narrow/split", 0, size)
		unsplit, split := bytesRead(t, first), bytesRead(t, plain)
		if unsplit[servers[0]] != size || unsplit[servers[1]] != 0 || split[servers[0]] == 0 || split[servers[1]] == 0 {
			t.Errorf("from %v came %v bytes unsplit, and %v split", servers, unsplit, split)
		}
	})
	t.Run("a read mends a block", func(t *testing.T) {
		path := c.dir + "/narrow/rotten"
		for i, server := range awaitCopies(t, path).Datafiles[0] {
			for unit := range int64(size / (64 * kib)) { // whatever the plan, it meets some
				rot(t, c.segmentsOf(t, fmt.Sprint("io", server), path)[0], unit*64*kib+int64(i)*32*kib)
			}
		}
		wantNoise(t, path, 1, size)
	})
	t.Run("a server that hangs is passed by", func(t *testing.T) {
		path := c.dir + "/narrow/orphaned"
		first := awaitCopies(t, path).Datafiles[0][0]
		p := startAgent(t)
		fd := p.open(t, c.dir+"/narrow/split", os.O_RDWR)
		p.write(t, fd, "before", 0)
		resume := suspend(t, c.pid(t, fmt.Sprint("io", first)))
		wantNoise(t, path, 2, size)
		f := openFile(t, path, os.O_WRONLY)
		writeAt(t, f, someNoise(3, size), 0)
		must(t, errors.Join(f.Sync(), f.Close()))
		p.does(t, unix.SYS_FSYNC, fd)
		wantEqual(t, "the copy that missed it", fmt.Sprint(copiesOf(t, path).Uncopied), fmt.Sprint([][]uint32{{first}}))
		resume()
		p.kill(t)
		c.awaitHealth(t)
		c.kill(t, fmt.Sprint("io", copiesOf(t, path).Datafiles[0][0]))
		wantNoise(t, c.mount(t)+"/narrow/orphaned", 3, size)
	})
}

// Table 1 of Bao and others, whose backups do not count the first copy.
func TestServersKeepAFileThroughTheLossOfOneIfItHasCopies(t *testing.T) {
	large := sizes{host: 16, hostSoak: 1024}.pick() * mib
	rows := []struct {
		size, width, backups, servers int
		survives                      bool
	}{{mib, 1, 1, 3, true}, {16 * mib, 3, 2, 3, true}, {large, 3, 2, 3, true}, {large, 1, 0, 1, false}, {large, 1, 2, 3, true}, {large, 1, 0, 3, false}}
	for _, servers := range []int{1, 3} {
		t.Run(fmt.Sprint(servers, " servers"), func(t *testing.T) {
			c := newCluster(t, "--io", fmt.Sprint(servers))
			for i, row := range rows {
				if row.servers != servers {
					continue
				}
				name := fmt.Sprint("/", i)
				writeText(t, c.dir+name, "")
				plait(t, "layout", "set", "--stripe-size", "2M", "--width", fmt.Sprint(row.width), "--copies", fmt.Sprint(row.backups+1), c.dir+name).succeeds(t)
				writeNoise(t, c.dir+name, 1, row.size)
				lost := fmt.Sprint("io", copiesOf(t, c.dir+name).Datafiles[0][0])
				c.kill(t, lost)
				if row.survives {
					wantNoise(t, c.mount(t)+name, 1, row.size)
				} else if _, err := os.ReadFile(c.mount(t, "-o", "timeout=1s") + name); err == nil {
					t.Errorf("%+v survived", row)
				}
				c.up(t)
				c.awaitHealth(t)
			}
		})
	}
}

func TestServersMakeLazyCopiesLaterAndWithinTheLimit(t *testing.T) {
	c := newCluster(t, "--copies", "2", "--set", "mode=lazy", "--set", "lazy_limit=1h")
	f := openFile(t, c.dir+"/open", os.O_RDWR|os.O_CREATE)
	writeAt(t, f, someNoise(1, 3*mib), 0)
	must(t, f.Sync())
	if l, status := copiesOf(t, f.Name()), c.status(t); len(l.Datafiles[0]) != 1 || len(l.Uncopied[0]) != 1 || !status.Healthy || status.Files.Lazy != 1 {
		t.Fatalf("a lazy file is %+v in %+v", l, status)
	}
	if shown := plait(t, "layout", "get", f.Name()).succeeds(t); !strings.Contains(shown, "not copied yet to") {
		t.Errorf("it is shown as %s", shown)
	}
	writeNoise(t, c.dir+"/closed", 2, 3*mib)
	must(t, f.Close())
	awaitCopies(t, c.dir+"/closed") // with nobody in its way

	c.run(t, "settings", "lazy_limit=2s").succeeds(t)
	f = openFile(t, c.dir+"/open", os.O_RDWR|unix.O_DIRECT)
	during(t, func(t *testing.T) {
		eventually(t, "the file is behind", func() bool { return copiesOf(t, f.Name()).Dirty })
		eventually(t, "it is copied under load", func() bool { return copiesOf(t, f.Name()).Uncopied == nil })
	}, func(t *testing.T) { writeAt(t, f, someNoise(3, 3*mib), 0) })
	must(t, errors.Join(f.Sync(), f.Close()))
	c.kill(t, "io1")
	other := c.mount(t)
	f = openFile(t, other+"/closed", os.O_WRONLY) // before the server is missed, which must not leave the other copies behind
	writeAt(t, f, someNoise(2, 3*mib), 0)
	must(t, errors.Join(f.Sync(), f.Close()))
	wantNoise(t, other+"/open", 3, 3*mib)
	wantNoise(t, other+"/closed", 2, 3*mib)
}

func TestServersChangeTheCopiesOfFilesThatHoldData(t *testing.T) {
	c := newCluster(t)
	must(t, os.MkdirAll(c.dir+"/d/e", 0o755))
	path := c.dir + "/d/e/file"
	writeNoise(t, path, 1, 6*mib)
	one := c.stored(t, ioNodes...)
	plait(t, "layout", "set", "--copies", "4", path).fails(t, "the cluster has 3")
	plait(t, "layout", "set", "--mode", "eager", path).fails(t, "sync or lazy")
	c.run(t, "settings", "copies=4").fails(t, "the cluster has 3")
	c.run(t, "settings", "down_after=0").fails(t, "from 1s")
	for _, copies := range []int64{3, 2} {
		plait(t, "layout", "set", "-r", "--copies", fmt.Sprint(copies), c.dir+"/d").succeeds(t)
		awaitCopies(t, path)
		eventually(t, "the disks hold just those copies", func() bool { return (c.stored(t, ioNodes...)+one/2)/one == copies })
	}
	wantEqual(t, "the copies that the directory hands down", copiesOf(t, c.dir+"/d/e").Copies, 2)
	c.kill(t, "io2")
	wantNoise(t, c.mount(t)+"/d/e/file", 1, 6*mib)
}
