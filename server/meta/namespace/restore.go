package namespace

import (
	"errors"
	"fmt"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/record"
)

const (
	serverLeap = 1000
	epochLeap  = 1000
)

var leapEpoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// Restore fits the records of a backup, which an indexed batch can read, to I/O servers and clients that have lived on since.
// It returns the number of shards.
func Restore(batch *pebble.Batch, now time.Time, grantKey []byte) (uint32, error) {
	var shards []*txn
	first := Shard(0).View(batch)
	fileSystem, taken := first.FileSystem(), time.Unix(0, first.Counters().GetClock())
	for s := Shard(0); s.View(batch).Counters() != nil; s++ {
		shards = append(shards, s.begin(batch, now.UnixNano()))
	}
	if fileSystem == nil || len(shards) == 0 {
		return 0, errors.Join(errors.New("the backup holds no file system"), first.err)
	}
	if err := endCrossings(shards); err != nil {
		return 0, err
	}

	// Sessions that began since cannot be evicted by name. A new key voids their grants, and no file is used until its
	// servers have that key, since they get it with the word of this last eviction.
	t := shards[0]
	fileSystem.GrantKey = grantKey
	t.put(t.key(keyFileSystem), fileSystem)
	t.counters.Evicted = leap(t.counters.Evicted, taken, now)

	m := t.Map()
	// A scrub finds the data that the backup does not know.
	m.Policy = &record.Policy{Settings: m.Policy.GetSettings(), Revocations: m.Policy.GetRevocations(), ScrubRound: leap(m.Policy.GetScrubRound(), taken, now)}
	// A new server with the id of one that joined since would pass for its copies.
	for _, member := range m.Members {
		m.FirstNewId = max(m.FirstNewId, member.Id)
	}
	m.FirstNewId += serverLeap + uint32(max(now.Sub(taken).Minutes(), 0))
	m.FirstInode = leap(m.FirstInode, taken, now)
	t.saveMap(m)

	// I/O servers tell of the epochs since, but for the last few, which they may have seen in writes alone.
	horizon := epoch.Horizon(t.Epochs()) + epochLeap
	epochs := &pb.Epochs{Floor: horizon, Horizon: horizon, Kept: t.Epochs().GetKept()}

	for _, each := range shards {
		for _, session := range each.Sessions() {
			each.evicted(&pb.Eviction{Session: session, Number: t.fence(session)})
		}
	}
	var err error
	for _, each := range shards {
		each.counters.Evicted = t.counters.Evicted
		each.counters.NextInode = each.shard.base() + leap(each.counters.NextInode-each.shard.base(), taken, now)
		each.copyMap(m.Map)
		each.learnEpochs(epochs)
		each.forgetOrders()
		each.doubtLayouts()
		err = errors.Join(err, each.end())
	}
	return uint32(len(shards)), err
}

// endCrossings finishes those that were decided, and undoes the others.
func endCrossings(shards []*txn) error {
	for _, driver := range shards {
		for _, crossing := range driver.Crossings() {
			for _, shard := range crossing.Shards {
				if int(shard) >= len(shards) {
					return fmt.Errorf("the backup lacks shard %d", shard)
				}
				clear(shards[shard].loaded)
				_ = shards[shard].finish(&record.Finish{Attempt: crossing.Attempt.Id, Crossing: crossing}) // fsck finds what is amiss
			}
		}
	}
	for _, t := range shards {
		t.deleteAll(keyCrossing)
		t.deleteAll(keyHold)
	}
	return nil
}

// forgetOrders deletes no data: an orphan may have got a name since, and a file may have grown again after its cut.
func (t *txn) forgetOrders() {
	t.deleteAll(keyTruncation)
	t.deleteAll(keyReservation)
	t.freeOrphans(t.Orphans(0, -1))
	t.deleteAll(keyTruncation) // those of the new ghosts
	t.deleteAll(keyRemoval)
	t.deleteAll(keyNews)
}

// doubtLayouts keeps each file from use until its I/O servers have been asked. Its generation stays, to be compared with theirs.
func (t *txn) doubtLayouts() {
	const page = 1024
	for inodes := t.Inodes(0, page); len(inodes) > 0; inodes = t.Inodes(inodes[len(inodes)-1].Attr.Inode+1, page) {
		for _, inode := range inodes {
			if inode.Small && inode.Layout == nil { // it may have been unfolded since
				t.setLayout(inode, t.placeSmall(inode))
				inode.Layout.Generation = 0
			}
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
