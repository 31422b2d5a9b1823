package namespace

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// versions lists the names in each of a job's, oldest first.
func (s *testShard) versions(job *pb.Job) string {
	byStart := map[int64][]string{}
	var starts []int64
	NewWhole(s.db, 1).EachMember(job, func(m Member) {
		byStart[m.Checkpoint.Version], starts = append(byStart[m.Checkpoint.Version], string(m.Name.Name)), append(starts, m.Checkpoint.Version)
	})
	var lines []string
	for _, start := range slices.Compact(slices.Sorted(slices.Values(starts))) {
		lines = append(lines, fmt.Sprint(byStart[start]))
	}
	return strings.Join(lines, " ")
}

func TestEachNewEntryOfAJobsDirectoryIsAVersion(t *testing.T) {
	s := newShard(t)
	mkdir := func(dir uint64, name string) uint64 {
		return s.must(s.making(in(dir, name), syscall.S_IFDIR|0o755)).Inode
	}
	job := &pb.Job{Id: 1, Dir: mkdir(root, "job")}
	tell := func() {
		s.apply(&record.Command{Kind: &record.Command_Policy{Policy: &record.Policy{Jobs: []*pb.Job{job}}}})
	}
	want := func(versions string) {
		t.Helper()
		if got := s.versions(job); got != versions {
			t.Fatalf("got %s, want %s", got, versions)
		}
	}
	s.file(job.Dir, "before")
	tell()
	first, second := mkdir(job.Dir, "1"), s.file(job.Dir, "2")
	older := mkdir(first, "deep")
	shared := s.file(older, "a")
	s.file(root, "outside")
	s.must(renaming(in(root, "outside"), in(job.Dir, "moved in"), 0))
	s.must(renaming(in(job.Dir, "before"), in(first, "not the job's"), 0))
	want("[a deep 1] [2]")

	s.must(linking(in(mkdir(job.Dir, "3"), "linked"), shared))
	s.must(linking(in(job.Dir, "best"), second))
	want("[a deep 1] [linked 3]")

	job.Mark = s.Counters().Clock + 1
	tell()
	s.file(job.Dir, "x")
	s.file(older, "y")
	job.Mark = 0
	tell()
	s.file(older, "z")
	want("[z a deep 1] [linked 3] [x y]")
}

func TestTheServersOwnRemovalSparesANameThatHasChanged(t *testing.T) {
	s := newShard(t)
	old, next := s.file(root, "checkpoint"), s.file(root, "next")
	s.must(renaming(in(root, "next"), in(root, "checkpoint"), 0))
	for _, inode := range []uint64{old, next} {
		batch := s.OwnBatch(&pb.Change{Kind: &pb.Change_Remove{Remove: &pb.Remove{Name: in(root, "checkpoint"), Inode: inode}}})
		s.apply(&record.Command{Kind: &record.Command_Batch{Batch: batch}})
		if left, _ := s.Named(in(root, "checkpoint")); (left == 0) != (inode == next) {
			t.Fatalf("after the removal of %d the name stands for %d", inode, left)
		}
	}
	if !slices.Equal(s.Sessions(), []uint64{testSession}) {
		t.Errorf("a new leader would wait for the sessions %v", s.Sessions())
	}
}
