package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/wire"
)

// withholdFirstWrite has dd make a direct write at the file's start, which the server does not answer.
func (r *rig) withholdFirstWrite() (dd *exec.Cmd, answer func()) {
	r.hookFirst(1, func(x *rigExchange) { x.withheld = true })
	dd = exec.CommandContext(r.t.Context(), "dd", "if=/dev/zero", "of="+r.path(), "conv=notrunc", "oflag=direct", "count=1")
	r.ok(dd.Start())
	r.await("the write", func() bool { return len(r.seen(wire.OpWrite)) == 1 })
	return dd, func() { r.locked(r.seen(wire.OpWrite)[0].send) }
}

func TestModuleCommitsNoSizeAboveAWriteInFlight(t *testing.T) {
	r := newRig(t, "auto")
	file := r.open(os.O_WRONLY | unix.O_DIRECT)
	dd, answer := r.withholdFirstWrite()
	r.write(file, []byte("later"), 5000)
	r.await("a commit", func() bool { return len(r.called(abi.OpCommit)) > 0 })
	wantEqual(t, "the size committed meanwhile", r.called(abi.OpCommit)[0].Offset, 0)
	answer()
	r.ok(r.background(dd.Wait)())
	if !slices.ContainsFunc(r.called(abi.OpCommit), func(call abi.Upcall) bool { return call.Offset == 5005 }) {
		t.Error("the whole size was never committed")
	}
}

func TestModuleKeepsLaterWritesBehindAKilledWriter(t *testing.T) {
	r := newRig(t, "ttom")
	file := r.open(os.O_WRONLY | unix.O_DIRECT)
	dd, answer := r.withholdFirstWrite()
	r.ok(dd.Process.Kill())
	_ = r.background(dd.Wait)()
	written := r.background(func() error {
		_, err := file.WriteAt([]byte("newer"), 0)
		return err
	})
	time.Sleep(300 * time.Millisecond)
	wantEqual(t, "writes sent", len(r.seen(wire.OpWrite)), 1)
	answer()
	r.ok(written())
}

func TestModuleOpensTheFileOfAClientThatCreatedItFirst(t *testing.T) {
	r := newRig(t, "auto")
	made := false
	r.hookUpcalls(func(call *abi.Upcall, answer *rigAnswer) {
		switch {
		case call.Op == abi.OpMake:
			made, answer.errno = true, unix.EEXIST
		case call.Op == abi.OpLookup && made: // and it is gone again for every later walk
			made, *answer = false, rigAnswer{body: abi.Append(nil, r.attr)}
		case call.Op == abi.OpSetAttr:
			*answer = rigAnswer{body: abi.Append(nil, r.attr)}
		}
	})
	file, err := os.Create(filepath.Join(r.dir, "contested"))
	r.ok(err)
	r.ok(file.Close())
	wantEqual(t, "tries", len(r.called(abi.OpMake)), 1)
	wantEqual(t, "truncations", len(r.called(abi.OpSetAttr)), 1)
}
