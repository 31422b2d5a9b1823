package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
)

const (
	serverID = 7
	patience = 30 * time.Second
	kib      = 1 << 10
	mib      = 1 << 20

	evictionsPerReply = 2
)

var (
	grantKey = []byte("grant key")
	quiet    = slog.New(slog.DiscardHandler)
)

// tester is what testing.T and rapid.T share.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func wantError(t tester, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func tempDir(t tester) string {
	dir, err := os.MkdirTemp("", "store")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return dir
}

func eventually(t tester, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// listen serves on a free port, until stop has returned.
func listen(t tester, node *rpc.Server) (address string, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	listener, err := rpc.Listen(ctx, "127.0.0.1:0")
	must(t, err)
	var serving sync.WaitGroup
	serving.Go(func() { node.Serve(ctx, listener) })
	return listener.Addr().String(), func() { cancel(); serving.Wait() }
}

// mockMeta is a metadata server that answers heartbeats.
type mockMeta struct {
	address              string
	serverKey, clientKey *keys.Key
	clock                atomic.Int64
	fileSystem           atomic.Value
	evictions            atomic.Pointer[[]*pb.Eviction] // those that are not pruned
	evicted              atomic.Uint64
	epochs               atomic.Pointer[pb.Epochs]
	moment               atomic.Uint64 // of changes, once an epoch has ended
	heard                atomic.Pointer[pb.HeartbeatRequest]
	forecast             atomic.Pointer[pb.Forecast]
	checkpoints          sync.Map // by inode
	layouts, addresses   sync.Map // by inode, and by server
}

func newMockMeta(t tester) *mockMeta {
	m, dir := new(mockMeta), tempDir(t)
	must(t, keys.Generate(dir, "host"))
	var err error
	m.serverKey, err = keys.Load(filepath.Join(dir, keys.ServerFile))
	must(t, err)
	m.clientKey, err = keys.Load(filepath.Join(dir, keys.ClientFile))
	must(t, err)
	m.clock.Store(time.Now().UnixNano())
	m.fileSystem.Store([]byte("file system"))
	m.evictions.Store(new([]*pb.Eviction))
	node := rpc.NewServer(m.serverKey, quiet)
	rpc.Handle(node, wire.Heartbeat, func(_ context.Context, r *pb.HeartbeatRequest) (*pb.HeartbeatReply, error) {
		m.heard.Store(r)
		id, _ := strconv.Atoi(r.Name)
		reply := &pb.HeartbeatReply{
			Id: uint32(id), BootId: r.BootId, FileSystem: m.fileSystem.Load().([]byte), GrantKey: grantKey, Clock: m.clock.Load(), Epochs: m.epochs.Load(),
			Evicted: m.evicted.Load(), Forecast: m.forecast.Load(),
		}
		for _, eviction := range *m.evictions.Load() {
			if eviction.Number > r.Fenced && len(reply.Evictions) < evictionsPerReply {
				reply.Evictions = append(reply.Evictions, eviction)
			}
		}
		return reply, nil
	})
	rpc.Handle(node, wire.Layouts, m.serveLayouts)
	rpc.Handle(node, wire.Cluster, func(context.Context, *pb.ClusterRequest) (*pb.ClusterReply, error) {
		reply := &pb.ClusterReply{}
		for id, address := range m.addresses.Range {
			reply.Servers = append(reply.Servers, &pb.Server{Id: id.(uint32), Address: address.(string)})
		}
		return reply, nil
	})
	var stop func()
	m.address, stop = listen(t, node)
	t.Cleanup(stop)
	return m
}

// layoutOf gives a file all its datafiles on one server, unless it was placed.
func (m *mockMeta) layoutOf(inode uint64) *pb.Layout {
	if placed, ok := m.layouts.Load(inode); ok {
		return proto.CloneOf(placed.(*pb.Layout))
	}
	stored, _ := m.checkpoints.Load(inode)
	checkpoint, _ := stored.(*pb.Checkpoint)
	return &pb.Layout{StripeSize: mib, Generation: 1, Datafiles: slices.Repeat(oneDatafile().Datafiles, 8), Checkpoint: checkpoint}
}

// place gives a file of one datafile its next layout.
func (m *mockMeta) place(inode uint64, d *pb.Datafile) {
	last := m.layoutOf(inode)
	m.layouts.Store(inode, &pb.Layout{StripeSize: mib, Generation: last.Generation + 1, Datafiles: []*pb.Datafile{d}, Checkpoint: last.Checkpoint})
}

func (m *mockMeta) serveLayouts(_ context.Context, r *pb.LayoutsRequest) (*pb.LayoutsReply, error) {
	reply := &pb.LayoutsReply{}
	for _, inode := range r.Inodes {
		if l := m.layoutOf(inode); r.Fault.GetGeneration() == l.Generation && layout.Drop(l.Datafiles[0], r.Fault.Server, func(uint32) bool { return true }) {
			m.place(inode, l.Datafiles[0])
		}
		reply.Layouts = append(reply.Layouts, &pb.Placed{Inode: inode, Layout: m.layoutOf(inode)})
	}
	return reply, nil
}

func (m *mockMeta) config(dir string, id uint32) Config {
	return Config{Dir: dir, UUID: []byte("uuid"), Name: fmt.Sprint(id), Address: "0.0.0.0:7000", Meta: []string{m.address}, Key: m.serverKey, Log: quiet}
}

// rig is an I/O server on a disk that can lose power, with one client.
type rig struct {
	t    tester
	id   uint32
	meta *mockMeta
	disk *fragileDisk
	*Server
	address string
	control *rpc.Conn
	halt    func() // ends all but the server's files
	*testStrand
}

func newRig(t tester) *rig { return startRig(t, newMockMeta(t), newFragileDisk(tempDir(t))) }

func startRig(t tester, meta *mockMeta, disk *fragileDisk) *rig {
	return startRigAs(t, serverID, meta, disk)
}

func startRigAs(t tester, id uint32, meta *mockMeta, disk *fragileDisk) *rig {
	r := &rig{t: t, id: id, meta: meta, disk: disk}
	r.start()
	t.Cleanup(r.kill)
	return r
}

func (r *rig) start() {
	config := r.meta.config(r.disk.root, r.id)
	if r.disk.fastSize > 0 {
		config.Fast = Fast{Dir: filepath.Join(r.disk.root, "fast"), Size: r.disk.fastSize}
	}
	server, err := open(config, r.disk, r.disk.catalog)
	must(r.t, err)
	r.serve(server)
}

func (r *rig) serve(server *Server) {
	node := rpc.NewServer(r.meta.serverKey, quiet)
	server.Register(node)
	address, stop := listen(r.t, node)
	ctx, cancel := context.WithCancel(context.Background())
	joined, ran := make(chan struct{}), make(chan error, 1)
	go func() { ran <- server.Run(ctx, func() { close(joined) }) }()
	r.Server, r.address = server, address
	r.meta.addresses.Store(r.id, address)
	r.halt = func() { cancel(); stop(); must(r.t, <-ran); r.halt = nil }
	select {
	case <-joined:
	case <-time.After(patience):
		r.t.Fatalf("the server did not join")
	}
	var err error
	r.control, err = rpc.Dial(ctx, address, r.meta.serverKey)
	must(r.t, err)
	r.testStrand = r.dial(0)
}

// stop is a clean stop.
func (r *rig) stop() {
	r.halt()
	must(r.t, r.Close())
}

// kill ends the server with nothing flushed.
func (r *rig) kill() {
	if r.halt == nil {
		return
	}
	r.halt()
	r.endWritebacks()
	for _, s := range r.cache.acquireOldest(0) {
		s.close()
	}
	must(r.t, r.catalog.db.Close())
}

// powerCycle restarts the server on what a loss of power leaves. Each unsynced change survives if keep says so.
func (r *rig) powerCycle(keep chooser) {
	left := r.disk.image(keep)
	r.kill()
	r.disk = left.restore(r.t)
	r.start()
}

func (r *rig) access(inode uint64, truncateGeneration uint32) wire.Access {
	access := wire.Access{Session: 1, Inode: inode, Epoch: max(r.meta.moment.Load(), 1), Generation: r.meta.layoutOf(inode).Generation, TruncateGeneration: truncateGeneration}
	grant.Sign(grantKey, &access, grant.Terms{Write: true, Issued: r.meta.clock.Load()})
	return access
}

func (r *rig) ask(order *pb.Order) (*pb.OrderReply, error) {
	order.Server, order.Clock = r.id, r.meta.clock.Load()
	return rpc.Call(context.Background(), r.control, wire.Order, order)
}

func (r *rig) send(order *pb.Order) error {
	_, err := r.ask(order)
	return err
}

func oneDatafile() *pb.Layout {
	return &pb.Layout{StripeSize: mib, Datafiles: []*pb.Datafile{{Servers: []uint32{serverID}}}}
}

func (r *rig) truncateTo(inode uint64, generation uint32, size int64) error {
	return r.send(&pb.Order{Truncation: &pb.Truncation{Inode: inode, Generation: generation, Size: size, Layout: oneDatafile()}})
}

func punching(inode uint64, generation uint32, offset, length int64, keepRoom bool) *pb.Order {
	return &pb.Order{Truncation: &pb.Truncation{
		Inode: inode, Generation: generation, Size: math.MaxInt64, Layout: oneDatafile(),
		Hole: &pb.Range{Offset: offset, Length: length}, KeepRoom: keepRoom,
	}}
}

func reserving(inode uint64, offset, length int64) *pb.Order {
	return &pb.Order{Survey: &pb.Survey{Inode: inode, Layout: oneDatafile(), Reserve: &pb.Range{Offset: offset, Length: length}}}
}

// surveyed takes a file to have one datafile, unless the survey has a layout.
func (r *rig) surveyed(survey *pb.Survey) *pb.OrderReply {
	r.t.Helper()
	survey.Layout = cmp.Or(survey.Layout, oneDatafile())
	reply, err := r.ask(&pb.Order{Survey: survey})
	must(r.t, err)
	return reply
}

func (r *rig) expectTally(inode uint64, end, blocks int64) {
	r.t.Helper()
	if got := r.surveyed(&pb.Survey{Inode: inode}).Tally; got.End != end || got.Blocks != blocks*sectorsPerBlock {
		r.t.Fatalf("the tally is %v, want the end %d and %d blocks of 4 KiB", got, end, blocks)
	}
}

func (r *rig) getTicket(slot uint32) []byte {
	reply, err := rpc.Call(context.Background(), r.control, wire.Ticket, &pb.TicketRequest{Server: r.id, Client: 1, Slot: slot})
	must(r.t, err)
	return reply.Ticket
}

func (r *rig) dial(slot uint32) *testStrand {
	socket, err := rpc.DialStrand(context.Background(), r.address, rail.Rail{}, r.getTicket(slot), nil)
	must(r.t, err)
	r.t.Cleanup(func() { _ = socket.Close() })
	return &testStrand{tester: r.t, socket: socket.TCP}
}

func (r *rig) segmentPath(inode, index uint64) string {
	return r.pathOf(segmentID{inode: inode, index: index})
}

// rot flips a bit of a first segment's data, behind the server's back.
func (r *rig) rot(inode uint64, offset int64) {
	f, err := os.OpenFile(r.segmentPath(inode, 0), os.O_RDWR, 0)
	must(r.t, err)
	b := make([]byte, 1)
	_, err = f.ReadAt(b, tableSize+offset)
	must(r.t, err)
	_, err = f.WriteAt([]byte{b[0] ^ 1}, tableSize+offset)
	must(r.t, errors.Join(err, f.Close()))
}

// testStrand is a client's end of a strand, with one request at a time.
type testStrand struct {
	tester tester
	socket *net.TCPConn
}

var lastSequence atomic.Uint64

var errMismatch = errors.New("the bytes do not match their checksums")

func encodeWrite(request *wire.Request, data []byte) []byte {
	frame, rest := request.Append(nil), data
	for _, e := range request.Extents {
		frame, rest = wire.AppendSums(frame, e.Offset, rest[:e.Length]), rest[e.Length:]
	}
	return append(frame, data...)
}

func (s *testStrand) newWrite(access wire.Access, extents ...wire.Extent) *wire.Request {
	return &wire.Request{Op: wire.OpWrite, Access: access, Sequence: lastSequence.Add(1), Extents: extents}
}

// exchange sends a frame, and returns the bytes of the request's extents.
func (s *testStrand) exchange(request *wire.Request, frame []byte) ([]byte, error) {
	must(s.tester, s.socket.SetDeadline(time.Now().Add(patience)))
	if _, err := s.socket.Write(frame); err != nil {
		return nil, err
	}
	return s.receive(request)
}

func (s *testStrand) receive(request *wire.Request) ([]byte, error) {
	reply, err := wire.ReadReply(s.socket)
	if err != nil {
		return nil, err
	}
	found, err := reply.Found(request)
	must(s.tester, err)
	payload := make([]byte, reply.Payload)
	_, err = io.ReadFull(s.socket, payload)
	must(s.tester, err)
	_, sumBytes := wire.Measure(found)
	sums, rest := payload[:sumBytes], payload[sumBytes:]
	var data []byte
	for i, e := range found {
		var ok bool
		if sums, ok = wire.VerifySums(sums, e.Offset, rest[:e.Length]); !ok {
			return nil, errMismatch
		}
		data = append(append(data, rest[:e.Length]...), make([]byte, request.Extents[i].Length-e.Length)...)
		rest = rest[e.Length:]
	}
	return data, reply.Status.Err("")
}

// cutUp cuts a range at the boundary of a segment.
func cutUp(offset int64, length int) []wire.Extent {
	if first := int(wire.SegmentSize - offset%wire.SegmentSize); first < length {
		return []wire.Extent{{Offset: offset, Length: first}, {Offset: offset + int64(first), Length: length - first}}
	}
	return []wire.Extent{{Offset: offset, Length: length}}
}

func (s *testStrand) writeAt(access wire.Access, offset int64, data []byte) error {
	request := s.newWrite(access, cutUp(offset, len(data))...)
	_, err := s.exchange(request, encodeWrite(request, data))
	return err
}

// readList reads as a client does: again, and stable, after a mismatch.
func (s *testStrand) readList(access wire.Access, extents ...wire.Extent) ([]byte, error) {
	request := &wire.Request{Op: wire.OpRead, Access: access, Extents: extents}
	data, err := s.exchange(request, request.Append(nil))
	if errors.Is(err, errMismatch) {
		request.Stable = true
		return s.exchange(request, request.Append(nil))
	}
	return data, err
}

func (s *testStrand) readAt(access wire.Access, offset int64, length int) ([]byte, error) {
	return s.readList(access, cutUp(offset, length)...)
}

func (s *testStrand) readError(access wire.Access, offset int64, length int) error {
	_, err := s.readAt(access, offset, length)
	return err
}

func (s *testStrand) syncFile(access wire.Access) error {
	request := &wire.Request{Op: wire.OpSync, Access: access}
	_, err := s.exchange(request, request.Append(nil))
	return err
}

func (s *testStrand) writeSynced(access wire.Access, offset int64, data []byte) {
	s.tester.Helper()
	must(s.tester, s.writeAt(access, offset, data))
	must(s.tester, s.syncFile(access))
}

func (s *testStrand) expect(access wire.Access, offset int64, want []byte) {
	s.tester.Helper()
	got, err := s.readAt(access, offset, len(want))
	must(s.tester, err)
	for i := 0; !bytes.Equal(got, want); i++ {
		if got[i] != want[i] {
			s.tester.Fatalf("inode %d has %q at %d, want %q", access.Inode, got[i], offset+int64(i), want[i])
		}
	}
}

func fill(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }

func TestTheServerWorksOnARealDisk(t *testing.T) {
	r := &rig{t: t, id: serverID, meta: newMockMeta(t)}
	dir := t.TempDir()
	start := func() {
		server, err := open(r.meta.config(dir, serverID), localDisk{}, vfs.Default)
		must(t, err)
		r.serve(server)
	}
	start()
	stream := r.access(1, 0)
	for i := range int64(2 * writebackBatch / mib) {
		must(t, r.writeAt(stream, i*mib, fill(byte(i), mib)))
	}
	must(t, r.syncFile(stream))
	for inode := range uint64(manySegments) {
		must(t, r.writeAt(r.access(100+inode, 0), 0, fill('s', 100)))
	}
	must(t, r.truncateTo(1, 1, 3*mib+5))
	r.stop()
	start()
	defer r.stop()
	r.expect(r.access(1, 1), 3*mib, append(fill(3, 5), fill(0, mib)...))
	r.expect(r.access(100, 0), 0, fill('s', 100))
}
