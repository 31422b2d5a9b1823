package meta

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/plaitfs/plait/internal/consensus"
	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/backup"
	"github.com/plaitfs/plait/server/meta/namespace"
)

// Restore makes a backup the metadata of a node that has none, and that node the only member of new Raft groups.
// The store gets its name only when it is whole.
func Restore(config Config, from io.Reader) error {
	final := filepath.Join(config.Dir, storeDir)
	draft := final + durable.TempSuffix
	if !Blank(config.Dir) {
		return fmt.Errorf("%s holds metadata: move %s aside, or name an empty directory", config.Dir, final)
	}
	if err := os.RemoveAll(draft); err != nil {
		return err
	}
	db, err := kv.Open(vfs.Default, draft, storeMemory, config.Log)
	if err == nil {
		err = errors.Join(fill(config, db, from), db.Close())
	}
	if err == nil {
		_ = os.Remove(final) // an empty one may be in the way
		err = os.Rename(draft, final)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(draft))
	}
	config.mark()
	return durable.SyncDir(config.Dir)
}

func fill(config Config, db *pebble.DB, from io.Reader) error {
	if err := backup.Read(from, func(records []*pb.StoredRecord) error {
		return write(db.NewBatch(), func(batch *pebble.Batch) (err error) {
			for _, record := range records {
				if !bytes.HasPrefix(record.Key, namespace.Prefix) {
					return backup.ErrDamaged
				}
				err = errors.Join(err, batch.Set(record.Key, record.Value, nil))
			}
			return err
		})
	}); err != nil {
		return err
	}
	var shards uint32
	if err := write(db.NewIndexedBatch(), func(batch *pebble.Batch) (err error) {
		shards, err = namespace.Restore(batch, time.Now(), randomBytes(32))
		return err
	}); err != nil {
		return err
	}
	return consensus.Found(config.group(db), shards) // which syncs it all
}

func write(batch *pebble.Batch, fill func(*pebble.Batch) error) error {
	err := fill(batch)
	if err == nil {
		err = batch.Commit(pebble.NoSync)
	}
	return errors.Join(err, batch.Close())
}
