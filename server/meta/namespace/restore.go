package namespace

import (
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const serverLeap = 1000

var leapEpoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// Prefix starts the key of each of the shard's records.
func (s Shard) Prefix() kv.Key { return s.View(nil).prefix }

// Restore fits the records of a backup, which an indexed batch can read, to I/O servers and clients that have lived on since.
func (s Shard) Restore(batch *pebble.Batch, now time.Time, grantKey []byte) error {
	t := &txn{View: s.View(batch), batch: batch, loaded: map[uint64]*pb.Inode{}}
	fileSystem := t.FileSystem()
	if t.counters = t.Counters(); fileSystem == nil || t.counters == nil {
		return errors.Join(errors.New("the backup holds no file system"), t.err)
	}
	taken, base := time.Unix(0, t.counters.Clock), uint64(s)<<shardShift
	t.counters.Clock = max(t.counters.Clock+1, now.UnixNano())
	t.now = pb.NewTime(time.Unix(0, t.counters.Clock))
	t.counters.NextInode = base + leap(t.counters.NextInode-base, taken, now)

	// Sessions that began since cannot be evicted by name. A new key voids their grants, and no file is used until its
	// servers have that key, since they get it with the word of this last eviction.
	fileSystem.GrantKey = grantKey
	t.put(t.key(keyFileSystem), fileSystem)
	t.counters.Evicted = leap(t.counters.Evicted, taken, now)
	for _, session := range t.Sessions() {
		t.evict(session)
	}

	// An orphan may have got a name since, and a file may have grown again after its cut. So none of these deletes anything.
	t.deleteAll(keyTruncation)
	t.deleteAll(keyReservation)
	t.freeOrphans(t.Orphans(0, -1))
	t.deleteAll(keyRemoval)
	t.deleteAll(keyNews)

	t.doubtLayouts()
	m := t.Map()
	// A scrub finds the data that the backup does not know.
	m.Policy = &record.Policy{Settings: m.Policy.GetSettings(), ScrubRound: leap(m.Policy.GetScrubRound(), taken, now)}
	// A new server with the id of one that joined since would pass for its copies.
	for _, member := range m.Members {
		m.FirstNewId = max(m.FirstNewId, member.Id)
	}
	m.FirstNewId += serverLeap + uint32(max(now.Sub(taken).Minutes(), 0))
	t.put(t.key(keyMap), m.Map)

	t.put(t.key(keyShard), t.counters)
	return t.err
}

// doubtLayouts keeps each file from use until its I/O servers have been asked. Its generation stays, to be compared with theirs.
func (t *txn) doubtLayouts() {
	const page = 1024
	for inodes := t.Inodes(0, page); len(inodes) > 0; inodes = t.Inodes(inodes[len(inodes)-1].Attr.Inode+1, page) {
		for _, inode := range inodes {
			if last := inode.Layout; last != nil {
				next := proto.CloneOf(last)
				next.Doubtful = true
				t.setLayout(inode, next)
				next.Generation = last.Generation
				t.put(t.key(keyInode, inode.Attr.Inode), inode)
			}
		}
	}
}

func (t *txn) deleteAll(kind byte) { t.note(t.batch.DeleteRange(t.key(kind), t.key(kind).End(), nil)) }

// leap returns a number above all that a counter can have reached since a backup was taken, even through other
// restores. It allows for 65,536 a second and 2^32 more.
func leap(counter uint64, taken, now time.Time) uint64 {
	since := func(then time.Time) uint64 { return uint64(max(now.Sub(then).Milliseconds(), 0)) << 16 / 1000 }
	if taken.Before(leapEpoch) { // the clock was not set
		taken = leapEpoch
	}
	return max(since(leapEpoch), counter+1<<32+since(taken))
}
