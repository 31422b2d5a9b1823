package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func newFlashRig(t tester, id uint32, meta *mockMeta, size int64) *rig {
	disk := newFragileDisk(tempDir(t))
	disk.fastSize = size
	return startRigAs(t, id, meta, disk)
}

// addJobs gives the cluster jobs 1 and up.
func (m *mockMeta) addJobs(mtbfs ...time.Duration) {
	forecast := &pb.Forecast{Period: int64(time.Hour)}
	for i, mtbf := range mtbfs {
		forecast.Jobs = append(forecast.Jobs, &pb.JobForecast{Id: uint32(i + 1), Mtbf: int64(mtbf)})
	}
	m.forecast.Store(forecast)
}

func (r *rig) changeJob(id uint32, change func(*pb.JobForecast)) {
	forecast := proto.CloneOf(r.meta.forecast.Load())
	change(forecast.Jobs[id-1])
	forecast.Digest++
	r.meta.forecast.Store(forecast)
	eventually(r.t, "the server has heard", func() bool { return r.meta.heard.Load().Forecast == forecast.Digest })
}

func (r *rig) checkpoint(inode uint64, job uint32, version int64, size int) {
	r.meta.checkpoints.Store(inode, &pb.Checkpoint{Job: job, Version: version})
	r.writeSynced(r.access(inode, 0), 0, fill(byte(inode), size))
}

// holdDemotion leaves it to the test to demote.
func (r *rig) holdDemotion() *rig {
	r.flash.mu.Lock()
	defer r.flash.mu.Unlock()
	r.flash.mu.underWay += maxUnderWay
	return r
}

func (r *rig) demote(inode, index uint64) {
	if found := r.flash.find(segmentID{inode: inode, index: index}); found != nil {
		if err := found.demote(func(int) error { return nil }); !errors.Is(err, errChanged) {
			must(r.t, err)
		}
	}
}

// tiers says where the first segments of files are, by the directories.
func (r *rig) tiers(inodes ...uint64) string {
	var words []string
	for _, inode := range inodes {
		_, fast := os.Stat(r.flash.path(segmentID{inode: inode}))
		_, slow := os.Stat(r.dir.segment(segmentID{inode: inode}))
		words = append(words, map[[2]bool]string{{true, true}: "both", {true, false}: "flash", {false, true}: "disk"}[[2]bool{fast == nil, slow == nil}])
	}
	return strings.Join(words, " ")
}

func (r *rig) expectTiers(want string, inodes ...uint64) {
	r.t.Helper()
	if got := r.tiers(inodes...); got != want {
		r.t.Fatalf("the files %v are on %q, want %q", inodes, got, want)
	}
}

// checkFlash holds what the files take against the ledger, and that against the size.
func (r *rig) checkFlash() {
	r.t.Helper()
	before, taken := r.flash.describe().Used, uint64(0)
	must(r.t, filepath.Walk(r.flash.root, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			taken += uint64(info.Sys().(*syscall.Stat_t).Blocks) * 512
		}
		return nil
	}))
	if taken > before+fileOverhead || int64(before)+fileOverhead > r.flash.size {
		r.t.Fatalf("the flash of %d bytes holds %d, and counts %d", r.flash.size, taken, before)
	}
}

// checkLeavingChangesNothing finds a copy on the disk that is not the same as the file on flash, and one that a crash has left half made.
func (r *rig) checkLeavingChangesNothing(found promise) {
	r.t.Helper()
	must(r.t, r.flushAll())
	for index := range uint64(2) {
		must(r.t, r.flash.moveToDisk(segmentID{inode: 1, index: index}))
	}
	found.check(r)
	eventually(r.t, "nothing is left over", func() bool {
		staged, _ := os.ReadDir(filepath.Join(string(r.dir), stagingName))
		fast, _ := os.ReadDir(r.flash.root)
		return len(staged) == 0 && len(fast) == 1 && r.flash.describe().Used == 0
	})
}

func TestPowerMayFailAtEveryStepOfAMove(t *testing.T) {
	t.Parallel()
	meta := newMockMeta(t)
	meta.addJobs(time.Hour)
	meta.checkpoints.Store(uint64(1), &pb.Checkpoint{Job: 1, Version: 1})
	m := &modelled{rig: newFlashRig(t, serverID, meta, 96*kib).holdDemotion(), promise: newPromise(1)}
	m.write(100, 2*wire.BlockSize, 'a')
	m.sync()
	m.write(2000, wire.BlockSize, 'b')
	outages := m.recordOutages()
	m.demote(1, 0)
	m.expectTiers("both", 1)
	m.write(3000, 10, 'c')
	m.expectTiers("flash", 1)
	m.sync()
	m.write(windowSize, windowSize, 'd') // for which there is no room
	m.expectTiers("disk", 1)
	m.sync()
	m.surviveOutages(t, outages)
}

func TestAMoveMayFailAtEveryStepAndBeRepeated(t *testing.T) {
	t.Parallel()
	meta := newMockMeta(t)
	for failing, calls := int64(1), int64(1); failing <= calls; failing++ {
		r := newFlashRig(t, serverID, meta, mib).holdDemotion()
		r.writeSynced(r.file(), 0, fill('a', 8*kib))
		var made atomic.Int64
		r.disk.intercept(func(string) error { return map[bool]error{true: syscall.EIO}[made.Add(1) == failing] })
		_ = r.flash.moveToDisk(segmentID{inode: 1})
		r.disk.intercept(func(string) error { return nil })
		calls = max(calls, made.Load()+1) - map[bool]int64{true: 1}[made.Load() < failing]
		eventually(t, "a write is synced", func() bool { return r.writeAt(r.file(), 4*kib, fill('b', 8*kib)) == nil && r.syncFile(r.file()) == nil })
		r.powerCycle(keepNothing)
		must(t, r.flash.moveToDisk(segmentID{inode: 1}))
		r.expect(r.file(), 0, append(fill('a', 4*kib), fill('b', 8*kib)...))
		r.kill()
	}
}

func TestASyncLearnsOfAFailureThatADemotionMet(t *testing.T) {
	r := newFlashRig(t, serverID, newMockMeta(t), mib).holdDemotion()
	must(t, r.writeAt(r.file(), 0, fill('a', 100)))
	boot := r.state.bootID()
	r.disk.failNext("sync", syscall.EIO)
	wantError(t, r.flash.moveToDisk(segmentID{inode: 1}), syscall.EIO)
	if r.state.bootID() == boot || r.flushAll() == nil {
		t.Fatal("the write passes for durable")
	}
	r.expectTiers("flash", 1)
}

func TestAWriteDuringADemotionIsNotLeftBehind(t *testing.T) {
	r := newFlashRig(t, serverID, newMockMeta(t), 8*mib).holdDemotion()
	r.writeSynced(r.file(), 0, fill('a', 100))
	var once sync.Once
	r.disk.intercept(func(call string) error {
		if call == "set identity" { // of the copy, which has all the bytes by then
			once.Do(func() { must(t, r.writeAt(r.file(), 0, fill('b', 100))) })
		}
		return nil
	})
	wantError(t, r.flash.find(segmentID{inode: 1}).demote(func(int) error { return nil }), errChanged)
	r.expectTiers("flash", 1)
	r.checkLeavingChangesNothing(newPromise(1).with(func(version []byte) { copy(version, fill('b', 100)) }).latest())
}

func (p promise) latest() promise {
	p.versions = [][]byte{p.present()}
	return p
}

func TestReadsAndRemovalsBesideMovesSeeNoDamageAndLeaveNothing(t *testing.T) {
	t.Parallel()
	r := newFlashRig(t, serverID, newMockMeta(t), 8*mib)
	for inode := uint64(1); inode <= 20; inode++ {
		access := r.access(inode, 0)
		must(t, r.writeAt(access, 0, fill(byte(inode), 256*kib)))
		var mover sync.WaitGroup
		mover.Go(func() {
			r.demote(inode, 0)
			must(t, r.flash.evictIfDemoted(segmentID{inode: inode}))
		})
		for range inode / 2 {
			r.expect(access, 0, fill(byte(inode), 256*kib))
		}
		must(t, r.send(&pb.Order{Removals: []uint64{inode}}))
		mover.Wait()
		r.expectTiers("", inode)
	}
	if used := r.flash.describe().Used; used != 0 {
		t.Errorf("%d bytes of flash count as used", used)
	}
}

func TestWhatLeavesFirstIsJoblessThenOldThenLeastLikelyToFail(t *testing.T) {
	t.Parallel()
	meta := newMockMeta(t)
	meta.addJobs(time.Minute, time.Hour, time.Second)
	r := newFlashRig(t, serverID, meta, mib).holdDemotion()
	const size = 210 * kib
	r.checkpoint(1, 1, 10, size)
	r.checkpoint(2, 2, 10, size)
	r.checkpoint(3, 1, 20, size)
	r.writeSynced(r.access(4, 0), 0, fill(4, size))
	for inode := range uint64(4) {
		r.demote(inode+1, 0)
	}
	r.expectTiers("both both both both", 1, 2, 3, 4)

	r.checkpoint(5, 3, 10, size)
	r.expectTiers("both both both disk flash", 1, 2, 3, 4, 5)
	r.writeSynced(r.access(6, 0), 0, fill(6, size))
	r.expectTiers("both both both disk", 1, 2, 3, 6)
	r.checkpoint(7, 3, 10, size)
	r.expectTiers("both disk both flash", 1, 2, 3, 7)

	r.changeJob(1, func(job *pb.JobForecast) { job.Latest = 20 })
	eventually(t, "the old version has left", func() bool { return r.tiers(1, 3) == "disk both" })
	r.checkpoint(8, 2, 20, size)
	r.expectTiers("disk", 8) // the period's writes have passed the size, and no colder one is there
	r.checkFlash()
	for inode := range uint64(8) {
		r.expect(r.access(inode+1, 0), 0, fill(byte(inode+1), size))
	}
}

func TestAFullFlashNeverFailsAWrite(t *testing.T) {
	t.Parallel()
	meta := newMockMeta(t)
	meta.addJobs(time.Hour)
	r := newFlashRig(t, serverID, meta, mib)
	for inode := range uint64(4) {
		r.checkpoint(inode+1, 1, 1, 700*kib)
		r.checkFlash()
	}
	r.checkpoint(5, 1, 1, 2*mib)
	r.meta.checkpoints.Store(uint64(6), &pb.Checkpoint{Job: 1, Version: 1})
	r.disk.failNext("write data", syscall.ENOSPC) // others have filled the device
	r.writeSynced(r.access(6, 0), 0, fill(6, kib))
	r.expectTiers("disk disk", 5, 6)
	r.powerCycle(keepNothing)
	for i, size := range []int{700 * kib, 700 * kib, 700 * kib, 700 * kib, 2 * mib, kib} {
		r.expect(r.access(uint64(i+1), 0), 0, fill(byte(i+1), size))
	}
}

func TestADirectoryThatHasGrownCountsAgainstTheFlash(t *testing.T) {
	r := newFlashRig(t, serverID, newMockMeta(t), mib).holdDemotion()
	for i := range 200 {
		must(t, os.WriteFile(fmt.Sprintf("%s/%0250d", r.flash.root, i), nil, 0o600))
	}
	r.flash.weighRoot()
	r.writeSynced(r.file(), 0, fill('a', mib-48*kib))
	var root syscall.Stat_t
	must(t, syscall.Stat(r.flash.root, &root))
	r.expectTiers(map[bool]string{true: "disk", false: "flash"}[root.Blocks*512 > 48*kib], 1) // a tmpfs counts no blocks for it
}

func TestTheDiskKeepsRoomForWhatIsOnFlash(t *testing.T) {
	r := newFlashRig(t, serverID, newMockMeta(t), 8*mib).holdDemotion()
	r.disk.available.Store(reserve + mib)
	r.space.left.Store(0)
	r.writeSynced(r.file(), 0, fill('a', mib))
	wantError(t, r.writeAt(r.access(2, 0), 0, fill('a', 512*kib)), syscall.ENOSPC)
}

func TestAMoveKeepsRotKnownAndRoomReserved(t *testing.T) {
	r := newFlashRig(t, serverID, newMockMeta(t), 8*mib).holdDemotion()
	r.writeSynced(r.file(), 0, fill('a', 8*kib))
	must(t, r.send(reserving(1, 2*mib, mib)))
	must(t, r.flushAll())
	r.rot(1, 10)
	must(t, r.flash.moveToDisk(segmentID{inode: 1}))
	wantError(t, r.readError(r.file(), 0, 100), wire.Damaged)
	r.expect(r.file(), 4*kib, fill('a', 4*kib))
	info, err := os.Stat(r.segmentPath(1, 0))
	must(t, err)
	if taken := info.Sys().(*syscall.Stat_t).Blocks * 512; taken < mib || taken > mib+tableSize+64*kib {
		t.Errorf("the segment takes %d bytes, for a MiB that is reserved and a hole of two", taken)
	}
}

func TestEitherFileOfADemotedSegmentMendsTheOther(t *testing.T) {
	r := newFlashRig(t, serverID, newMockMeta(t), 8*mib).holdDemotion()
	for inode := range uint64(4) {
		r.writeSynced(r.access(inode+1, 0), 0, fill('a', 8*kib))
		r.demote(inode+1, 0)
	}
	must(t, r.cache.evict(0))
	r.rot(1, 10)
	must(t, os.Remove(r.segmentPath(2, 0)))
	must(t, os.Truncate(r.dir.segment(segmentID{inode: 3}), tableSize+kib))
	must(t, os.Remove(r.dir.segment(segmentID{inode: 4})))
	b, err := r.newScrubber()
	must(t, err)
	b.progress.Current = &pb.Scrub{}
	must(t, b.scrubFiles(t.Context(), []uint64{1, 2, 3, 4}))
	r.expectTiers("disk disk flash flash", 1, 2, 3, 4)
	for inode := range uint64(4) {
		r.expect(r.access(inode+1, 0), 0, fill('a', 8*kib))
	}
}

func TestACopyAfterDemotionGoesFromDiskToDisk(t *testing.T) {
	t.Parallel()
	meta := newMockMeta(t)
	meta.addJobs(time.Hour)
	first := newFlashRig(t, 1, meta, 8*mib).holdDemotion()
	first.changeJob(1, func(job *pb.JobForecast) { job.CopyAfterDemotion = true })
	second := newFlashRig(t, 2, meta, 8*mib)
	meta.checkpoints.Store(uint64(1), &pb.Checkpoint{Job: 1, Version: 1})
	meta.place(1, &pb.Datafile{Servers: []uint32{1}, Stale: []uint32{2}})
	first.writeSynced(first.file(), 0, fill('a', mib))
	must(t, first.flushAll())
	wantError(t, second.catchUpWith(1), syscall.EAGAIN)
	first.demote(1, 0)
	first.rot(1, 10) // which a read of the flash would meet, and make it leave
	must(t, second.catchUpWith(1))
	first.expectTiers("both", 1)
	second.expectTiers("disk", 1)
	meta.place(1, on(2, 1))
	second.expect(second.file(), 0, fill('a', mib))
}

func TestALaterCopyNeverWaitsForItsLimit(t *testing.T) {
	t.Parallel()
	meta := newMockMeta(t)
	meta.addJobs(time.Hour)
	first, second := newFlashRig(t, 1, meta, 8*mib), newFlashRig(t, 2, meta, 8*mib)
	second.flash.setSpeeds(&pb.Speeds{WriteMax: 1, WriteMin: 1, DemoteMax: 1})
	meta.checkpoints.Store(uint64(1), &pb.Checkpoint{Job: 1, Version: 1})
	meta.place(1, on(1, 2))
	first.writeSynced(first.file(), 0, fill('a', mib))
	if second.flash.writePace.take(mib) < 3*mib/2*time.Second {
		t.Error("its bytes do not count against the writes whose first copy is there")
	}
}

func TestAServerRefusesToStartWithoutItsFlash(t *testing.T) {
	t.Parallel()
	r, dir, fast := &rig{t: t, id: serverID, meta: newMockMeta(t)}, t.TempDir(), t.TempDir()
	start := func(with Fast, refusal string) {
		t.Helper()
		config := r.meta.config(dir, serverID)
		config.Fast = with
		server, err := open(config, localDisk{}, vfs.Default)
		if refusal != "" {
			if !strings.Contains(fmt.Sprint(err), refusal) {
				t.Fatalf("with %+v: got %v, want %q", with, err, refusal)
			}
			return
		}
		must(t, err)
		r.serve(server)
		r.holdDemotionIfAny()
	}
	used := t.TempDir()
	must(t, os.Mkdir(used+"/trial", 0o700))
	start(Fast{Dir: used, Size: mib}, "name an empty directory")
	start(Fast{Dir: filepath.Join(dir, dataName), Size: mib}, "its other files")
	start(Fast{Dir: fast, Size: 1 << 60}, "use less")
	start(Fast{Dir: fast, Size: 8 * mib}, "")
	for inode := range uint64(3) {
		r.writeSynced(r.access(inode+1, 0), 0, fill('a', 600*kib))
	}
	r.stop()
	start(Fast{}, "--fast-lost")
	start(Fast{Dir: t.TempDir(), Size: mib}, "is missing")
	other := r.meta.config(t.TempDir(), serverID+1)
	other.UUID, other.Fast = []byte("other"), Fast{Dir: fast, Size: mib}
	if _, err := open(other, localDisk{}, vfs.Default); !strings.Contains(fmt.Sprint(err), "another node") {
		t.Fatalf("another node got %v", err)
	}

	start(Fast{Dir: fast, Size: mib}, "")
	r.expectTiers("disk disk flash", 1, 2, 3)
	r.stop()
	start(Fast{Dir: fast}, "")
	r.stop()
	start(Fast{}, "")
	r.expect(r.access(3, 0), 0, fill('a', 600*kib))
	r.stop()

	start(Fast{Dir: fast, Size: mib}, "")
	r.writeSynced(r.access(4, 0), 0, fill('a', kib))
	r.stop()
	start(Fast{Lost: true}, "")
	wantError(t, r.readError(r.access(4, 0), 0, 1), wire.Damaged)
	r.stop()
	start(Fast{Dir: fast, Size: mib}, "was given up")
}

func (r *rig) holdDemotionIfAny() {
	if r.flash != nil {
		r.holdDemotion()
	}
}

func TestALimiterSpreadsARequestOfAnySizeOverItsRate(t *testing.T) {
	limit := newLimiter()
	if wait := limit.take(1 << 30); wait != 0 {
		t.Errorf("with no limit it waits %v", wait)
	}
	limit.set(mib)
	if wait := limit.take(1000 * mib); wait > 1000*time.Second || wait < 900*time.Second {
		t.Errorf("1000 MiB at one a second wait %v", wait)
	}
}
