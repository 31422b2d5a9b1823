package namespace

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/record"
)

// Result is what a command yields.
type Result struct {
	Outcomes  []*pb.Outcome  // of a batch's changes, or of a settlement
	Inherited []*pb.Outcomes // for the client that inherits a session
	Eviction  uint64         // the number of an eviction; 0 if the session had ended already
	Member    uint32         // the id of a server that joined
	Replaced  []bool         // whether each layout was
	Repeated  bool           // the batch had been applied before
	Crossed   bool           // its crossing is on record
	Made      uint64         // the number that a hold has picked, or the directory that a mend has found or made
	Snapshot  *pb.Snapshot   // that was begun or completed
	Err       error          // why the command was refused as a whole
}

// txn applies one command. Each change makes all its checks before its first write.
type txn struct {
	*View
	batch    *pebble.Batch
	counters *record.Shard
	now      *pb.Time
	// loaded gives a change one copy of each inode, however many ways it reaches it.
	loaded  map[uint64]*pb.Inode
	facts   *record.Facts // stand in for the records of other shards, in a crossing
	journal *journal      // nil unless the changes were deferred
}

func (s Shard) begin(batch *pebble.Batch, now int64) *txn {
	t := &txn{View: s.View(batch), batch: batch, loaded: map[uint64]*pb.Inode{}}
	t.counters = cmp.Or(t.Counters(), &record.Shard{Epoch: epoch.First, NextInode: s.base() + wire.RootInode + 1})
	t.counters.Clock = max(t.counters.Clock+1, now)
	t.now = pb.NewTime(time.Unix(0, t.counters.Clock))
	return t
}

func (t *txn) end() error {
	if t.put(t.key(keyShard), t.counters); t.err != nil {
		return fmt.Errorf("shard %d: %w", t.shard, t.err)
	}
	return nil
}

// Apply carries out an encoded record.Command on an indexed batch. An error means that the store failed
// or that the command is from a newer version; the batch must then be dropped.
func (s Shard) Apply(batch *pebble.Batch, encoded []byte) (result Result, err error) {
	var command record.Command
	if err := proto.Unmarshal(encoded, &command); err != nil {
		return result, err
	}
	t := s.begin(batch, command.Time)
	switch kind := command.Kind.(type) {
	case *record.Command_Format:
		t.format(kind.Format)
	case *record.Command_Batch:
		result = t.applyBatch(kind.Batch, command.Crossing, command.Full)
	case *record.Command_Journal:
		result.Err = t.applyJournal(kind.Journal)
	case *record.Command_Hold:
		result.Made = t.hold(kind.Hold)
	case *record.Command_Finish:
		result.Err = t.finish(kind.Finish)
	case *record.Command_Forget:
		t.forget(kind.Forget)
	case *record.Command_Mend:
		result.Made, result.Err = t.mend(kind.Mend)
	case *record.Command_Map:
		t.copyMap(kind.Map)
	case *record.Command_FenceSession:
		result.Eviction = t.fence(kind.FenceSession)
	case *record.Command_Evicted:
		result.Eviction = t.evicted(kind.Evicted)
	case *record.Command_BeginSession:
		result.Err = t.beginSession(kind.BeginSession)
	case *record.Command_EndSession:
		t.endSession(kind.EndSession)
	case *record.Command_EvictSession:
		result.Eviction = t.evict(kind.EvictSession)
	case *record.Command_Inherit:
		result.Inherited, result.Err = t.inherit(kind.Inherit)
	case *record.Command_Fenced:
		t.fenced(kind.Fenced)
	case *record.Command_Settle:
		result.Outcomes = []*pb.Outcome{outcome(t.commit(kind.Settle, true))}
	case *record.Command_Join:
		result.Member = t.join(kind.Join)
	case *record.Command_Policy:
		t.setPolicy(kind.Policy)
	case *record.Command_Relayouts:
		for _, change := range kind.Relayouts.GetFiles() {
			result.Replaced = append(result.Replaced, t.relayout(change))
		}
	case *record.Command_Host:
		t.put(t.hostKey(kind.Host), kind.Host)
	case *record.Command_Told:
		t.told(kind.Told)
	case *record.Command_FreeOrphans:
		t.freeOrphans(kind.FreeOrphans.GetInodes())
	case *record.Command_Truncated:
		t.truncated(kind.Truncated)
	case *record.Command_Removed:
		t.removed(kind.Removed)
	case *record.Command_Reserving:
		t.put(t.key(keyReservation, kind.Reserving.GetInode()), kind.Reserving)
	case *record.Command_Released:
		t.delete(t.key(keyReservation, kind.Released))
	default:
		if !t.applySnapshots(&command, &result) {
			return result, errors.New("a command of a kind that this version does not know: upgrade plait")
		}
	}
	return result, t.end()
}

func (t *txn) put(key kv.Key, value proto.Message) { t.note(kv.Put(t.batch, key, value)) }
func (t *txn) delete(key kv.Key)                   { t.note(t.batch.Delete(key, nil)) }
func (t *txn) mark(key kv.Key)                     { t.put(key, &record.Mark{Epoch: t.counters.Epoch}) }

func (t *txn) load(number uint64) (*pb.Inode, error) {
	if inode, ok := t.loaded[number]; ok {
		return inode, nil
	}
	read := t.Extant
	if !t.owns(number) {
		read = t.foreignInode
	}
	inode, err := read(number)
	if err == nil {
		t.loaded[number] = inode
	}
	return inode, err
}

// save stores an inode that has changed.
func (t *txn) save(inode *pb.Inode) {
	inode.Attr.Ctime = posix.Later(inode.Attr.Ctime, t.now) // a client's clock may have set it
	t.store(inode)
}

// store is save for a change that leaves ctime alone, or has set it.
func (t *txn) store(inode *pb.Inode) {
	inode.Attr.Version++
	number, born := inode.Attr.Inode, inode.Epoch
	if inode.Epoch, inode.Born = t.counters.Epoch, cmp.Or(inode.Born, t.counters.Epoch); !t.owns(number) {
		return
	}
	if born != 0 && born <= t.counters.LastKept {
		t.preserveInode(number)
	}
	if t.journal != nil {
		t.journal.inodes[number], t.loaded[number] = inode, inode
		return
	}
	t.put(t.key(keyInode, number), inode)
}

// setMtime also notes when, so that a survey does not bring back the time of an earlier write.
func (t *txn) setMtime(inode *pb.Inode, mtime *pb.Time) {
	inode.Attr.Mtime, inode.MtimeSetAt = mtime, t.counters.Clock
}

func (t *txn) format(fileSystem *record.FileSystem) {
	if t.FileSystem() != nil {
		return
	}
	t.put(t.key(keyFileSystem), fileSystem)
	t.setPolicy(&record.Policy{Settings: &pb.Settings{Copies: fileSystem.GetCopies()}})
	t.counters.Inodes++
	t.save(&pb.Inode{NextPosition: firstPosition, MtimeSetAt: t.counters.Clock, Attr: &pb.Attr{
		Inode: wire.RootInode, Mode: syscall.S_IFDIR | 0o755, Links: 2,
		Uid: fileSystem.GetRootUid(), Gid: fileSystem.GetRootGid(), Atime: t.now, Mtime: t.now,
	}})
}
