package store

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestAFailedSyncOfAPastLosesNothingOfTheSnapshot(t *testing.T) {
	const block = wire.BlockSize
	for name, failingSync := range map[string]func(live, past *segment) error{
		"a write's": func(_, past *segment) error { return past.syncMended() },
		"one that has yet to drop its blocks": func(_, past *segment) error {
			past.syncing.Lock() // the steps of segment.sync, with a pause
			err := past.volume.state.lostIf(past.mu.file.SyncData())
			time.AfterFunc(100*time.Millisecond, func() {
				defer past.syncing.Unlock()
				past.mu.Lock()
				defer past.mu.Unlock()
				past.dropUnsynced()
			})
			return err
		},
		"that of a copy which catches up": func(live, past *segment) error {
			table, _, err := live.snapshot()
			if err == nil {
				_, err = past.conform(blockExtent(2, 1), nil, []*pb.Block{{Entry: table.get(2), Data: fill('a', block)}})
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			must(t, r.writeAt(r.file(), 0, fill('a', 3*block)))
			ended := takeSnapshot(r)
			must(t, r.writeAt(r.file(), 0, fill('b', block)))
			at, second := wire.MomentOf(r.meta.moment.Load()), blockExtent(1, 1)
			must(t, r.cache.shared(1, func(n *inode) error {
				live, err := r.cache.acquire(n, segmentID{inode: 1})
				must(t, err)
				defer r.cache.release(live)
				past, err := r.cache.acquire(n, live.id.diedIn(at.Epoch))
				must(t, err)
				defer r.cache.release(past)
				must(t, past.takeOver(live, second, r.dying(at))) // by a write that the failure turns back
				r.disk.failNext("sync", syscall.EIO)
				wantError(t, failingSync(live, past), syscall.EIO)
				return r.preserve(n, at, spot{live.id, second})
			}))
			r.powerCycle(keepNothing)
			if got := r.weights().Total; got != 2*block {
				t.Fatalf("the past has %d bytes, want two blocks", got)
			}
			r.expect(r.asOf(ended), 0, fill('a', 3*block))
		})
	}
}

func TestAPastIsMendedAgainIfItsSyncFails(t *testing.T) {
	chain := newChain(t, 2)
	r := chain[0]
	must(t, r.writeAt(r.file(), 0, fill('a', wire.BlockSize)))
	ended := takeSnapshot(chain...)
	must(t, r.writeAt(r.file(), 0, fill('b', wire.BlockSize)))
	r.stop()
	past, err := r.disk.Open(r.pasts()[0], 0)
	must(t, err)
	_, err = past.WriteAt([]byte("rot"), tableSize)
	must(t, errors.Join(err, past.SyncData(), past.Close()))
	r.start()
	r.disk.failNext("sync", syscall.EIO)
	eventually(t, "the snapshot can be read", func() bool { return r.readError(r.asOf(ended), 0, 10) == nil })
	chain[1].kill() // so that no later mending hides a loss
	r.powerCycle(keepNothing)
	r.expect(r.asOf(ended), 0, fill('a', wire.BlockSize))
}

func TestAScatteredWriteSyncsEachPastOnce(t *testing.T) {
	const segments, blocks = preservedAtOnce + 2, 8
	r := newRig(t)
	for index := range int64(segments) {
		must(t, r.writeAt(r.file(), index*wire.SegmentSize, fill('a', blocks*wire.BlockSize)))
	}
	ended := takeSnapshot(r)
	var syncs atomic.Int32
	r.disk.intercept(func(call string) error {
		if call == "sync" {
			syncs.Add(1)
		}
		return nil
	})
	for parity := range int64(2) { // the pasts are new, and then they are not
		var extents []wire.Extent
		for block := parity; block < blocks; block += 2 {
			for index := range int64(segments) {
				extents = append(extents, wire.Extent{Offset: index*wire.SegmentSize + block*wire.BlockSize, Length: wire.BlockSize})
			}
		}
		write := r.newWrite(r.file(), extents...)
		_, err := r.exchange(write, encodeWrite(write, fill('b', len(extents)*wire.BlockSize)))
		if must(t, err); syncs.Swap(0) > segments+1 { // one may straddle two rounds
			t.Fatalf("%d extents in %d segments took more syncs than that", len(extents), segments)
		}
	}
	r.powerCycle(func(offset int64) bool { return offset < 0 })
	for index := range int64(segments) {
		r.expect(r.asOf(ended), index*wire.SegmentSize, fill('a', blocks*wire.BlockSize))
	}
}

func TestOverwritesOnOneStrandShareASyncAndHoldUpNoOtherWrite(t *testing.T) {
	const blocks = 64
	r := newRig(t)
	must(t, r.writeAt(r.file(), 0, fill('a', blocks*wire.BlockSize)))
	ended := takeSnapshot(r)
	var syncs atomic.Int32
	stalled := make(chan struct{})
	resume := sync.OnceFunc(func() { close(stalled) })
	defer resume()
	r.disk.intercept(func(call string) error {
		if call == "sync" {
			syncs.Add(1)
			<-stalled
			time.Sleep(20 * time.Millisecond)
		}
		return nil
	})
	for block := range uint32(blocks) {
		write := r.newWrite(r.file(), blockExtent(block, 1))
		_, err := r.socket.Write(encodeWrite(write, fill('b', wire.BlockSize)))
		must(t, err)
	}
	must(t, r.writeAt(r.access(2, 0), 0, fill('c', 10)))
	resume()
	for range blocks {
		reply, err := wire.ReadReply(r.socket)
		if must(t, err); reply.Status != 0 {
			t.Fatalf("a write got %v", reply.Status)
		}
	}
	if syncs.Load() > blocks/2 {
		t.Fatalf("%d writes took %d syncs", blocks, syncs.Load())
	}
	r.powerCycle(func(offset int64) bool { return offset < 0 })
	if got := r.weights().Total; got != blocks*wire.BlockSize {
		t.Fatalf("the past has %d bytes", got)
	}
	r.expect(r.asOf(ended), 0, fill('a', blocks*wire.BlockSize))
}

func TestAWriteDoesNotPassAnOverlappingOneThatWaitsForAPast(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.file(), 0, fill('a', wire.BlockSize)))
	takeSnapshot(r)
	r.disk.intercept(func(call string) error {
		if call == "sync" {
			time.Sleep(50 * time.Millisecond)
		}
		return nil
	})
	for i, e := range []wire.Extent{blockExtent(0, 2), blockExtent(1, 1)} { // the second replaces nothing of the snapshot
		_, err := r.socket.Write(encodeWrite(r.newWrite(r.file(), e), fill('b'+byte(i), e.Length)))
		must(t, err)
	}
	for range 2 {
		_, err := wire.ReadReply(r.socket)
		must(t, err)
	}
	r.expect(r.file(), 0, append(fill('b', wire.BlockSize), fill('c', wire.BlockSize)...))
}

func TestWritesThatWaitForAPastLeaveMemoryForOtherStrands(t *testing.T) {
	const writes = 2 * preservingBudget / mib
	r := newRig(t)
	for i := range int64(writes) {
		must(t, r.writeAt(r.file(), i*mib, fill('a', mib)))
	}
	takeSnapshot(r)
	stalled := make(chan struct{})
	defer close(stalled)
	r.disk.intercept(func(call string) error {
		if call == "sync" {
			<-stalled
		}
		return nil
	})
	go func() {
		for i := range int64(writes) {
			_, _ = r.socket.Write(encodeWrite(r.newWrite(r.file(), between(i*mib, (i+1)*mib)), fill('b', mib)))
		}
	}()
	holdsAtMost := func(bytes int64) bool {
		free := r.buffers[0].TryAcquire(bufferBudget - bytes)
		if free {
			r.buffers[0].Release(bufferBudget - bytes)
		}
		return free
	}
	eventually(t, "the strand has used its budget", func() bool { return !holdsAtMost(preservingBudget) })
	if time.Sleep(200 * time.Millisecond); !holdsAtMost(preservingBudget + mib) {
		t.Fatalf("the strand holds more than its budget and one write")
	}
}
