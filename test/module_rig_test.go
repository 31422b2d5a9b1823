package test

import (
	"bufio"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	rigRoot = 1 + iota
	rigFile
	rigLink

	rigStrands = 4
	rigSession = 7
)

// A rig plays both the daemon and one I/O server to the module, so that a test can see each message
// and have it answered late, wrongly or never. Its file system holds a file and a link.
type rig struct {
	t      *testing.T
	dir    string
	device abi.Device

	mu        sync.Mutex // guards all below, and is held while a hook runs
	onUpcall  func(*abi.Upcall, *rigAnswer)
	onRequest func(*rigExchange)
	attr      abi.Attr // of the file, with the lease that was last granted
	session   uint64
	data      []byte
	route     abi.Route
	planMs    uint32
	away      uint32 // a server
	upcalls   []abi.Upcall
	exchanges []*rigExchange
}

type rigAnswer struct {
	errno    syscall.Errno
	body     []byte
	withheld bool
}

// A rigExchange is a data request, and the reply that a hook may change.
type rigExchange struct {
	*wire.Request
	server, strand uint32
	conn           *os.File
	reply          wire.Reply
	payload        []byte
	mangle         func(frame []byte)
	withheld       bool
}

func newRig(t *testing.T, policy string) *rig {
	t.Helper()
	needModule(t)
	r := &rig{t: t, dir: t.TempDir(), route: routeTo(1), session: rigSession}
	r.attr = abi.Attr{Inode: rigFile, Version: 1, Mode: unix.S_IFREG | 0o644, Links: 1, Flags: abi.AttrSettled | abi.AttrBare}
	var err error
	r.device, err = abi.Open(rigRoot)
	r.ok(err)
	r.ok(r.device.Mount("rig", r.dir, 0, rigStrands, policy, 0, false))
	r.renew(rigSession)
	go r.serveUpcalls(r.device)
	t.Cleanup(func() {
		_ = unix.Unmount(r.dir, unix.MNT_FORCE|unix.MNT_DETACH)
		_ = r.device.Close()
	})
	return r
}

// renew lets the module rely on its leases for good.
func (r *rig) renew(session uint64) {
	r.t.Helper()
	r.locked(func() { r.session = session })
	r.ok(r.device.Renew(abi.Term{Session: session, Until: math.MaxInt64}))
}

func (r *rig) recall(keep lease.Mode) {
	r.t.Helper()
	r.ok(r.background(func() error { return r.device.Recall(rigFile, keep) })())
	r.locked(func() { r.attr.Lease = keep })
}

func (r *rig) ok(err error) {
	r.t.Helper()
	must(r.t, err)
}

func (r *rig) fails(err error, want syscall.Errno) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("got %v, want %v", err, want)
	}
}

func (r *rig) path() string { return filepath.Join(r.dir, "file") }

func (r *rig) open(flags int) *os.File {
	r.t.Helper()
	file, err := os.OpenFile(r.path(), flags, 0)
	r.ok(err)
	r.t.Cleanup(func() { _ = file.Close() })
	return file
}

func (r *rig) write(file *os.File, data []byte, offset int64) {
	r.t.Helper()
	_, err := file.WriteAt(data, offset)
	r.ok(err)
}

func (r *rig) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

func (r *rig) hookUpcalls(hook func(*abi.Upcall, *rigAnswer)) { r.locked(func() { r.onUpcall = hook }) }
func (r *rig) hookRequests(hook func(*rigExchange))           { r.locked(func() { r.onRequest = hook }) }

// fill sets the file's bytes, as another client would.
func (r *rig) fill(data []byte) {
	r.recall(lease.None)
	r.locked(func() { r.data, r.attr.Size, r.attr.Version = data, uint64(len(data)), r.attr.Version+1 })
}

func (r *rig) seen(op wire.Op) (found []*rigExchange) {
	r.locked(func() {
		for _, x := range r.exchanges {
			if x.Op == op {
				found = append(found, x)
			}
		}
	})
	return found
}

func (r *rig) called(op abi.Op) (found []abi.Upcall) {
	r.locked(func() {
		for _, call := range r.upcalls {
			if call.Op == op {
				found = append(found, call)
			}
		}
	})
	return found
}

func (r *rig) await(what string, happened func() bool) {
	r.t.Helper()
	eventually(r.t, what, happened)
}

// background starts a call that may block. The function that it returns waits for the result.
func (r *rig) background(call func() error) func() error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	return func() error {
		r.t.Helper()
		select {
		case err := <-result:
			return err
		case <-time.After(patience):
			r.t.Fatal("a call is stuck")
			return nil
		}
	}
}

func (r *rig) serveUpcalls(device abi.Device) {
	batch := make([]byte, abi.MinRead)
	for {
		n, err := device.Read(batch)
		if err != nil {
			return
		}
		calls, err := abi.Parse(batch[:n])
		if err != nil {
			r.t.Error(err)
		}
		for _, call := range calls {
			r.mu.Lock()
			r.upcalls = append(r.upcalls, call)
			answer := r.answer(&call)
			if r.onUpcall != nil {
				r.onUpcall(&call, &answer)
			}
			r.mu.Unlock()
			if !answer.withheld {
				_, _ = device.Write(abi.AppendReply(nil, call.ID, answer.errno, answer.body))
			}
		}
	}
}

func (r *rig) attrOf(inode uint64) abi.Attr {
	switch inode {
	case rigRoot:
		return abi.Attr{Inode: rigRoot, Mode: unix.S_IFDIR | 0o755, Links: 2}
	case rigLink:
		return abi.Attr{Inode: rigLink, Mode: unix.S_IFLNK | 0o777, Links: 1}
	}
	return r.attr
}

func (r *rig) access() abi.Access {
	return abi.Access{Session: r.session, Generation: uint32(len(r.upcalls)), TruncateGeneration: r.attr.TruncateGeneration, Width: 1, StripeSize: 1 << 20, PlanMs: r.planMs}
}

func routeTo(server uint32) abi.Route {
	return abi.Route{Writer: server, Readers: [abi.MaxCopies]uint32{server}, Ends: [8]uint8{layout.PlanUnits}}
}

// grant gives the least lease that meets a need, unless the one that is held does.
func (r *rig) grant(inode uint64, need lease.Need) []byte {
	if inode == rigFile && !r.attr.Lease.Meets(need) {
		r.attr.Lease = lease.Alone
		if lease.Read.Meets(need) {
			r.attr.Lease = lease.Read
		}
	}
	attr := r.attrOf(inode)
	if inode != rigFile {
		attr.Lease, attr.Flags = lease.Read, r.attr.Flags
	}
	return abi.Append(abi.Append(nil, abi.Leased{Attr: attr, Access: r.access()}), r.route)
}

func (r *rig) answer(call *abi.Upcall) rigAnswer {
	switch call.Op {
	case abi.OpLookup:
		if inode, ok := map[string]uint64{"file": rigFile, "link": rigLink}[call.Name]; ok {
			return rigAnswer{body: abi.Append(nil, r.attrOf(inode))}
		}
		return rigAnswer{errno: unix.ENOENT}
	case abi.OpCommit:
		r.attr.Size, r.attr.Version = max(r.attr.Size, call.Offset), r.attr.Version+1
		fallthrough
	case abi.OpGetAttr:
		return rigAnswer{body: abi.Append(nil, r.attrOf(call.Inode))}
	case abi.OpLease:
		return rigAnswer{body: r.grant(call.Inode, lease.Need(call.Mode))}
	case abi.OpOpen:
		return rigAnswer{body: r.grant(call.Inode, lease.NeedAny)}
	case abi.OpRefresh:
		return rigAnswer{body: abi.Append(abi.Append(nil, r.access()), r.route)}
	case abi.OpDial:
		if call.Server == r.away {
			return rigAnswer{errno: unix.EHOSTDOWN}
		}
		if err := r.dial(call); err != nil {
			return rigAnswer{errno: unix.EIO}
		}
		return rigAnswer{}
	case abi.OpUnlink, abi.OpSync:
		return rigAnswer{}
	case abi.OpRelease, abi.OpCancel:
		return rigAnswer{withheld: true}
	default:
		return rigAnswer{errno: unix.ENOSYS}
	}
}

func (r *rig) dial(call *abi.Upcall) error {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	theirs := os.NewFile(uintptr(ends[0]), "strand")
	go r.serveStrand(call.Server, call.Strand, os.NewFile(uintptr(ends[1]), "strand"))
	return errors.Join(r.device.Attach(call.Server, call.Strand, theirs), theirs.Close())
}

func (r *rig) serveStrand(server, strand uint32, conn *os.File) {
	defer func() { _ = conn.Close() }()
	in := bufio.NewReader(conn)
	for {
		request, err := wire.ReadRequest(in)
		if err != nil {
			return
		}
		dataBytes, sumBytes := wire.Measure(request.Extents)
		var payload []byte
		if request.Op == wire.OpWrite {
			payload = make([]byte, sumBytes+dataBytes)
		}
		if _, err := io.ReadFull(in, payload); err != nil {
			return
		}
		r.locked(func() {
			x := &rigExchange{Request: request, server: server, strand: strand, conn: conn}
			r.apply(x, payload)
			r.exchanges = append(r.exchanges, x)
			if r.onRequest != nil {
				r.onRequest(x)
			}
			if !x.withheld {
				x.send()
			}
		})
	}
}

func (r *rig) apply(x *rigExchange, payload []byte) {
	x.reply = wire.Reply{Op: x.Op, Tag: x.Tag}
	extent, held := x.Extents[0], int64(len(r.data))
	if x.Op == wire.OpRead {
		data := r.data[min(extent.Offset, held):min(extent.End(), held)]
		x.payload = append(wire.AppendSums(nil, extent.Offset, data), data...)
		x.reply.Counts, x.reply.Payload = []int{len(data)}, len(x.payload)
		return
	}
	data := payload[len(payload)-extent.Length:]
	if _, ok := wire.VerifySums(payload, extent.Offset, data); !ok {
		r.t.Errorf("wrong checksums for %v", extent)
	}
	r.data = append(r.data, make([]byte, max(0, extent.End()-held))...)
	copy(r.data[extent.Offset:], data)
}

func (x *rigExchange) refuse(status wire.Status) {
	x.reply.Status, x.reply.Counts, x.reply.Payload, x.payload = status, nil, 0, nil
}

func (x *rigExchange) send() {
	frame := append(x.reply.Append(nil), x.payload...)
	if x.mangle != nil {
		x.mangle(frame)
	}
	_, _ = x.conn.Write(frame)
}
