package test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func killDaemon(t *testing.T, pid int) {
	t.Helper()
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	awaitEnd(t, pid)
}

// served is a mount whose daemon comes and goes.
type served struct {
	c      *cluster
	dir    string
	client string
	daemon int
}

func (c *cluster) serve(t *testing.T, client string) *served {
	s := &served{c: c, dir: c.mount(t, "-o", "client="+client), client: client}
	s.daemon = statsOf(t, s.dir).PID
	return s
}

func (s *served) mountCommand(t *testing.T, args ...string) *process {
	return plait(t, slices.Concat([]string{"mount", "--config", s.c.config, "-o", "client=" + s.client}, args, []string{s.dir})...)
}

func (s *served) mountAgain(t *testing.T, args ...string) {
	t.Helper()
	s.mountCommand(t, args...).succeeds(t)
	awaitEnd(t, s.daemon)
	s.daemon = statsOf(t, s.dir).PID
	wantEqual(t, "mounts at the directory", len(mountsBelow(s.dir)), 1)
}

func TestANewDaemon(t *testing.T) {
	c := newCluster(t, "--client-timeout", "1h") // so that no eviction frees what a new daemon should
	t.Run("clears a dead FUSE mount and its session", func(t *testing.T) { clearsDeadMount(t, c.serve(t, "fuse")) })
	if frontEnd() != "kernel" {
		return
	}
	s := c.serve(t, "kernel")
	t.Run("takes over from a killed one", func(t *testing.T) {
		takesOver(t, s, subdirectory(t, c.dir, "killed"), func(dir string) {
			doomed, patient, rival := startAgent(t), startAgent(t), startAgent(t)
			writeText(t, c.dir+dir+"cached", "old")
			cached := patient.open(t, s.dir+dir+"cached", os.O_RDONLY)
			wantEqual(t, "the cached file", patient.read(t, cached), "old")

			killDaemon(t, s.daemon)
			doomed.beginMkdir(t, s.dir+dir+"abandoned")
			doomed.waits(t)
			doomed.kill(t)
			patient.beginMkdir(t, s.dir+dir+"awaited")
			patient.waits(t)
			rival.begin(t, unix.SYS_TRUNCATE, c.dir+dir+"cached", 1) // whose recall finds nobody

			s.mountAgain(t)
			must(t, patient.end(t).err())
			must(t, rival.end(t).err())
			wantEqual(t, "a file that changed meanwhile", patient.read(t, cached), "o")
		})
	})
	t.Run("replaces a live one", func(t *testing.T) {
		takesOver(t, s, subdirectory(t, c.dir, "replaced"), func(string) {
			s.mountCommand(t).refuses(t, "mounted already")
			source := strings.Fields(command(t, "findmnt", "-no", "SOURCE", s.dir).succeeds(t))[0]
			s.mountCommand(t, "--replace", "-o", "config="+s.c.config+".missing", source).refuses(t, "keeps its daemon")
			wantEqual(t, "the daemon after a replacement that could not work", statsOf(t, s.dir).PID, s.daemon)
			s.mountAgain(t, "--replace")
		})
	})
	t.Run("applies each call in flight once", func(t *testing.T) { callsInFlight(t, s, subdirectory(t, c.dir, "busy")) })
}

func clearsDeadMount(t *testing.T, s *served) {
	dir := subdirectory(t, s.dir, "fuse")
	p := settle(t, s.dir+dir, s.c.dir+dir)
	s.mountCommand(t, "--replace").refuses(t, "FUSE")
	wantLocksHeld(t, s.c.dir+dir)

	killDaemon(t, s.daemon)
	wantError(t, "a call on the dead mount", unix.Mkdir(s.dir+dir+"d", 0o755), unix.ENOTCONN)
	s.mountAgain(t)
	wantLocksFreed(t, s.c.dir+dir)
	wantError(t, "a descriptor of the dead mount", p.tries(t, unix.SYS_FSYNC, p.file), unix.ENOTCONN)
	wantEqual(t, "what was synced", readText(t, s.dir+dir+"file"), "before")
}

// takesOver checks that programs lose nothing while change puts a new daemon under their mount.
func takesOver(t *testing.T, s *served, dir string, change func(dir string)) {
	other := s.c.dir + dir
	p := settle(t, s.dir+dir, other)
	p.write(t, p.open(t, s.dir+dir+"dirty", os.O_WRONLY|os.O_CREATE), "never synced", 0)
	blocker, waiter := startAgent(t), startAgent(t)
	held, wanted := blocker.open(t, other+"wanted", os.O_RDWR|os.O_CREATE), waiter.open(t, s.dir+dir+"wanted", os.O_RDWR)
	blocker.does(t, unix.SYS_FLOCK, held, unix.LOCK_EX)
	waiter.beginLock(t, flockKind, wanted, unix.F_WRLCK)
	waiter.waits(t)

	change(dir)
	wantEqual(t, "the dirty file, from the other mount", readText(t, other+"dirty"), "never synced")
	p.carriesOn(t, other)
	waiter.waits(t)
	blocker.kill(t)
	must(t, waiter.end(t).err())
}

// Applied twice, a create or a rename would fail, and an append would show. Lost, each would leave a gap.
func callsInFlight(t *testing.T, s *served, dir string) {
	here := s.dir + dir
	for _, name := range []string{"made", "moved"} {
		must(t, os.Mkdir(here+name, 0o755))
	}
	writeText(t, here+"moved/0", "")
	maker, mover, appender := startAgent(t), startAgent(t), startAgent(t)
	log := appender.open(t, here+"log", os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	var made, moved, appended atomic.Int64
	progress := func(t *testing.T) {
		for _, count := range []*atomic.Int64{&made, &moved, &appended} {
			before := count.Load()
			eventually(t, "the calls go on", func() bool { return count.Load() > before+1 })
		}
	}
	during(t, func(t *testing.T) {
		for range (sizes{guest: 3, host: 10, guestSoak: 30, hostSoak: 100}).pick() {
			progress(t)
			killDaemon(t, s.daemon)
			s.mountAgain(t)
		}
		progress(t)
	}, func(t *testing.T) {
		maker.does(t, unix.SYS_CLOSE, maker.open(t, fmt.Sprint(here, "made/", made.Load()), os.O_WRONLY|os.O_CREATE|os.O_EXCL))
		made.Add(1)
	}, func(t *testing.T) {
		from, to := fmt.Sprint(here, "moved/", moved.Load()), fmt.Sprint(here, "moved/", moved.Load()+1)
		mover.does(t, unix.SYS_RENAMEAT2, unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
		moved.Add(1)
	}, func(t *testing.T) {
		appender.write(t, log, fmt.Sprintln(appended.Load()), 0)
		appender.does(t, unix.SYS_FDATASYNC, log) // or it would seldom need the daemon
		appended.Add(1)
	})

	there := s.c.dir + dir
	wantEqual(t, "files made", int64(len(strings.Fields(names(t, there+"made")))), made.Load())
	wantEqual(t, "the file that moved", names(t, there+"moved"), fmt.Sprint(moved.Load()))
	var want []byte
	for i := range appended.Load() {
		want = fmt.Appendln(want, i)
	}
	wantContent(t, there+"log", want)
}
