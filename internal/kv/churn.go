package kv

import (
	"hash/crc32"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// churnLimit is how often one key may be deleted between two flushes.
const churnLimit = 256

// Churn keeps a key that comes and goes, such as a lock file's name, quick to look up. To find that a key is deleted,
// Pebble steps over all its versions in memory, and only a flush merges them. The zero value is ready.
type Churn struct {
	deletions [4096]atomic.Uint32 // by the hash of their key
}

// Commit applies a batch of db's without a sync.
func (c *Churn) Commit(db *pebble.DB, batch *pebble.Batch) error {
	crowded := false
	for records := batch.Reader(); ; {
		kind, key, _, more, _ := records.Next() // the commit reports a damaged batch
		if !more {
			break
		}
		if kind == pebble.InternalKeyKindDelete && c.deletions[crc32.ChecksumIEEE(key)%uint32(len(c.deletions))].Add(1) >= churnLimit {
			crowded = true
		}
	}
	if err := batch.Commit(pebble.NoSync); err != nil || !crowded {
		return err
	}
	for i := range c.deletions {
		c.deletions[i].Store(0)
	}
	_, err := db.AsyncFlush()
	return err
}
