package store

import (
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// newChain starts servers 1 and up, with a current copy of file 1 on each.
func newChain(t *testing.T, length uint32) (rigs []*rig) {
	t.Parallel()
	meta, d := newMockMeta(t), &pb.Datafile{}
	for id := range length {
		rigs, d.Servers = append(rigs, startRigAs(t, id+1, meta, newFragileDisk(tempDir(t)))), append(d.Servers, id+1)
	}
	meta.place(1, d)
	return rigs
}

func on(servers ...uint32) *pb.Datafile { return &pb.Datafile{Servers: servers} }

func (r *rig) file() wire.Access { return r.access(1, 0) }

func (r *rig) catchUpWith(source uint32) error {
	return r.send(&pb.Order{CatchUp: &pb.CatchUp{File: &pb.Placed{Inode: 1, Layout: r.meta.layoutOf(1)}, Source: source}})
}

func (r *rig) digest() uint64 {
	r.t.Helper()
	reply, err := r.ask(&pb.Order{Flushes: []uint64{1}})
	must(r.t, err)
	return append(reply.Digests, &pb.Digest{})[0].Sum
}

func (r *rig) expectAlike(other *rig) {
	r.t.Helper()
	want, err := other.readAt(r.file(), 0, 4*mib)
	must(r.t, err)
	if r.expect(r.file(), 0, want); r.digest() != other.digest() {
		r.t.Fatalf("the digests differ")
	}
}

func TestASyncedWriteIsOnEveryCopysDisk(t *testing.T) {
	chain := newChain(t, 3)
	chain[0].writeSynced(chain[0].file(), 100, fill('a', mib))
	for _, r := range chain {
		r.powerCycle(keepNothing)
		r.expect(r.file(), 100, fill('a', mib))
	}
}

func TestOverlappingWritesLandInOneOrderOnAllCopies(t *testing.T) {
	chain := newChain(t, 3)
	var writers sync.WaitGroup
	for slot := range uint32(4) {
		writer, access := chain[0].dial(slot+1), chain[0].file()
		writers.Go(func() {
			for i := range int64(50) {
				if err := writer.writeAt(access, i*100, fill(byte(slot+1), 6000)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	chain[1].expectAlike(chain[0])
	chain[2].expectAlike(chain[0])
}

func TestACopyThatMissesAWriteIsStaleBeforeThatIsConfirmed(t *testing.T) {
	for name, fail := range map[string]func(first, second *rig){
		"the second is dead":      func(_, second *rig) { second.kill() },
		"the second's disk fails": func(_, second *rig) { second.disk.intercept(func(string) error { return syscall.EIO }) },
		"the first's disk fails":  func(first, _ *rig) { first.disk.intercept(func(string) error { return syscall.EIO }) },
	} {
		t.Run(name, func(t *testing.T) {
			chain := newChain(t, 2)
			fail(chain[0], chain[1])
			wantError(t, chain[0].writeAt(chain[0].file(), 0, fill('a', 10)), wire.Outdated)
			left := chain[0].meta.layoutOf(1).Datafiles[0]
			if len(left.Servers) != 1 || len(left.Stale) != 1 {
				t.Fatalf("the datafile is %v", left)
			}
			survivor := chain[left.Servers[0]-1]
			survivor.writeSynced(survivor.file(), 0, fill('a', 10))
		})
	}
}

func TestOldNewsOfAServerThatIsBackCostsNoCopy(t *testing.T) {
	for name, outdate := range map[string]func(first, second *rig){
		"it has another address": func(_, second *rig) { second.stop(); second.start() },
		"it was away":            func(first, second *rig) { first.peers.SetAway([]uint32{second.id}) },
	} {
		t.Run(name, func(t *testing.T) {
			chain := newChain(t, 2)
			chain[0].writeSynced(chain[0].file(), 0, fill('a', 10))
			outdate(chain[0], chain[1])
			chain[0].writeSynced(chain[0].file(), 0, fill('b', 10))
			if left := chain[0].meta.layoutOf(1).Datafiles[0]; len(left.Servers) != 2 {
				t.Fatalf("the datafile is %v", left)
			}
			chain[1].expect(chain[1].file(), 0, fill('b', 10))
		})
	}
}

func TestAHungCopyIsLeftBehindAlthoughItsClientKeepsGivingUp(t *testing.T) {
	chain := newChain(t, 2)
	thaw := make(chan struct{})
	defer close(thaw)
	chain[1].disk.intercept(func(string) error { <-thaw; return nil })
	eventually(t, "the second copy is stale", func() bool {
		impatient := chain[0].dial(1) // which ends the last
		_, err := impatient.socket.Write(encodeWrite(impatient.newWrite(chain[0].file(), wire.Extent{Length: 10}), fill('a', 10)))
		must(t, err)
		time.Sleep(500 * time.Millisecond) // the client's patience
		return len(chain[0].meta.layoutOf(1).Datafiles[0].Stale) == 1
	})
}

func TestACutOffFirstCopyNeitherServesNorPassesOn(t *testing.T) {
	chain := newChain(t, 2)
	old := chain[0].file()
	must(t, chain[0].writeAt(old, 0, fill('a', 10)))
	chain[0].meta.place(1, &pb.Datafile{Servers: []uint32{2}, Stale: []uint32{1}})
	must(t, chain[1].writeAt(chain[1].file(), 0, fill('b', 10)))

	read := &wire.Request{Op: wire.OpRead, Access: old, Shared: true, Extents: cutUp(0, 10)}
	_, err := chain[0].exchange(read, read.Append(nil))
	wantError(t, err, wire.Outdated)
	wantError(t, chain[0].writeAt(old, 0, fill('c', 10)), wire.Outdated)
	wantError(t, chain[0].syncFile(old), wire.Outdated)
	chain[1].expect(chain[1].file(), 0, fill('b', 10))
}

func TestAWriteThatIsSentAgainToANewFirstCopyIsAppliedOnce(t *testing.T) {
	chain := newChain(t, 2)
	write := chain[0].newWrite(chain[0].file(), wire.Extent{Length: 10})
	_, err := chain[0].exchange(write, encodeWrite(write, fill('a', 10)))
	must(t, err)
	chain[0].meta.place(1, on(2))
	r := chain[1]
	must(t, r.writeAt(r.file(), 0, fill('b', 10)))
	write.Access = r.file()
	_, err = r.exchange(write, encodeWrite(write, fill('a', 10)))
	must(t, err)
	r.expect(r.file(), 0, fill('b', 10))
}

// fallBehind has the second of two copies miss a write, a truncation, a hole, a reservation and a new segment.
func fallBehind(t *testing.T) (first, second *rig) {
	chain := newChain(t, 2)
	first, second = chain[0], chain[1]
	first.writeSynced(first.file(), 0, fill('a', 3*mib))
	first.writeSynced(first.file(), 2*wire.SegmentSize, fill('a', 10))
	first.meta.place(1, &pb.Datafile{Servers: []uint32{1}, Stale: []uint32{2}})
	l := first.meta.layoutOf(1)
	must(t, first.send(&pb.Order{Truncation: &pb.Truncation{Inode: 1, Generation: 1, Size: 3*mib - 5000, Layout: l, Hole: &pb.Range{Offset: mib, Length: 8192}}}))
	must(t, first.send(&pb.Order{Survey: &pb.Survey{Inode: 1, Layout: l, Reserve: &pb.Range{Offset: 3 * mib, Length: 8192}, Reservation: 1, TruncateGeneration: 1}}))
	first.writeSynced(first.access(1, 1), 4000, fill('b', 200))
	first.writeSynced(first.access(1, 1), wire.SegmentSize, fill('c', 10))
	return first, second
}

func expectCaughtUp(first, second *rig) {
	first.t.Helper()
	for _, offset := range []int64{0, wire.SegmentSize, 2 * wire.SegmentSize} {
		want, err := first.readAt(first.access(1, 1), offset, 4*mib)
		must(first.t, err)
		second.expect(second.access(1, 1), offset, want)
	}
	if first.digest() != second.digest() {
		first.t.Fatalf("the digests differ")
	}
}

func TestACopyFetchesOnlyWhatItMissed(t *testing.T) {
	first, second := fallBehind(t)
	must(t, second.catchUpWith(1))
	if fetched := second.copiedBytes.Load(); fetched > 4*wire.BlockSize {
		t.Errorf("it fetched %d bytes", fetched)
	}
	second.powerCycle(keepNothing)
	expectCaughtUp(first, second)
}

func TestMeekCopyingWaitsForARequestThatIsStillArriving(t *testing.T) {
	first, _ := fallBehind(t)
	frame := encodeWrite(first.newWrite(first.access(1, 1), wire.Extent{Length: 10}), fill('a', 10))
	_, err := first.socket.Write(frame[:len(frame)-1])
	must(t, err)
	eventually(t, "it has begun", func() bool { return first.activity.running.Load() > 0 })
	time.Sleep(2 * idleTime)
	reply, err := first.peek(t.Context(), &pb.PeekRequest{Server: 1, File: &pb.Placed{Inode: 1, Layout: first.meta.layoutOf(1)}, Meek: true})
	if err != nil || !reply.Busy {
		t.Errorf("got %v, %v", reply, err)
	}
}

// everyOutage runs work, and then check on what a loss of power would have left at each of its steps.
func everyOutage(t *testing.T, r *rig, work func(), check func(*rig)) {
	var mu sync.Mutex
	var images []image
	r.disk.intercept(func(string) error {
		mu.Lock()
		defer mu.Unlock()
		images = append(images, r.disk.image(keepNothing), r.disk.image(keepAtRandom(uint64(len(images)))))
		return nil
	})
	work()
	if r.kill(); len(images) == 0 {
		t.Fatal("the work did not touch the disk")
	}
	for _, left := range images {
		after := startRigAs(t, r.id, r.meta, left.restore(t))
		check(after)
		after.kill()
	}
}

func TestPowerMayFailAtEveryStepOfCatchingUp(t *testing.T) {
	first, second := fallBehind(t)
	everyOutage(t, second, func() { must(t, second.catchUpWith(1)) }, func(after *rig) {
		must(t, after.catchUpWith(1))
		expectCaughtUp(first, after)
	})
}

func TestAJoiningCopyCatchesUpUnderWrites(t *testing.T) {
	chain := newChain(t, 2)
	first, second := chain[0], chain[1]
	first.meta.place(1, on(1))
	first.writeSynced(first.file(), 0, fill('a', 2*mib))
	first.meta.place(1, &pb.Datafile{Servers: []uint32{1}, Joining: []uint32{2}})
	var done atomic.Bool
	var writing sync.WaitGroup
	writer, access := first.dial(1), first.file()
	writing.Go(func() {
		for random := rand.New(rand.NewPCG(1, 1)); !done.Load(); {
			if err := writer.writeAt(access, random.Int64N(2*mib), fill(byte(random.Uint32()), 1+random.IntN(9000))); err != nil {
				t.Error(err)
			}
		}
	})
	err := second.catchUpWith(1)
	for errors.Is(err, syscall.EAGAIN) {
		err = second.catchUpWith(1)
	}
	done.Store(true)
	writing.Wait()
	must(t, err)
	second.expectAlike(first)
}

func TestAReadMendsEachCopyFromTheOther(t *testing.T) {
	chain := newChain(t, 2)
	chain[0].writeSynced(chain[0].file(), 0, fill('a', mib))
	for i, r := range chain {
		r.rot(1, int64(i)*wire.BlockSize)
	}
	for _, r := range chain {
		r.expect(r.file(), 0, fill('a', mib))
	}
	chain[1].kill()
	chain[0].powerCycle(keepNothing)
	chain[0].expect(chain[0].file(), 0, fill('a', mib))
}

func TestAStaleCopyMendsOnlyABlockThatItDidNotMiss(t *testing.T) {
	first, _ := fallBehind(t)
	access := first.access(1, 1)
	first.rot(1, 0)
	first.rot(1, 2*mib)
	first.expect(access, 2*mib, fill('a', 100))
	wantError(t, first.readError(access, 0, 100), wire.Damaged)
	if beat, err := first.describe(); err != nil || !slices.Equal(beat.Damaged, []uint64{1}) {
		t.Errorf("the heartbeat is %v, %v", beat, err)
	}
}

func TestAReadOfADamagedBlockWaitsForACopyThatIsAway(t *testing.T) {
	chain := newChain(t, 2)
	chain[0].writeSynced(chain[0].file(), 0, fill('a', 100))
	chain[0].rot(1, 0)
	chain[1].kill()
	wantError(t, chain[0].readError(chain[0].file(), 0, 100), wire.Again)
}

func TestPowerMayFailAtEveryStepOfRebuildingASegment(t *testing.T) {
	chain := newChain(t, 2)
	r, data := chain[0], fill('a', 2*wire.BlockSize+5)
	r.writeSynced(r.file(), wire.BlockSize, data)
	r.stop()
	must(t, errors.Join(r.disk.RemoveAll(r.segmentPath(1, 0)), r.disk.SyncAll(r.disk.root)))
	r.start()
	check := func(r *rig) { r.expect(r.file(), wire.BlockSize, data) }
	everyOutage(t, r, func() { check(r) }, check)
}

func TestABlockWithNoGoodCopyIsCopiedAsDamaged(t *testing.T) {
	first, second := fallBehind(t)
	first.rot(1, 0)
	must(t, second.catchUpWith(1))
	second.powerCycle(keepNothing)
	first.meta.place(1, on(2))
	wantError(t, second.readError(second.access(1, 1), 0, 10), wire.Damaged)
	second.expect(second.access(1, 1), wire.BlockSize, fill('b', 100))
}

func TestASegmentThatVanishedWhileOpenIsRebuiltBeforeCopiesAreCompared(t *testing.T) {
	chain := newChain(t, 2)
	r := chain[0]
	r.writeSynced(r.file(), 0, fill('a', 100))
	r.writeSynced(r.file(), 0, fill('b', 100))
	r.kill()
	must(t, r.disk.RemoveAll(r.segmentPath(1, 0)))
	r.start()
	if r.digest() != chain[1].digest() {
		t.Error("the good copy would be taken for stale")
	}
}

func TestAScrubFindsASegmentThatIsAllZeros(t *testing.T) {
	chain := newChain(t, 2)
	r := chain[0]
	r.writeSynced(r.file(), 0, fill('a', 64*kib))
	r.stop()
	must(t, os.WriteFile(r.segmentPath(1, 0), make([]byte, tableSize+64*kib), 0o600))
	r.start()
	must(t, r.noteDamage(1, true))
	must(t, r.recheckDamage(t.Context()))
	chain[1].kill()
	r.expect(r.file(), 0, fill('a', 64*kib))
}

func TestACopyThatMovedAwayIsNoHoleToAnOldReader(t *testing.T) {
	chain := newChain(t, 2)
	r, old := chain[1], chain[1].file()
	chain[0].writeSynced(old, 0, fill('a', 100))
	r.meta.place(1, on(1))
	must(t, r.send(&pb.Order{Layouts: []*pb.Placed{{Inode: 1, Layout: r.meta.layoutOf(1)}}}))
	r.powerCycle(keepNothing)
	wantError(t, r.readError(old, 0, 100), wire.Outdated)
	if empty, err := r.empty(); !empty || err != nil {
		t.Errorf("something is left: %v", err)
	}
}
