package consensus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	partPatience = 30 * time.Second
	// roomTicks is the pause after a member has had no room for a snapshot.
	roomTicks = 10 * electionTicks
)

// sendSnapshot streams the state as it is now, which may be later than Raft asked for, on a connection of its own.
func (g *group[Result]) sendSnapshot(to *peer, asked *raftpb.Message) {
	address := to.reached.Load()
	if g.sending[to.id] { // whose end is reported
		return
	}
	if address == nil {
		g.node.ReportSnapshot(to.id, raft.SnapshotFailure)
		return
	}
	message := &raftpb.Message{Type: asked.Type, From: asked.From, To: asked.To, Term: asked.Term, Snapshot: snapshotAt(g.log.applied, g.log.roster)}
	ctx, roster, instant := to.lifetime, g.log.roster, g.config.DB.NewSnapshot()
	g.sending[to.id] = true
	g.host.workers.Go(func() {
		status := raft.SnapshotFinish
		if err := errors.Join(to.stream(ctx, *address, g.shard, instant, message, roster), instant.Close()); err != nil {
			g.config.Log.Warn("cannot send a snapshot to a member", "address", *address, "error", err)
			if status = raft.SnapshotFailure; errors.Is(err, syscall.ENOSPC) {
				_ = await.Time(ctx, roomTicks*g.config.tick)
			}
			_ = await.Time(ctx, electionTicks*g.config.tick)
		}
		_ = g.host.submit(g.host.lifetime, func() error { // or the member has stopped
			delete(g.sending, to.id)
			g.node.ReportSnapshot(to.id, status)
			return nil
		})
	})
}

func (p *peer) stream(ctx context.Context, address string, shard uint32, instant *pebble.Snapshot, message *raftpb.Message, roster *pb.MetaRoster) (err error) {
	if message.Snapshot.Data, err = proto.Marshal(roster); err != nil {
		return err
	}
	encoded, err := proto.Marshal(message)
	if err != nil {
		return err
	}
	conn, err := p.config.Dial(ctx, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	part, state := &pb.RaftSnapshotPart{Envelope: p.envelope(), Shard: shard, Transfer: rand.Uint64()}, p.config.State(shard)
	if part.Size, err = p.config.DB.EstimateDiskUsage(state, state.End()); err != nil {
		return err
	}
	for start := kv.Key(nil); ; part.Number++ {
		if part.Records, err = kv.Run(instant, state, start); err != nil {
			return err
		}
		if len(part.Records) == 0 {
			part.Envelope = p.envelope(&pb.RaftMessage{Shard: shard, Body: encoded})
		}
		limited, cancel := context.WithTimeout(ctx, partPatience)
		_, err = rpc.Call(limited, conn, wire.RaftSnapshot, part)
		if cancel(); err != nil || len(part.Records) == 0 {
			return err
		}
		start = kv.After(part.Records)
	}
}

// arrival is a snapshot on its way into a file. The store is not touched until all of it is there.
type arrival struct {
	sync.Mutex
	closed         bool
	transfer, next uint64
	table          *sstable.Writer
}

// The files of a snapshot: the machine's records, and the group's.
func (c *Config) statePath(shard uint32) string {
	return c.FS.PathJoin(c.Dir, fmt.Sprintf("arriving-%d-state", shard))
}
func (c *Config) groupPath(shard uint32) string {
	return c.FS.PathJoin(c.Dir, fmt.Sprintf("arriving-%d-group", shard))
}

func (a *arrival) discard(config *Config, shard uint32) {
	if a.table != nil {
		_ = a.table.Close()
		a.table = nil
	}
	_, _ = config.FS.Remove(config.statePath(shard)), config.FS.Remove(config.groupPath(shard)) // mostly there are none
}

func (h *Host[Result]) closeArrivals() {
	for shard := range h.groups {
		a := &h.arrivals[shard]
		a.Lock()
		a.closed = true
		a.discard(&h.config, uint32(shard))
		a.Unlock()
	}
}

func (a *arrival) add(config *Config, part *pb.RaftSnapshotPart) (err error) {
	state := config.State(part.Shard)
	if part.Number == 0 {
		if a.discard(config, part.Shard); part.Size > uint64(max(config.room(), 0)) { // or each try would fill the disk
			return wire.Errorf(syscall.ENOSPC, "%s needs room for a second copy of the metadata, about %d MiB, to catch up", config.Dir, part.Size>>20+1)
		}
		a.transfer, a.next = part.Transfer, 0
		if a.table, err = kv.NewTable(config.DB, config.FS, config.statePath(part.Shard), state); err != nil {
			return err
		}
	}
	if a.table == nil || part.Transfer != a.transfer || part.Number != a.next {
		return wire.Errorf(wire.Again, "another snapshot has begun")
	}
	a.next++
	for _, record := range part.Records {
		if err = syscall.EINVAL; bytes.HasPrefix(record.Key, state) {
			err = a.table.Set(record.Key, record.Value)
		}
		if err != nil {
			a.discard(config, part.Shard)
			return err
		}
	}
	return nil
}

func (h *Host[Result]) receivePart(_ context.Context, part *pb.RaftSnapshotPart) error {
	messages, err := h.unpack(part.Envelope)
	if err != nil {
		return err
	}
	if state, _ := h.State(); part.Shard >= state.Roster.Shards() {
		return wire.Errorf(wire.Again, "the member has yet to hear of shard %d", part.Shard)
	}
	a := &h.arrivals[part.Shard]
	a.Lock()
	defer a.Unlock()
	if a.closed {
		return wire.Again
	}
	if err := a.add(&h.config, part); err != nil || len(messages) == 0 {
		return err
	}
	defer a.discard(&h.config, part.Shard)
	err, a.table = a.table.Close(), nil
	if err != nil {
		return err
	}
	// Not cut short by the caller: the file must stay until the driver is done with it.
	return h.do(h.lifetime, func() error { return errors.Join(h.deliver(part.Envelope, messages), h.settle()) })
}

// install replaces the state and the log with the snapshot that has arrived, atomically and durably.
func (g *group[Result]) install(snapshot *raftpb.Snapshot) error {
	config, roster := g.config, &pb.MetaRoster{}
	if err := proto.Unmarshal(snapshot.Data, roster); err != nil {
		return err
	}
	last, status := &raftpb.Entry{Index: snapshot.Metadata.Index, Term: snapshot.Metadata.Term}, g.node.BasicStatus()
	table, err := kv.NewTable(config.DB, config.FS, config.groupPath(g.shard), g.log.prefix)
	if err != nil {
		return err
	}
	hardState := &raftpb.HardState{Term: new(status.GetTerm()), Vote: new(status.GetVote()), Commit: last.Index}
	err = writeStart(g.log.prefix, table.Set, last, hardState, roster)
	if err = errors.Join(err, table.Close()); err != nil {
		return err
	}
	if err := config.DB.Ingest(context.Background(), []string{config.groupPath(g.shard), config.statePath(g.shard)}); err != nil {
		return err
	}
	g.log.roster, g.log.applied, g.log.compacted, g.log.size = roster, last, last.GetIndex(), 0
	config.Log.Info("caught up from a snapshot", "shard", g.shard, "index", last.GetIndex())
	return g.log.ApplySnapshot(snapshotAt(last, roster))
}

// writeStart sets, in the order of their keys, the records of a member whose log begins after last.
func writeStart(prefix kv.Key, set func(key, value []byte) error, last *raftpb.Entry, hardState *raftpb.HardState, roster *pb.MetaRoster) error {
	for _, record := range []struct {
		kind  byte
		value proto.Message
	}{{keyApplied, last}, {keyCompacted, last}, {keyHardState, hardState}, {keyRoster, roster}} {
		value, err := proto.Marshal(record.value)
		if err = errors.Join(err, set(prefix.Byte(record.kind), value)); err != nil {
			return err
		}
	}
	return nil
}
