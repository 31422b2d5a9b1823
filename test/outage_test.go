package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// An outage takes every server away, and returns how to bring them back.
type outage struct {
	name  string
	begin func(c *cluster, t *testing.T) (end func())
}

var outages = []outage{
	{"killed", func(c *cluster, t *testing.T) func() {
		for _, node := range allNodes {
			c.kill(t, node)
		}
		return func() { c.up(t) }
	}},
	{"stopped", func(c *cluster, t *testing.T) func() {
		var resumes []func()
		for _, node := range allNodes {
			resumes = append(resumes, suspend(t, c.pid(t, node)))
		}
		return func() {
			for _, resume := range resumes {
				resume()
			}
		}
	}},
}

// suspend stops one of the test's servers or daemons, until resume is called or the test ends.
func suspend(t *testing.T, pid int) (resume func()) {
	t.Helper()
	process, err := os.FindProcess(pid)
	must(t, errors.Join(err, process.Signal(syscall.SIGSTOP)))
	resume = func() { _ = process.Signal(syscall.SIGCONT) } // it may have been killed since
	t.Cleanup(resume)
	eventually(t, "every thread has stopped", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
		for _, thread := range threads {
			// One that sleeps in the kernel without heeding signals will stop on its way out.
			if status, err := os.ReadFile(thread); err == nil && strings.Contains(string(status), "State:\tR") {
				return false
			}
		}
		return true
	})
	return resume
}

// tenant is a program that holds what must outlast an interruption: locks, an open file, and a removed one.
type tenant struct {
	*agent
	unlock        func()
	file, removed int
}

// settle starts a tenant in dir, of which other is another client's view.
func settle(t *testing.T, dir, other string) tenant {
	t.Helper()
	p := tenant{agent: startAgent(t)}
	p.unlock = p.holdLocks(t, dir)
	p.file, p.removed = p.open(t, dir+"file", os.O_RDWR|os.O_CREATE), p.open(t, dir+"removed", os.O_RDWR|os.O_CREATE)
	for _, fd := range []int{p.file, p.removed} {
		p.write(t, fd, "before", 0)
		p.does(t, unix.SYS_FSYNC, fd)
	}
	must(t, os.Remove(other+"removed"))
	return p
}

// carriesOn checks that the tenant has lost nothing, and then has it unlock.
func (p tenant) carriesOn(t *testing.T, other string) {
	t.Helper()
	wantLocksHeld(t, other)
	for _, fd := range []int{p.file, p.removed} {
		p.write(t, fd, " and after", len("before"))
		p.does(t, unix.SYS_FSYNC, fd)
		must(t, p.tries(t, unix.SYS_FADVISE64, fd, 0, 0, unix.FADV_DONTNEED))
		wantEqual(t, "an open file", p.read(t, fd), "before and after")
	}
	wantEqual(t, "the file, from the other mount", readText(t, other+"file"), "before and after")
	p.unlock()
	wantLocksFreed(t, other)
}

// subdirectory makes a directory, and returns its name with a slash at each end.
func subdirectory(t *testing.T, mount, name string) string {
	t.Helper()
	must(t, os.Mkdir(filepath.Join(mount, name), 0o755))
	return "/" + name + "/"
}

func TestCallsWaitOutAnOutageOrTimeOut(t *testing.T) {
	c := newCluster(t)
	other, hasty := c.mount(t), c.mount(t, "-o", fmt.Sprintf("timeout=%ds", sizes{3, 1, 10, 3}.pick()*slowdown))
	for _, o := range outages {
		t.Run(o.name, func(t *testing.T) {
			dir := subdirectory(t, other, o.name)
			writeNoise(t, other+dir+"unread", 1, block)
			p := settle(t, c.dir+dir, other+dir)
			var makers, readers [2]*agent // on the patient mount, and on the hasty one
			var unread [2]int
			mounts := []string{c.dir, hasty}
			for i, mount := range mounts {
				makers[i], readers[i] = startAgent(t), startAgent(t)
				unread[i] = readers[i].open(t, mount+dir+"unread", os.O_RDONLY)
			}

			logger := startAgent(t)
			log := logger.open(t, hasty+dir+"log", os.O_WRONLY|os.O_CREATE)
			logger.write(t, log, "first", 0)

			end := o.begin(c, t)
			logger.beginWrite(t, log, "second", 5)
			logger.end(t)
			logger.begin(t, unix.SYS_FSYNC, log)
			for i, mount := range mounts {
				makers[i].beginMkdir(t, fmt.Sprint(mount, dir, "abandoned", i))
				readers[i].beginRead(t, unread[i])
			}
			for _, g := range []*agent{makers[1], readers[1], logger} {
				if err := g.end(t).err(); !errors.Is(err, unix.EIO) && !errors.Is(err, unix.ETIMEDOUT) {
					t.Errorf("a call with a time limit: got %v, want EIO or ETIMEDOUT", err)
				}
			}
			logger.beginWrite(t, log, "third", 11) // which ends, though its page is still on its way
			logger.end(t)
			for _, g := range []*agent{makers[0], readers[0]} {
				g.waits(t)
				g.kill(t)
			}
			p.beginMkdir(t, c.dir+dir+"awaited")
			p.waits(t)

			end()
			must(t, p.end(t).err())
			p.carriesOn(t, other+dir)
			eventually(t, "the mount with a time limit works again", func() bool { return unix.Access(hasty+dir+"awaited", unix.F_OK) == nil })
			wantBytes(t, "the read that had timed out", []byte(readers[1].read(t, unread[1])), someNoise(1, block))
		})
	}
}

// forceUnmount frees the waiters with umount -f, which may find the mount busy until they have gone.
func forceUnmount(t *testing.T, dir string, waiters ...*agent) {
	t.Helper()
	try := func() bool {
		umount := command(t, "umount", "-f", dir)
		if err := umount.Run(); err != nil && !strings.Contains(umount.stderr.String(), "busy") {
			t.Fatalf("%s: %v\n%s", umount, err, &umount.stderr)
		}
		return len(mountsBelow(dir)) == 0
	}
	gone := try()
	for _, g := range waiters {
		if g.end(t).err() == nil {
			t.Errorf("system call %d succeeded without its server", g.last)
		}
		g.kill(t)
	}
	eventually(t, "the mount is gone", func() bool { return gone || try() })
}

func TestUnmountingAndShutdownNeedNoServer(t *testing.T) {
	for _, o := range outages[:sizes{guest: 1, host: 2, guestSoak: 2, hostSoak: 2}.pick()] {
		t.Run(o.name, func(t *testing.T) {
			c := newCluster(t)
			stoppable := plaitProcesses()
			forced := c.mount(t)
			writeText(t, c.dir+"/unsynced", "text")
			syncer, first, queued := startAgent(t), startAgent(t), startAgent(t)
			fd := syncer.open(t, forced+"/dirty", os.O_WRONLY|os.O_CREATE)
			syncer.write(t, fd, "text", 0)

			o.begin(c, t)
			syncer.begin(t, unix.SYS_FSYNC, fd)
			for i, g := range []*agent{first, queued} { // the second may sleep on the kernel's lock of the directory
				g.beginMkdir(t, fmt.Sprint(forced, "/", i))
				g.waits(t)
			}
			forceUnmount(t, forced, syncer, first, queued)
			c.down(t)
			for _, pid := range stoppable {
				awaitEnd(t, pid)
			}
		})
	}
}

// shortTimeout is a time after which clients are evicted that a test can wait for, and a busy machine can meet.
var shortTimeout = time.Duration(sizes{guest: 10, host: 3, guestSoak: 20, hostSoak: 5}.pick()*slowdown) * time.Second

func TestServersEvictNobodyForTheirOwnAbsence(t *testing.T) {
	c := newCluster(t, "--client-timeout", shortTimeout.String())
	other := c.mount(t)
	for _, o := range outages {
		t.Run(o.name, func(t *testing.T) {
			dir := subdirectory(t, other, o.name)
			p := settle(t, c.dir+dir, other+dir)
			end := o.begin(c, t)
			time.Sleep(shortTimeout + time.Second) // the length of the outage is what is tested
			end()
			p.carriesOn(t, other+dir)
		})
	}
}

// One client is stopped and another killed at the same time, so that one wait serves for both.
func TestASilentClientIsEvictedAndTold(t *testing.T) {
	c := newCluster(t, "--client-timeout", shortTimeout.String())
	stopped, killed := c.mount(t), c.mount(t)
	stoppedDaemon, killedDaemon := statsOf(t, stopped).PID, statsOf(t, killed).PID
	dir, orphaned := subdirectory(t, c.dir, "stopped"), subdirectory(t, c.dir, "killed")
	victim, bereaved := startAgent(t), startAgent(t)
	victim.holdLocks(t, stopped+dir)
	bereaved.holdLocks(t, killed+orphaned)
	wantLocksHeld(t, c.dir+dir)
	wantLocksHeld(t, c.dir+orphaned)
	writeText(t, c.dir+dir+"cached", "old")
	wantEqual(t, "the cached file", readText(t, stopped+dir+"cached"), "old")
	fd := victim.open(t, stopped+dir+"data", os.O_RDWR|os.O_CREATE)
	victim.write(t, fd, "these bytes come too late", 0)

	resume := suspend(t, stoppedDaemon)
	killDaemon(t, killedDaemon)
	wantLocksFreed(t, c.dir+dir)
	wantLocksFreed(t, c.dir+orphaned)
	writeText(t, c.dir+dir+"cached", "new")
	writeNoise(t, c.dir+dir+"data", 1, 8)

	victim.begin(t, unix.SYS_FTRUNCATE, fd, 0)
	victim.waits(t)
	resume()
	wantError(t, "a truncation through the old descriptor", victim.end(t).err(), unix.EIO)
	wantError(t, "a hole through it", victim.tries(t, unix.SYS_FALLOCATE, fd, punchHole, 0, 8), unix.EIO)
	wantError(t, "a lock through it", victim.tries(t, unix.SYS_FLOCK, fd, unix.LOCK_EX), unix.EIO)
	wantError(t, "fsync of what was lost", victim.tries(t, unix.SYS_FSYNC, fd), unix.EIO)
	victim.beginWrite(t, fd, "and so do these", 0)
	wantError(t, "a write through the old descriptor", victim.end(t).err(), unix.EIO)
	wantEqual(t, "a file that changed meanwhile", readText(t, stopped+dir+"cached"), "new")
	writeNoise(t, stopped+dir+"fresh", 2, block)
	wantNoise(t, c.dir+dir+"fresh", 2, block)
	wantNoise(t, stopped+dir+"data", 1, 8)
	victim.kill(t)
	unmount(t, stopped) // which sends whatever it still holds
	wantNoise(t, c.dir+dir+"data", 1, 8)
	wantNoise(t, c.mount(t)+dir+"data", 1, 8) // from the servers, and not from a cache

	bereaved.beginMkdir(t, killed+orphaned+"d")
	forceUnmount(t, killed, bereaved)
}
