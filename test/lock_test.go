package test

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

var locking = []behaviour{
	{"flock and OFD locks belong to an open file", descriptionLocks},
	{"locks of ranges split, merge and go with any close", rangeLocks},
	{"a deadlock of locks is refused", deadlock},
	{"a wait for a lock is woken, interrupted or killed", lockWaits},
	{"locks die with their process", locksOfTheDead},
	{"a lock that is granted after a close is freed", lockGrantedAfterClose},
	{"a close does not take the next open file's lock along", relocking},
}

// The kernel often gives the next open file the address of the last, by which it knows a lock's owner.
func relocking(t *testing.T, a, b string) {
	rival := openFile(t, b+"f", os.O_RDWR|os.O_CREATE)
	for round := range (sizes{10, 400, 200, 5000}).pick() {
		k := []lockKind{flockKind, ofdKind}[round/2%2]
		f, err := os.OpenFile(a+"f", os.O_RDWR, 0)
		must(t, err)
		k.takesSoon(t, f)
		wantError(t, "a rival's "+k.name+" lock", k.try(rival, unix.F_WRLCK), unix.EAGAIN)
		must(t, f.Close())
	}
}

// lockKind is a way to lock a whole file. Its modes are F_RDLCK, F_WRLCK and F_UNLCK.
type lockKind struct {
	name      string
	set, wait int // the commands of fcntl, or 0 for flock
}

var (
	flockKind = lockKind{name: "flock"}
	posixKind = lockKind{"fcntl", unix.F_SETLK, unix.F_SETLKW}
	ofdKind   = lockKind{"ofd", unix.F_OFD_SETLK, unix.F_OFD_SETLKW}
	lockKinds = []lockKind{flockKind, posixKind, ofdKind}

	flockModes = map[int16]int{unix.F_RDLCK: unix.LOCK_SH, unix.F_WRLCK: unix.LOCK_EX, unix.F_UNLCK: unix.LOCK_UN}
)

// try does not wait.
func (k lockKind) try(f *os.File, mode int16) error {
	if k == flockKind {
		return unix.Flock(int(f.Fd()), flockModes[mode]|unix.LOCK_NB)
	}
	return unix.FcntlFlock(f.Fd(), k.set, &unix.Flock_t{Type: mode})
}

// takesSoon is for a lock that goes with a last close, which FUSE passes on only after the close has returned.
func (k lockKind) takesSoon(t *testing.T, f *os.File) {
	t.Helper()
	eventually(t, "the "+k.name+" lock is free", func() bool {
		err := k.try(f, unix.F_WRLCK)
		if !errors.Is(err, unix.EAGAIN) {
			must(t, err)
		}
		return err == nil
	})
}

// beginLock starts a wait for a lock.
func (g *agent) beginLock(t *testing.T, k lockKind, fd int, mode int16) {
	t.Helper()
	if k == flockKind {
		g.begin(t, unix.SYS_FLOCK, fd, flockModes[mode])
	} else {
		g.beginFcntl(t, fd, k.wait, unix.Flock_t{Type: mode})
	}
}

// holdLocks has an agent lock one file of dir in each way. The file is named for the way.
func (g *agent) holdLocks(t *testing.T, dir string) (release func()) {
	t.Helper()
	fds := map[lockKind]int{}
	set := func(mode int16) {
		for kind, fd := range fds {
			g.beginLock(t, kind, fd, mode)
			must(t, g.end(t).err())
		}
	}
	for _, kind := range lockKinds {
		fds[kind] = g.open(t, dir+kind.name, os.O_RDWR|os.O_CREATE)
	}
	set(unix.F_WRLCK)
	return func() { set(unix.F_UNLCK) }
}

func wantLocksHeld(t *testing.T, dir string) {
	t.Helper()
	for _, kind := range lockKinds {
		f := openFile(t, dir+kind.name, os.O_RDWR)
		wantError(t, "taking a held "+kind.name+" lock", kind.try(f, unix.F_RDLCK), unix.EAGAIN)
		must(t, f.Close())
	}
}

func wantLocksFreed(t *testing.T, dir string) {
	t.Helper()
	for _, kind := range lockKinds {
		f := openFile(t, dir+kind.name, os.O_RDWR)
		kind.takesSoon(t, f)
		must(t, errors.Join(kind.try(f, unix.F_UNLCK), f.Close()))
	}
}

func descriptionLocks(t *testing.T, a, b string) {
	for kind, unrelated := range map[lockKind]lockKind{flockKind: posixKind, ofdKind: flockKind} {
		ours, theirs := openFile(t, a+kind.name, os.O_RDWR|os.O_CREATE), openFile(t, b+kind.name, os.O_RDWR)
		must(t, errors.Join(kind.try(ours, unix.F_RDLCK), kind.try(theirs, unix.F_RDLCK)))
		wantError(t, kind.name+": alone, among readers", kind.try(theirs, unix.F_WRLCK), unix.EAGAIN)
		must(t, errors.Join(kind.try(theirs, unix.F_UNLCK), kind.try(ours, unix.F_WRLCK)))
		wantError(t, kind.name+": shared, beside a writer", kind.try(theirs, unix.F_RDLCK), unix.EAGAIN)
		must(t, errors.Join(unrelated.try(theirs, unix.F_WRLCK), unrelated.try(theirs, unix.F_UNLCK)))
		if kind == ofdKind {
			wantError(t, "an fcntl lock beside an OFD lock", posixKind.try(theirs, unix.F_RDLCK), unix.EAGAIN)
		}

		fd, err := unix.FcntlInt(ours.Fd(), unix.F_DUPFD_CLOEXEC, 0)
		must(t, err)
		duplicate := os.NewFile(uintptr(fd), "duplicate")
		defer duplicate.Close()
		must(t, errors.Join(ours.Close(), openFile(t, a+kind.name, os.O_RDWR).Close()))
		wantError(t, kind.name+": while a duplicate is open", kind.try(theirs, unix.F_RDLCK), unix.EAGAIN)
		must(t, duplicate.Close())
		kind.takesSoon(t, theirs)
	}
}

// obstacles lists the locks of others that F_GETLK finds at each of the offsets.
func obstacles(t *testing.T, f *os.File, offsets ...int64) string {
	t.Helper()
	var found []string
	for _, offset := range offsets {
		lock := unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: 1}
		must(t, unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock))
		if mode, held := map[int16]string{unix.F_RDLCK: "r", unix.F_WRLCK: "w"}[lock.Type]; held {
			found = append(found, fmt.Sprint(mode, lock.Start, "+", lock.Len))
		} else {
			found = append(found, "free")
		}
	}
	return strings.Join(found, " ")
}

func rangeLocks(t *testing.T, a, b string) {
	holder := startAgent(t)
	f, fd := openFile(t, a+"f", os.O_RDWR|os.O_CREATE), holder.open(t, b+"f", os.O_RDWR)
	for _, step := range []struct {
		mode          int16
		start, length int64
		want          string // at 0, 15, 25 and far out
	}{
		{unix.F_WRLCK, 0, 10, "w0+10 free free free"},
		{unix.F_WRLCK, 10, 20, "w0+30 w0+30 w0+30 free"},
		{unix.F_UNLCK, 10, 10, "w0+10 free w20+10 free"},
		{unix.F_RDLCK, 5, 17, "w0+5 r5+17 w22+8 free"},
		{unix.F_RDLCK, 22, 0, "w0+5 r5+0 r5+0 r5+0"},
	} {
		holder.beginFcntl(t, fd, unix.F_SETLK, unix.Flock_t{Type: step.mode, Start: step.start, Len: step.length})
		must(t, holder.end(t).err())
		wantEqual(t, "the locks", obstacles(t, f, 0, 15, 25, 1<<40), step.want)
	}
	set := func(mode int16, start int64) error {
		return unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: mode, Start: start, Len: 2})
	}
	wantError(t, "reading one byte into a write lock", set(unix.F_RDLCK, 4), unix.EAGAIN)
	wantError(t, "writing in a read lock", set(unix.F_WRLCK, 100), unix.EAGAIN)
	must(t, set(unix.F_RDLCK, 5))
	if a == b { // a process id means nothing on another machine
		lock := unix.Flock_t{Type: unix.F_WRLCK}
		must(t, unix.FcntlFlock(f.Fd(), unix.F_GETLK, &lock))
		wantEqual(t, "the holder", int(lock.Pid), holder.Process.Pid)
	}

	must(t, openFile(t, b+"f", os.O_RDONLY).Close())
	wantEqual(t, "the locks after a close by another process", obstacles(t, f, 0), "w0+5")
	holder.does(t, unix.SYS_CLOSE, holder.open(t, b+"f", os.O_RDONLY))
	wantEqual(t, "the locks after the holder closed another descriptor", obstacles(t, f, 0, 25), "free free")
}

func deadlock(t *testing.T, a, b string) {
	agents := []*agent{startAgent(t), startAgent(t)}
	var fds [2]int
	lock := func(side int, mode int16, offset int) {
		agents[side].beginFcntl(t, fds[side], unix.F_SETLKW, unix.Flock_t{Type: mode, Start: int64(offset), Len: 1})
	}
	for side, dir := range []string{a, b} {
		fds[side] = agents[side].open(t, dir+"f", os.O_RDWR|os.O_CREATE)
		lock(side, unix.F_WRLCK, side)
		must(t, agents[side].end(t).err())
	}
	lock(0, unix.F_WRLCK, 1)
	agents[0].waits(t)
	lock(1, unix.F_WRLCK, 0)
	eventually(t, "one of them is refused", func() bool { return len(agents[0].results)+len(agents[1].results) > 0 })
	refused := len(agents[1].results) // whichever request reached the server last
	wantError(t, "closing the circle", agents[refused].end(t).err(), unix.EDEADLK)
	lock(refused, unix.F_UNLCK, refused)
	must(t, agents[refused].end(t).err())
	must(t, agents[1-refused].end(t).err())
}

func lockWaits(t *testing.T, a, b string) {
	for _, kind := range lockKinds {
		waiter := startAgent(t)
		f, fd := openFile(t, a+kind.name, os.O_RDWR|os.O_CREATE), waiter.open(t, b+kind.name, os.O_RDWR)
		block := func() {
			must(t, kind.try(f, unix.F_WRLCK))
			waiter.beginLock(t, kind, fd, unix.F_WRLCK)
			waiter.waits(t)
		}

		block()
		must(t, kind.try(f, unix.F_UNLCK))
		must(t, waiter.end(t).err())
		wantError(t, kind.name+": a lock that the waiter got", kind.try(f, unix.F_RDLCK), unix.EAGAIN)
		waiter.beginLock(t, kind, fd, unix.F_UNLCK)
		must(t, waiter.end(t).err())

		block()
		waiter.interrupt(t)
		wantError(t, kind.name+": an interrupted wait", waiter.end(t).err(), unix.EINTR)
		must(t, kind.try(f, unix.F_UNLCK))

		block() // which finds the lock taken, if the interrupted wait was left in the queue
		waiter.kill(t)
		must(t, kind.try(f, unix.F_UNLCK))
		kind.takesSoon(t, f)
		must(t, f.Close())
	}
}

func locksOfTheDead(t *testing.T, a, b string) {
	holder := startAgent(t)
	holder.holdLocks(t, b)
	wantLocksHeld(t, a)
	holder.kill(t)
	wantLocksFreed(t, a)
}

func lockGrantedAfterClose(t *testing.T, a, _ string) {
	holder := startAgent(t)
	held := holder.open(t, a+"f", os.O_RDWR|os.O_CREATE)
	holder.beginLock(t, posixKind, held, unix.F_WRLCK)
	wantEqual(t, "the holder's result", holder.end(t).Errno, 0)
	fd, err := unix.Open(a+"f", os.O_RDWR|unix.O_CLOEXEC, 0)
	must(t, err)
	thread, result := make(chan int), make(chan error)
	go func() {
		runtime.LockOSThread()
		thread <- unix.Gettid()
		result <- unix.FcntlFlock(uintptr(fd), unix.F_SETLKW, &unix.Flock_t{Type: unix.F_WRLCK})
	}()
	call := fmt.Sprintf("/proc/self/task/%d/syscall", <-thread)
	eventually(t, "the thread waits", func() bool { return strings.HasPrefix(readText(t, call), fmt.Sprint(unix.SYS_FCNTL, " ")) })
	must(t, unix.Close(fd))
	holder.kill(t)
	if err := <-result; !errors.Is(err, unix.EINTR) {
		wantError(t, "the wait", err, unix.EBADF)
	}
	f := openFile(t, a+"f", os.O_RDWR)
	eventually(t, "the lock is free", func() bool {
		return unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) == nil
	})
}
