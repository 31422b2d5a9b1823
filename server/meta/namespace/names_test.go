package namespace

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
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

// The oracle is the file system that the test runs on: each change must end as that system call does.
func TestNamesChangeAsOnALocalDisk(t *testing.T) {
	base := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		s := newShard(t)
		local, err := os.MkdirTemp(base, "")
		if err != nil {
			t.Fatal(err)
		}
		draw := func(t *rapid.T) (*pb.Name, string) {
			dir, path := uint64(root), local
			for {
				name := rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "name")
				attr := s.named(in(dir, name))
				if attr.GetMode()&syscall.S_IFMT != syscall.S_IFDIR || rapid.Bool().Draw(t, "stop") {
					return in(dir, name), filepath.Join(path, name)
				}
				dir, path = attr.Inode, filepath.Join(path, name)
			}
		}
		agree := func(t *rapid.T, change *pb.Change, want error) {
			if got := wire.Status(s.change(change).Status).Err(""); !errors.Is(got, want) {
				t.Fatalf("%v: got %v, and the local disk %v", change, got, want)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"":             func(*rapid.T) { s.check() },
			"free orphans": func(*rapid.T) { s.freeOrphans() },
			"create": func(t *rapid.T) {
				name, path := draw(t)
				agree(t, s.making(name, syscall.S_IFREG), syscall.Mknod(path, syscall.S_IFREG|0o600, 0))
			},
			"mkdir": func(t *rapid.T) {
				name, path := draw(t)
				agree(t, s.making(name, syscall.S_IFDIR), syscall.Mkdir(path, 0o700))
			},
			"unlink": func(t *rapid.T) {
				name, path := draw(t)
				agree(t, removing(name, false), syscall.Unlink(path))
			},
			"rmdir": func(t *rapid.T) {
				name, path := draw(t)
				agree(t, removing(name, true), syscall.Rmdir(path))
			},
			"link": func(t *rapid.T) {
				from, fromPath := draw(t)
				to, toPath := draw(t)
				if attr := s.named(from); attr != nil {
					agree(t, linking(to, attr.Inode), syscall.Link(fromPath, toPath))
				}
			},
			"rename": func(t *rapid.T) {
				from, fromPath := draw(t)
				to, toPath := draw(t)
				flags := rapid.SampledFrom([]uint32{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}).Draw(t, "flags")
				flags |= rapid.SampledFrom([]uint32{0, 0, 0, unix.RENAME_WHITEOUT}).Draw(t, "whiteout")
				change := renaming(from, to, flags)
				change.GetRename().Whiteout = s.making(nil, 0).GetMake()
				agree(t, change, unix.Renameat2(unix.AT_FDCWD, fromPath, unix.AT_FDCWD, toPath, uint(flags)))
				var left unix.Stat_t
				_ = unix.Lstat(fromPath, &left) // nothing leaves the mode 0
				if got := s.named(from).GetMode(); got&syscall.S_IFMT != left.Mode&syscall.S_IFMT {
					t.Fatalf("%v left the mode %o, and the local disk %o", change, got, left.Mode)
				}
			},
		})
	})
}

func TestBadNamesAreRefused(t *testing.T) {
	s := newShard(t)
	file := s.file(root, strings.Repeat("\xff", wire.MaxName))
	for name, want := range map[*pb.Name]syscall.Errno{
		in(root, ""): syscall.EINVAL, in(root, "."): syscall.EINVAL, in(root, ".."): syscall.EINVAL,
		in(root, "a/b"): syscall.EINVAL, in(root, "a\x00"): syscall.EINVAL,
		in(root, strings.Repeat("x", wire.MaxName+1)): syscall.ENAMETOOLONG,
		in(file, "a"): syscall.ENOTDIR, in(999999, "a"): syscall.ENOENT,
	} {
		if got := s.change(s.making(name, syscall.S_IFREG)).Status; got != uint32(want) {
			t.Errorf("make %v: status %d, want %v", name, got, want)
		}
		if _, err := s.Entry(name); !errors.Is(err, want) {
			t.Errorf("look up %v: %v, want %v", name, err, want)
		}
	}
	s.check()
}

func TestWhateverIsRemovedStaysAnOrphanUntilItIsFreed(t *testing.T) {
	s := newShard(t)
	var made []uint64
	for _, kind := range []uint32{syscall.S_IFDIR, syscall.S_IFLNK, syscall.S_IFCHR, syscall.S_IFIFO} {
		change := s.making(in(root, "x"), kind)
		if kind == syscall.S_IFLNK {
			change.GetMake().Content = []byte("target")
		}
		made = append(made, s.must(change).Inode)
		s.must(removing(in(root, "x"), kind == syscall.S_IFDIR))
	}
	if got := s.Orphans(0, -1); !slices.Equal(got, made) {
		t.Errorf("the orphans are %v, want %v", got, made)
	}
	gone, file := made[0], s.file(root, "f")
	for _, change := range []*pb.Change{
		s.making(in(gone, "a"), syscall.S_IFREG), s.makingNameless(gone, syscall.S_IFREG), linking(in(gone, "a"), file),
		renaming(in(root, "f"), in(gone, "a"), 0), linking(in(root, "a"), made[1]),
	} {
		s.refused(change, syscall.ENOENT)
	}
	if _, err := s.ReadDir(&pb.ReadDirRequest{Dir: gone}); !errors.Is(err, syscall.ENOENT) {
		t.Errorf("listing a removed directory: %v", err)
	}
	s.check()
	s.freeOrphans()
	if count := s.Counters().Inodes; count != 2 {
		t.Errorf("%d inodes are left", count)
	}
}

func (s *testShard) makingNameless(dir uint64, mode uint32) *pb.Change {
	change := s.making(in(dir, ""), mode)
	change.GetMake().Nameless = true
	return change
}

func TestANamelessFileCanBeLinkedUntilItHasLostAName(t *testing.T) {
	s := newShard(t)
	s.refused(s.makingNameless(root, syscall.S_IFDIR), syscall.EINVAL)
	before := s.attrOf(root)
	file := s.must(s.makingNameless(root, syscall.S_IFREG)).Inode
	if !proto.Equal(before, s.attrOf(root)) || !slices.Equal(s.Orphans(0, -1), []uint64{file}) {
		t.Errorf("the directory is %v, and the orphans %v", s.attrOf(root), s.Orphans(0, -1))
	}
	s.must(linking(in(root, "f"), file))
	s.check()
	s.must(removing(in(root, "f"), false))
	s.refused(linking(in(root, "f"), file), syscall.ENOENT)
	s.check()
}

func TestAWhiteoutNeedsAGrantedNumberAndTakesItsOwner(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	change := renaming(in(root, "f"), in(root, "g"), unix.RENAME_WHITEOUT)
	s.refused(change, syscall.EINVAL)
	change.GetRename().Whiteout = &pb.Make{Inode: file}
	s.refused(change, wire.Outdated)
	change.GetRename().Whiteout = &pb.Make{Inode: s.nextInode, Uid: 5, Gid: 6, Mode: 0o777, Device: 9}
	s.must(change)
	if left := s.named(in(root, "f")); left.Mode != syscall.S_IFCHR || left.Device != 0 || left.Uid != 5 || left.Gid != 6 {
		t.Errorf("the whiteout is %v", left)
	}
	s.check()
}

func TestASetGroupIDDirectoryHandsItsGroupDown(t *testing.T) {
	s := newShard(t)
	s.must(&pb.Change{Kind: &pb.Change_SetAttr{SetAttr: &pb.SetAttr{Inode: root, Gid: new(uint32(42)), Mode: new(uint32(0o2775))}}})
	dir, file := s.must(s.making(in(root, "d"), syscall.S_IFDIR|0o755)), s.must(s.making(in(root, "f"), syscall.S_IFREG|0o644))
	if dir.Gid != 42 || dir.Mode != syscall.S_IFDIR|0o2755 || file.Gid != 42 || file.Mode != syscall.S_IFREG|0o644 {
		t.Errorf("made %v and %v", dir, file)
	}
}

// A batch comes from a client, and a panic in Apply would come back with every replay of the log.
func FuzzNoBatchBreaksTheTree(f *testing.F) {
	for _, change := range []*pb.Change{
		renaming(in(root, "d"), in(2, "x"), 0), renaming(in(root, "d"), in(2, "f"), unix.RENAME_EXCHANGE), removing(in(2, "f"), false),
		truncating(3, -1), committing(2, 0, 1), striping(3, 4096, 2), {},
		{Kind: &pb.Change_Make{Make: &pb.Make{Name: in(2, "l"), Inode: 9, Mode: syscall.S_IFLNK, Content: []byte("f")}}},
		linking(in(root, "l"), 3), allocating(3, unix.FALLOC_FL_ZERO_RANGE, 1, 2),
		settingXattr(&pb.SetXattr{Inode: 2, Name: []byte(posix.DefaultACLName), Value: sharedACL.encode()}),
		{Kind: &pb.Change_Make{Make: &pb.Make{Name: in(2, ""), Inode: 9, Mode: syscall.S_IFREG, Nameless: true}}},
		{Kind: &pb.Change_Rename{Rename: &pb.Rename{
			From: in(2, "f"), To: in(root, "f"), Flags: unix.RENAME_WHITEOUT, Whiteout: &pb.Make{Inode: 9},
		}}},
	} {
		encoded, _ := proto.Marshal(&pb.Batch{Changes: []*pb.Change{change, change}})
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var batch pb.Batch
		if proto.Unmarshal(encoded, &batch) != nil || len(batch.Changes) > 100 {
			return
		}
		s := newShard(t)
		s.file(s.must(s.making(in(root, "d"), syscall.S_IFDIR)).Inode, "f")
		batch.Session, batch.Sequence = testSession, batch.Sequence|64
		s.apply(&record.Command{Kind: &record.Command_Batch{Batch: &batch}})
		s.check()
	})
}
