package namespace

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

func (s *testShard) snapshot(name string, clock int64) *pb.Snapshot {
	s.t.Helper()
	begun := s.apply(&record.Command{Kind: &record.Command_BeginSnapshot{BeginSnapshot: &pb.Snapshot{Name: []byte(name)}}})
	if begun.Err != nil {
		s.t.Fatalf("%v", begun.Err)
	}
	s.apply(&record.Command{Kind: &record.Command_Cut{Cut: &record.Cut{Epoch: begun.Snapshot.Epoch}}})
	return s.apply(&record.Command{Kind: &record.Command_CompleteSnapshot{CompleteSnapshot: &pb.Snapshot{Epoch: begun.Snapshot.Epoch, Time: clock}}}).Snapshot
}

// settle does all that is left to the background.
func (s *testShard) settle() {
	for range 2 {
		for _, number := range s.Truncating(-1) {
			s.apply(&record.Command{Kind: &record.Command_Truncated{Truncated: s.Truncation(number)}})
		}
		s.freeOrphans()
	}
	for _, deleted := range s.Purging() {
		for from, more := kv.Key(nil), true; more; more = from != nil {
			var purge *record.Purge
			purge, from = s.Unneeded(uint32(deleted), from, 3)
			s.apply(&record.Command{Kind: &record.Command_Purge{Purge: purge}})
		}
	}
}

// tree returns the attributes below a directory by path, as a client finds them. It lists a few names at a time.
func (s *testShard) tree(dir uint64, path string, into map[string]*pb.Attr) map[string]*pb.Attr {
	s.t.Helper()
	for position, end := uint64(firstPosition), false; !end; {
		reply, err := s.List(&pb.ReadDirRequest{Dir: dir, Position: position, Limit: 2})
		if err != nil {
			s.t.Fatalf("list %s: %v", path, err)
		}
		end = reply.End
		for _, entry := range reply.Entries {
			found, _ := s.Lookup(&pb.Name{Dir: dir, Name: entry.Name})
			inode, _, err := s.Seen(found)
			name := path + "/" + string(entry.Name)
			if err != nil || found != entry.Inode || into[name] != nil || posix.IsRegular(inode) != (inode.Layout != nil) {
				s.t.Fatalf("%s is listed as %v, and found as %v, %v", name, entry, inode, err)
			}
			if position, into[name], inode.Attr.Inode = entry.Next, inode.Attr, wire.Live(found); posix.IsDir(inode) {
				s.tree(found, name, into)
			}
		}
	}
	return into
}

func (s *testShard) changeAtRandom(t *rapid.T) {
	dirs, others := []uint64{root}, []uint64{root}
	for _, attr := range s.tree(root, "", map[string]*pb.Attr{}) {
		if attr.Mode&syscall.S_IFMT == syscall.S_IFDIR {
			dirs = append(dirs, attr.Inode)
		} else {
			others = append(others, attr.Inode)
		}
	}
	name := func() *pb.Name {
		return in(rapid.SampledFrom(slices.Sorted(slices.Values(dirs))).Draw(t, "dir"), rapid.SampledFrom([]string{"a", "a\x01", "ab", "b"}).Draw(t, "name"))
	}
	other := rapid.SampledFrom(slices.Sorted(slices.Values(others))).Draw(t, "inode")
	s.change(rapid.SampledFrom([]*pb.Change{
		s.making(name(), syscall.S_IFREG), s.making(name(), syscall.S_IFDIR), removing(name(), false), removing(name(), true), linking(name(), other),
		renaming(name(), name(), 0), renaming(name(), name(), unix.RENAME_EXCHANGE), truncating(other, rapid.Int64Range(0, 3).Draw(t, "size")),
	}).Draw(t, "change"))
}

func TestSnapshotsKeepTheirTreesAndLeaveNothingBehind(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, trees, count := newShard(t), map[uint32]map[string]*pb.Attr{}, 0
		drop := func(ended uint32) {
			s.apply(&record.Command{Kind: &record.Command_DropSnapshot{DropSnapshot: ended}})
			delete(trees, ended)
		}
		change := func(t *rapid.T) {
			for range 4 {
				s.changeAtRandom(t)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"change": change, "change more": change,
			"snapshot": func(*rapid.T) {
				count++
				trees[s.snapshot(fmt.Sprint(count), 0).Epoch] = s.tree(root, "", map[string]*pb.Attr{})
			},
			"delete": func(t *rapid.T) {
				if len(trees) > 0 {
					drop(rapid.SampledFrom(slices.Sorted(maps.Keys(trees))).Draw(t, "snapshot"))
				}
			},
			"settle": func(*rapid.T) { s.settle() },
		})
		for ended, want := range trees {
			got := s.tree(wire.InSnapshot(root, ended), "", map[string]*pb.Attr{})
			if !maps.EqualFunc(got, want, func(a, b *pb.Attr) bool { return proto.Equal(a, b) }) {
				t.Fatalf("snapshot %d has %v, want %v", ended, got, want)
			}
		}
		if err := NewWhole(s.db, 1).Audit(t.Context(), &pb.FsckReply{}, func(f Finding) { t.Fatalf("%+v", f) }); err != nil {
			t.Fatal(err)
		}
		for ended := range trees {
			drop(ended)
		}
		s.settle()
		s.check()
		for _, kind := range []byte{keyPast, keyDeath, keyPurge, keySnapshot} {
			if left := all[pb.Empty](s.View, kind); len(left) > 0 {
				t.Fatalf("%d records of the kind %c are left", len(left), kind)
			}
		}
	})
}

func TestAnEpochIsLaterThanTheClocksAndThanEveryEarlierOne(t *testing.T) {
	s, ahead := newShard(t), int64(48*time.Hour)
	first := s.snapshot("first", ahead)
	s.apply(&record.Command{Kind: &record.Command_DropSnapshot{DropSnapshot: first.Epoch}})
	if second := s.snapshot("second", 5); first.Time <= ahead || second.Time <= first.Time {
		t.Errorf("with a clock at %d, the epochs are %d and %d", ahead, first.Time, second.Time)
	}
}

func TestARemovedFileKeepsItsDataUntilItsLastSnapshotGoes(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "file")
	s.must(committing(file, 0, 100))
	ended := s.snapshot("then", 0).Epoch
	s.must(truncating(file, 0))
	s.settle()
	s.refused(striping(file, 4096, 1), syscall.EINVAL)
	s.must(removing(in(root, "file"), false))
	s.settle()
	s.refused(truncating(file, 5), syscall.ESTALE)
	if path := string(s.AnyPath(file)); len(s.Owing()) > 0 || path != "/.snapshots/then/file" || s.Counters().Inodes != 1 {
		t.Fatalf("the file is at %q, %v are to drop it, and %d inodes are counted", path, s.Owing(), s.Counters().Inodes)
	}
	s.apply(&record.Command{Kind: &record.Command_DropSnapshot{DropSnapshot: ended}})
	if s.settle(); len(s.Owing()) != 3 {
		t.Errorf("only %v are to drop it", s.Owing())
	}
}

func TestTheAuditFindsANameWhoseInodeASnapshotLacks(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "file")
	s.snapshot("then", 0)
	s.must(removing(in(root, "file"), false))
	s.settle()
	if err := s.db.Delete(s.key(keyInode, file), nil); err != nil {
		t.Fatal(err)
	}
	var found []Finding
	err := NewWhole(s.db, 1).Audit(t.Context(), &pb.FsckReply{}, func(f Finding) { found = append(found, f) })
	if err != nil || len(found) != 1 || !strings.Contains(found[0].Text, `snapshot "then", the name "file"`) {
		t.Errorf("found %v, %v", found, err)
	}
}

func TestADiffGoesThroughMoreInodesThanOneReplyTakes(t *testing.T) {
	s := newShard(t)
	s.must(s.making(in(root, "gone"), syscall.S_IFIFO))
	before := s.snapshot("before", 0).Epoch
	s.must(removing(in(root, "gone"), false))
	for i := range comparedAtOnce + 5 {
		if i%1000 == 0 {
			s.change(&pb.Change{Kind: &pb.Change_GrantInodes{GrantInodes: &pb.GrantInodes{}}})
		}
		s.must(s.making(in(root, fmt.Sprint(i)), syscall.S_IFIFO))
	}
	request, counts := &pb.DiffRequest{Before: before, After: s.snapshot("after", 0).Epoch}, map[pb.Difference_Kind]int{}
	for more := true; more; more = request.From != 0 {
		reply := s.Diff(request)
		for _, d := range reply.Differences {
			counts[d.Kind]++
		}
		request.From = reply.Next
	}
	if !maps.Equal(counts, map[pb.Difference_Kind]int{pb.Difference_ADDED: comparedAtOnce + 5, pb.Difference_REMOVED: 1}) {
		t.Errorf("the differences are %v", counts)
	}
}
