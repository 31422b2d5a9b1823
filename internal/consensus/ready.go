package consensus

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// idSize is that of the number before each command, by which its term finds who waits for it.
const idSize = 8

// turn is what Raft asks of one group in a round.
type turn[Result any] struct {
	*group[Result]
	raft.Ready
	roster *pb.MetaRoster // before it
}

// settle does all that Raft asks for. In each round the groups share one sync, and one envelope to each member.
func (h *Host[Result]) settle() error {
	for {
		var round []turn[Result]
		for _, g := range h.groups {
			if !g.node.HasReady() {
				continue
			}
			if g.term != nil && !g.leads(g.term) { // before a vote for another can leave
				g.endTerm()
			}
			t := turn[Result]{g, g.node.Ready(), g.log.roster}
			if g.term != nil { // a leader's messages vouch for nothing on its disk, so all members sync side by side
				g.send(t.Messages)
				t.Messages = nil
			}
			round = append(round, t)
		}
		if len(round) == 0 {
			return nil
		}
		if err := h.play(round); err != nil {
			return err
		}
	}
}

func (h *Host[Result]) play(round []turn[Result]) error {
	h.post()
	if err := h.save(round); err != nil {
		return fmt.Errorf("write the Raft log: %w", err)
	}
	for _, t := range round {
		t.send(t.Messages)
		t.extendLease(t.ReadStates)
	}
	h.post()
	if err := applyAll(round); err != nil {
		return err
	}
	for _, t := range round {
		if t.log.roster != t.roster {
			if err := t.rosterChanged(); err != nil {
				return err
			}
		}
		t.answer()
		t.node.Advance(t.Ready)
		t.beginTerm()
	}
	return nil
}

func (h *Host[Result]) save(round []turn[Result]) (err error) {
	batch, sync := h.config.DB.NewBatch(), false
	defer func() { err = errors.Join(err, batch.Close()) }()
	for _, t := range round {
		if !raft.IsEmptySnap(t.Snapshot) {
			if err := t.install(t.Snapshot); err != nil {
				return fmt.Errorf("install a snapshot: %w", err)
			}
		}
		if err := t.log.save(batch, t.Ready); err != nil {
			return err
		}
		sync = sync || t.MustSync
	}
	if batch.Empty() {
		return nil
	}
	return batch.Commit(&pebble.WriteOptions{Sync: sync})
}

// applyAll gives each shard a core.
func applyAll[Result any](round []turn[Result]) (err error) {
	var others errgroup.Group
	var own *turn[Result]
	for _, t := range round {
		switch {
		case len(t.CommittedEntries) == 0:
		case own == nil:
			own = &t
		default:
			others.Go(func() error { return t.apply(t.CommittedEntries) })
		}
	}
	if own != nil {
		err = own.apply(own.CommittedEntries)
	}
	return errors.Join(err, others.Wait())
}

// apply changes nothing outside its group.
func (g *group[Result]) apply(entries []*raftpb.Entry) (err error) {
	batch, before := g.config.DB.NewIndexedBatch(), g.log.roster
	defer func() { err = errors.Join(err, batch.Close()) }()
	for _, entry := range entries {
		id, result, err := g.applyEntry(batch, entry)
		if err != nil {
			return fmt.Errorf("apply entry %d of shard %d: %w", entry.GetIndex(), g.shard, err)
		}
		if g.term != nil && entry.GetTerm() == g.term.number {
			g.term.applied = append(g.term.applied, applied[Result]{id, result})
		}
	}
	if err := g.log.markApplied(batch, entries[len(entries)-1], len(g.host.groups), g.awaited); err != nil {
		return err
	}
	if g.log.roster != before { // a member that it names no more will stop on its word
		return batch.Commit(pebble.Sync)
	}
	return g.host.churn.Commit(g.config.DB, batch)
}

type applied[Result any] struct {
	id     uint64
	result Result
}

func (g *group[Result]) answer() {
	if g.term == nil {
		return
	}
	for _, done := range g.term.applied {
		if waiter, ok := g.term.waiting[done.id]; ok {
			waiter <- done.result
			delete(g.term.waiting, done.id)
		}
	}
	g.term.applied = nil
}

func (g *group[Result]) applyEntry(batch *pebble.Batch, entry *raftpb.Entry) (id uint64, result Result, err error) {
	if entry.GetType() == raftpb.EntryConfChange {
		change, roster := &raftpb.ConfChange{}, &pb.MetaRoster{}
		if err := errors.Join(proto.Unmarshal(entry.Data, change), proto.Unmarshal(change.Context, roster)); err != nil {
			return 0, result, err
		}
		roster.Index, g.log.roster = entry.GetIndex(), roster
		g.node.ApplyConfChange(change)
		return change.GetId(), result, kv.Put(batch, g.log.prefix.Byte(keyRoster), roster)
	}
	if len(entry.Data) < idSize { // a new leader's empty entry
		return 0, result, nil
	}
	result, err = g.host.machine(g.shard, batch, entry.Data[idSize:])
	return binary.LittleEndian.Uint64(entry.Data), result, err
}

func (g *group[Result]) rosterChanged() error {
	h := g.host
	if g.resetLease(); g.shard > 0 {
		return nil
	}
	for id, p := range h.peers {
		member, reached := find(g.log.roster, id), p.reached.Load()
		if member != nil && (reached == nil || *reached == member.Address || *p.listed.Load() == member.Address) {
			p.listed.Store(&member.Address)
		} else { // it has left, or is to be dialled elsewhere
			p.stop()
			delete(h.peers, id)
		}
	}
	return h.openGroups()
}
