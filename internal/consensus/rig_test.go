package consensus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var (
	errUnreachable = errors.New("the member cannot be reached")
	errBroken      = errors.New("the machine broke")
	quiet          = slog.New(slog.DiscardHandler)
)

func stateOf(shard uint32) kv.Key { return kv.Key("state").Uint(uint64(shard)) }

// count is a machine whose result is the number of commands so far, so a lost or repeated one shows.
// It keeps each command that is not empty under that number.
func count(shard uint32, batch *pebble.Batch, command []byte) (uint64, error) {
	if string(command) == "break" {
		return 0, errBroken
	}
	var counter pb.InodeRange
	_, err := kv.Get(batch, stateOf(shard).Byte('c'), &counter)
	if counter.Count++; len(command) > 0 {
		err = errors.Join(err, batch.Set(stateOf(shard).Byte('k').Uint(counter.Count), command, nil))
	}
	return counter.Count, errors.Join(err, kv.Put(batch, stateOf(shard).Byte('c'), &counter))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

// rig is members on disks that can lose power, joined by real sockets that can be cut.
type rig struct {
	t            *testing.T
	key          *keys.Key
	seeds        []string
	members      []*member
	compactEvery uint64
	shard        uint32 // that the helpers look at

	mu    sync.Mutex
	cut   map[[2]string]bool // from, to
	conns map[[2]string][]*rpc.Conn
}

type member struct {
	*Host[uint64]
	rig     *rig
	address string
	join    bool
	room    func() int64
	fs      *vfs.MemFS
	db      *pebble.DB
	syncs   atomic.Int64 // of the store's log
	ended   chan struct{}
	err     error
	halt    func()
}

var rigs = struct {
	sync.Mutex
	addresses int
}{}

func newRig(t *testing.T, size int, compactEvery uint64) *rig {
	r := &rig{t: t, compactEvery: compactEvery, cut: map[[2]string]bool{}, conns: map[[2]string][]*rpc.Conn{}}
	dir := t.TempDir()
	must(t, keys.Generate(dir, "host"))
	var err error
	r.key, err = keys.Load(filepath.Join(dir, keys.ServerFile))
	must(t, err)
	for range size {
		r.seeds = append(r.seeds, r.blank().address)
	}
	for _, m := range r.members {
		m.start()
	}
	return r
}

// freeAddress is on a loopback address of its own, where no dialler takes the port while its member is down.
func (r *rig) freeAddress() string {
	rigs.Lock()
	defer rigs.Unlock()
	rigs.addresses++
	listener, err := rpc.Listen(r.t.Context(), fmt.Sprintf("127.77.%d.%d:0", rigs.addresses/250%250, 1+rigs.addresses%250))
	must(r.t, err)
	defer listener.Close()
	return listener.Addr().String()
}

func (r *rig) blank() *member {
	m := &member{rig: r, address: r.freeAddress(), fs: vfs.NewCrashableMem(), halt: func() {}}
	r.members = append(r.members, m)
	r.t.Cleanup(func() { m.halt() })
	return m
}

func (m *member) start() { must(m.rig.t, m.tryStart()) }

func (m *member) tryStart() error {
	r, address := m.rig, m.address
	counted := errorfs.Wrap(m.fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if (op.Kind == errorfs.OpFileSyncData || op.Kind == errorfs.OpFileSync) && strings.HasSuffix(op.Path, ".log") {
			m.syncs.Add(1)
		}
		return nil
	}))
	db, err := kv.Open(counted, "store", 8<<20, quiet)
	must(r.t, err)
	group, err := Open(Config{
		DB: db, FS: m.fs, Dir: "store", State: stateOf, Name: address, Address: address, Seeds: r.seeds, Join: m.join, Room: m.room,
		Authority: r.key.Authority(), Log: quiet, tick: 10 * time.Millisecond, compactEvery: r.compactEvery,
		Dial: func(ctx context.Context, to string) (*rpc.Conn, error) { return r.dial(ctx, address, to) },
	}, count)
	if err != nil {
		return errors.Join(err, db.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	listener, err := rpc.Listen(ctx, address)
	must(r.t, err)
	port := rpc.NewServer(r.key, quiet)
	group.Register(port)
	m.Host, m.db, m.ended = group, db, make(chan struct{})
	var parts sync.WaitGroup
	parts.Go(func() { port.Serve(ctx, listener) })
	parts.Go(func() {
		m.err = group.Run(ctx)
		close(m.ended)
	})
	m.halt = sync.OnceFunc(func() {
		cancel()
		parts.Wait()
		_ = db.Close()
	})
	return nil
}

func (m *member) running() bool {
	select {
	case <-m.ended:
		return false
	default:
		return true
	}
}

// losePower cuts the member off first, so that nothing leaves which its disk will not remember.
func (m *member) losePower() {
	m.rig.isolate(m, true)
	crashed := m.fs.CrashClone(vfs.CrashCloneCfg{})
	m.halt()
	m.fs = crashed
	m.rig.isolate(m, false)
}

func (m *member) counter() uint64 {
	var counter pb.InodeRange
	_, err := kv.Get(m.db, stateOf(m.rig.shard).Byte('c'), &counter)
	must(m.rig.t, err)
	return counter.Count
}

func (r *rig) dial(ctx context.Context, from, to string) (*rpc.Conn, error) {
	conn, err := rpc.Dial(ctx, to, r.key)
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	link := [2]string{from, to}
	if r.cut[link] {
		conn.Close()
		return nil, errUnreachable
	}
	r.conns[link] = append(r.conns[link], conn)
	return conn, nil
}

// sever drops, or lets through again, the messages that go one way.
func (r *rig) sever(from, to *member, cut bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	link := [2]string{from.address, to.address}
	if r.cut[link] = cut; cut {
		for _, conn := range r.conns[link] {
			conn.Close()
		}
		delete(r.conns, link)
	}
}

func (r *rig) isolate(m *member, cut bool) {
	for _, other := range r.members {
		r.sever(m, other, cut)
		r.sever(other, m, cut)
	}
}

func (m *member) currentTerm() *Term[uint64] {
	term, _ := m.term(m.rig.shard)
	return term
}

// withLeader repeats work with whoever leads, until the term outlasts it.
func (r *rig) withLeader(work func(*Term[uint64]) error) (leader *member, err error) {
	r.t.Helper()
	eventually(r.t, "a member led", func() bool {
		for _, leader = range r.members {
			if leader.Host == nil {
				continue
			}
			if term := leader.currentTerm(); term != nil && term.Confirm(r.t.Context()) == nil {
				err = work(term)
				return !errors.Is(err, ErrStopped)
			}
		}
		return false
	})
	return leader, err
}

func (r *rig) leader() (leader *member, term *Term[uint64]) {
	leader, _ = r.withLeader(func(found *Term[uint64]) error {
		term = found
		return nil
	})
	return leader, term
}

func (r *rig) follower() *member {
	if leader, _ := r.leader(); leader == r.members[0] {
		return r.members[1]
	}
	return r.members[0]
}

func (r *rig) propose(command []byte) (result uint64) {
	r.t.Helper()
	_, err := r.withLeader(func(term *Term[uint64]) (err error) {
		result, err = term.Propose(r.t.Context(), command)
		return err
	})
	must(r.t, err)
	return result
}

// converge has every running member apply all that is confirmed, and compares their states.
func (r *rig) converge() {
	r.t.Helper()
	last, dumps := r.propose(nil), map[string]bool{}
	for _, m := range r.members {
		if !m.running() {
			continue
		}
		eventually(r.t, "each member caught up", func() bool { return m.counter() == last })
		var dump []byte
		for records, _ := kv.Run(m.db, stateOf(r.shard), nil); len(records) > 0; records, _ = kv.Run(m.db, stateOf(r.shard), kv.After(records)) {
			for _, record := range records {
				dump = append(append(dump, record.Key...), record.Value...)
			}
		}
		dumps[string(dump)] = true
	}
	if len(dumps) != 1 {
		r.t.Fatalf("the members have %d different states", len(dumps))
	}
}
