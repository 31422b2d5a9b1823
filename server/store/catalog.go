package store

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const catalogMemory = 32 << 20

var (
	storeKey      = kv.Key("S")
	fenceKeys     = kv.Key("F")
	segmentKeys   = kv.Key("G")
	pastKeys      = kv.Key("P")
	placementKeys = kv.Key("L")
	damageKeys    = kv.Key("D")
	scrubKey      = kv.Key("C")
	flashKey      = kv.Key("B")
)

func fenceKey(inode uint64) kv.Key { return fenceKeys.Uint(inode) }

func segmentKey(id segmentID) kv.Key {
	if id.isPast() {
		return pastKeys.Uint(id.inode).Uint(uint64(id.datafile)).Uint(id.index).Uint(id.past)
	}
	return segmentKeys.Uint(id.inode).Uint(uint64(id.datafile)).Uint(id.index)
}

// parseSegmentKey takes what follows the inode.
func parseSegmentKey(inode uint64, rest kv.Key) segmentID {
	id := segmentID{inode: inode, datafile: uint32(rest.FirstUint()), index: rest[8:].FirstUint()}
	if len(rest) > 16 {
		id.past = rest[16:].FirstUint()
	}
	return id
}

// catalog holds the server's records. Changes become durable in the order in which they were made, and
// at the latest when sync returns; so callers order them under their own locks, and share one sync.
type catalog struct {
	db    *pebble.DB
	churn *kv.Churn
}

func (c catalog) get(key kv.Key, into proto.Message) (found bool, err error) {
	return kv.Get(c.db, key, into)
}

func (c catalog) put(key kv.Key, value proto.Message) error {
	batch := c.db.NewBatch()
	err := kv.Put(batch, key, value)
	if err == nil {
		err = batch.Commit(pebble.NoSync)
	}
	return errors.Join(err, batch.Close())
}

func (c catalog) putDurably(key kv.Key, value proto.Message) error {
	if err := c.put(key, value); err != nil {
		return err
	}
	return c.sync()
}

func (c catalog) delete(key kv.Key) error {
	batch := c.db.NewBatch()
	return errors.Join(batch.Delete(key, nil), c.churn.Commit(c.db, batch), batch.Close())
}

func (c catalog) sync() error { return c.db.LogData(nil, pebble.Sync) }

// segmentsOf lists the segments of an inode that have a record.
func (c catalog) segmentsOf(inode uint64) ([]segmentID, error) {
	var ids []segmentID
	add := func(rest kv.Key, _ *pb.Empty) bool {
		ids = append(ids, parseSegmentKey(inode, rest))
		return true
	}
	err := errors.Join(kv.Scan(c.db, segmentKeys.Uint(inode), nil, add), kv.Scan(c.db, pastKeys.Uint(inode), nil, add))
	return ids, err
}

// eachPast visits the records of the pasts of inodes from start on, until visit returns false.
func (c catalog) eachPast(start uint64, visit func(segmentID, *record.Segment) bool) error {
	return kv.Scan(c.db, pastKeys, kv.Key(nil).Uint(start), func(rest kv.Key, stored *record.Segment) bool {
		return visit(parseSegmentKey(rest.FirstUint(), rest[8:]), stored)
	})
}

// fencesBefore lists up to limit inodes, from start on, whose fences are older than clock.
func (c catalog) fencesBefore(clock int64, start uint64, limit int) ([]uint64, error) {
	var inodes []uint64
	err := kv.Scan(c.db, fenceKeys, kv.Key(nil).Uint(start), func(rest kv.Key, fence *record.Fence) bool {
		if fence.Clock < clock {
			inodes = append(inodes, rest.FirstUint())
		}
		return len(inodes) < limit
	})
	return inodes, err
}

// inodes lists up to limit inodes that have a record under prefix, from start on.
func (c catalog) inodes(prefix kv.Key, start uint64, limit int) (inodes []uint64, err error) {
	err = kv.Scan(c.db, prefix, kv.Key(nil).Uint(start), func(rest kv.Key, _ *pb.Empty) bool {
		if inode := rest.FirstUint(); len(inodes) == 0 || inodes[len(inodes)-1] != inode {
			inodes = append(inodes, inode)
		}
		return len(inodes) < limit
	})
	return inodes, err
}

// bytesIn adds up the blocks of the segments whose keys start with a prefix, as last recorded.
func (c catalog) bytesIn(prefixes ...kv.Key) (bytes uint64, err error) {
	for _, prefix := range prefixes {
		err = errors.Join(err, kv.Scan(c.db, prefix, nil, func(_ kv.Key, stored *record.Segment) bool {
			bytes += uint64(stored.Written) * wire.BlockSize
			return true
		}))
	}
	return bytes, err
}
