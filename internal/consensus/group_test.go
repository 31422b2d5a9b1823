package consensus

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var (
	prefix     = kv.Key("raft")
	counterKey = kv.Key("counter")
	errBroken  = errors.New("the machine broke")
)

// count is a machine whose result is the number of commands so far, so a lost or repeated one shows.
func count(batch *pebble.Batch, command []byte) (uint64, error) {
	if string(command) == "break" {
		return 0, errBroken
	}
	var counter pb.InodeRange
	_, err := kv.Get(batch, counterKey, &counter)
	counter.Count++
	return counter.Count, errors.Join(err, kv.Put(batch, counterKey, &counter))
}

func start(t *testing.T, fs vfs.FS) (*Group[uint64], *pebble.DB) {
	t.Helper()
	db, err := kv.Open(fs, "store", 8<<20, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	group, err := Open(db, prefix, count)
	if err != nil {
		t.Fatal(err)
	}
	return group, db
}

func proposeMany(t *testing.T, group *Group[uint64], commands int) []uint64 {
	results := make([]uint64, commands)
	var proposers sync.WaitGroup
	for i := range results {
		proposers.Go(func() {
			var err error
			if results[i], err = group.Propose(t.Context(), nil); err != nil {
				t.Error(err)
			}
		})
	}
	proposers.Wait()
	slices.Sort(results)
	return results
}

func TestEachConfirmedCommandIsAppliedOnceThroughLossesOfPower(t *testing.T) {
	fs, confirmed := vfs.NewCrashableMem(), uint64(0)
	for _, commands := range []int{1, 100, compactEvery + 1, 3, 1} {
		group, db := start(t, fs)
		var counter pb.InodeRange
		if _, err := kv.Get(db, counterKey, &counter); err != nil || counter.Count != confirmed {
			t.Fatalf("Open returned with %d of %d commands applied: %v", counter.Count, confirmed, err)
		}
		for _, result := range proposeMany(t, group, commands) {
			if confirmed++; result != confirmed {
				t.Fatalf("command %d had the result %d", confirmed, result)
			}
		}
		fs = fs.CrashClone(vfs.CrashCloneCfg{})
		if err := group.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

func TestTheLogIsBounded(t *testing.T) {
	group, db := start(t, vfs.NewMem())
	proposeMany(t, group, 2*compactEvery)
	entries := 0
	err := kv.Scan(db, prefix.Byte(keyEntry), nil, func(kv.Key, *raftpb.Entry) bool {
		entries++
		return true
	})
	if err := errors.Join(err, group.Close()); err != nil || entries > compactEvery {
		t.Errorf("the log has %d entries: %v", entries, err)
	}
}

func TestAMachineThatFailsStopsTheGroup(t *testing.T) {
	group, _ := start(t, vfs.NewMem())
	for _, command := range []string{"break", "any"} {
		if _, err := group.Propose(t.Context(), []byte(command)); !errors.Is(err, ErrStopped) {
			t.Errorf("%s: %v", command, err)
		}
	}
	<-group.Stopped()
	if err := group.Close(); !errors.Is(err, errBroken) {
		t.Errorf("closed with %v", err)
	}
}
