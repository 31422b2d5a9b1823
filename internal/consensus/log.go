package consensus

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/kv"
)

// The kinds of record under a group's prefix.
const (
	keyHardState = 'h'
	keyCompacted = 'c' // the members, and the last entry that was dropped
	keyApplied   = 'a'
	keyEntry     = 'l'
)

// compactEvery bounds the log, in memory and on disk.
const compactEvery = 4096

// raftLog is a group's log: durable in Pebble, and mirrored in memory for Raft to read.
type raftLog struct {
	*raft.MemoryStorage
	db        *pebble.DB
	prefix    kv.Key
	members   *raftpb.ConfState
	compacted uint64
	applied   uint64
}

func openLog(db *pebble.DB, prefix kv.Key, self uint64) (*raftLog, error) {
	l := &raftLog{MemoryStorage: raft.NewMemoryStorage(), db: db, prefix: prefix}
	// A new group starts as if from a snapshot that names its members.
	start := &raftpb.SnapshotMetadata{
		ConfState: &raftpb.ConfState{Voters: []uint64{self}}, Index: new(uint64(1)), Term: new(uint64(1)),
	}
	hardState := &raftpb.HardState{Term: new(uint64(1)), Commit: new(uint64(1))}
	applied := &raftpb.Entry{Index: new(uint64(1))}
	_, startErr := kv.Get(db, prefix.Byte(keyCompacted), start)
	_, stateErr := kv.Get(db, prefix.Byte(keyHardState), hardState)
	_, appliedErr := kv.Get(db, prefix.Byte(keyApplied), applied)
	var entries []*raftpb.Entry
	scanErr := kv.Scan(db, prefix.Byte(keyEntry), nil, func(_ kv.Key, entry *raftpb.Entry) bool {
		entries = append(entries, entry)
		return true
	})
	if err := errors.Join(startErr, stateErr, appliedErr, scanErr); err != nil {
		return nil, err
	}
	l.members, l.compacted, l.applied = start.GetConfState(), start.GetIndex(), applied.GetIndex()
	return l, errors.Join(l.ApplySnapshot(&raftpb.Snapshot{Metadata: start}), l.SetHardState(hardState), l.Append(entries))
}

func (l *raftLog) entryKey(index uint64) kv.Key { return l.prefix.Byte(keyEntry).Uint(index) }

// save stores what Raft has handed over, with one sync for all of it.
func (l *raftLog) save(ready raft.Ready) error {
	batch := l.db.NewBatch()
	var err error
	for _, entry := range ready.Entries {
		err = errors.Join(err, kv.Put(batch, l.entryKey(entry.GetIndex()), entry))
	}
	if !raft.IsEmptyHardState(ready.HardState) {
		err = errors.Join(err, kv.Put(batch, l.prefix.Byte(keyHardState), ready.HardState), l.SetHardState(ready.HardState))
	}
	if err == nil {
		err = batch.Commit(&pebble.WriteOptions{Sync: ready.MustSync})
	}
	return errors.Join(err, batch.Close(), l.Append(ready.Entries))
}

// markApplied records, in the batch that holds their effects, that the entries up to last are applied.
// The only member has no follower to keep them for, so it drops them from time to time.
func (l *raftLog) markApplied(batch *pebble.Batch, last *raftpb.Entry) error {
	l.applied = last.GetIndex()
	err := kv.Put(batch, l.prefix.Byte(keyApplied), &raftpb.Entry{Index: last.Index})
	if err != nil || l.applied-l.compacted < compactEvery {
		return err
	}
	l.compacted = l.applied
	return errors.Join(
		batch.DeleteRange(l.entryKey(0), l.entryKey(l.applied+1), nil),
		kv.Put(batch, l.prefix.Byte(keyCompacted), &raftpb.SnapshotMetadata{ConfState: l.members, Index: last.Index, Term: last.Term}),
		l.Compact(l.applied),
	)
}
