package kv_test

import (
	"bytes"
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestKeysSortAsTheirNumbersAndShareNoMemory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		prefix := append(make(kv.Key, 0, 64), 'p')
		a, b := rapid.Uint64().Draw(t, "a"), rapid.Uint64().Draw(t, "b")
		first, second := prefix.Uint(a), prefix.Uint(b)
		if bytes.Compare(first, second) != cmp.Compare(a, b) || first[1:].FirstUint() != a {
			t.Fatalf("the keys are %x and %x", first, second)
		}
	})
}

func TestEndBoundsExactlyTheKeysWithAPrefix(t *testing.T) {
	keys := rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, 0xfe, 0xff}), 0, 3)
	rapid.Check(t, func(t *rapid.T) {
		prefix, key := kv.Key(keys.Draw(t, "prefix")), keys.Draw(t, "key")
		end := prefix.End()
		within := bytes.Compare(key, prefix) >= 0 && (end == nil || bytes.Compare(key, end) < 0)
		if within != bytes.HasPrefix(key, prefix) {
			t.Fatalf("the end is %x", end)
		}
	})
}

func TestRecordsAreFoundAndScannedInOrder(t *testing.T) {
	db, err := kv.Open(vfs.NewMem(), "store", 8<<20, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	batch := db.NewBatch()
	for _, prefix := range []kv.Key{{'a'}, {'b'}, {'c'}} {
		for _, n := range []uint64{300, 1, 20, 4000} {
			err = errors.Join(err, kv.Put(batch, prefix.Uint(n), &pb.InodeRange{First: n}))
		}
	}
	if err := errors.Join(err, batch.Set([]byte("garbage"), []byte{0xff}, nil), batch.Commit(pebble.Sync)); err != nil {
		t.Fatal(err)
	}

	var stored pb.InodeRange
	if found, err := kv.Get(db, kv.Key{'b'}.Uint(20), &stored); !found || err != nil || stored.First != 20 {
		t.Errorf("got %v, %v, %v", &stored, found, err)
	}
	if found, err := kv.Get(db, kv.Key{'b'}.Uint(21), &stored); found || err != nil {
		t.Errorf("a missing key gave %v, %v", found, err)
	}
	for last, want := range map[uint64][]uint64{0: {20, 300, 4000}, 300: {20, 300}} {
		var got []uint64
		err := kv.Scan(db, kv.Key{'b'}, kv.Key{}.Uint(20), func(rest kv.Key, stored *pb.InodeRange) bool {
			got = append(got, rest.FirstUint())
			return stored.First != last
		})
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("scanned %v, %v; want %v", got, err, want)
		}
	}
	_, getErr := kv.Get(db, kv.Key("garbage"), &stored)
	if scanErr := kv.Scan(db, kv.Key("g"), nil, func(kv.Key, *pb.InodeRange) bool { return true }); getErr == nil || scanErr == nil {
		t.Errorf("garbage gave %v and %v", getErr, scanErr)
	}
}
