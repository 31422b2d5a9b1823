package test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
)

func rigBytes(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func (r *rig) reads(want []byte) {
	r.t.Helper()
	got, err := os.ReadFile(r.path())
	r.ok(err)
	if !bytes.Equal(got, want) {
		r.t.Fatalf("read %d bytes that differ from the %d expected", len(got), len(want))
	}
}

// hookFirst lets change have the first count requests.
func (r *rig) hookFirst(count int, change func(*rigExchange)) {
	r.hookRequests(func(x *rigExchange) {
		if count--; count >= 0 {
			change(x)
		}
	})
}

func TestModuleWritesBackExactlyTheDirtyBytes(t *testing.T) {
	r := newRig(t, "auto")
	want := rigBytes(3 * 4096)
	r.fill(slices.Clone(want))
	file := r.open(os.O_RDWR)
	for _, offset := range []int64{10, 13, 100, 8190} {
		r.write(file, []byte("new"), offset)
		copy(want[offset:], "new")
	}
	r.ok(file.Close())

	var sent []wire.Extent
	for _, x := range r.seen(wire.OpWrite) {
		sent = append(sent, x.Extents...)
	}
	if !slices.Equal(sent, []wire.Extent{{Offset: 10, Length: 6}, {Offset: 100, Length: 3}, {Offset: 8190, Length: 3}}) {
		t.Errorf("sent %v", sent)
	}
	if reads := r.seen(wire.OpRead); len(reads) > 0 {
		t.Errorf("writing made %d reads", len(reads))
	}
	r.reads(want)
}

func TestModuleCachesAFileUntilItChanges(t *testing.T) {
	r := newRig(t, "auto")
	r.fill([]byte("first"))
	r.reads([]byte("first"))
	r.reads([]byte("first"))
	if reads := r.seen(wire.OpRead); len(reads) != 1 {
		t.Errorf("an unchanged file was fetched %d times", len(reads))
	}
	r.fill([]byte("again"))
	r.reads([]byte("again"))
}

func TestModuleCommitsAfterWriteback(t *testing.T) {
	r := newRig(t, "auto")
	file := r.open(os.O_WRONLY)
	r.write(file, []byte("abc"), 5000)
	r.ok(unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE))
	r.await("a commit", func() bool { return len(r.called(abi.OpCommit)) > 0 })
	if commit := r.called(abi.OpCommit)[0]; commit.Offset != 5003 || commit.Mtime.Seconds == 0 {
		t.Fatalf("committed %+v", commit)
	}
}

func TestModuleSyncsEachWriteOfASyncDescriptor(t *testing.T) {
	r := newRig(t, "auto")
	for i, flags := range []int{unix.O_SYNC, unix.O_DSYNC | unix.O_DIRECT, unix.O_SYNC | unix.O_DIRECT | unix.O_APPEND} {
		_, err := r.open(os.O_WRONLY | flags).Write([]byte("abc"))
		r.ok(err)
		if syncs, commits := len(r.called(abi.OpSync)), len(r.called(abi.OpCommit)); syncs != i+1 || commits != i+1 {
			t.Fatalf("%d writes made %d syncs and %d commits", i+1, syncs, commits)
		}
	}
	r.reads([]byte("abcabc"))
}

func TestModuleSplices(t *testing.T) {
	for _, flags := range []int{0, unix.O_DIRECT} {
		r, data := newRig(t, "auto"), rigBytes(200_001)
		r.fill(slices.Clone(data))
		from, to := r.open(os.O_RDONLY|flags), r.open(os.O_WRONLY|flags)
		_, err := to.Seek(0, io.SeekEnd)
		r.ok(err)
		for left := len(data); left > 0; {
			sent, err := unix.Sendfile(int(to.Fd()), int(from.Fd()), nil, left)
			if err != nil || sent == 0 {
				t.Fatalf("sent %d of %d bytes: %v", sent, left, err)
			}
			left -= sent
		}
		r.ok(to.Close())
		r.locked(func() { wantBytes(t, "the server's bytes", r.data, slices.Concat(data, data)) })
	}
}

func TestModulePicksStrandsByPolicy(t *testing.T) {
	for policy, turns := range map[string]map[wire.Op]bool{
		"ttos": {wire.OpWrite: false, wire.OpRead: false},
		"ttom": {wire.OpWrite: true, wire.OpRead: true},
		"auto": {wire.OpWrite: false, wire.OpRead: true},
	} {
		t.Run(policy, func(t *testing.T) {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			r, data := newRig(t, policy), rigBytes(2<<20)
			file := r.open(os.O_WRONLY)
			r.ok(r.background(func() error { _, err := file.Write(data); return err })())
			r.ok(file.Close())
			r.fill(slices.Clone(data))
			r.reads(data)

			for op, inTurn := range turns {
				counts := map[uint32]int{}
				for _, x := range r.seen(op) {
					counts[x.strand]++
				}
				each := slices.Collect(maps.Values(counts))
				if inTurn && (len(each) != rigStrands || slices.Max(each)-slices.Min(each) > 1) ||
					!inTurn && (len(each) != 1 || counts[uint32(unix.Gettid()%rigStrands)] == 0) {
					t.Errorf("operation %d of thread %d used the strands %v", op, unix.Gettid(), counts)
				}
			}
		})
	}
}

// The server answers nothing until it holds a whole queue's worth, so fio ends only if they overlap.
func TestModuleOverlapsAsynchronousDirectIO(t *testing.T) {
	const depth = 8
	r := newRig(t, "auto")
	r.fill(make([]byte, depth*4096))
	var held []*rigExchange
	r.hookRequests(func(x *rigExchange) {
		x.withheld = true
		if held = append(held, x); len(held) == depth {
			for _, x := range slices.Backward(held) {
				x.send()
			}
			held = nil
		}
	})
	args := []string{"--thread", "--filename=" + r.path(), "--direct=1", "--bs=4k", fmt.Sprint("--iodepth=", depth), "--stonewall"}
	for _, engine := range []string{"libaio", "io_uring"} {
		args = append(args, "--name=w", "--rw=write", "--ioengine="+engine, "--name=r", "--rw=read", "--ioengine="+engine)
	}
	r.ok(r.background(exec.CommandContext(t.Context(), "fio", args...).Run)())
	if writes, reads := len(r.seen(wire.OpWrite)), len(r.seen(wire.OpRead)); writes != 2*depth || reads != 2*depth {
		t.Fatalf("got %d writes and %d reads", writes, reads)
	}
}

func TestModuleResendsOnTheSameSlotWithTheSameSequence(t *testing.T) {
	r := newRig(t, "ttom")
	r.hookFirst(2, func(x *rigExchange) { _ = x.conn.Close() })
	r.write(r.open(os.O_WRONLY|unix.O_DIRECT), []byte("thrice"), 0)
	writes := r.seen(wire.OpWrite)
	if len(writes) != 3 || len(r.called(abi.OpDial)) != 3 {
		t.Fatalf("got %d writes and %d dials", len(writes), len(r.called(abi.OpDial)))
	}
	for _, x := range writes {
		if x.Sequence == 0 || x.Sequence != writes[0].Sequence || x.strand != writes[0].strand {
			t.Errorf("sent number %d on strand %d, after %d on %d", x.Sequence, x.strand, writes[0].Sequence, writes[0].strand)
		}
	}
}

func TestModuleActsOnEachStatusOfAWrite(t *testing.T) {
	for _, test := range []struct {
		status                  wire.Status
		times, sends, refreshes int
		want                    syscall.Errno
	}{
		{status: wire.Again, times: 5, sends: 6, refreshes: 5},
		{status: wire.Outdated, times: 2, sends: 3, refreshes: 2},
		{status: wire.Garbled, times: 3, sends: 4},
		{status: wire.Garbled, times: 4, sends: 4, want: unix.EIO},
		{status: wire.Damaged, times: 1, sends: 1, want: unix.EIO},
		{status: wire.Status(unix.ENOSPC), times: 1, sends: 1, want: unix.ENOSPC},
		{status: wire.Status(unix.ESTALE), times: 1, sends: 1, want: unix.ESTALE},
		{status: wire.Status(unix.EINTR), times: 1, sends: 1, want: unix.EIO},
	} {
		t.Run(fmt.Sprint(test.status, " ", test.times), func(t *testing.T) {
			r := newRig(t, "auto")
			r.hookFirst(test.times, func(x *rigExchange) { x.refuse(test.status) })
			file, other := r.open(os.O_WRONLY), r.open(os.O_WRONLY)
			r.write(file, rigBytes(5000), 1)
			for _, err := range []error{file.Close(), other.Sync()} {
				if test.want == 0 {
					r.ok(err)
				} else {
					r.fails(err, test.want)
				}
			}
			writes := r.seen(wire.OpWrite)
			if refreshes := len(r.called(abi.OpRefresh)); len(writes) != test.sends || refreshes != test.refreshes {
				t.Fatalf("got %d writes and %d refreshes", len(writes), refreshes)
			}
			if renewed := writes[len(writes)-1].Generation != writes[0].Generation; renewed != (test.refreshes > 0) {
				t.Errorf("a new generation: %v", renewed)
			}
		})
	}
}

func TestModuleStopsABufferedWriterWhoseBytesFindNoRoom(t *testing.T) {
	r := newRig(t, "auto")
	r.hookFirst(1, func(x *rigExchange) { x.refuse(wire.Status(unix.ENOSPC)) })
	file, data := r.open(os.O_WRONLY), rigBytes(mib)
	var err error
	r.await("a write fails", func() bool {
		_, err = file.Write(data)
		return err != nil
	})
	r.fails(err, unix.ENOSPC)
	r.write(file, data, 0)
	r.fails(file.Sync(), unix.ENOSPC)
	r.ok(file.Sync())
}

func TestModuleAsksForStableBytesAfterAMismatch(t *testing.T) {
	r, data := newRig(t, "auto"), rigBytes(5000)
	flip := func(x *rigExchange) { x.payload[len(x.payload)-1]++ }
	r.fill(data)
	r.hookFirst(1, flip)
	r.reads(data)
	if reads := r.seen(wire.OpRead); len(reads) != 2 || reads[0].Stable || !reads[1].Stable {
		t.Fatalf("got %d reads, and not one plain and one stable", len(reads))
	}
	r.fill(data)
	r.hookRequests(flip)
	_, err := os.ReadFile(r.path())
	r.fails(err, unix.EIO)
}

func TestModuleRefusesMalformedFrames(t *testing.T) {
	r, data := newRig(t, "auto"), rigBytes(100)
	r.fill(data)
	file := r.open(os.O_RDONLY | unix.O_DIRECT)
	for name, spoil := range map[string]func(*rigExchange){
		"another tag":       func(x *rigExchange) { x.reply.Tag += 1000 },
		"another operation": func(x *rigExchange) { x.reply.Op = wire.OpWrite },
		"no table":          func(x *rigExchange) { x.reply.Counts = nil },
		"a long table":      func(x *rigExchange) { x.reply.Counts = make([]int, 1000) },
		"a wrong length":    func(x *rigExchange) { x.reply.Payload++ },
		"a wrong check":     func(x *rigExchange) { x.mangle = func(frame []byte) { frame[wire.FrameSize+8]++ } },
		"too many bytes": func(x *rigExchange) {
			x.payload = append(wire.AppendSums(nil, 0, make([]byte, 101)), make([]byte, 101)...)
			x.reply.Counts, x.reply.Payload = []int{101}, len(x.payload)
		},
	} {
		t.Log(name)
		r.hookRequests(spoil)
		_, err := file.ReadAt(make([]byte, 100), 0)
		r.fails(err, unix.EIO)
	}
	r.hookRequests(nil)
	r.reads(data)
}

func TestModuleTellsTheDaemonOfItsOldestWriteAndKeepsFailingALostFsync(t *testing.T) {
	r := newRig(t, "auto")
	file := r.open(os.O_WRONLY | unix.O_DIRECT)
	r.write(file, []byte("older"), 0)
	r.hookFirst(1, func(x *rigExchange) { x.refuse(wire.Outdated) })
	r.write(file, []byte("newer"), 5)
	r.ok(file.Sync())
	oldest := r.seen(wire.OpWrite)[0].Generation
	if commit, sync := r.called(abi.OpCommit)[0], r.called(abi.OpSync)[0]; commit.Generation != oldest || sync.Generation != oldest {
		t.Fatalf("after a write of generation %d came %+v and %+v", oldest, commit, sync)
	}
	r.replaceAnswers(abi.OpSync, rigAnswer{errno: unix.EIO})
	r.fails(file.Sync(), unix.EIO)
	r.hookUpcalls(nil)
	r.fails(file.Sync(), unix.EIO)
	r.ok(r.open(os.O_WRONLY).Sync())
}

func TestModuleFollowsEachPlanForReads(t *testing.T) {
	r, data := newRig(t, "auto"), rigBytes(layout.PlanPeriod)
	r.fill(data)
	file := r.open(os.O_RDONLY | unix.O_DIRECT)
	for _, units := range []uint8{13, 3} {
		r.locked(func() { r.planMs, r.route.Readers[1], r.route.Ends = 1, 2, [8]uint8{units, layout.PlanUnits} })
		if units == 13 { // the first comes with a lease, and the next when that one is old
			r.fill(data)
		}
		r.await("the reads are split by the plan", func() bool {
			r.locked(func() { r.exchanges = nil })
			wantBytes(t, "a read", readAt(t, file, make([]byte, len(data)), 0), data)
			return !slices.ContainsFunc(r.seen(wire.OpRead), func(x *rigExchange) bool {
				boundary := int64(units) * layout.PlanUnit
				return (x.server == 1) != (x.Extents[0].Offset < boundary) || (x.server == 1) != (x.Extents[0].End() <= boundary)
			})
		})
	}
}

func TestModuleSendsAWriteElsewhereWhenItsServerIsAway(t *testing.T) {
	r := newRig(t, "auto")
	file := r.open(os.O_WRONLY | unix.O_DIRECT)
	r.hookRequests(func(x *rigExchange) { x.withheld = x.server == 1 })
	written := r.background(func() error { _, err := file.Write([]byte("abc")); return err })
	r.await("the first try", func() bool { return len(r.seen(wire.OpWrite)) == 1 })
	r.locked(func() { r.route, r.away = routeTo(2), 1 })
	r.ok(r.device.Sever(1))
	r.ok(written())
	if writes := r.seen(wire.OpWrite); len(writes) != 2 || writes[1].server != 2 || writes[1].Sequence != writes[0].Sequence {
		t.Fatalf("got %d writes, the last %+v", len(writes), writes[len(writes)-1])
	}
}
