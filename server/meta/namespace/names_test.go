package namespace

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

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
				attr, _ := s.Lookup(in(dir, name))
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
			"": func(*rapid.T) { s.check() },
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
				if attr, err := s.Lookup(from); err == nil {
					agree(t, &pb.Change{Kind: &pb.Change_Link{Link: &pb.Link{Name: to, Inode: attr.Inode}}}, syscall.Link(fromPath, toPath))
				}
			},
			"rename": func(t *rapid.T) {
				from, fromPath := draw(t)
				to, toPath := draw(t)
				flags := rapid.SampledFrom([]uint32{0, 0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE}).Draw(t, "flags")
				agree(t, renaming(from, to, flags), unix.Renameat2(unix.AT_FDCWD, fromPath, unix.AT_FDCWD, toPath, uint(flags)))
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
		if _, err := s.Lookup(name); !errors.Is(err, want) {
			t.Errorf("look up %v: %v, want %v", name, err, want)
		}
	}
	s.check()
}

func TestAListingMeetsEachLastingNameOnceWhileTheDirectoryChanges(t *testing.T) {
	s := newShard(t)
	want := []string{".", ".."}
	for i := range 30 {
		s.file(root, fmt.Sprint("gone", i))
		want = append(want, fmt.Sprint("stays", i))
		s.file(root, want[len(want)-1])
	}
	var got []string
	for position, i := uint64(0), 0; ; i++ {
		page := s.list(root, position, 3)
		if len(page) == 0 {
			break
		}
		for _, entry := range page {
			if position = entry.Position + 1; !strings.HasPrefix(string(entry.Name), "gone") {
				got = append(got, string(entry.Name))
			}
		}
		s.change(removing(in(root, fmt.Sprint("gone", 29-i)), false))
		s.file(root, "draft")
		s.must(renaming(in(root, "draft"), in(root, fmt.Sprint("stays", i*7%30)), 0))
	}
	if !slices.Equal(got, want) {
		t.Errorf("listed %v", got)
	}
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
		{Kind: &pb.Change_Link{Link: &pb.Link{Name: in(root, "l"), Inode: 3}}},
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
