package test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// spreadSize gives each lower mount a turn.
const spreadSize = railCount * mib

// wantSamples reads a block in each turn, so that every mount caches some of the file.
func wantSamples(t *testing.T, what string, f *os.File, want []byte) {
	t.Helper()
	wantEqual(t, "the size "+what, fstat(t, f).Size, int64(len(want)))
	for offset := 0; offset < len(want); offset += mib {
		wantBytes(t, what, readAt(t, f, aligned(t, block), int64(offset)), want[offset:offset+block])
	}
}

// Readers stay open, with warm caches on every mount, while the file changes in each way that there is.
func writtenThroughOneReadThroughAny(t *testing.T, a, _ string) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	random, path, model := rand.New(rand.NewPCG(seed, 0)), a+"f", make([]byte, spreadSize)
	must(t, openFile(t, path, os.O_WRONLY|os.O_CREATE).Close())
	must(t, os.Truncate(path, spreadSize))
	readers := []*os.File{openFile(t, path, os.O_RDONLY), openFile(t, path, os.O_RDONLY|syscall.O_DIRECT)}
	write := func(f *os.File, step int) {
		for offset := 0; offset < len(model); offset += mib {
			copy(model[offset:], someNoise(uint64(step), block))
			writeAt(t, f, noise(aligned(t, block), uint64(step), 0), int64(offset))
		}
	}
	changes := []struct {
		name  string
		flags int
		apply func(f *os.File, step int)
	}{
		{"a write", os.O_WRONLY, write},
		{"a direct write", os.O_RDWR | syscall.O_DIRECT, write},
		{"a store", os.O_RDWR, func(f *os.File, step int) {
			mapped, unmap := mapFile(t, f, len(model), unix.MAP_SHARED)
			for offset := 0; offset < len(model); offset += mib {
				mapped[offset], model[offset] = byte(step), byte(step)
			}
			unmap()
		}},
		{"a truncation", os.O_RDONLY, func(*os.File, int) {
			size := (1 + random.IntN(railCount+1)) * mib
			must(t, os.Truncate(path, block/2))
			must(t, os.Truncate(path, int64(size)))
			model = resized(model[:block/2], size)
		}},
		{"a direct write past the end", os.O_WRONLY | syscall.O_DIRECT, func(f *os.File, step int) {
			model = resized(model, len(model)/mib*mib+mib+block)
			write(f, step)
		}},
	}
	for step := range (sizes{10, 40, 100, 400}).pick() {
		change := changes[(step+random.IntN(2))%len(changes)]
		f := openFile(t, path, change.flags)
		change.apply(f, step+1)
		if random.IntN(2) == 0 {
			wantSamples(t, "during "+change.name, readers[random.IntN(2)], model)
		}
		must(t, f.Close())
		for _, reader := range readers {
			wantSamples(t, "after "+change.name, reader, model)
		}
	}
}

func attributesFollowWrites(t *testing.T, a, _ string) {
	var files []*os.File
	for i := range railCount { // so that some are at home away from the names
		files = append(files, openFile(t, fmt.Sprint(a, i), os.O_RDWR|os.O_CREATE))
	}
	then := time.Unix(1e9, 0)
	for _, f := range files {
		writeAt(t, f, []byte("text"), 100)
		wantEqual(t, "the size by name", lstat(t, f.Name()).Size, 104)
		must(t, os.Chmod(f.Name(), 0o600))
		must(t, os.Link(f.Name(), f.Name()+"link"))
		stat := fstat(t, f)
		wantEqual(t, "the mode and links", fmt.Sprintf("%o %d", stat.Mode, stat.Nlink), "100600 2")
		writeAt(t, f, []byte("more"), 200)
		must(t, os.Chtimes(f.Name(), then, then))
		must(t, f.Close())
		stat = lstat(t, f.Name()+"link")
		wantEqual(t, "the size and time after the close", fmt.Sprint(stat.Size, stat.Mtim.Sec), fmt.Sprint(204, then.Unix()))
	}
}

func replacedFiles(t *testing.T, a, _ string) {
	for round := range 3 {
		want := make([]byte, spreadSize)
		must(t, os.Mkdir(a+"new", 0o755))
		f := openFile(t, a+"new/f", os.O_WRONLY|os.O_CREATE)
		for offset := 0; offset < len(want); offset += mib {
			writeAt(t, f, noise(want[offset:offset+block], uint64(round), offset), int64(offset))
		}
		must(t, f.Truncate(spreadSize))
		must(t, f.Close())
		if round > 0 {
			must(t, os.Rename(a+"current", fmt.Sprint(a, "old", round)))
		}
		must(t, os.Rename(a+"new", a+"current"))
		f = openFile(t, a+"current/f", os.O_RDONLY)
		wantSamples(t, "of the latest file", f, want)
		must(t, f.Close())
	}
}

// One reader owns the files, and the other's permission must be checked against an ACL that goes with them.
// Every tenth file is still open for writing, which FUSE passes through.
func opensOutrunReplacements(t *testing.T, a, _ string) {
	const renamers = 2
	rounds := sizes{5, 50, 50, 500}.pick()
	for round := range renamers * rounds {
		if writeText(t, fmt.Sprint(a, round), "whole"); round%10 == 0 {
			openFile(t, fmt.Sprint(a, round), os.O_WRONLY)
		}
	}
	writeText(t, a+"current", "whole")
	var readers, replacers errgroup.Group
	var replaced atomic.Bool
	for _, user := range []int{0, 1234} {
		readers.Go(func() error {
			runtime.LockOSThread() // for good, so that the thread ends with its identity
			_, _ = unix.Setfsgid(user), unix.Setfsuid(user)
			for !replaced.Load() {
				if text, err := os.ReadFile(a + "current"); err != nil || string(text) != "whole" {
					return fmt.Errorf("user %d read %q: %w", user, text, err)
				}
			}
			return nil
		})
	}
	for renamer := range renamers {
		replacers.Go(func() (err error) {
			for round := 0; round < rounds && err == nil; round++ {
				err = syscall.Rename(fmt.Sprint(a, renamer*rounds+round), a+"current")
			}
			return err
		})
	}
	err := replacers.Wait()
	replaced.Store(true)
	must(t, errors.Join(err, readers.Wait()))
}

func mappingKeepsFileAtHome(t *testing.T, a, _ string) {
	f, want := openFile(t, a+"f", os.O_RDWR|os.O_CREATE), make([]byte, spreadSize)
	must(t, f.Truncate(spreadSize))
	mapped, unmap := mapFile(t, f, spreadSize, unix.MAP_SHARED)
	must(t, f.Close())
	reader, writer := openFile(t, a+"f", os.O_RDONLY), openFile(t, a+"f", os.O_WRONLY|syscall.O_DIRECT)
	wantSamples(t, "at first", reader, want)
	for offset := 0; offset < spreadSize; offset += mib {
		mapped[offset], want[offset] = 1, 1
	}
	wantSamples(t, "after stores", reader, want)
	for offset := 0; offset < spreadSize; offset += mib {
		writeAt(t, writer, noise(aligned(t, block), 1, 0), int64(offset))
		wantBytes(t, "the mapping after a direct write", mapped[offset:offset+block], someNoise(1, block))
	}
	unmap()
}

func unwritableNewFiles(t *testing.T, a, _ string) {
	must(t, os.Chmod(a, 0o777))
	script := command(t, "sh", "-c", `umask 222 && exec 3>"$0"3 4>"$0"4 5>"$0"5 && for fd in 3 4 5; do echo $fd >&$fd || exit; done`, a)
	script.Dir, script.SysProcAttr = "/", &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: 567}}
	script.succeeds(t)
	for _, name := range []string{"3", "4", "5"} {
		stat := lstat(t, a+name)
		wantEqual(t, "a new file", fmt.Sprintf("%o %d:%d %s", stat.Mode, stat.Uid, stat.Gid, readText(t, a+name)), "100444 1234:567 "+name+"\n")
	}
}

func openAsStranger(path string, flags int) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with its identity
		_, _ = unix.Setfsgid(567), unix.Setfsuid(1234)
		fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0)
		_ = unix.Close(fd)
		result <- err
	}()
	return <-result
}

func readersCannotTruncate(t *testing.T, a, _ string) {
	writeText(t, a+"f", "text")
	must(t, os.Chmod(a+"f", 0o644))
	must(t, openAsStranger(a+"f", os.O_RDONLY))
	wantError(t, "the open", openAsStranger(a+"f", os.O_RDONLY|os.O_TRUNC), unix.EACCES)
	wantEqual(t, "the file", readText(t, a+"f"), "text")
}

func closedDirectoriesHideTheirNames(t *testing.T, a, _ string) {
	wantHiddenBy(t, a+"d", func() error { return os.Chmod(a+"d", 0o700) })
}

func wantHiddenBy(t *testing.T, dir string, closing func() error) {
	t.Helper()
	must(t, os.Mkdir(dir, 0o755))
	must(t, unix.Mkfifo(dir+"/f", 0o644))
	must(t, openAsStranger(dir+"/f", unix.O_PATH))
	must(t, closing())
	wantError(t, "the open", openAsStranger(dir+"/f", unix.O_PATH), unix.EACCES)
}

func aclsHideNames(t *testing.T, a, _ string) {
	wantHiddenBy(t, a+"d", func() error { return unix.Setxattr(a+"d", accessACL, []byte(acl(7, 7, 0, 7, 0)), 0) })
}

func removedWhileSpread(t *testing.T, a, _ string) {
	writeNoise(t, a+"f", 1, spreadSize)
	f := openFile(t, a+"f", os.O_RDWR)
	must(t, os.Remove(a+"f"))
	want := someNoise(1, spreadSize)
	wantSamples(t, "after the removal", f, want)
	writeAt(t, f, noise(want[:block], 2, 0), 0)
	wantSamples(t, "after a write", f, want)
	must(t, f.Close())
	eventually(t, "no hidden name is left", func() bool { return names(t, a) == "" })
}

func locksHaveOwners(t *testing.T, a, _ string) {
	holder := startAgent(t)
	holder.holdLocks(t, a)
	wantLocksHeld(t, a)
	holder.kill(t)
	wantLocksFreed(t, a)
}

func lockWaitIsWoken(t *testing.T, a, _ string) {
	f, waiter := openFile(t, a+"f", os.O_RDWR|os.O_CREATE), startAgent(t)
	must(t, posixKind.try(f, unix.F_WRLCK))
	waiter.beginLock(t, posixKind, waiter.open(t, a+"f", os.O_RDWR), unix.F_WRLCK)
	waiter.waits(t)
	must(t, openFile(t, a+"f", os.O_RDONLY).Close()) // any close frees a process's locks
	wantEqual(t, "the waiter's result", waiter.end(t).Errno, 0)
	wantError(t, "a lock beside the waiter's", posixKind.try(f, unix.F_WRLCK), unix.EAGAIN)
}

var betweenMachines = []behaviour{
	{"an open sees what another machine has closed", closeToOpen},
	{"a file that another machine grows can be read to the size that it shows", grownElsewhere},
}

func grownElsewhere(t *testing.T, a, b string) {
	want := someNoise(1, 2*spreadSize)
	must(t, os.WriteFile(b+"f", want[:spreadSize], 0o644))
	readers := []*os.File{openFile(t, a+"f", os.O_RDONLY), openFile(t, a+"f", os.O_RDONLY|syscall.O_DIRECT)}
	for _, f := range readers {
		wantSamples(t, "before", f, want[:spreadSize])
	}
	writer := openFile(t, b+"f", os.O_WRONLY)
	writeAt(t, writer, want[spreadSize:], spreadSize)
	must(t, writer.Close())
	eventually(t, "the new size shows", func() bool {
		for range railCount { // one is the home, which then asks anew for its attributes while the others trust theirs
			readAt(t, readers[1], aligned(t, block), 0)
		}
		var stat unix.Statx_t
		must(t, unix.Statx(int(readers[0].Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE, &stat))
		return stat.Size == uint64(len(want))
	})
	for _, f := range readers {
		for offset := spreadSize - block; offset+2*block < len(want); offset += mib {
			wantBytes(t, "after", readAt(t, f, aligned(t, 2*block), int64(offset)), want[offset:offset+2*block])
		}
	}
}

// GlusterFS would fetch such a file with its lookup, and keep it in its daemon.
func smallFilesAreNotKept(t *testing.T, a, _ string) {
	writeText(t, a+"f", "text")
	time.Sleep(1100 * time.Millisecond) // until its home looks it up anew
	wantEqual(t, "the file", readText(t, a+"f"), "text")
	eventually(t, "it has left its home", func() bool { return strings.Trim(homesOf(t, a), "[0 ]") == "" })
	must(t, errors.Join(os.Truncate(a+"f", 2), os.Truncate(a+"f", 5)))
	wantEqual(t, "the changed file", readText(t, a+"f"), "te\x00\x00\x00")
}

func emptyFilesAreStamped(t *testing.T, a, _ string) {
	writeText(t, a+"stamp", "")
	must(t, os.Chtimes(a+"stamp", time.Unix(1, 0), time.Unix(1, 0)))
	writeText(t, a+"stamp", "")
	if lstat(t, a+"stamp").Mtim.Sec == 1 {
		t.Error("O_TRUNC left the time as it was")
	}
}

func closeToOpen(t *testing.T, a, b string) {
	for round := range 3 {
		size := spreadSize/2 + round*mib
		writeNoise(t, b+"f", uint64(round), size)
		f := openFile(t, a+"f", os.O_RDONLY)
		wantSamples(t, "of the other machine's file", f, someNoise(uint64(round), size))
		must(t, f.Close())
		wantEqual(t, "the size after the close", lstat(t, a+"f").Size, int64(size))
	}
}
