package store

import (
	"context"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
	"github.com/plaitfs/plait/server/record"
)

func TestAWriteThatStalledOnAnOldStrandNeverLands(t *testing.T) {
	r := newRig(t)
	access, old := r.access(1, 0), r.testStrand
	stalled := old.newWrite(access, wire.Extent{Length: 100})
	frame := encodeWrite(stalled, fill('a', 100))
	_, err := old.socket.Write(frame[:len(frame)-1])
	must(t, err)

	next := r.dial(0)
	must(t, next.writeAt(access, 0, fill('b', 100)))
	if _, err := old.exchange(stalled, frame[len(frame)-1:]); err == nil {
		t.Error("the old strand still serves")
	}
	next.expect(access, 0, fill('b', 100))
}

func TestARedialWaitsForAWriteThatIsBeingApplied(t *testing.T) {
	r := newRig(t)
	reached, resume := make(chan struct{}), make(chan struct{})
	r.disk.intercept(func(call string) error {
		if call == "write data" {
			close(reached)
			<-resume
		}
		return nil
	})
	_, err := r.socket.Write(encodeWrite(r.newWrite(r.access(1, 0), wire.Extent{Length: 1}), []byte("a")))
	must(t, err)
	<-reached
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	_, err = rpc.DialStrand(ctx, r.address, rail.Rail{}, r.getTicket(0), nil)
	close(resume)
	if err == nil {
		t.Error("a strand was admitted while the older one was writing")
	}
	r.dial(0).expect(r.access(1, 0), 0, []byte("a"))
}

func TestAResentWriteIsAppliedOnce(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	write := r.newWrite(access, wire.Extent{Length: 10})
	_, err := r.exchange(write, encodeWrite(write, fill('a', 10)))
	must(t, err)
	for range historySize - 1 {
		must(t, r.writeAt(access, 0, fill('b', 10)))
	}
	next := r.dial(0)
	_, err = next.exchange(write, encodeWrite(write, fill('a', 10)))
	must(t, err)
	next.expect(access, 0, fill('b', 10))

	write.Session++
	grant.Sign(grantKey, &write.Access, grant.Terms{Write: true, Issued: r.meta.clock.Load()})
	_, err = r.dial(1).exchange(write, encodeWrite(write, fill('c', 10))) // another session counts for itself
	must(t, err)
	next.expect(access, 0, fill('c', 10))
}

func TestATruncationFencesOlderRequests(t *testing.T) {
	r := newRig(t)
	old, next := r.access(1, 0), r.access(1, 1)
	r.writeSynced(old, 0, fill('a', 100))
	must(t, r.truncateTo(1, 1, 10))
	for range 2 {
		wantError(t, r.writeAt(old, 0, fill('b', 100)), wire.Outdated)
		wantError(t, r.readError(old, 0, 100), wire.Outdated)
		r.expect(next, 0, append(fill('a', 10), fill(0, 90)...))
		r.powerCycle(keepNothing)
	}
}

func TestARepeatedTruncationSparesNewerWrites(t *testing.T) {
	r := newRig(t)
	must(t, r.truncateTo(1, 1, 0))
	must(t, r.truncateTo(1, 2, 0))
	r.writeSynced(r.access(1, 2), 0, fill('a', 100))
	r.powerCycle(keepNothing)
	must(t, r.truncateTo(1, 2, 0))
	must(t, r.truncateTo(1, 1, 0))
	r.expect(r.access(1, 2), 0, fill('a', 100))
}

func TestATruncationCutsEachDatafileToItsShare(t *testing.T) {
	r := newRig(t)
	const stripe = 8 * kib
	layout := &pb.Layout{StripeSize: stripe}
	for datafile := range uint32(3) {
		layout.Datafiles = append(layout.Datafiles, &pb.Datafile{Servers: []uint32{serverID}})
		write := r.newWrite(r.access(1, 0), wire.Extent{Length: 3 * stripe})
		write.Datafile = datafile
		_, err := r.exchange(write, encodeWrite(write, fill('a', 3*stripe)))
		must(t, err)
	}
	must(t, r.send(&pb.Order{Truncation: &pb.Truncation{Inode: 1, Generation: 1, Size: 4*stripe + 5, Layout: layout}}))
	for datafile, want := range []int64{2 * stripe, stripe + 5, stripe} {
		info, err := os.Stat(r.dir.segment(segmentID{inode: 1, datafile: uint32(datafile)}))
		must(t, err)
		if got := info.Size() - tableSize; got != want {
			t.Errorf("datafile %d holds %d bytes, want %d", datafile, got, want)
		}
	}
}

func TestARemovalLeavesATombstone(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	r.writeSynced(access, 0, fill('a', 100))
	must(t, r.writeAt(access, wire.SegmentSize, fill('a', 100)))
	r.writeSynced(r.access(2, 0), 0, fill('b', 100))
	must(t, r.send(&pb.Order{Removals: []uint64{1, 3}}))
	if open := r.disk.openFiles.Load(); open != 1 {
		t.Errorf("%d files are open, want 1: space is freed only at the last close", open)
	}
	for range 2 {
		wantError(t, r.writeAt(access, 0, fill('c', 100)), syscall.ESTALE)
		wantError(t, r.readError(access, 0, 100), syscall.ESTALE)
		wantError(t, r.syncFile(access), syscall.ESTALE)
		_, err := os.Stat(r.dir.inode(1))
		wantError(t, err, os.ErrNotExist)
		r.powerCycle(keepNothing)
	}
	r.expect(r.access(2, 0), 0, fill('b', 100))
}

func TestAFenceIsDroppedOnlyWithTheGrantsThatItStops(t *testing.T) {
	r := newRig(t)
	old, then := r.access(1, 0), r.meta.clock.Load()
	must(t, r.send(&pb.Order{Removals: []uint64{1}}))
	r.meta.clock.Add(time.Hour.Nanoseconds())
	must(t, r.send(&pb.Order{Removals: []uint64{2}}))
	r.meta.clock.Add(grant.Lifetime.Nanoseconds())
	r.stop()
	r.start()
	fenced := func(inode uint64) bool {
		found, err := r.catalog.get(fenceKey(inode), new(record.Fence))
		must(t, err)
		return found
	}
	eventually(t, "the old fence is gone", func() bool { return !fenced(1) })
	if !fenced(2) {
		t.Error("a fence that a live grant could meet was dropped")
	}
	r.meta.clock.Store(then) // not even a clock that goes back revives the grant
	r.powerCycle(keepNothing)
	wantError(t, r.writeAt(old, 0, fill('a', 1)), wire.Outdated)
}
