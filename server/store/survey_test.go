package store

import (
	"math"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// expectOnDisk checks the room that a first segment really takes, give or take its table.
func (r *rig) expectOnDisk(inode uint64, want int64) {
	r.t.Helper()
	var stat unix.Stat_t
	must(r.t, unix.Stat(r.segmentPath(inode, 0), &stat))
	if got := stat.Blocks * 512; got < want || got > want+tableSize {
		r.t.Fatalf("the segment takes %d bytes, want %d", got, want)
	}
}

func TestReservedRoomIsRealAndLastsUntilItIsFreed(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.access(1, 0), 0, fill('a', 10)))
	must(t, r.send(reserving(1, 5, 16*mib-10)))
	r.expectOnDisk(1, 16*mib)
	r.expect(r.access(1, 0), 0, append(fill('a', 10), fill(0, mib)...))
	must(t, r.send(punching(1, 1, 4*mib, 4*mib, true)))
	r.expectOnDisk(1, 16*mib)
	must(t, r.send(punching(1, 2, 4*mib, 4*mib, false)))
	r.expectOnDisk(1, 12*mib)
	must(t, r.truncateTo(1, 3, 10*mib))
	r.expectOnDisk(1, 6*mib)
	r.powerCycle(keepNothing)
	r.expectTally(1, 10, 6*mib/wire.BlockSize)
}

func TestAFullDiskRefusesAReservationAndTakesWritesToOne(t *testing.T) {
	r := newRig(t)
	r.disk.available.Store(reserve + 32*mib)
	wantError(t, r.send(reserving(1, 0, 33*mib)), syscall.ENOSPC)
	wantError(t, r.send(reserving(1, 0, math.MaxInt64)), syscall.ENOSPC)
	r.expectTally(1, 0, 0)
	must(t, r.send(reserving(1, 0, 32*mib)))
	r.disk.available.Store(0)
	must(t, r.send(reserving(1, mib, mib)))
	must(t, r.writeAt(r.access(1, 0), 31*mib, fill('a', mib)))
	wantError(t, r.writeAt(r.access(1, 0), 32*mib, fill('a', 1)), syscall.ENOSPC)
}

func TestADiskThatFailsMidwayLeavesTheSegmentSound(t *testing.T) {
	r := newRig(t)
	r.writeSynced(r.access(1, 0), 0, fill('a', 3*wire.BlockSize))
	r.disk.failNext("allocate", syscall.ENOSPC)
	wantError(t, r.send(reserving(1, 0, mib)), syscall.ENOSPC)
	r.expectTally(1, 3*wire.BlockSize, 3)
	r.disk.failNext("write table", syscall.EIO)
	wantError(t, r.send(punching(1, 1, 1, 2*wire.BlockSize, true)), syscall.EIO)
	must(t, r.readError(r.access(1, 0), 0, mib))
	r.disk.failNext("allocate", syscall.ENOSPC) // which must not hold the order up
	must(t, r.send(punching(1, 1, 1, 2*wire.BlockSize, true)))
	r.expect(r.access(1, 1), 0, append(append(fill('a', 1), fill(0, 2*wire.BlockSize)...), 'a'))
	r.expectTally(1, 3*wire.BlockSize, 2)
}

func TestARepeatedHoleSparesNewerWritesAndStillTallies(t *testing.T) {
	r := newRig(t)
	must(t, r.writeAt(r.access(1, 0), 0, fill('a', 100)))
	must(t, r.send(punching(1, 1, 0, mib, false)))
	wantError(t, r.writeAt(r.access(1, 0), 0, fill('a', 100)), wire.Outdated)
	r.writeSynced(r.access(1, 1), 0, fill('b', 50))
	r.powerCycle(keepNothing)
	reply, err := r.ask(punching(1, 1, 0, mib, false))
	if err != nil || reply.Tally.End != 50 || reply.Tally.Blocks != sectorsPerBlock {
		t.Errorf("the repeat got %v, %v", reply, err)
	}
	r.expect(r.access(1, 1), 0, append(fill('b', 50), 0))
}

func TestAHoleAndACutInOneOrderDropWhatTheyCover(t *testing.T) {
	r := newRig(t)
	for _, offset := range []int64{wire.SegmentSize - 10, 2*wire.SegmentSize - 10} {
		r.writeSynced(r.access(1, 0), offset, fill('a', 20))
	}
	order := punching(1, 2, wire.SegmentSize-5, wire.SegmentSize+7, false)
	order.Truncation.Size = 2*wire.SegmentSize + 4
	must(t, r.send(order))
	r.expect(r.access(1, 2), wire.SegmentSize-6, []byte("a\x00\x00\x00\x00\x00\x00\x00"))
	r.expect(r.access(1, 2), 2*wire.SegmentSize-1, []byte("\x00\x00\x00aa\x00"))
	r.expectTally(1, 2*wire.SegmentSize+4, 2)
	_, err := os.Stat(r.segmentPath(1, 1))
	wantError(t, err, os.ErrNotExist)
}

func TestASurveySpeaksInOffsetsOfTheFileAndOfItsOwnStripes(t *testing.T) {
	r := newRig(t)
	const stripe = 8 * kib
	striped := &pb.Layout{StripeSize: stripe}
	for _, server := range []uint32{serverID, serverID + 1, serverID} {
		striped.Datafiles = append(striped.Datafiles, &pb.Datafile{Servers: []uint32{server}})
	}
	write := func(offset int64, length int) {
		for span := range (layout.Stripes{Size: stripe, Width: 3}).Split(offset, length) {
			if request := r.newWrite(r.access(1, 0), span.Extent); span.Datafile != 1 {
				request.Datafile = uint32(span.Datafile)
				_, err := r.exchange(request, encodeWrite(request, fill('a', span.Length)))
				must(t, err)
			}
		}
	}
	expect := func(survey *pb.Survey, found, end, blocks int64) {
		t.Helper()
		survey.Inode, survey.Layout = 1, striped
		if got := r.surveyed(survey); got.Found != found || got.Tally.GetEnd() != end || got.Tally.GetBlocks() != blocks*sectorsPerBlock {
			t.Errorf("%v: %v", survey, got)
		}
	}
	write(0, 5*stripe+5)
	write(math.MaxInt64-1, 1) // falls to the first datafile
	expect(&pb.Survey{}, math.MaxInt64, math.MaxInt64, 8)
	expect(&pb.Survey{DataFrom: new(int64(stripe + 1))}, 2*stripe, 0, 0)
	expect(&pb.Survey{DataFrom: new(int64(6 * stripe))}, blockStart(math.MaxInt64), 0, 0)
	expect(&pb.Survey{HoleFrom: new(int64(1))}, 5*stripe+wire.BlockSize, 0, 0)
	must(t, r.send(&pb.Order{Truncation: &pb.Truncation{
		Inode: 1, Generation: 1, Size: 1 << 40, Layout: striped, Hole: &pb.Range{Offset: stripe / 2, Length: 2 * stripe},
	}}))
	expect(&pb.Survey{HoleFrom: new(int64(stripe))}, 2*stripe, 0, 0)
	expect(&pb.Survey{Reserve: &pb.Range{Offset: 6 * stripe, Length: 3 * stripe}, TruncateGeneration: 1}, math.MaxInt64, 5*stripe+5, 9)
}

func TestSurveysOfALargeFileOpenNoSegment(t *testing.T) {
	r := newRig(t)
	const segments = 20
	for index := range int64(segments) {
		must(t, r.writeAt(r.access(1, 0), index*wire.SegmentSize, fill('a', 1)))
	}
	r.stop()
	r.start()
	r.expectTally(1, (segments-1)*wire.SegmentSize+1, segments)
	if open := r.disk.openFiles.Load(); open != 0 {
		t.Errorf("%d files were opened", open)
	}
}

func TestATallyCoversEveryWriteThatWasConfirmedBeforeIt(t *testing.T) {
	r := newRig(t)
	var confirmed atomic.Int64
	var writing sync.WaitGroup
	const writes, step = 300, wire.SegmentSize/16 + 1
	writing.Go(func() {
		defer confirmed.Store(-1)
		for i := range int64(writes) {
			if err := r.writeAt(r.access(1, 0), i*step, fill('a', 1)); err != nil {
				t.Error(err)
			}
			confirmed.Store(i*step + 1)
		}
	})
	for i, want := 0, int64(0); want >= 0; i, want = i+1, confirmed.Load() {
		if got := r.surveyed(&pb.Survey{Inode: 1}).Tally.End; got < want {
			t.Errorf("the file ends at %d, after a write up to %d", got, want)
		}
		if i%8 == 0 {
			must(t, r.cache.evict(0))
		}
	}
	writing.Wait()
	r.expectTally(1, (writes-1)*step+1, writes)
}

func TestDamageIsNeverTakenForAHole(t *testing.T) {
	for name, damage := range map[string]func(path string) error{
		"a missing file": os.Remove,
		"a zeroed table": func(path string) error {
			f, err := localDisk{}.Open(path, 0)
			must(t, err)
			defer f.Close()
			return f.Punch(0, tableSize)
		},
	} {
		r := newRig(t)
		r.writeSynced(r.access(1, 0), mib, fill('a', 10))
		r.stop()
		must(t, damage(r.segmentPath(1, 0)))
		r.start()
		data, hole := r.surveyed(&pb.Survey{Inode: 1, DataFrom: new(int64(0))}), r.surveyed(&pb.Survey{Inode: 1, HoleFrom: new(int64(mib))})
		if data.Found > mib || hole.Found <= mib {
			t.Errorf("%s: data at %d and a hole at %d", name, data.Found, hole.Found)
		}
		r.expectTally(1, mib+10, 1)
	}
}

func TestAHoleInARottenBlockDoesNotHideTheRot(t *testing.T) {
	r := newRig(t)
	r.writeSynced(r.access(1, 0), 0, fill('a', 2*wire.BlockSize))
	r.rot(1, 5)
	must(t, r.send(punching(1, 1, 100, 2*wire.BlockSize, false)))
	wantError(t, r.readError(r.access(1, 1), 0, 10), wire.Damaged)
	must(t, r.send(punching(1, 2, 0, wire.BlockSize, false)))
	r.expect(r.access(1, 2), 0, fill(0, 2*wire.BlockSize))
}

func TestCuttingOffALostEndLeavesNoTraceOfIt(t *testing.T) {
	r := newRig(t)
	r.writeSynced(r.access(1, 0), 0, fill('a', 8*wire.BlockSize))
	r.stop()
	must(t, os.Truncate(r.segmentPath(1, 0), tableSize+2*wire.BlockSize))
	r.start()
	must(t, r.truncateTo(1, 1, 2*wire.BlockSize))
	must(t, r.writeAt(r.access(1, 1), mib, fill('b', 1)))
	r.expect(r.access(1, 1), 2*wire.BlockSize, fill(0, 6*wire.BlockSize))
	r.expectTally(1, mib+1, 3)
}

func TestABadSurveyOrHoleIsRefused(t *testing.T) {
	r := newRig(t)
	for _, order := range []*pb.Order{
		reserving(1, -1, 5), reserving(1, 5, math.MaxInt64), punching(1, 1, 0, -1, false), {Survey: &pb.Survey{Inode: 1}},
		{Survey: &pb.Survey{Inode: 1, Layout: oneDatafile(), HoleFrom: new(int64(-1))}},
	} {
		wantError(t, r.send(order), syscall.EINVAL)
	}
	must(t, r.send(&pb.Order{Removals: []uint64{1}}))
	wantError(t, r.send(reserving(1, 0, 1)), syscall.ESTALE)
	r.expectTally(1, 0, 0)
}
