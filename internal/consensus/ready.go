package consensus

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// idSize is that of the number before each command, by which its term finds who waits for it.
const idSize = 8

// settle does all that Raft asks for.
func (g *Group[Result]) settle() error {
	for g.node.HasReady() {
		if g.term != nil && !g.leads(g.term) { // before a vote for another can leave
			g.endTerm()
		}
		ready := g.node.Ready()
		early := g.term != nil // a leader's messages vouch for nothing on its disk, so all members sync side by side
		if early {
			g.send(ready.Messages)
		}
		if !raft.IsEmptySnap(ready.Snapshot) {
			if err := g.install(ready.Snapshot); err != nil {
				return fmt.Errorf("install a snapshot: %w", err)
			}
		}
		if err := g.log.save(ready); err != nil {
			return fmt.Errorf("write the Raft log: %w", err)
		}
		if !early {
			g.send(ready.Messages)
		}
		g.extendLease(ready.ReadStates)
		if err := g.apply(ready.CommittedEntries); err != nil {
			return fmt.Errorf("apply the Raft log: %w", err)
		}
		g.node.Advance(ready)
		g.beginTerm()
	}
	return nil
}

func (g *Group[Result]) apply(entries []*raftpb.Entry) (err error) {
	if len(entries) == 0 {
		return nil
	}
	batch := g.config.DB.NewIndexedBatch()
	defer func() { err = errors.Join(err, batch.Close()) }()
	results, before := make(map[uint64]Result, len(entries)), g.log.roster
	for _, entry := range entries {
		id, result, err := g.applyEntry(batch, entry)
		if err != nil {
			return fmt.Errorf("entry %d: %w", entry.GetIndex(), err)
		}
		if g.term != nil && entry.GetTerm() == g.term.number {
			results[id] = result
		}
	}
	if err := g.log.markApplied(batch, entries[len(entries)-1], g.awaited); err != nil {
		return err
	}
	if g.log.roster == before {
		err = g.churn.Commit(g.config.DB, batch)
	} else if err = batch.Commit(pebble.Sync); err == nil { // a member that it names no more will stop on its word
		g.rosterChanged()
	}
	if err != nil {
		return err
	}
	for id, result := range results {
		if waiter, ok := g.term.waiting[id]; ok {
			waiter <- result
			delete(g.term.waiting, id)
		}
	}
	return nil
}

func (g *Group[Result]) applyEntry(batch *pebble.Batch, entry *raftpb.Entry) (id uint64, result Result, err error) {
	if entry.GetType() == raftpb.EntryConfChange {
		change, roster := &raftpb.ConfChange{}, &pb.MetaRoster{}
		if err := errors.Join(proto.Unmarshal(entry.Data, change), proto.Unmarshal(change.Context, roster)); err != nil {
			return 0, result, err
		}
		roster.Index, g.log.roster = entry.GetIndex(), roster
		g.node.ApplyConfChange(change)
		return change.GetId(), result, kv.Put(batch, g.config.Prefix.Byte(keyRoster), roster)
	}
	if len(entry.Data) < idSize { // a new leader's empty entry
		return 0, result, nil
	}
	result, err = g.machine(batch, entry.Data[idSize:])
	return binary.LittleEndian.Uint64(entry.Data), result, err
}

func (g *Group[Result]) rosterChanged() {
	for id, p := range g.peers {
		member, reached := find(g.log.roster, id), p.reached.Load()
		if member != nil && (reached == nil || *reached == member.Address || *p.listed.Load() == member.Address) {
			p.listed.Store(&member.Address)
		} else { // it has left, or is to be dialled elsewhere
			p.stop()
			delete(g.peers, id)
		}
	}
	g.resetLease()
	g.publish()
}
