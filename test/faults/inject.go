package faults

import (
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/test/faults/history"
	"github.com/plaitfs/plait/test/faults/testbed"
)

const (
	// leftOnFullDisk is well inside the reserve that an I/O server keeps from its clients.
	leftOnFullDisk = 24 << 20
	// fullLingers is how long the news of a full disk may outlast it.
	fullLingers = 2 * time.Second
)

// inject carries a plan out, and returns when every fault has been undone.
func (r *run) inject(plan []fault) ([]history.Fault, error) {
	done := make([]history.Fault, len(plan))
	var group errgroup.Group
	var broken atomic.Bool
	var under []chan struct{} // the faults of this burst
	seized := map[*testbed.Node]chan struct{}{}
	var last time.Duration
	for i, f := range plan {
		// If undoing a fault takes longer than planned, the rest of the plan waits.
		gap := f.at - last
		if last = f.at; i%burst == 0 {
			for _, ended := range under {
				<-ended
			}
			under, gap = nil, lull
		}
		time.Sleep(r.stretch(gap))
		ended := make(chan struct{})
		under = append(under, ended)
		for _, n := range f.seizes(r.bed) {
			if seized[n] != nil {
				<-seized[n]
			}
			seized[n] = ended
		}
		if broken.Load() {
			break
		}
		group.Go(func() (err error) {
			defer close(ended)
			if done[i], err = r.perform(f); err != nil {
				broken.Store(true)
			}
			return err
		})
	}
	err := group.Wait()
	return done, err
}

func (r *run) perform(f fault) (history.Fault, error) {
	done := history.Fault{What: fmt.Sprintf("%s: %s", f.kind, f.node.Name)}
	done.Begin = r.now()
	n, isIO := f.node, f.node.Role == "io"
	hold := func() error {
		time.Sleep(r.stretch(f.duration))
		return nil
	}
	stop := func(signal syscall.Signal) func() error { return func() error { return n.Stop(signal) } }
	var err error
	switch f.kind {
	case Kill:
		done.FailsSyncs = isIO && r.KillFailsSyncs
		err = inTurn(stop(syscall.SIGKILL), hold, n.Start)
	case Restart:
		// A server that is only just starting dies of the signal.
		done.FailsSyncs = isIO && r.KillFailsSyncs
		err = inTurn(stop(syscall.SIGTERM), hold, n.Start)
	case Pause:
		err = errors.Join(n.Signal(syscall.SIGSTOP), hold(), n.Signal(syscall.SIGCONT))
	case Isolate, Maroon, CutPair, CutOneWay:
		links, detail := r.partition(f)
		done.What += detail
		err = errors.Join(each(links, link.cut), hold(), each(links, link.mend))
	case Flip:
		err = r.flip(f, &done.What)
	case Fill:
		done.FillsDisk, done.FailsSyncs = true, isIO && r.KillFailsSyncs
		steps := []func() error{func() error { return n.Disk.Fill(leftOnFullDisk) }}
		if isIO && f.random.IntN(2) == 0 { // a server measures its disk only at its start, and after megabytes of new blocks
			steps, done.What = append(steps, stop(syscall.SIGTERM), n.Start), done.What+", which restarts"
		}
		err = inTurn(append(steps, hold, n.Disk.Free)...)
	case Clock:
		by := between(f.random, 2*time.Second, 48*time.Hour).Round(time.Second)
		by = pick(f.random, []time.Duration{-by, by})
		done.What += fmt.Sprint(" by ", by)
		err = errors.Join(n.StepClock(by), hold(), n.StepClock(0))
	case Power, Blackout:
		done.DropsWrites = isIO || f.kind == Blackout
		if done.FailsSyncs = done.DropsWrites; f.kind == Blackout {
			done.What = string(f.kind)
		}
		err = r.cutPower(f.seizes(r.bed), hold)
	}
	if done.End = r.now(); done.FillsDisk {
		done.End += r.stretch(fullLingers)
	}
	fmt.Fprintf(r.journal, "%s  %v  %s\n", time.Now().Format(time.TimeOnly), done.Span, done.What)
	if err != nil {
		err = fmt.Errorf("%s: %w", done.What, err)
	}
	return done, err
}

// cutPower takes the nodes off the network first, since a machine without power closes no connection.
func (r *run) cutPower(nodes []*testbed.Node, hold func() error) error {
	var links []link
	for _, n := range nodes {
		links = append(links, linksOf(n.Host, r.bed.Hosts())...)
	}
	all := func(step func(*testbed.Node) error) func() error {
		return func() error {
			var group errgroup.Group
			for _, n := range nodes {
				group.Go(func() error { return step(n) })
			}
			return group.Wait()
		}
	}
	return inTurn(
		func() error { return each(links, link.cut) },
		all(func(n *testbed.Node) error { return n.Stop(syscall.SIGKILL) }),
		all(func(n *testbed.Node) error { return n.LosePower() }),
		hold,
		func() error { return each(links, link.mend) },
		all((*testbed.Node).Start),
	)
}

func each[T any](all []T, do func(T) error) error {
	for _, one := range all {
		if err := do(one); err != nil {
			return err
		}
	}
	return nil
}

func inTurn(steps ...func() error) error {
	return each(steps, func(step func() error) error { return step() })
}
