// Package kv opens a node's Pebble stores, and keeps protobuf records in them.
package kv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"
)

// Open opens or makes the store in dir, with about memory bytes for its cache and tables. A table takes a sixteenth.
func Open(fs vfs.FS, dir string, memory int64, log *slog.Logger) (*pebble.DB, error) {
	options := &pebble.Options{
		FS:                    fs,
		CacheSize:             memory,
		MemTableSize:          uint64(memory / 16),
		FormatMajorVersion:    pebble.FormatTableFormatV6, // named, so that a newer library changes nothing on disk
		L0StopWritesThreshold: 1000,                       // a store that has no room to compact must still take the removals that make some
		Logger:                logger{log},
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, fmt.Errorf("open the store in %s: %w", dir, err)
	}
	return db, nil
}

type logger struct{ log *slog.Logger }

func (l logger) Infof(format string, args ...any)  { l.log.Debug(fmt.Sprintf(format, args...)) }
func (l logger) Errorf(format string, args ...any) { l.log.Error(fmt.Sprintf(format, args...)) }

// Fatalf must not return: Pebble calls it when a commit has failed and nothing more can be promised.
func (l logger) Fatalf(format string, args ...any) {
	l.Errorf(format, args...)
	os.Exit(1)
}

// Key is built from parts that sort as their values do.
type Key []byte

// Byte returns k followed by b.
func (k Key) Byte(b byte) Key { return append(slices.Clip(k), b) }

// Bytes returns k followed by p, which must be its last part.
func (k Key) Bytes(p []byte) Key { return append(slices.Clip(k), p...) }

// Uint returns k followed by n.
func (k Key) Uint(n uint64) Key { return binary.BigEndian.AppendUint64(slices.Clip(k), n) }

// FirstUint returns the number at the start of k.
func (k Key) FirstUint() uint64 { return binary.BigEndian.Uint64(k) }

// End returns the first key after all that start with k.
func (k Key) End() Key {
	for i, b := range slices.Backward(k) {
		if b != 0xff {
			return k[:i].Byte(b + 1)
		}
	}
	return nil
}

// Get reads the record at key.
func Get(from pebble.Reader, key Key, into proto.Message) (found bool, err error) {
	value, closer, err := from.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return true, errors.Join(proto.Unmarshal(value, into), closer.Close())
}

// Put adds a record to a batch.
func Put(batch *pebble.Batch, key Key, record proto.Message) error {
	value, err := proto.Marshal(record)
	if err != nil {
		return err
	}
	return batch.Set(key, value, nil)
}

// Scan visits in order the records whose keys are prefix and a rest that is not below start, until
// visit returns false. The rest is valid during the visit only.
func Scan[R any, P interface {
	*R
	proto.Message
}](from pebble.Reader, prefix, start Key, visit func(rest Key, record P) bool) error {
	iter, err := from.NewIter(&pebble.IterOptions{LowerBound: prefix.Bytes(start), UpperBound: prefix.End()})
	if err != nil {
		return err
	}
	for ok := iter.First(); ok; ok = iter.Next() {
		record := P(new(R))
		if err = proto.Unmarshal(iter.Value(), record); err != nil || !visit(iter.Key()[len(prefix):], record) {
			break
		}
	}
	return errors.Join(err, iter.Close())
}
