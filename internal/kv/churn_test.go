package kv_test

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/plaitfs/plait/internal/kv"
)

func TestOnlyAKeyThatComesAndGoesCausesAFlush(t *testing.T) {
	for keys, want := range map[uint64]bool{1: true, 1000: false} {
		db, err := kv.Open(vfs.NewMem(), "", 128<<20, slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		var churn kv.Churn
		for i := range uint64(1000) {
			batch, key := db.NewBatch(), kv.Key{}.Uint(i%keys)
			err = errors.Join(err, batch.Set(key, nil, nil), batch.Delete(key, nil), churn.Commit(db, batch), batch.Close())
		}
		if metrics := db.Metrics(); (metrics.Flush.Count > 0 || metrics.MemTable.Count > 1) != want {
			t.Errorf("with %d keys there were %d flushes", keys, metrics.Flush.Count)
		}
		if err := errors.Join(err, db.Close()); err != nil {
			t.Error(err)
		}
	}
}
