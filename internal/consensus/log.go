package consensus

import (
	"cmp"
	"errors"
	"math"
	"math/rand/v2"

	"github.com/cockroachdb/pebble/v2"
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// The kinds of record under a group's prefix.
const (
	keyApplied   = 'a' // the last entry that was applied
	keyCompacted = 'c' // and that was dropped
	keyHardState = 'h'
	keyEntry     = 'l'
	keyRoster    = 'm' // as of the last entry that was applied
)

var identityKey = kv.Key("I")

func prefixOf(shard uint32) kv.Key { return kv.Key{'g'}.Uint(uint64(shard)) }

// The bounds of a log, in memory and on disk. All logs share those that are in bytes.
const (
	compactEvery         = 4096
	compactEveryWhenFull = 64
	compactSize          = 32 << 20
	maxHeldSize          = 256 << 20 // for a follower that is catching up
	entryCost            = 128       // beside its data
)

// raftLog is a group's log: durable in Pebble, and mirrored in memory for Raft to read.
type raftLog struct {
	*raft.MemoryStorage
	config    *Config
	prefix    kv.Key
	roster    *pb.MetaRoster // replaced, never changed
	applied   *raftpb.Entry  // without its data
	compacted uint64
	size      int
}

func openLog(config *Config, shard uint32) (*raftLog, error) {
	db, prefix := config.DB, prefixOf(shard)
	l := &raftLog{
		MemoryStorage: raft.NewMemoryStorage(), config: config,
		prefix: prefix, roster: &pb.MetaRoster{}, applied: &raftpb.Entry{},
	}
	hardState, compacted := &raftpb.HardState{}, &raftpb.Entry{}
	_, rosterErr := kv.Get(db, prefix.Byte(keyRoster), l.roster)
	_, startErr := kv.Get(db, prefix.Byte(keyCompacted), compacted)
	_, stateErr := kv.Get(db, prefix.Byte(keyHardState), hardState)
	_, appliedErr := kv.Get(db, prefix.Byte(keyApplied), l.applied)
	var entries []*raftpb.Entry
	scanErr := kv.Scan(db, prefix.Byte(keyEntry), nil, func(_ kv.Key, entry *raftpb.Entry) bool {
		entries = append(entries, entry)
		return true
	})
	err := errors.Join(rosterErr, startErr, stateErr, appliedErr, scanErr)
	if err == nil && compacted.GetIndex() > 0 {
		err = l.ApplySnapshot(snapshotAt(compacted, l.roster))
	}
	if err != nil {
		return nil, err
	}
	l.compacted, l.size = compacted.GetIndex(), sizeOf(entries)
	return l, errors.Join(l.SetHardState(hardState), l.Append(entries))
}

func newIdentity(config *Config) *pb.MetaIdentity {
	return &pb.MetaIdentity{Id: 1 + rand.Uint64N(math.MaxInt64), Authority: config.Authority} // Raft reserves both ends
}

// loadIdentity makes one for a new store.
func loadIdentity(config *Config) (*pb.MetaIdentity, error) {
	identity := &pb.MetaIdentity{}
	if known, err := kv.Get(config.DB, identityKey, identity); known || err != nil {
		return identity, err
	}
	if voted, err := kv.Get(config.DB, prefixOf(0).Byte(keyHardState), &raftpb.HardState{}); voted || err != nil {
		return nil, cmp.Or(err, errors.New("the Raft log does not say whose it is: an older plait wrote it"))
	}
	identity = newIdentity(config)
	return identity, saveIdentity(config, identity)
}

func saveIdentity(config *Config, identity *pb.MetaIdentity) error {
	batch := config.DB.NewBatch()
	return errors.Join(kv.Put(batch, identityKey, identity), batch.Commit(pebble.Sync), batch.Close())
}

// blank reports whether the member has never heard from the group.
func (l *raftLog) blank() bool {
	hardState, _, _ := l.InitialState() // it never fails
	return l.compacted == 0 && hardState.GetTerm() == 0
}

// writeFounding starts a log as if from a snapshot, so that every member who is added begins by getting one.
func writeFounding(batch *pebble.Batch, shard uint32, roster *pb.MetaRoster) error {
	one := new(uint64(1))
	roster.Index = 1
	set := func(key, value []byte) error { return batch.Set(key, value, nil) }
	return writeStart(prefixOf(shard), set, &raftpb.Entry{Index: one, Term: one}, &raftpb.HardState{Term: one, Commit: one}, roster)
}

func foundLog(config *Config, shard uint32, roster *pb.MetaRoster) (*raftLog, error) {
	batch := config.DB.NewBatch()
	err := writeFounding(batch, shard, roster)
	if err == nil {
		err = batch.Commit(pebble.Sync)
	}
	if err = errors.Join(err, batch.Close()); err != nil {
		return nil, err
	}
	return openLog(config, shard)
}

func sizeOf(entries []*raftpb.Entry) (size int) {
	for _, entry := range entries {
		size += entryCost + len(entry.Data)
	}
	return size
}

// snapshotAt describes the state that follows an entry. The records themselves travel apart from it.
func snapshotAt(last *raftpb.Entry, roster *pb.MetaRoster) *raftpb.Snapshot {
	members := &raftpb.ConfState{}
	for _, member := range roster.Members {
		if member.Learner {
			members.Learners = append(members.Learners, member.Id)
		} else {
			members.Voters = append(members.Voters, member.Id)
		}
	}
	return &raftpb.Snapshot{Metadata: &raftpb.SnapshotMetadata{ConfState: members, Index: new(last.GetIndex()), Term: new(last.GetTerm())}}
}

// Snapshot is for Raft to call.
func (l *raftLog) Snapshot() (*raftpb.Snapshot, error) { return snapshotAt(l.applied, l.roster), nil }

func (l *raftLog) entryKey(index uint64) kv.Key { return l.prefix.Byte(keyEntry).Uint(index) }

func (l *raftLog) last() uint64 {
	last, _ := l.LastIndex() // it never fails
	return last
}

// save adds what Raft has handed over to a batch, which must be committed before Raft goes on.
func (l *raftLog) save(batch *pebble.Batch, ready raft.Ready) (err error) {
	if len(ready.Entries) > 0 && ready.Entries[0].GetIndex() <= l.last() { // a new leader overrules the end of the log
		err = batch.DeleteRange(l.entryKey(ready.Entries[0].GetIndex()), l.entryKey(l.last()+1), nil)
	}
	for _, entry := range ready.Entries {
		err = errors.Join(err, kv.Put(batch, l.entryKey(entry.GetIndex()), entry))
	}
	if !raft.IsEmptyHardState(ready.HardState) {
		err = errors.Join(err, kv.Put(batch, l.prefix.Byte(keyHardState), ready.HardState), l.SetHardState(ready.HardState))
	}
	l.size += sizeOf(ready.Entries)
	return errors.Join(err, l.Append(ready.Entries))
}

// markApplied records, in the batch that holds their effects, that the entries up to last are applied.
// From time to time it drops old ones, unless a live follower awaits them.
func (l *raftLog) markApplied(batch *pebble.Batch, last *raftpb.Entry, logs int, awaited func(index uint64) bool) error {
	l.applied = &raftpb.Entry{Index: last.Index, Term: last.Term}
	err := kv.Put(batch, l.prefix.Byte(keyApplied), l.applied)
	count, limit := last.GetIndex()-l.compacted, l.config.compactEvery
	if l.config.full() {
		limit = min(limit, compactEveryWhenFull)
	}
	if err != nil || (count < limit && l.size < compactSize/logs) {
		return err
	}
	index := last.GetIndex()
	if len(l.roster.Members) > 1 { // a follower that was away for a moment needs no snapshot
		index -= min(count, limit) / 4
	}
	if l.size < maxHeldSize/logs && awaited(index) {
		return nil
	}
	term, err := l.Term(index)
	if err != nil {
		return err
	}
	var kept []*raftpb.Entry
	if index < l.last() {
		kept, err = l.Entries(index+1, l.last()+1, math.MaxUint64)
	}
	l.compacted, l.size = index, sizeOf(kept)
	return errors.Join(err,
		batch.DeleteRange(l.entryKey(0), l.entryKey(index+1), nil),
		kv.Put(batch, l.prefix.Byte(keyCompacted), &raftpb.Entry{Index: &index, Term: &term}),
		l.Compact(index),
	)
}
