package kv

import (
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/plaitfs/plait/internal/wire/pb"
)

const runSize = 1 << 20

// Run returns about a MiB of the records under prefix, from the key start on, and none after the last.
func Run(from pebble.Reader, prefix, start Key) (records []*pb.StoredRecord, err error) {
	if slices.Compare(start, prefix) < 0 {
		start = prefix
	}
	iter, err := from.NewIter(&pebble.IterOptions{LowerBound: prefix, UpperBound: prefix.End()})
	if err != nil {
		return nil, err
	}
	for ok, size := iter.SeekGE(start), 0; ok && size < runSize; ok = iter.Next() {
		records = append(records, &pb.StoredRecord{Key: slices.Clone(iter.Key()), Value: slices.Clone(iter.Value())})
		size += len(iter.Key()) + len(iter.Value())
	}
	return records, iter.Close()
}

// After returns where the run that follows records starts.
func After(records []*pb.StoredRecord) Key { return Key(records[len(records)-1].Key).Byte(0) }

// NewTable starts a file that, once db ingests it, replaces all records under prefix at one stroke.
// Keys must be set in order, and closing it syncs it.
func NewTable(db *pebble.DB, fs vfs.FS, path string, prefix Key) (*sstable.Writer, error) {
	file, err := fs.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	var options pebble.Options
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	options.EnsureDefaults()
	table := sstable.NewWriter(objstorageprovider.NewFileWritable(file), options.MakeWriterOptions(0, db.TableFormat()))
	if err := table.DeleteRange(prefix, prefix.End()); err != nil {
		return nil, errors.Join(err, table.Close())
	}
	return table, nil
}
