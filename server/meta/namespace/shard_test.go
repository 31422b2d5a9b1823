package namespace

import (
	"errors"
	"log/slog"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	root        = wire.RootInode
	testSession = 7
)

type tester interface {
	Helper()
	Fatalf(string, ...any)
	Cleanup(func())
}

// testShard is a formatted shard with three I/O servers and one session.
type testShard struct {
	*View
	t         tester
	db        *pebble.DB
	sequence  uint64
	nextInode uint64
}

func newShard(t tester) *testShard {
	db, err := kv.Open(vfs.NewMem(), "", 8<<20, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatalf("%v", err)
	}
	t.Cleanup(func() { _ = db.Close() })
	s := &testShard{View: Shard(0).View(db), t: t, db: db}
	s.apply(&record.Command{Kind: &record.Command_Format{Format: &record.FileSystem{Id: []byte("fs")}}})
	for _, uuid := range []string{"a", "b", "c"} {
		s.apply(&record.Command{Kind: &record.Command_Join{Join: &record.Member{Uuid: []byte(uuid)}}})
	}
	s.apply(&record.Command{Kind: &record.Command_BeginSession{BeginSession: testSession}})
	s.nextInode = s.change(&pb.Change{Kind: &pb.Change_GrantInodes{GrantInodes: &pb.GrantInodes{}}}).Granted.First
	return s
}

func (s *testShard) applyEncoded(encoded []byte) (Result, error) {
	batch := s.db.NewIndexedBatch()
	defer batch.Close()
	result, err := Shard(0).Apply(batch, encoded)
	if err != nil {
		return result, err
	}
	return result, batch.Commit(pebble.NoSync)
}

func (s *testShard) apply(command *record.Command) Result {
	s.t.Helper()
	encoded, err := proto.Marshal(command)
	if err != nil {
		s.t.Fatalf("%v", err)
	}
	result, err := s.applyEncoded(encoded)
	if err != nil {
		s.t.Fatalf("%v", err)
	}
	return result
}

func (s *testShard) batch(sequence, floor uint64, changes ...*pb.Change) Result {
	return s.apply(&record.Command{Kind: &record.Command_Batch{Batch: &pb.Batch{
		Session: testSession, Sequence: sequence, Floor: floor, Changes: changes,
	}}})
}

func (s *testShard) change(change *pb.Change) *pb.Outcome {
	s.t.Helper()
	s.sequence++
	result := s.batch(s.sequence, s.sequence, change)
	if result.Err != nil {
		s.t.Fatalf("%v", result.Err)
	}
	return result.Outcomes[0]
}

func (s *testShard) must(change *pb.Change) *pb.Attr {
	s.t.Helper()
	outcome := s.change(change)
	if outcome.Status != 0 {
		s.t.Fatalf("%v: %v", change, wire.Status(outcome.Status).Err(outcome.Reason))
	}
	return outcome.Attr
}

func in(dir uint64, name string) *pb.Name { return &pb.Name{Dir: dir, Name: []byte(name)} }

func (s *testShard) making(name *pb.Name, mode uint32) *pb.Change {
	s.nextInode++
	return &pb.Change{Kind: &pb.Change_Make{Make: &pb.Make{Name: name, Inode: s.nextInode - 1, Mode: mode}}}
}

func (s *testShard) file(dir uint64, name string) uint64 {
	return s.must(s.making(in(dir, name), syscall.S_IFREG|0o644)).Inode
}

func removing(name *pb.Name, directory bool) *pb.Change {
	return &pb.Change{Kind: &pb.Change_Remove{Remove: &pb.Remove{Name: name, Directory: directory}}}
}

func linking(name *pb.Name, inode uint64) *pb.Change {
	return &pb.Change{Kind: &pb.Change_Link{Link: &pb.Link{Name: name, Inode: inode}}}
}

func setting(change *pb.SetAttr) *pb.Change {
	return &pb.Change{Kind: &pb.Change_SetAttr{SetAttr: change}}
}

func renaming(from, to *pb.Name, flags uint32) *pb.Change {
	return &pb.Change{Kind: &pb.Change_Rename{Rename: &pb.Rename{From: from, To: to, Flags: flags}}}
}

func truncating(inode uint64, size int64) *pb.Change {
	return &pb.Change{Kind: &pb.Change_SetAttr{SetAttr: &pb.SetAttr{Inode: inode, Size: &size}}}
}

func committing(inode uint64, generation uint32, end int64) *pb.Change {
	return &pb.Change{Kind: &pb.Change_Commit{Commit: &pb.Commit{Inode: inode, TruncateGeneration: generation, End: end}}}
}

func striping(inode uint64, size, width uint32) *pb.Change {
	return &pb.Change{Kind: &pb.Change_SetStriping{SetStriping: &pb.SetStriping{
		Inode: inode, Striping: &pb.Striping{StripeSize: size, Width: width},
	}}}
}

func (s *testShard) list(dir, position uint64, limit uint32) []*pb.DirEntry {
	s.t.Helper()
	reply, err := s.ReadDir(&pb.ReadDirRequest{Dir: dir, Position: position, Limit: limit})
	if err != nil {
		s.t.Fatalf("list %d: %v", dir, err)
	}
	return reply.Entries
}

// attrOf returns the attributes of an inode, or nil.
func (s *testShard) attrOf(number uint64) *pb.Attr {
	inode, _ := s.Inode(number)
	return inode.GetAttr()
}

func (s *testShard) named(name *pb.Name) *pb.Attr {
	number, _ := s.Entry(name)
	return s.attrOf(number)
}

func (s *testShard) refused(change *pb.Change, want error) {
	s.t.Helper()
	if got := wire.Status(s.change(change).Status).Err(""); !errors.Is(got, want) {
		s.t.Fatalf("%.200s: got %v, want %v", change.String(), got, want)
	}
}

func (s *testShard) freeOrphans() {
	s.apply(&record.Command{Kind: &record.Command_FreeOrphans{FreeOrphans: &record.Inodes{Inodes: s.Orphans(0, -1)}}})
}

// check walks the tree, and compares each count that the shard keeps with what it finds.
func (s *testShard) check() {
	s.t.Helper()
	names := map[uint64]uint32{}
	var walk func(dir, parent uint64)
	walk = func(dir, parent uint64) {
		entries := s.list(dir, 0, wire.MaxReadDir)
		if entries[1].Inode != parent || s.attrOf(dir).Size != int64(len(entries)-2) {
			s.t.Fatalf("directory %d in %d lists %v", dir, parent, entries)
		}
		names[dir]++
		names[parent]++
		for _, entry := range entries[2:] {
			names[entry.Inode]++
			attr := s.named(in(dir, string(entry.Name)))
			if attr.GetInode() != entry.Inode || attr.Mode&syscall.S_IFMT != entry.Type {
				s.t.Fatalf("%v is found as %v", entry, attr)
			}
			if entry.Type == syscall.S_IFDIR {
				walk(entry.Inode, dir)
			} else if parents := s.numbers(s.key(keyParent, entry.Inode), 0, -1); len(parents) != int(attr.Links) {
				s.t.Fatalf("inode %d has %d links and the parents %v", entry.Inode, attr.Links, parents)
			}
		}
	}
	walk(root, root)
	for _, orphan := range s.Orphans(0, -1) {
		if names[orphan] > 0 {
			s.t.Fatalf("the orphan %d has a name", orphan)
		}
		names[orphan] = 0
	}
	for inode, count := range names {
		if attr := s.attrOf(inode); attr == nil || attr.Links != count {
			s.t.Fatalf("inode %d has %d links, and is %v", inode, count, attr)
		}
	}
	for _, dir := range s.numbers(s.key(keyPage), 0, -1) {
		if s.attrOf(dir) == nil {
			s.t.Fatalf("a page is left of directory %d", dir)
		}
	}
	stored := len(s.numbers(s.key(keyInode), 0, -1))
	if stored != len(names) || stored != int(s.Counters().Inodes) || s.Err() != nil {
		s.t.Fatalf("%d inodes stored, %d reached, %d counted; %v", stored, len(names), s.Counters().Inodes, s.Err())
	}
}
