package test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
)

// numbers returns the mount's device, without a call on the mount.
func (r *rig) numbers() (major, minor uint32) {
	for line := range strings.Lines(readText(r.t, "/proc/self/mountinfo")) {
		if fields := strings.Fields(line); fields[4] == r.dir {
			_, err := fmt.Sscanf(fields[2], "%d:%d", &major, &minor)
			r.ok(err)
		}
	}
	return major, minor
}

func (r *rig) upcallCount() (count int) {
	r.locked(func() { count = len(r.upcalls) })
	return count
}

func TestModuleAsksNothingUnderALease(t *testing.T) {
	r := newRig(t, "auto")
	r.fill([]byte("text"))
	file := r.open(os.O_RDONLY)
	look := func() {
		wantEqual(t, "the size", lstat(t, r.path()).Size, 4)
		r.fails(unix.Access(r.path()+"-missing", unix.F_OK), unix.ENOENT)
		wantBytes(t, "the file", readAt(t, file, make([]byte, 4), 0), []byte("text"))
	}
	look()
	before := r.upcallCount()
	look()
	wantEqual(t, "further upcalls", r.upcallCount()-before, 0)
	wantEqual(t, "reads", len(r.seen(wire.OpRead)), 1)
}

func TestModuleAnswersARecallOnceItsWritesAreCommitted(t *testing.T) {
	r := newRig(t, "auto")
	file := r.open(os.O_RDWR)
	r.write(file, rigBytes(block), 0)
	r.recall(lease.Read)
	wantEqual(t, "writes", len(r.seen(wire.OpWrite)), 1)
	commits := r.called(abi.OpCommit)
	wantEqual(t, "the size committed", commits[len(commits)-1].Offset, block)
	r.reads(rigBytes(block))
	wantEqual(t, "reads under the lease that was kept", len(r.seen(wire.OpRead)), 0)
}

func TestModuleUnmapsPagesAtARecall(t *testing.T) {
	r := newRig(t, "auto")
	r.fill([]byte("old"))
	mapped, unmap := mapFile(t, r.open(os.O_RDONLY), block, unix.MAP_PRIVATE)
	defer unmap()
	read := func() string { // by the kernel: a fault of this process's own could stop the rig with it
		return string(readAt(t, openFile(t, "/proc/self/mem", os.O_RDONLY), make([]byte, 3), int64(uintptr(unsafe.Pointer(&mapped[0])))))
	}
	wantEqual(t, "the mapping", read(), "old")
	r.fill([]byte("new"))
	wantEqual(t, "the mapping after a recall", read(), "new")
}

func TestModuleWritesThroughUnderASharedLease(t *testing.T) {
	r := newRig(t, "auto")
	r.locked(func() { r.attr.Lease = lease.Shared })
	file := r.open(os.O_RDWR)
	for i := range 2 {
		r.write(file, []byte("text"), 0)
		wantBytes(t, "the file", readAt(t, file, make([]byte, 4), 0), []byte("text"))
		wantEqual(t, "writes and reads", [2]int{len(r.seen(wire.OpWrite)), len(r.seen(wire.OpRead))}, [2]int{i + 1, i + 1})
	}
}

// Another client has written past the recorded size, which only a survey can tell.
func TestModuleReadsAsFarAsItsSurveyWhateverComesBetween(t *testing.T) {
	for name, between := range map[string]func(r *rig, file *os.File, answer func(version uint64)){
		"a newer version comes first": func(r *rig, _ *os.File, answer func(uint64)) { answer(r.attr.Version - 1) },
		"a recall ends after it": func(r *rig, file *os.File, answer func(uint64)) {
			r.hookUpcalls(func(call *abi.Upcall, _ *rigAnswer) {
				if call.Op == abi.OpCommit {
					answer(r.attr.Version)
					time.Sleep(100 * time.Millisecond) // for the reader to take it in
				}
			})
			r.write(file, []byte("t"), 0)
			r.ok(r.device.Recall(rigFile, lease.None))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "auto")
			r.locked(func() { r.attr.Lease, r.data = lease.Shared, []byte("text") })
			file, got := r.open(os.O_RDWR), make([]byte, 4)
			r.replaceAnswers(abi.OpGetAttr, rigAnswer{withheld: true})
			asked := len(r.called(abi.OpGetAttr))
			read := r.background(func() error { _, err := file.ReadAt(got, 0); return err })
			r.await("the read to ask", func() bool { return len(r.called(abi.OpGetAttr)) > asked })
			survey, surveyed := r.called(abi.OpGetAttr)[asked].ID, r.attr
			between(r, file, func(version uint64) {
				surveyed.Size, surveyed.Lease, surveyed.Version = 4, lease.None, version
				_, err := r.device.Write(abi.AppendReply(nil, survey, 0, abi.Append(nil, surveyed)))
				r.ok(err)
			})
			r.ok(read())
			wantBytes(t, "the file", got, []byte("text"))
		})
	}
}

func TestModuleWritesThroughAndKeepsItsCacheWhileASnapshotIsDue(t *testing.T) {
	r := newRig(t, "auto")
	data := rigBytes(3 * block)
	r.fill(data)
	r.locked(func() { r.attr.Flags |= abi.AttrThrough })
	file := r.open(os.O_RDWR)
	wantBytes(t, "the file", readAt(t, file, make([]byte, len(data)), 0), data)
	reads := len(r.seen(wire.OpRead))
	r.write(file, []byte("text"), 0)
	wantEqual(t, "writes that have been sent", len(r.seen(wire.OpWrite)), 1)
	copy(data, "text")
	wantBytes(t, "the cache, which a mapping would write back", readAt(t, file, make([]byte, len(data)), 0), data)
	wantEqual(t, "further reads", len(r.seen(wire.OpRead))-reads, 0)

	r.locked(func() { r.attr.Flags &^= abi.AttrThrough })
	r.recall(lease.Read)
	r.write(file, []byte("kept"), 0)
	wantEqual(t, "writes that have been sent, after the snapshot", len(r.seen(wire.OpWrite)), 1)
}

func TestModuleServesNothingFromALapsedLease(t *testing.T) {
	r := newRig(t, "auto")
	r.fill([]byte("text"))
	file := r.open(os.O_RDONLY)
	readAt(t, file, make([]byte, 4), 0)
	r.replaceAnswers(abi.OpLease, rigAnswer{withheld: true})
	leases := len(r.called(abi.OpLease))
	r.ok(r.device.Renew(abi.Term{Session: rigSession, Until: 1}))
	read := r.background(func() error { _, err := file.ReadAt(make([]byte, 4), 0); return err })
	r.await("the read to ask", func() bool { return len(r.called(abi.OpLease)) > leases })

	r.renew(rigSession)
	r.locked(func() {
		_, err := r.device.Write(abi.AppendReply(nil, r.upcalls[len(r.upcalls)-1].ID, 0, r.grant(rigFile, lease.NeedAny)))
		r.ok(err)
	})
	r.ok(read())
	wantEqual(t, "reads, with the cache kept through the lapse", len(r.seen(wire.OpRead)), 1)
}

func TestModuleReportsTheWritesThatAnEvictionCost(t *testing.T) {
	r := newRig(t, "auto")
	r.hookRequests(func(x *rigExchange) {
		if x.Session != r.session {
			r.data = []byte("kept")
			x.refuse(wire.Status(unix.EIO))
		}
	})
	r.fill([]byte("kept"))
	file := r.open(os.O_RDWR)
	r.write(file, []byte("lost"), 0)
	r.renew(rigSession + 1)
	r.fails(file.Sync(), unix.EIO)
	_, err := file.WriteAt([]byte("more"), 0)
	r.fails(err, unix.EIO)
	r.reads([]byte("kept"))
}

func TestModuleHandsItsClaimsAndCallsToTheNextDaemon(t *testing.T) {
	r := newRig(t, "ttom")
	r.write(r.open(os.O_RDWR), []byte("dirty"), 0)
	r.replaceAnswers(abi.OpUnlink, rigAnswer{withheld: true})
	unlinked := r.background(func() error { return unix.Unlink(r.path()) })
	r.await("the unlink", func() bool { return len(r.called(abi.OpUnlink)) == 1 })
	r.ok(r.device.Close())
	r.hookUpcalls(nil)
	time.Sleep(100 * time.Millisecond) // for the call to fail, if it were to

	device, adoption, err := abi.Adopt(r.numbers())
	r.ok(err)
	r.locked(func() { r.device = device })
	wantEqual(t, "the session, incarnation and strands",
		[3]uint64{adoption.Term.Session, uint64(adoption.Incarnation), uint64(adoption.Strands)}, [3]uint64{rigSession, 1, rigStrands})
	claims, err := device.Claims()
	r.ok(err)
	for _, want := range []abi.Claim{
		{Type: abi.ClaimLease, Mode: uint32(lease.Alone), Lock: abi.Lock{Inode: rigFile}},
		{Type: abi.ClaimHandle, Mode: abi.OpenWrite, ID: r.called(abi.OpOpen)[0].Handle, Lock: abi.Lock{Inode: rigFile}},
		{Type: abi.ClaimCall, ID: r.called(abi.OpUnlink)[0].ID},
	} {
		if !slices.Contains(claims, want) {
			t.Errorf("%+v is not among %+v", want, claims)
		}
	}
	go r.serveUpcalls(device)
	r.ok(unlinked())
}
