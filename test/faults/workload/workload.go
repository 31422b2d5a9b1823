// Package workload is what the clients do while faults are injected.
//
// It runs in a process of its own. The harness starts servers, and each exec closes, and so flushes, the
// descriptors of its process: one on a mount would wait for the very server that is being started.
package workload

import (
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/test/faults/history"
)

// Library is the name of the client that has no mount.
const Library = "library"

// Plan says what to work on. Its paths are inside the file system, and exist.
type Plan struct {
	Seed     uint64
	Settings string
	Mounts   []string
	Files    []File
	Dirs     []string
	Thicket  string // where directories are shuffled
	Lax      Lax
	// Epoch is when the history's time begins, and Pace the mean pause between a worker's calls.
	Epoch, Pace time.Duration
}

// Lax names the reads through a mount that may find the end of a file too soon. The bytes that they return are still checked.
type Lax struct{ SlowEnds bool }

// Since returns the time on the monotonic clock, which unlike time.Now's is the same in every process.
func Since(epoch time.Duration) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // it cannot fail
	return time.Duration(now.Nano()) - epoch
}

// worker makes one client's calls on one path.
type worker struct {
	*Plan
	random       *rand.Rand
	client, path string
	calls        []*history.Call
}

// record times a call, and returns whether it succeeded.
func (w *worker) record(c *history.Call, call func() error) bool {
	c.Client, c.Path, c.Begin = w.client, w.path, Since(w.Epoch)
	err := call()
	c.End = Since(w.Epoch)
	if err != nil {
		if !errors.As(err, &c.Errno) {
			c.Errno = client.Errno(err)
		}
		if c.Failed() {
			fmt.Fprintln(os.Stderr, c, "-", err)
		}
	}
	w.calls = append(w.calls, c)
	return err == nil
}

func (w *worker) chance(percent int) bool { return w.random.IntN(100) < percent }

func (w *worker) repeat(ctx context.Context, step func()) {
	for ctx.Err() == nil {
		step()
		time.Sleep(time.Duration(w.random.ExpFloat64() * float64(w.Pace)))
	}
}

// Run is the process's side: it reads a Plan, says that it has begun, works until in ends, and writes its calls.
func Run(in io.Reader, out io.Writer) error {
	var plan Plan
	if err := gob.NewDecoder(in).Decode(&plan); err != nil {
		return err
	}
	library, err := client.Connect(context.Background(), client.Config{File: plan.Settings, Log: slog.Default()})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	var workers []*worker
	hire := func(client, path string) *worker {
		w := &worker{Plan: &plan, random: rand.New(rand.NewPCG(plan.Seed, uint64(len(workers)))), client: client, path: path}
		workers = append(workers, w)
		return w
	}
	for _, file := range plan.Files {
		shared := newSharedFile(file, len(plan.Mounts)+1, Since(plan.Epoch))
		users := []*fileUser{{worker: hire(Library, file.Path), open: openInLibrary(library)}}
		for _, mount := range plan.Mounts {
			users = append(users, &fileUser{worker: hire(filepath.Base(mount), file.Path), open: openOnMount(mount), mounted: true})
		}
		for i, u := range users {
			u.file, u.number = shared, i
			running.Go(func() { u.run(ctx) })
		}
	}
	for _, dir := range plan.Dirs {
		for _, mount := range plan.Mounts {
			n := &namer{worker: hire(filepath.Base(mount), dir), dir: mount + dir}
			running.Go(func() { n.repeat(ctx, n.step) })
		}
	}
	shuffled := make([]error, len(plan.Mounts))
	for i, mount := range plan.Mounts {
		w := hire(filepath.Base(mount), plan.Thicket)
		running.Go(func() {
			w.repeat(ctx, func() { shuffled[i] = cmp.Or(shuffled[i], Shuffle(w.random, mount+plan.Thicket)) })
		})
	}
	results := gob.NewEncoder(out)
	err = results.Encode(true)
	_, _ = io.Copy(io.Discard, in) // any end will do
	stop()
	running.Wait()
	err = errors.Join(err, cmp.Or(shuffled...))
	// Close may report a loss that no fsync was there to hear of.
	if closed := library.Close(context.Background()); !errors.Is(closed, syscall.EIO) {
		err = errors.Join(err, closed)
	}
	var calls []*history.Call
	for _, w := range workers {
		calls = append(calls, w.calls...)
	}
	return errors.Join(err, results.Encode(calls))
}
