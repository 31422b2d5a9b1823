package store

import (
	"os"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
)

func TestRotIsDamaged(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	r.writeSynced(access, 0, fill('a', mib))
	r.powerCycle(keepNothing)
	r.rot(1, 2*wire.BlockSize+9)
	wantError(t, r.readError(access, 0, mib), wire.Damaged)
	wantError(t, r.readError(access, 2*wire.BlockSize+100, 1), wire.Damaged)
	wantError(t, r.readError(access, 2*wire.BlockSize+100, 100*kib), wire.Damaged)
	r.expect(access, 0, fill('a', 2*wire.BlockSize))
}

func TestRotIsNotMergedIntoANewChecksum(t *testing.T) {
	r := newRig(t)
	r.writeSynced(r.access(1, 0), 0, fill('a', 2*wire.BlockSize))
	r.rot(1, 9)
	wantError(t, r.writeAt(r.access(1, 0), 100, fill('b', 10)), wire.Damaged)
	must(t, r.truncateTo(1, 1, 50))
	access := r.access(1, 1)
	wantError(t, r.readError(access, 0, 50), wire.Damaged)

	must(t, r.writeAt(access, 0, fill('c', 50))) // leaves none of the old bytes
	r.expect(access, 0, fill('c', 50))
}

func TestATornWriteIsNotRot(t *testing.T) {
	for name, c := range map[string]struct {
		keep chooser
		want byte
	}{
		"data without its checksum": {func(offset int64) bool { return offset >= tableSize }, 'b'},
		"checksum without its data": {func(offset int64) bool { return offset < tableSize }, 'a'},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			access := r.access(1, 0)
			r.writeSynced(access, 0, fill('a', wire.BlockSize))
			must(t, r.writeAt(access, 0, fill('b', 10)))
			r.powerCycle(c.keep)
			r.expect(access, 0, append(fill(c.want, 10), fill('a', wire.BlockSize-10)...))
		})
	}
}

func TestRotBesideAnOpenRangeIsStillDamaged(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	r.writeSynced(access, 0, fill('a', 4*mib))
	must(t, r.writeAt(access, 0, fill('b', 10)))
	r.powerCycle(keepNothing)
	r.kill()
	r.rot(1, 3*mib)
	r.start()
	wantError(t, r.readError(access, 3*mib, 1), wire.Damaged)
}

func TestWhatACrashLeftOpenIsSealedWithoutBeingAskedFor(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	must(t, r.writeAt(access, 0, fill('a', 100)))
	r.kill()
	r.start()
	eventually(t, "the walk has ended", func() bool { return !r.state.recovering.Load() })
	must(t, r.cache.sweep(time.Now()))
	r.powerCycle(keepNothing)
	r.kill()
	r.rot(1, 0)
	r.start()
	wantError(t, r.readError(access, 0, 100), wire.Damaged)
}

func TestALostSegmentIsNoHole(t *testing.T) {
	for name, lose := range map[string]func(r *rig) error{
		"missing":     func(r *rig) error { return os.Remove(r.segmentPath(1, 0)) },
		"short":       func(r *rig) error { return os.Truncate(r.segmentPath(1, 0), tableSize+wire.BlockSize) },
		"another one": func(r *rig) error { return os.Rename(r.segmentPath(2, 0), r.segmentPath(1, 0)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.writeSynced(r.access(1, 0), 0, fill('a', 4*wire.BlockSize))
			r.writeSynced(r.access(2, 0), 0, fill('b', 4*wire.BlockSize))
			r.stop()
			must(t, lose(r))
			r.start()
			wantError(t, r.readError(r.access(1, 0), 2*wire.BlockSize, 10), wire.Damaged)
			wantError(t, r.writeAt(r.access(1, 0), 0, fill('c', 10)), wire.Damaged)
			r.expect(r.access(1, 0), wire.SegmentSize, fill(0, 10))

			must(t, r.truncateTo(1, 1, 3*wire.BlockSize))
			wantError(t, r.readError(r.access(1, 1), 2*wire.BlockSize, 10), wire.Damaged)
			must(t, r.truncateTo(1, 2, 0))
			r.expect(r.access(1, 2), 0, fill(0, 10))
		})
	}
}

func TestAWriteThatFailedHalfWayLeavesNoDamage(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	r.writeSynced(access, 0, fill('a', 100))
	r.disk.failNext("write table", syscall.EDQUOT)
	wantError(t, r.writeAt(access, 0, fill('b', 10)), syscall.EDQUOT)
	r.expect(access, 10, fill('a', 90))
}

func TestTheBootIDChangesOnlyWhenAWriteMayBeLost(t *testing.T) {
	for name, c := range map[string]struct {
		event func(*rig)
		lost  bool
	}{
		"a stop and a reboot": {func(r *rig) { r.stop(); r.disk = r.disk.image(keepNothing).restore(r.t); r.start() }, false},
		"a kill":              {func(r *rig) { r.kill(); r.start() }, false},
		"a loss of power":     {func(r *rig) { r.powerCycle(keepNothing) }, true},
		"kills on a kernel that cannot name its page cache": {func(r *rig) {
			r.disk.pageCache = nil
			r.stop()
			r.start()
			r.kill()
			r.start()
		}, true},
		"a failed sync in the background, and a kill": {func(r *rig) {
			r.disk.failNext("sync", syscall.EIO)
			wantError(r.t, r.cache.sweep(time.Now()), syscall.EIO)
			r.kill()
			r.start()
		}, true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			access := r.access(1, 0)
			must(t, r.writeAt(access, 0, fill('a', 100)))
			before := r.state.bootID()
			c.event(r)
			must(t, r.syncFile(access))
			if changed := r.state.bootID() != before; changed != c.lost {
				t.Fatalf("the boot id changed: %v, want %v", changed, c.lost)
			}
			if !c.lost { // then the sync has vouched for the write
				r.powerCycle(keepNothing)
				r.expect(access, 0, fill('a', 100))
			}
		})
	}
}

func TestAFailedSyncIsReportedAndForgetsWhatWasApplied(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	write := r.newWrite(access, wire.Extent{Length: 10})
	_, err := r.exchange(write, encodeWrite(write, fill('a', 10)))
	must(t, err)
	must(t, r.writeAt(access, 0, fill('b', 10))) // stands for what the disk has instead
	first := r.state.bootID()
	r.disk.failNext("sync", syscall.EIO)
	wantError(t, r.syncFile(access), syscall.EIO)
	eventually(t, "the metadata server has heard of the loss", func() bool {
		boot, err := r.state.admitted()
		return err == nil && boot != first
	})
	_, err = r.exchange(write, encodeWrite(write, fill('a', 10)))
	must(t, err)
	r.expect(access, 0, fill('a', 10))
}

func TestASyncCoversWhatAKilledServerWroteBeforeTheWalkGetsThere(t *testing.T) {
	r := newRig(t)
	walkedFirst, access := r.access(buckets, 0), r.access(1, 0)
	must(t, r.writeAt(walkedFirst, 0, fill('a', 100)))
	must(t, r.writeAt(access, 0, fill('b', 100)))
	r.kill()
	server, err := open(r.meta.config(r.disk.root, serverID), r.disk, r.disk.catalog)
	must(t, err)
	var stalled atomic.Bool
	resume := make(chan struct{})
	r.disk.intercept(func(call string) error {
		if call == "open" && !stalled.Swap(true) {
			<-resume
		}
		return nil
	})
	r.serve(server)
	eventually(t, "the walk has stalled", stalled.Load)
	err = r.syncFile(access)
	left := r.disk.image(keepNothing)
	close(resume)
	must(t, err)
	r.kill()
	startRig(t, r.meta, left.restore(t)).expect(access, 0, fill('b', 100))
}

func TestASyncPromisesNothingOfWhatChangedWhileItRan(t *testing.T) {
	for name, change := range map[string]func(r *rig, other *testStrand) error{
		"a write":      func(r *rig, other *testStrand) error { return other.writeAt(r.access(1, 0), 50, fill('b', 10)) },
		"a truncation": func(r *rig, _ *testStrand) error { return r.truncateTo(1, 1, 50) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			other := r.dial(1)
			must(t, r.writeAt(r.access(1, 0), 0, fill('a', 100)))
			var changed atomic.Bool
			r.disk.intercept(func(call string) error {
				if call == "sync dir" && !changed.Swap(true) { // the file has been synced, and is not yet recorded
					return change(r, other)
				}
				return nil
			})
			must(t, r.syncFile(r.access(1, 0)))
			r.powerCycle(func(offset int64) bool { return offset >= tableSize })
			r.expect(r.access(1, 1), 0, fill('a', 50))
		})
	}
}

func TestRotThatAScatteredWriteMetIsStillKnownAfterACrash(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.file(), 0, fill('a', 3*wire.BlockSize)))
	must(t, r.flushAll())
	r.rot(1, 100)
	write := r.newWrite(r.file(), wire.Extent{Length: 10}, blockExtent(2, 1))
	_, err := r.exchange(write, encodeWrite(write, fill('b', 10+wire.BlockSize)))
	wantError(t, err, wire.Damaged)
	r.kill()
	r.start()
	wantError(t, r.readError(r.file(), 0, wire.BlockSize), wire.Damaged)
}
