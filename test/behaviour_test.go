package test

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
)

// behaviour is checked in an empty directory, which a and b show through two mounts. Both end in a slash.
type behaviour struct {
	name  string
	check func(t *testing.T, a, b string)
}

func checkBehaviours(t *testing.T, behaviours []behaviour) {
	c := newCluster(t)
	checkThrough(t, c.dir, c.mount(t), behaviours)
}

func checkThrough(t *testing.T, first, second string, behaviours []behaviour) {
	for _, b := range behaviours {
		t.Run(b.name, func(t *testing.T) {
			rewindWatchdog()
			dir, err := os.MkdirTemp(first, "")
			must(t, err)
			must(t, os.Chmod(dir, 0o755))
			b.check(t, dir+"/", filepath.Join(second, filepath.Base(dir))+"/")
		})
	}
}

// together runs workers at once, each as a subtest so that it may fail by itself.
func together(t *testing.T, workers ...func(*testing.T)) {
	t.Helper()
	var running sync.WaitGroup
	for i, worker := range workers {
		running.Go(func() { t.Run(fmt.Sprint("worker ", i), worker) })
	}
	running.Wait()
	if t.Failed() {
		t.FailNow()
	}
}

// onBoth runs work through two mounts at once. Its side is 0 or 1.
func onBoth(t *testing.T, a, b string, work func(t *testing.T, side int, dir string)) {
	t.Helper()
	together(t, func(t *testing.T) { work(t, 0, a) }, func(t *testing.T) { work(t, 1, b) })
}

// during repeats each of the others, at least once, for as long as work runs.
func during(t *testing.T, work func(*testing.T), others ...func(*testing.T)) {
	t.Helper()
	var done atomic.Bool
	workers := []func(*testing.T){func(t *testing.T) {
		defer done.Store(true)
		work(t)
	}}
	for _, other := range others {
		workers = append(workers, func(t *testing.T) {
			for more := true; more && !t.Failed(); more = !done.Load() {
				other(t)
			}
		})
	}
	together(t, workers...)
}
