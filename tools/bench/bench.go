// Package bench is work by which to time any mounted file system. It makes plain system calls, and needs no other program.
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// Plan says how much to do, and where.
type Plan struct {
	// Dir is written, and Other read: the same directory through a second mount, or else Dir again, whose cache is then emptied first.
	Dir, Other string
	Size       int64 // bytes of each job that streams
	Files      int
	Random     time.Duration // for each job of random requests
	// Settle is a pause before another mount is asked, for file systems that cache by time.
	Settle time.Duration
	// Unchecked is for a file system that is made to drop what it is given.
	Unchecked bool
	// Only picks jobs by name. Those that make what they need run in any case.
	Only func(job string) bool
	// Before and After are told of each job, if they are set.
	Before func(job string)
	After  func(Result)
}

// Result is the speed of a job.
type Result struct {
	Job   string        `json:"job"`
	Rate  float64       `json:"rate"`
	Unit  string        `json:"unit"`
	Bytes int64         `json:"bytes"`
	Took  time.Duration `json:"took_ns"`
	P99   time.Duration `json:"p99_ns"` // of its calls
}

// The units of a rate.
const (
	MiBs  = "MiB/s"
	Calls = "calls/s"
)

// Jobs is how many there are.
const Jobs = 13

type run struct {
	Plan
	ctx     context.Context
	results []Result
}

// Run works in a new directory, which it removes however it ends.
func Run(ctx context.Context, plan Plan) (results []Result, err error) {
	dir, err := os.MkdirTemp(plan.Dir, "plait-bench-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	r := &run{Plan: plan, ctx: ctx}
	r.Dir, r.Other = dir, filepath.Join(cmp.Or(plan.Other, plan.Dir), filepath.Base(dir))
	time.Sleep(plan.Settle)
	if _, err := os.Stat(r.Other); err != nil {
		return nil, fmt.Errorf("%s does not show what is made in %s: name the same directory on a second mount", plan.Other, plan.Dir)
	}
	for _, part := range []func() error{r.streams, r.records, r.names} {
		if err := part(); err != nil {
			return r.results, err
		}
	}
	return r.results, nil
}

func (r *run) wants(jobs ...string) bool { return r.Only == nil || slices.ContainsFunc(jobs, r.Only) }

// worker is one thread of a job.
type worker struct {
	ctx   context.Context
	index int
	bytes int64
	calls []time.Duration
}

// call times a system call, which a signal of Go's own may interrupt.
func (w *worker) call(do func() error) error {
	start := time.Now()
	err := again(do)
	w.calls = append(w.calls, time.Since(start))
	return cmp.Or(err, w.ctx.Err())
}

func again(do func() error) error {
	for {
		if err := do(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// job runs threads side by side.
func (r *run) job(name, unit string, threads int, work func(*worker) error) error {
	if r.Before != nil {
		r.Before(name)
	}
	var mu sync.Mutex
	var calls []time.Duration
	group, ctx := errgroup.WithContext(r.ctx)
	result, start := Result{Job: name, Unit: unit}, time.Now()
	for index := range threads {
		group.Go(func() error {
			w := &worker{ctx: ctx, index: index}
			err := work(w)
			mu.Lock()
			defer mu.Unlock()
			result.Bytes, calls = result.Bytes+w.bytes, append(calls, w.calls...)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	result.Took = time.Since(start)
	if result.Rate = float64(len(calls)) / result.Took.Seconds(); unit == MiBs {
		result.Rate = float64(result.Bytes) / mib / result.Took.Seconds()
	}
	if slices.Sort(calls); len(calls) > 0 {
		result.P99 = calls[(len(calls)-1)*99/100]
	}
	if r.results = append(r.results, result); r.After != nil {
		r.After(result)
	}
	return nil
}

func (r *run) names() error {
	if !r.wants("creates", "stats", "unlinks") {
		return nil
	}
	each := func(job, dir string, do func(path string) error) error {
		return r.job(job, Calls, 1, func(w *worker) (err error) {
			for i := 0; i < r.Files && err == nil; i++ {
				path := fmt.Sprint(dir, "/names/", i)
				err = w.call(func() error { return do(path) })
			}
			return err
		})
	}
	if err := os.Mkdir(r.Dir+"/names", 0o755); err != nil {
		return err
	}
	err := each("creates", r.Dir, func(path string) error {
		fd, err := unix.Open(path, unix.O_CREAT|unix.O_WRONLY|unix.O_CLOEXEC, 0o644)
		if err != nil {
			return err
		}
		return unix.Close(fd)
	})
	if err == nil {
		err = each("stats", r.Other, func(path string) error { return unix.Stat(path, new(unix.Stat_t)) })
	}
	if err == nil {
		err = each("unlinks", r.Dir, unix.Unlink)
	}
	return err
}
