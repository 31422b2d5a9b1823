package namespace

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

func TestARestoredShardDeletesNothingAndUsesNoNumberAgain(t *testing.T) {
	s := newShard(t)
	freed, nameless, cut := s.nextInode, s.nextInode+1, s.nextInode+2
	for _, inode := range []uint64{freed, nameless, cut} {
		s.change(&pb.Change{Kind: &pb.Change_Make{Make: &pb.Make{
			Name: &pb.Name{Dir: root, Name: []byte("f")}, Inode: inode, Mode: syscall.S_IFREG, Nameless: inode != cut,
		}}})
	}
	s.change(&pb.Change{Kind: &pb.Change_SetAttr{SetAttr: &pb.SetAttr{Inode: cut, Size: new(int64(1))}}})
	s.apply(&record.Command{Kind: &record.Command_FreeOrphans{FreeOrphans: &record.Inodes{Inodes: []uint64{freed}}}})
	pending := func() [3]int { return [3]int{len(s.Orphans(0, -1)), len(s.Truncating(-1)), len(s.Removals(1, -1))} }
	if pending() != [3]int{1, 1, 1} {
		t.Fatalf("before: %v", pending())
	}

	before, now, batch := s.Counters(), leapEpoch.Add(1000*time.Hour), s.db.NewIndexedBatch()
	defer batch.Close()
	_, err := Restore(batch, now, []byte("new"))
	if err := errors.Join(err, batch.Commit(pebble.NoSync)); err != nil {
		t.Fatal(err)
	}
	if pending() != [3]int{} {
		t.Errorf("after: %v", pending())
	}
	after, floor := s.Counters(), uint64(1000*3600)<<16
	if after.NextInode < max(floor, before.NextInode+1<<32) || after.Evicted < floor || after.Clock < now.UnixNano() || after.Inodes != 2 {
		t.Errorf("the counters are %v", after)
	}
	if evictions := s.Evictions(floor, -1); len(s.Sessions()) != 0 || len(evictions) != 1 || string(s.FileSystem().GrantKey) != "new" {
		t.Errorf("the sessions are %v, and the evictions %v", s.Sessions(), evictions)
	}
}

func TestALaterRestoreOfOneBackupLeapsFurther(t *testing.T) {
	taken := leapEpoch.Add(time.Hour)
	for _, counter := range []uint64{0, 1 << 40} {
		if first, second := leap(counter, taken, taken.Add(time.Second)), leap(counter, taken, taken.Add(2*time.Second)); second < first+1<<16 {
			t.Errorf("%d became %d, and then %d", counter, first, second)
		}
	}
}
