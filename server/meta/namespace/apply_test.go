package namespace

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

func TestABatchThatIsSentAgainIsAppliedOnce(t *testing.T) {
	s := newShard(t)
	create := s.making(in(root, "f"), syscall.S_IFREG)
	first := s.batch(10, 10, create)
	s.batch(11, 10, removing(in(root, "f"), false))
	if again := s.batch(10, 10, create); !proto.Equal(again.Outcomes[0], first.Outcomes[0]) {
		t.Errorf("the repeat got %v, and the first %v", again.Outcomes, first.Outcomes)
	}
	s.batch(12, 12, committing(root, 0, 0))
	if late := s.batch(10, 10, s.making(in(root, "f"), syscall.S_IFREG)); !errors.Is(late.Err, syscall.ECANCELED) {
		t.Errorf("a batch below the floor got %+v", late)
	}
	if attr := s.named(in(root, "f")); attr != nil {
		t.Errorf("the file is back: %v", attr)
	}
	if kept := s.numbers(s.key(keyOutcomes, testSession), 0, -1); !slices.Equal(kept, []uint64{12}) {
		t.Errorf("outcomes are kept for %v", kept)
	}
}

func TestAnEndedSessionChangesNothingAndLeavesNothing(t *testing.T) {
	s := newShard(t)
	s.apply(&record.Command{Kind: &record.Command_EndSession{EndSession: testSession}})
	if result := s.batch(9, 9, s.making(in(root, "f"), syscall.S_IFREG)); !errors.Is(result.Err, wire.Expired) {
		t.Errorf("got %+v", result)
	}
	if left := slices.Concat(s.Sessions(), s.numbers(s.key(keyOutcomes), 0, -1)); len(left) > 0 {
		t.Errorf("records are left of %v", left)
	}
}

func TestOnlyAGrantedAndFreeNumberMakesAnInode(t *testing.T) {
	s := newShard(t)
	for _, number := range []uint64{root, s.file(root, "taken"), s.nextInode + inodesPerGrant} {
		s.nextInode = number
		if got := s.change(s.making(in(root, "f"), syscall.S_IFREG)).Status; wire.Status(got) != wire.Outdated {
			t.Errorf("inode %d: status %d", number, got)
		}
	}
}

func TestACommitFromBeforeATruncationDoesNotBringTheSizeBack(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	for _, step := range []struct {
		change *pb.Change
		size   int64
	}{
		{committing(file, 0, 100), 100}, {committing(file, 0, 50), 100},
		{truncating(file, 10), 10}, {committing(file, 0, 200), 10}, {committing(file, 1, 20), 20},
	} {
		if got := s.must(step.change).Size; got != step.size {
			t.Errorf("after %v the size is %d, want %d", step.change, got, step.size)
		}
	}
}

func TestTruncationsInARowKeepTheDeeperCutUntilTheLastIsConfirmed(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	confirm := func(generation uint32) {
		s.apply(&record.Command{Kind: &record.Command_Truncated{Truncated: &pb.Truncation{Inode: file, Generation: generation}}})
	}
	s.must(truncating(file, 5))
	s.must(truncating(file, 500))
	confirm(1)
	if task := s.Truncation(file); task.GetSize() != 5 || task.GetGeneration() != 2 {
		t.Errorf("the task is %v", task)
	}
	confirm(2)
	if left := s.Truncating(1); len(left) > 0 {
		t.Errorf("still truncating %v", left)
	}
}

func TestOnlyARecordFreesAnOrphanAndEachServerOwesItsRemoval(t *testing.T) {
	s := newShard(t)
	gone, named := s.file(root, "gone"), s.file(root, "named")
	s.must(removing(in(root, "gone"), false))
	if _, err := s.Inode(gone); err != nil || len(s.Removals(1, 9)) > 0 {
		t.Fatalf("removing the name freed the file: %v", err)
	}
	s.apply(&record.Command{Kind: &record.Command_FreeOrphans{FreeOrphans: &record.Inodes{Inodes: []uint64{gone, named, gone}}}})
	s.apply(&record.Command{Kind: &record.Command_Removed{Removed: &record.Removed{Servers: []*pb.Relay{{Server: 2, Removals: []uint64{gone}}}}}})
	for server, want := range map[uint32][]uint64{1: {gone}, 2: nil, 3: {gone}} {
		if got := s.Removals(server, 9); !slices.Equal(got, want) {
			t.Errorf("server %d owes %v, want %v", server, got, want)
		}
	}
	s.check()
}

func TestAServerThatLosesADatafileIsOwedTheNewsUntilItHasThatGeneration(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	s.must(striping(file, 0, 1))
	inode, _ := s.Inode(file)
	server := inode.Layout.Datafiles[0].Servers[0]%3 + 1
	for _, generation := range []uint32{1, inode.Layout.Generation} {
		if !s.Owes(server, file) {
			t.Fatalf("server %d is owed nothing before generation %d", server, generation)
		}
		s.apply(&record.Command{Kind: &record.Command_Told{Told: &record.Told{Server: server, Generations: map[uint64]uint32{file: generation}}}})
	}
	if s.Owes(server, file) {
		t.Error("it is still owed")
	}
}

func TestALayoutIsReplacedOnlyAsItWasReadAndTheIndexesFollow(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	inode, _ := s.Inode(file)
	next := proto.CloneOf(inode.Layout)
	next.Dirty = false
	layout.Drop(next.Datafiles[0], next.Datafiles[0].Servers[1], func(uint32) bool { return true })
	s.must(truncating(file, 5))
	change := func(generation uint32, truncateGeneration *uint32) *record.Relayout {
		return &record.Relayout{Inode: file, Generation: generation, Layout: next, TruncateGeneration: truncateGeneration}
	}
	result := s.apply(&record.Command{Kind: &record.Command_Relayouts{Relayouts: &record.Relayouts{Files: []*record.Relayout{
		change(2, nil), change(1, new(uint32(0))), change(1, new(uint32(1))), change(1, nil), change(1, nil),
	}}}})
	if !slices.Equal(result.Replaced, []bool{false, false, false, true, false}) {
		t.Errorf("replaced: %v", result.Replaced)
	}
	if len(s.Dirty(0, 9)) != 0 || len(s.InCondition(layout.Degraded, 0, 9)) != 1 || s.Counters().Conditions[layout.Degraded] != 1 {
		t.Errorf("the indexes have not followed: %v", s.Counters())
	}
	s.must(removing(in(root, "f"), false))
	s.apply(&record.Command{Kind: &record.Command_FreeOrphans{FreeOrphans: &record.Inodes{Inodes: []uint64{file}}}})
	if len(s.InCondition(layout.Degraded, 0, 9)) != 0 || s.Counters().Conditions[layout.Degraded] != 0 {
		t.Errorf("a freed file still counts: %v", s.Counters())
	}
}

func TestALayoutIsHandedDownAndFixedByData(t *testing.T) {
	s := newShard(t)
	s.must(striping(root, 8192, 2))
	file := s.file(s.must(s.making(in(root, "d"), syscall.S_IFDIR)).Inode, "f")
	inode, _ := s.Inode(file)
	if stripes, err := layout.StripesOf(inode.Layout); err != nil || stripes != (layout.Stripes{Size: 8192, Width: 2}) {
		t.Errorf("inherited %v, %v", stripes, err)
	}
	s.must(committing(file, 0, 1))
	for _, change := range []*pb.Change{striping(file, 4096, 1), striping(root, 5000, 1), striping(root, 4096, 4)} {
		if outcome := s.change(change); outcome.Status != uint32(syscall.EINVAL) || outcome.Reason == "" {
			t.Errorf("%v: %v", change, outcome)
		}
	}
}

func TestAServerKeepsItsIDWhenItsAddressChanges(t *testing.T) {
	s := newShard(t)
	moved := s.apply(&record.Command{Kind: &record.Command_Join{Join: &record.Member{Uuid: []byte("b"), Address: "new"}}})
	if members := s.Map().Members; moved.Member != 2 || len(members) != 3 || members[1].Address != "new" {
		t.Errorf("id %d in %v", moved.Member, members)
	}
}

func TestTimeNeverGoesBack(t *testing.T) {
	s := newShard(t)
	s.apply(&record.Command{Time: 5e9, Kind: &record.Command_BeginSession{BeginSession: 1}})
	if made := s.must(s.making(in(root, "f"), syscall.S_IFREG)); made.Ctime.Seconds != 5 {
		t.Errorf("a command with an earlier time made %v", made)
	}
}

func TestACommandFromANewerVersionStopsTheShard(t *testing.T) {
	if _, err := newShard(t).applyEncoded([]byte{0xf8, 0x07, 0x01}); err == nil {
		t.Error("it was skipped")
	}
}
