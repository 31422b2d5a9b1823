package test

import (
	"bytes"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
)

// rigCalls are system calls, by the upcall that each depends on.
var rigCalls = map[abi.Op]func(*rig) error{
	abi.OpLookup:   func(r *rig) error { return unix.Access(r.path(), unix.F_OK) },
	abi.OpGetAttr:  func(r *rig) error { return unix.Stat(r.dir, new(unix.Stat_t)) },
	abi.OpStatFS:   func(r *rig) error { return unix.Statfs(r.dir, new(unix.Statfs_t)) },
	abi.OpMake:     func(r *rig) error { return unix.Mkdir(filepath.Join(r.dir, "new"), 0o755) },
	abi.OpOpen:     func(r *rig) error { _, err := os.ReadFile(r.path()); return err },
	abi.OpReadDir:  func(r *rig) error { _, err := os.ReadDir(r.dir); return err },
	abi.OpReadlink: func(r *rig) error { _, err := os.Readlink(filepath.Join(r.dir, "link")); return err },
}

func (r *rig) replaceAnswers(op abi.Op, with rigAnswer) {
	r.hookUpcalls(func(call *abi.Upcall, answer *rigAnswer) {
		if call.Op == op {
			*answer = with
		}
	})
}

func TestModuleRefusesMalformedReplies(t *testing.T) {
	r := newRig(t, "auto")
	attr := func(a abi.Attr) []byte { return abi.Append(nil, a) }
	route := abi.Append(nil, routeTo(1))
	layout := func(stripeSize, width uint32, servers int) []byte {
		opened := abi.Leased{Attr: r.attr, Access: abi.Access{Width: width, StripeSize: stripeSize}}
		opened.Attr.Lease = lease.Read
		return append(abi.Append(nil, opened), bytes.Repeat(route, servers)...)
	}
	entry := func(next uint64, size uint32, name string) []byte {
		return append(abi.Append(nil, abi.Dirent{Inode: 9, Next: next, Mode: unix.S_IFREG, NameSize: size}), name...)
	}
	for name, test := range map[string]struct {
		op   abi.Op
		body []byte
	}{
		"no attributes":        {abi.OpLookup, nil},
		"short attributes":     {abi.OpLookup, attr(r.attr)[1:]},
		"no type":              {abi.OpLookup, attr(abi.Attr{Inode: 9, Mode: 0o644})},
		"a negative size":      {abi.OpLookup, attr(abi.Attr{Inode: 9, Mode: unix.S_IFREG, Size: 1 << 63})},
		"too many nanoseconds": {abi.OpLookup, attr(abi.Attr{Inode: 9, Mode: unix.S_IFREG, Mtime: abi.Time{Nanos: 1e9}})},
		"a change of type":     {abi.OpGetAttr, attr(abi.Attr{Inode: rigRoot, Mode: unix.S_IFREG})},
		"another inode":        {abi.OpGetAttr, attr(abi.Attr{Inode: 9, Mode: unix.S_IFDIR})},
		"a file for a mkdir":   {abi.OpMake, attr(abi.Attr{Inode: 9, Mode: unix.S_IFREG})},
		"an unknown lease":     {abi.OpLookup, attr(abi.Attr{Inode: 9, Mode: unix.S_IFREG, Lease: lease.Alone + 1})},
		"no lease":             {abi.OpOpen, append(abi.Append(nil, abi.Leased{Attr: r.attr, Access: abi.Access{Width: 1, StripeSize: 4096}}), route...)},
		"an endless plan":      {abi.OpOpen, abi.Append(layout(4096, 1, 0), abi.Route{Writer: 1})},
		"no datafiles":         {abi.OpOpen, layout(4096, 0, 0)},
		"too many datafiles":   {abi.OpOpen, layout(4096, 257, 257)},
		"a missing server":     {abi.OpOpen, layout(4096, 2, 1)},
		"no stripe size":       {abi.OpOpen, layout(0, 1, 1)},
		"an odd stripe size":   {abi.OpOpen, layout(12288, 1, 1)},
		"a slash in a name":    {abi.OpReadDir, entry(1, 3, "a/b")},
		"a name past the end":  {abi.OpReadDir, entry(1, 200, "a")},
		"an endless directory": {abi.OpReadDir, entry(1, 1, "a")},
		"a negative position":  {abi.OpReadDir, entry(1<<63, 1, "a")},
		"an empty target":      {abi.OpReadlink, nil},
		"a long target":        {abi.OpReadlink, bytes.Repeat([]byte("a"), unix.PathMax)},
		"a short usage":        {abi.OpStatFS, []byte{1}},
	} {
		t.Log(name)
		r.ok(r.device.Recall(rigRoot, lease.None))
		r.replaceAnswers(test.op, rigAnswer{body: test.body})
		r.fails(rigCalls[test.op](r), unix.EIO)
	}
	const restartSystemCall = 512
	r.ok(r.device.Recall(rigRoot, lease.None))
	r.replaceAnswers(abi.OpLookup, rigAnswer{errno: restartSystemCall})
	r.fails(rigCalls[abi.OpLookup](r), unix.EIO)

	r.hookUpcalls(nil)
	r.ok(rigCalls[abi.OpOpen](r))
	r.await("a release for each open", func() bool { return len(r.called(abi.OpRelease)) == len(r.called(abi.OpOpen)) })
}

// Each call may fail, but the guest's log must stay clean and the mount usable.
func TestModuleSurvivesRandomReplies(t *testing.T) {
	r := newRig(t, "auto")
	random := rand.New(rand.NewPCG(1, 2))
	r.hookUpcalls(func(_ *abi.Upcall, answer *rigAnswer) {
		if len(answer.body) > 0 && random.IntN(3) == 0 {
			answer.body[random.IntN(len(answer.body))] = byte(random.Uint32())
		}
	})
	for range 150 {
		r.ok(r.device.Recall(rigRoot, lease.None))
		r.recall(lease.None)
		if file, err := os.Open(r.path()); err == nil {
			_, _ = file.Read(make([]byte, 1))
			r.ok(file.Close())
		}
	}
	r.hookUpcalls(nil)
	r.ok(rigCalls[abi.OpGetAttr](r))
	r.ok(unix.Unmount(r.dir, 0))
}

func TestModuleRefusesMisuseOfItsDevice(t *testing.T) {
	r := newRig(t, "auto")
	for _, size := range []uint32{0, 15, 17, 1 << 31} {
		_, err := r.device.Write(abi.Append(nil, abi.Reply{Size: size}))
		r.fails(err, unix.EINVAL)
	}
	_, err := r.device.Write(abi.AppendReply(nil, 1, 0, make([]byte, abi.MaxBody+1)))
	r.fails(err, unix.EINVAL)
	_, err = r.device.Write(abi.AppendReply(nil, 12345, 0, []byte("nobody asked")))
	r.ok(err)
	r.fails(r.device.Attach(1, 0, os.Stdin), unix.ENOTSOCK)
	r.fails(r.device.Attach(1, rigStrands, os.Stdin), unix.EINVAL)
	r.fails(r.device.Recall(rigFile, lease.Alone+1), unix.EINVAL)
	r.fails(r.device.Renew(abi.Term{}), unix.EINVAL)
	_, _, err = abi.Adopt(r.numbers())
	r.fails(err, unix.EBUSY)
	_, _, err = abi.Adopt(0, 0)
	r.fails(err, unix.ENOENT)

	other := t.TempDir()
	r.fails(r.device.Mount("again", other, 0, 1, "auto", 0, false), unix.EINVAL)
	r.fails(unix.Mount("none", other, "plait", 0, "mc=1"), unix.EINVAL)
	r.fails(unix.Mount("none", other, "plait", 0, "fd=0"), unix.EINVAL)
	fresh, err := abi.Open(rigRoot)
	r.ok(err)
	r.fails(fresh.Mount("none", other, 0, 0, "auto", 0, false), unix.EINVAL)
	r.fails(fresh.Mount("none", other, 0, abi.MaxStrands+1, "auto", 0, false), unix.EINVAL)
	r.fails(fresh.Mount("none", other, 0, 1, "fastest", 0, false), unix.EINVAL)
	r.ok(fresh.Close())
	r.ok(rigCalls[abi.OpOpen](r))
}

func TestModuleFreesEveryWaiterAtAForcedUnmount(t *testing.T) {
	for name, prepare := range map[string]func(*rig){
		"with a daemon": func(*rig) {},
		"without one":   func(r *rig) { r.ok(r.device.Close()) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "ttom")
			r.fill(make([]byte, 1<<20))
			cached, direct := r.open(os.O_RDWR), r.open(os.O_RDWR|unix.O_DIRECT)
			r.hookRequests(func(x *rigExchange) { x.withheld = true })
			r.replaceAnswers(abi.OpStatFS, rigAnswer{withheld: true})
			r.write(cached, []byte("dirty"), 900<<10)
			waiters := []func() error{
				r.background(cached.Sync),
				r.background(func() error { _, err := cached.ReadAt(make([]byte, 1), 0); return err }),
				r.background(func() error { _, err := direct.WriteAt(make([]byte, 1), 500<<10); return err }),
				r.background(func() error { return rigCalls[abi.OpStatFS](r) }),
			}
			r.await("all to wait", func() bool {
				return len(r.seen(wire.OpWrite)) == 2 && len(r.seen(wire.OpRead)) > 0 && len(r.called(abi.OpStatFS)) > 0
			})

			prepare(r)
			r.fails(unix.Unmount(r.dir, unix.MNT_FORCE), unix.EBUSY)
			for i, result := range waiters {
				if result() == nil {
					t.Errorf("call %d succeeded", i)
				}
			}
			r.fails(rigCalls[abi.OpLookup](r), unix.ENOTCONN)
			r.fails(direct.Close(), unix.EIO)
			_ = cached.Close()
			r.ok(unix.Unmount(r.dir, 0))
		})
	}
}

func TestModuleLetsAWaiterBeKilled(t *testing.T) {
	for name, args := range map[string][]string{
		"open":         {"if=file"},
		"read":         {"if=file"},
		"direct read":  {"if=file", "iflag=direct"},
		"close":        {"if=/dev/zero", "of=file", "conv=notrunc"},
		"fsync":        {"if=/dev/zero", "of=file", "conv=notrunc,fsync"},
		"direct write": {"if=/dev/zero", "of=file", "conv=notrunc", "oflag=direct"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "auto")
			r.fill(make([]byte, 4096))
			r.hookRequests(func(x *rigExchange) { x.withheld = true })
			waiting := func() bool { return len(r.seen(wire.OpRead))+len(r.seen(wire.OpWrite)) > 0 }
			if name == "open" {
				r.replaceAnswers(abi.OpOpen, rigAnswer{withheld: true})
				waiting = func() bool { return len(r.called(abi.OpOpen)) > 0 }
			}
			for i := range args {
				args[i] = strings.Replace(args[i], "file", r.path(), 1)
			}
			dd := exec.CommandContext(t.Context(), "dd", append(args, "count=1")...)
			r.ok(dd.Start())
			r.await("dd to wait", waiting)

			r.ok(dd.Process.Signal(syscall.SIGKILL))
			if r.background(dd.Wait)() == nil {
				t.Fatal("dd succeeded")
			}
			if name == "open" {
				r.await("the daemon to hear", func() bool { return len(r.called(abi.OpCancel))+len(r.called(abi.OpRelease)) == 2 })
			}
			r.ok(r.background(func() error { return unix.Unlink(r.path()) })()) // with its I/O still in flight
			r.ok(r.background(func() error { return unix.Unmount(r.dir, unix.MNT_FORCE) })())
		})
	}
}

func TestModuleUnloadsOnceUnused(t *testing.T) {
	r := newRig(t, "auto")
	file := r.open(os.O_RDWR)
	r.write(file, []byte("some work for each queue"), 0)
	r.ok(file.Sync())
	r.ok(file.Close())
	r.ok(r.device.Close())
	r.fails(unix.DeleteModule("plait", unix.O_NONBLOCK), unix.EWOULDBLOCK)

	r.ok(unix.Unmount(r.dir, 0))
	r.await("the module to be unused", func() bool { return unix.DeleteModule("plait", unix.O_NONBLOCK) == nil })
	_, missing := abi.Open(rigRoot)
	image, err := os.ReadFile(os.Getenv("PLAIT_MODULE"))
	r.ok(err)
	r.ok(unix.InitModule(image, ""))
	if missing == nil || missing.Error() != "plait.ko is not loaded" {
		t.Fatalf("without the module, its device gave %v", missing)
	}
}
