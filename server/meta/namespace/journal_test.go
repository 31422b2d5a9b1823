package namespace

import (
	"errors"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// deferring applies changes whose serials begin at first.
func (s *testShard) deferring(first uint64, changes ...*pb.Change) error {
	run := &pb.Journal{Session: testSession}
	for i, change := range changes {
		run.Changes = append(run.Changes, &pb.Deferred{Serial: first + uint64(i), Time: 1e9, Change: change})
	}
	return s.apply(&record.Command{Kind: &record.Command_Journal{Journal: run}}).Err
}

func (s *testShard) makingSmall(name string) (*pb.Change, uint64) {
	change := s.making(in(root, name), syscall.S_IFREG|0o644)
	change.GetMake().Small = true
	return change, change.GetMake().Inode
}

func writing(inode uint64, offset int64, text string) *pb.Change {
	return &pb.Change{Kind: &pb.Change_Write{Write: &pb.Write{Inode: inode, Offset: offset, Data: []byte(text)}}}
}

func unfolding(inode uint64, done bool) *pb.Change {
	return &pb.Change{Kind: &pb.Change_Unfold{Unfold: &pb.Unfold{Inode: inode, Done: done}}}
}

func TestAJournalIsAppliedOnceHoweverItIsCut(t *testing.T) {
	s := newShard(t)
	making, file := s.makingSmall("a")
	changes := []*pb.Change{making, writing(file, 0, "one"), renaming(in(root, "a"), in(root, "b"), 0), writing(file, 2, "ly"), linking(in(root, "a"), file)}
	if err := errors.Join(s.deferring(1, changes[:3]...), s.deferring(2, changes[1:]...), s.deferring(1, changes[:2]...)); err != nil {
		t.Fatal(err)
	}
	if attr := s.named(in(root, "b")); string(s.Bytes(file)) != "only" || attr.Links != 2 || attr.Size != 4 || attr.Mtime.Seconds != 1 {
		t.Errorf("the file is %v, and holds %q", attr, s.Bytes(file))
	}
	s.check()
}

func TestAJournalStopsAtAChangeThatFails(t *testing.T) {
	s := newShard(t)
	for i, bad := range []func(file uint64) *pb.Change{
		func(file uint64) *pb.Change { return writing(file, wire.MaxSmall, "x") },
		func(file uint64) *pb.Change { return writing(file, 2*wire.BlockSize, "x") },
		func(file uint64) *pb.Change { return writing(file, -1, "x") },
		func(file uint64) *pb.Change { return unfolding(file, true) },
		func(file uint64) *pb.Change { return truncating(file, 0) },
		func(uint64) *pb.Change { return writing(root, 0, "x") },
		func(uint64) *pb.Change { return nil },
	} {
		making, file := s.makingSmall(string(rune('a' + i)))
		err := s.deferring(uint64(10*i+1), making, writing(file, 0, "kept"), bad(file), writing(file, 0, "lost"))
		if !errors.Is(err, syscall.EIO) || string(s.Bytes(file)) != "kept" {
			t.Errorf("%v: %v, and the file holds %q", bad(file), err, s.Bytes(file))
		}
	}
	s.check()
	s.apply(&record.Command{Kind: &record.Command_EvictSession{EvictSession: testSession}})
	if making, _ := s.makingSmall("late"); !errors.Is(s.deferring(1000, making), wire.Expired) {
		t.Error("an evicted session's journal was taken")
	}
}

func TestACutReachesWhatAnUnfoldingHasLeftOnTheServers(t *testing.T) {
	s := newShard(t)
	making, file := s.makingSmall("a")
	if err := s.deferring(1, making, writing(file, 0, "bytes"), unfolding(file, false)); err != nil {
		t.Fatal(err)
	}
	if s.must(truncating(file, 2)); string(s.Bytes(file)) != "by" || s.Truncation(file).GetSize() != 2 {
		t.Errorf("the file holds %q, and its servers owe %v", s.Bytes(file), s.Truncation(file))
	}
	s.must(removing(in(root, "a"), false))
	if s.freeOrphans(); s.Bytes(file) != nil || len(s.Owing()) == 0 {
		t.Errorf("a freed file holds %q, and the servers %v are told", s.Bytes(file), s.Owing())
	}
}
