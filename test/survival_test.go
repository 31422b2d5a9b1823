package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// probe has an agent write to every server, sync and change an attribute, over and over. The function that
// it returns ends that, and says how long the slowest turn took.
func probe(t *testing.T, path string) (finish func() time.Duration) {
	g := startAgent(t)
	fd, stripes := g.open(t, path, os.O_WRONLY), make([]byte, len(ioNodes)*4*kib)
	turn := []agentCall{
		{unix.SYS_PWRITE64, []any{fd, stripes, len(stripes), 0}}, {unix.SYS_FSYNC, []any{fd}}, {unix.SYS_FCHMOD, []any{fd, 0o644}},
	}
	var longest time.Duration
	stop, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		var err error
		for stopped := false; !stopped && err == nil; {
			select {
			case <-stop:
				stopped = true
			case <-time.After(time.Duration(sizes{1000, 20, 200, 20}.pick()) * time.Millisecond):
			}
			start := time.Now()
			for _, call := range turn {
				err = errors.Join(err, g.calls.Encode(call), (<-g.results).err())
			}
			longest = max(longest, time.Since(start))
		}
		ended <- err
	}()
	return func() time.Duration {
		close(stop)
		must(t, <-ended)
		g.does(t, unix.SYS_CLOSE, fd)
		g.kill(t)
		return longest
	}
}

// startFio returns once fio has begun to write.
func startFio(t *testing.T, path string, size int) *process {
	// The rate makes the writing last a second at least, so that the kill comes in its middle.
	job := fmt.Sprintf(`--size=%d --rate=,%d --rw=randwrite --bsrange=4k-128k --direct=1 --fsync=32 --thread
		--fallocate=none --create_on_open=1 --verify=crc32c --verify_fatal=1 --verify_state_save=0`, size, size)
	fio := command(t, "fio", append([]string{"--name=survivor", "--filename=" + path}, strings.Fields(job)...)...)
	must(t, fio.Start())
	eventually(t, "fio writes", func() bool {
		var stat unix.Stat_t
		return unix.Stat(path, &stat) == nil && stat.Blocks > 0
	})
	return fio
}

// ordeal is a cluster, and an archive to unpack on it.
type ordeal struct {
	*cluster
	second, tree string // another mount, and what the archive holds
	archive      []byte
}

func newOrdeal(t *testing.T, options ...string) ordeal {
	needTool(t, "fio")
	c := newCluster(t, append(options, "--meta", fmt.Sprint(members), "--copies", fmt.Sprint(copies))...)
	o := ordeal{cluster: c, second: c.mount(t), tree: filepath.Join(c.root, "tree")}
	growTree(t, o.tree, sizes{guest: 6, host: 50, guestSoak: 200, hostSoak: 5000}.pick())
	must(t, os.Truncate(filepath.Join(o.tree, "d0", "file 0"), 100*kib)) // or it would be the archive's whole middle
	o.archive = []byte(command(t, "tar", "-c", "-C", c.root, "tree").succeeds(t))
	writeText(t, filepath.Join(c.dir, "probe"), "")
	plait(t, "layout", "set", "--stripe-size", "4k", filepath.Join(c.dir, "probe")).succeeds(t)
	plait(t, "layout", "set", "--stripe-size", "64k", c.dir).succeeds(t)
	return o
}

// survive has a victim die in the middle of fio and an untar, which work in a directory of its name.
func (o ordeal) survive(t *testing.T, victim string, die func()) {
	rewindWatchdog()
	dir, archive := filepath.Join(o.dir, victim), o.archive
	must(t, os.Mkdir(dir, 0o755))
	finishProbe := probe(t, filepath.Join(o.dir, "probe"))
	tar := feed(t, command(t, "tar", "-x", "-C", dir))
	_, err := tar.in.Write(archive[:len(archive)/2])
	must(t, err)
	fio := startFio(t, filepath.Join(dir, "fio"), sizes{guest: 512 * kib, host: 4 * mib, guestSoak: 16 * mib, hostSoak: 256 * mib}.pick())
	// tar gets a quarter while the victim dies, and the last one after.
	fed := make(chan error, 1)
	go func() {
		_, err := tar.in.Write(archive[len(archive)/2 : len(archive)*3/4])
		fed <- err
	}()
	die()
	if err = <-fed; err == nil {
		_, err = tar.in.Write(archive[len(archive)*3/4:])
	}
	for p, err := range map[*process]error{tar.process: errors.Join(err, tar.in.Close(), tar.Wait()), fio: fio.Wait()} {
		if err != nil {
			t.Fatalf("without %s, %s: %v\n%s%s", victim, p, err, &p.stdout, &p.stderr)
		}
	}
	command(t, "diff", "-r", "--no-dereference", o.tree, filepath.Join(o.second, victim, "tree")).succeeds(t)
	t.Logf("without %s, the longest pause was %v", victim, finishProbe().Round(time.Millisecond))
	o.up(t)
	eventually(t, "the cluster is healthy with "+victim+" back", func() bool { return o.healthy(t) })
}

func TestFioAndAnUntarSurviveTheDeathOfAnyServer(t *testing.T) {
	o := newOrdeal(t)
	victims := []string{o.memberAs(t, "leader").Name, "io1"}
	if !inGuest || soaking {
		for i := range members {
			victims = append(victims, fmt.Sprint("meta", i+1))
		}
		victims = append(victims, ioNodes...)
	}
	if copies == 1 && !pageCacheIsKnown() { // then fsync must fail
		victims = slices.DeleteFunc(victims, func(node string) bool { return slices.Contains(ioNodes, node) })
	}
	for i, node := range victims {
		if slices.Index(victims, node) < i {
			continue
		}
		o.survive(t, node, func() {
			o.kill(t, node)
			if strings.HasPrefix(node, "meta") && members < 3 || strings.HasPrefix(node, "io") && copies < 2 {
				o.up(t) // nothing can stand in for it
			}
		})
	}
}

// A FUSE mount dies with its own daemon, which TestANewDaemon checks.
func TestFioAndAnUntarSurviveTheDeathOfADaemon(t *testing.T) {
	o := newOrdeal(t, "--client-timeout", shortTimeout.String())
	if frontEnd() == "kernel" {
		own := statsOf(t, o.dir).PID
		o.survive(t, "their own daemon", func() {
			killDaemon(t, own)
			o.up(t)
		})
	}
	const victim = "another client"
	other := o.serve(t, frontEnd())
	o.survive(t, victim, func() {
		// It dies with leases on the file that fio writes and on the directories that tar fills.
		command(t, "ls", "-lR", filepath.Join(other.dir, victim)).succeeds(t)
		killDaemon(t, other.daemon)
	})
	other.mountAgain(t)
}
