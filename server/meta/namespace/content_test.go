package namespace

import (
	"math"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const punchHole = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE

func allocating(inode uint64, mode uint32, offset, length int64) *pb.Change {
	return &pb.Change{Kind: &pb.Change_Allocate{Allocate: &pb.Allocate{Inode: inode, Mode: mode, Offset: offset, Length: length}}}
}

func (s *testShard) commit(commit *pb.Commit) *pb.Attr {
	s.t.Helper()
	return s.must(&pb.Change{Kind: &pb.Change_Commit{Commit: commit}})
}

func (s *testShard) confirm(inode uint64, blocks int64) {
	done := &pb.Truncation{Inode: inode, Generation: s.Truncation(inode).GetGeneration(), Blocks: blocks}
	s.apply(&record.Command{Kind: &record.Command_Truncated{Truncated: done}})
}

func (s *testShard) setClock(seconds int64) {
	s.apply(&record.Command{Time: seconds * 1e9, Kind: &record.Command_BeginSession{BeginSession: testSession}})
}

func TestASparseFileNeverPassesForDense(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newShard(t)
		file := s.file(root, "f")
		written, exact := map[int64]bool{}, true
		offsets := rapid.Int64Range(0, 5*wire.BlockSize)
		t.Repeat(map[string]func(*rapid.T){
			"": func(t *rapid.T) {
				attr, held := s.attrOf(file), int64(len(written))*posix.OneBlock
				if exact && attr.Blocks != held || posix.Dense(attr) && held < posix.BlocksFor(attr.Size) {
					t.Fatalf("%v, with the blocks %v written", attr, written)
				}
			},
			"write": func(t *rapid.T) {
				attr, e := s.attrOf(file), wire.Extent{Offset: offsets.Draw(t, "offset"), Length: int(offsets.Draw(t, "length")) + 1}
				s.confirm(file, int64(len(written))*posix.OneBlock)
				for piece := range e.Pieces() {
					written[piece.Offset/wire.BlockSize] = true
				}
				commit := &pb.Commit{Inode: file, TruncateGeneration: attr.TruncateGeneration, End: e.End(), Gaps: e.Offset > attr.Size}
				if exact = posix.Dense(attr) && !commit.Gaps; !exact && rapid.Bool().Draw(t, "surveyed") {
					commit.Tally, exact = &pb.Tally{Blocks: int64(len(written)) * posix.OneBlock}, true
				}
				if attr := s.commit(commit); attr.Blocks == 0 {
					t.Fatalf("a file that was written is %v", attr)
				}
			},
			"truncate": func(t *rapid.T) {
				size := offsets.Draw(t, "size")
				for block := range written {
					if block*wire.BlockSize >= size {
						delete(written, block)
					}
				}
				s.must(truncating(file, size))
				exact = false
			},
		})
	})
}

func TestASurveyMovesMtimeOnlyForAWriteAfterItWasSet(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	s.setClock(100)
	set := s.must(setting(&pb.SetAttr{Inode: file, Mtime: &pb.Time{Seconds: 7}}))
	s.setClock(300)
	got := s.commit(&pb.Commit{Inode: file, End: 5, Shared: true, Tally: &pb.Tally{End: 9, WrittenAt: 99e9, Blocks: 8}})
	if got.Size != 9 || got.Blocks != 8 || got.Mtime.Seconds != 7 || !proto.Equal(got.Ctime, set.Ctime) || got.Version <= set.Version {
		t.Errorf("an earlier write made it %v", got)
	}
	tally := &pb.Tally{End: 5000, WrittenAt: 200e9, Blocks: 16}
	shown, _ := s.Inode(file)
	Overlay(shown, tally)
	s.apply(&record.Command{Kind: &record.Command_Settle{Settle: &pb.Commit{Inode: file, Tally: tally}}})
	shown.Attr.Version++
	if got := s.attrOf(file); got.Mtime.Seconds != 200 || got.Ctime.Seconds != 200 || !proto.Equal(got, shown.Attr) {
		t.Errorf("a later write made it %v, and showed as %v", got, shown.Attr)
	}
}

func TestALoneWritersCommitKeepsTheTimesThatItHasShown(t *testing.T) {
	s := newShard(t)
	s.setClock(100)
	file := s.file(root, "f")
	s.setClock(300)
	for _, step := range []struct{ mtime, ctime int64 }{{50, 100}, {200, 200}} {
		got := s.commit(&pb.Commit{Inode: file, End: 1, Mtime: &pb.Time{Seconds: step.mtime}, Tally: &pb.Tally{End: 9, WrittenAt: 400e9}})
		if got.Mtime.Seconds != step.mtime || got.Ctime.Seconds != step.ctime || got.Size != 1 {
			t.Errorf("a commit at %d made it %v", step.mtime, got)
		}
	}
}

func TestAllocateGrowsTheFileUnlessToldNotTo(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	for _, step := range []struct {
		mode         uint32
		length, size int64
	}{{0, 100, 105}, {0, 10, 105}, {unix.FALLOC_FL_KEEP_SIZE, 9000, 105}} {
		before, change := s.attrOf(file), allocating(file, step.mode, 5, step.length)
		change.GetAllocate().Blocks = &step.length
		got := s.must(change)
		if got.Size != step.size || got.Blocks != step.length || proto.Equal(got.Mtime, before.Mtime) || s.Truncation(file) != nil {
			t.Errorf("%v made it %v", change, got)
		}
	}
	s.refused(allocating(file, 0, -1, 1), syscall.EINVAL)
	s.refused(allocating(file, 0, 0, 0), syscall.EINVAL)
	s.refused(allocating(file, 0, math.MaxInt64, 1), syscall.EFBIG)
	s.refused(allocating(file, unix.FALLOC_FL_PUNCH_HOLE, 0, 1), syscall.EOPNOTSUPP)
	s.refused(allocating(file, unix.FALLOC_FL_COLLAPSE_RANGE, 0, 1), syscall.EOPNOTSUPP)
	s.refused(allocating(root, 0, 0, 1), syscall.EISDIR)
}

func TestAHoleIsATaskThatALaterTruncationJoins(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	s.must(allocating(file, unix.FALLOC_FL_ZERO_RANGE, 10, 90))
	if task := s.Truncation(file); task.Size != math.MaxInt64 || task.Generation != 1 || !task.KeepRoom || s.attrOf(file).Size != 100 {
		t.Errorf("the task is %v", task)
	}
	s.refused(allocating(file, punchHole, 0, 1), syscall.EBUSY)
	before := s.must(truncating(file, 50))
	if task := s.Truncation(file); task.Size != 50 || task.Generation != 2 || task.Hole.GetLength() != 90 {
		t.Errorf("the merged task is %v", task)
	}
	s.confirm(file, 8)
	before.Blocks, before.Version = 8, before.Version+1
	if got := s.attrOf(file); !proto.Equal(got, before) {
		t.Errorf("the confirmation made it %v, want %v", got, before)
	}
	if s.must(allocating(file, punchHole, 0, 999)).Size != 50 || s.Truncation(file).KeepRoom {
		t.Errorf("a hole made it %v, with the task %v", s.attrOf(file), s.Truncation(file))
	}
}
