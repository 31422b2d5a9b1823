package store

import (
	"bytes"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/record"
)

func TestOpenFilesAreBoundedAndEvictionLosesNothing(t *testing.T) {
	r := newRig(t)
	const limit, files = 4 * manySegments, 12 * manySegments
	r.cache.mu.Lock()
	r.cache.limit = limit
	r.cache.mu.Unlock()
	for inode := range uint64(files) {
		must(t, r.writeAt(r.access(inode, 0), 0, fill(byte(inode), 10)))
		if open := r.disk.openFiles.Load(); open > limit {
			t.Fatalf("%d files are open, above the limit of %d", open, limit)
		}
	}
	must(t, r.syncFile(r.access(1, 0))) // long since evicted
	r.powerCycle(keepNothing)
	r.expect(r.access(1, 0), 0, fill(1, 10))
}

func TestTheReserveRefusesNewBlocksButNotOverwrites(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	r.disk.available.Store(reserve + mib)
	must(t, r.writeAt(access, 0, fill('a', mib)))
	r.disk.available.Store(reserve)
	wantError(t, r.writeAt(access, mib, fill('a', 1)), syscall.ENOSPC)
	wantError(t, r.writeAt(r.access(2, 0), 0, fill('a', 1)), syscall.ENOSPC)
	must(t, r.writeAt(access, 100, fill('b', 100*kib)))
	r.disk.available.Store(reserve + mib)
	must(t, r.writeAt(access, mib, fill('a', 1)))
}

func TestRewritingASegmentReopensItInFewSteps(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	r.writeSynced(access, wire.SegmentSize-1, fill('a', 1))
	states := map[uint64]bool{}
	for offset := int64(0); offset < wire.SegmentSize; offset += rangeSize {
		must(t, r.writeAt(access, offset, fill('b', 1)))
		var stored record.Segment
		_, err := r.catalog.get(segmentKey(segmentID{inode: 1}), &stored)
		must(t, err)
		states[stored.Sealed] = true
	}
	if len(states) != 7 {
		t.Errorf("the segment was reopened %d times, want 7", len(states))
	}
}

func TestAListOfTheMostExtentsIsServed(t *testing.T) {
	r := newRig(t)
	var extents []wire.Extent
	var data []byte
	for i := range wire.MaxExtents {
		extents = append(extents, wire.Extent{Offset: int64(i) * 1500, Length: wire.MaxData / wire.MaxExtents})
		data = append(data, fill(byte(i), wire.MaxData/wire.MaxExtents)...)
	}
	write := r.newWrite(r.access(1, 0), extents...)
	_, err := r.exchange(write, encodeWrite(write, data))
	must(t, err)
	if got, err := r.readList(r.access(1, 0), extents...); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("the list read back differently: %v", err)
	}
}

func TestReadsBesideWritesAndSyncsNeverSeeDamage(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	var strands sync.WaitGroup
	for slot := range uint32(6) {
		s := r.dial(slot)
		strands.Go(func() {
			for i := range 100 {
				var err error
				switch slot % 3 {
				case 0:
					err = s.writeAt(access, int64(i), fill(byte(i), 200*kib))
				case 1:
					err = s.readError(access, 0, 256*kib)
				case 2:
					if err = s.syncFile(access); err == nil {
						err = r.cache.evict(0)
					}
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	strands.Wait()
	r.powerCycle(keepAtRandom(1))
	must(t, r.readError(access, 0, 256*kib))
}

// stall sends reads until their replies fill the socket, and takes none of them.
func stall(r *rig, request *wire.Request, count int) *testStrand {
	s := r.dial(1)
	must(r.t, s.socket.SetReadBuffer(64*kib))
	_, err := s.socket.Write(bytes.Repeat(request.Append(nil), count))
	must(r.t, err)
	time.Sleep(200 * time.Millisecond)
	return s
}

func TestAClientThatStopsReadingHoldsUpNobodyElse(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.access(1, 0), 0, fill('a', wire.MaxData)))
	stall(r, &wire.Request{Op: wire.OpRead, Access: r.access(1, 0), Stable: true, Extents: cutUp(0, wire.MaxData)}, 100)
	must(t, r.writeAt(r.access(1, 0), 0, fill('b', wire.MaxData)))
	must(t, r.truncateTo(1, 1, 0))
}

func TestATruncationInTheMiddleOfAReplyKeepsTheStrandInStep(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.access(1, 0), 0, fill('a', wire.MaxData)))
	request := &wire.Request{Op: wire.OpRead, Access: r.access(1, 0), Extents: cutUp(0, wire.MaxData)}
	const count = 8
	s := stall(r, request, count)
	must(t, r.truncateTo(1, 1, 1))
	for range count {
		if data, err := s.receive(request); err == nil && !bytes.Equal(data, fill('a', wire.MaxData)) {
			t.Fatal("bytes that were never written passed their checksums")
		}
	}
	s.expect(r.access(1, 1), 0, []byte("a\x00"))
}

func TestAScatteredWriteReopensASegmentOnce(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.file(), wire.SegmentSize-1, fill('a', 1)))
	must(t, r.flushAll())
	write := r.newWrite(r.file(), blockExtent(0, 1), blockExtent(4000, 1), blockExtent(9000, 1), blockExtent(16000, 1))
	_, err := r.exchange(write, encodeWrite(write, fill('b', 4*wire.BlockSize)))
	must(t, err)
	segments := r.cache.acquireOldest(0)
	defer r.cache.release(segments...)
	segments[0].mu.RLock()
	defer segments[0].mu.RUnlock()
	if got := segments[0].mu.reopenings; got != 1 {
		t.Fatalf("it was reopened %d times", got)
	}
}

func TestAStreamWaitsForTheDiskAndLearnsOfItsFailure(t *testing.T) {
	r := newRig(t)
	boot, stalled := r.state.bootID(), make(chan struct{})
	resume := sync.OnceFunc(func() { close(stalled) })
	defer resume()
	r.disk.intercept(func(call string) error {
		if call != "await writeback" {
			return nil
		}
		<-stalled
		return syscall.EIO
	})
	const taken = (maxWritebacks+1)*writebackBatch - mib
	for offset := int64(0); offset < taken; offset += mib {
		must(t, r.writeAt(r.file(), offset, fill('a', mib)))
	}
	done := make(chan error, 1)
	go func() { done <- r.writeAt(r.file(), taken, fill('a', mib)) }()
	select {
	case err := <-done:
		t.Fatalf("the stream ran ahead of the disk: %v", err)
	case <-time.After(200 * time.Millisecond):
	}
	resume()
	must(t, <-done) // it was applied before it waited
	if r.state.bootID() == boot {
		t.Fatalf("the boot id hides the failure")
	}
}
