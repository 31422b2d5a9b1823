package namespace

import (
	"bytes"
	"encoding/binary"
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

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Linux's format of an ACL, as the test's local twin takes it.
const (
	accessACLName, capabilityName          = "system.posix_acl_access", "security.capability"
	aclHeaderSize, aclNoID, permissionBits = 4, 1<<32 - 1, 0o7777

	tagOwner, tagUser, tagOwningGroup, tagGroup, tagMask, tagOther = 1, 2, 4, 8, 16, 32
)

type (
	aclEntry struct {
		tag, rights uint16
		id          uint32
	}
	acl []aclEntry
)

func (a acl) encode() []byte {
	value, _ := binary.Append([]byte{2, 0, 0, 0}, binary.LittleEndian, a)
	return value
}

var sharedACL = acl{{tagOwner, 7, aclNoID}, {tagUser, 6, 42}, {tagOwningGroup, 5, aclNoID}, {tagMask, 7, aclNoID}, {tagOther, 4, aclNoID}}

func settingXattr(change *pb.SetXattr) *pb.Change {
	return &pb.Change{Kind: &pb.Change_SetXattr{SetXattr: change}}
}

func (s *testShard) xattr(number uint64, name string) []byte {
	inode, _ := s.Inode(number)
	if index := slices.IndexFunc(inode.Xattrs, func(x *pb.Xattr) bool { return string(x.Name) == name }); index >= 0 {
		return inode.Xattrs[index].Value
	}
	return nil
}

// aclValues are mostly valid. Each leaves the owner all rights, so that the test needs no privileges.
var aclValues = rapid.Custom(func(t *rapid.T) []byte {
	entries := acl{{tag: tagOwner, rights: 7}}
	for _, tag := range rapid.SampledFrom([][]uint16{
		{tagOwningGroup, tagOther}, {tagOwningGroup, tagMask, tagOther}, {tagUser, tagUser, tagOwningGroup, tagGroup, tagMask, tagOther},
		{tagUser, tagOwningGroup, tagOther}, {tagOwningGroup, tagUser, tagMask, tagOther}, {tagOwningGroup, tagOther, tagOther},
		{tagOwningGroup}, {tagOwningGroup, 3, tagOther},
	}).Draw(t, "tags") {
		entries = append(entries, aclEntry{tag, rapid.Uint16Range(0, 8).Draw(t, "rights"), uint32(os.Getuid())})
	}
	value := entries.encode()
	return value[:rapid.SampledFrom([]int{len(value), len(value), len(value), len(value) - 1, aclHeaderSize, 2, 0}).Draw(t, "length")]
})

// twins is a shard, and a local directory that must behave alike.
type twins struct {
	*testShard
	paths  []string
	inodes []uint64
}

func (w *twins) agree(change *pb.Change, want error) {
	w.t.Helper()
	w.refused(change, want)
	for i, path := range w.paths {
		var stat unix.Stat_t
		if err := unix.Lstat(path, &stat); err != nil || stat.Mode != w.attrOf(w.inodes[i]).Mode {
			w.t.Fatalf("after %v the mode is %o, and on the local disk %o, %v", change, w.attrOf(w.inodes[i]).Mode, stat.Mode, err)
		}
		for _, name := range []string{accessACLName, posix.DefaultACLName, "user.a", "user.b"} {
			want := make([]byte, 256)
			n, _ := unix.Lgetxattr(path, name, want)
			if got := w.xattr(w.inodes[i], name); !bytes.Equal(got, want[:max(n, 0)]) {
				w.t.Fatalf("after %v %s is %x, and on the local disk %x", change, name, got, want[:max(n, 0)])
			}
		}
	}
}

func (w *twins) make(t *rapid.T, parent int, umask uint32) {
	name := fmt.Sprint(len(w.paths))
	path, mode := filepath.Join(w.paths[parent], name), 0o700|rapid.Uint32Range(0, 0o77).Draw(t, "mode")
	var err error
	if rapid.Bool().Draw(t, "directory") {
		err, mode = unix.Mkdir(path, mode), mode|syscall.S_IFDIR
	} else {
		mode |= rapid.SampledFrom([]uint32{syscall.S_IFREG, syscall.S_IFIFO}).Draw(t, "type")
		err = unix.Mknod(path, mode, 0)
	}
	change := w.making(in(w.inodes[parent], name), mode)
	change.GetMake().Umask = umask
	if err == nil {
		w.paths, w.inodes = append(w.paths, path), append(w.inodes, change.GetMake().Inode)
	}
	w.agree(change, err)
}

func TestACLsAndAttributesChangeAsOnALocalDisk(t *testing.T) {
	base := t.TempDir()
	if err := unix.Setxattr(t.TempDir(), posix.DefaultACLName, sharedACL.encode(), 0); err != nil {
		if os.Getenv("CI") != "" {
			t.Fatalf("the local disk keeps no ACLs: %v", err)
		}
		t.Skipf("the local disk keeps no ACLs: %v", err)
	}
	const umask = 0o027
	defer unix.Umask(unix.Umask(umask))
	rapid.Check(t, func(t *rapid.T) {
		local, err := os.MkdirTemp(base, "")
		if err != nil {
			t.Fatal(err)
		}
		w := &twins{newShard(t), []string{local}, []uint64{root}}
		w.must(setting(&pb.SetAttr{Inode: root, Mode: new(uint32(0o700))}))
		pick := func(t *rapid.T) int { return rapid.IntRange(0, len(w.paths)-1).Draw(t, "inode") }
		names := rapid.SampledFrom([]string{accessACLName, posix.DefaultACLName, "user.a", "user.b", "user.", "user", "other.a", ""})
		t.Repeat(map[string]func(*rapid.T){
			"make": func(t *rapid.T) { w.make(t, pick(t), umask) },
			"chmod": func(t *rapid.T) {
				i, mode := pick(t), 0o700|rapid.Uint32Range(0, 0o77).Draw(t, "mode")
				w.agree(setting(&pb.SetAttr{Inode: w.inodes[i], Mode: &mode}), unix.Chmod(w.paths[i], mode))
			},
			"set": func(t *rapid.T) {
				i, name, value, flags := pick(t), names.Draw(t, "name"), aclValues.Draw(t, "value"), rapid.IntRange(0, 4).Draw(t, "flags")
				change := &pb.SetXattr{Inode: w.inodes[i], Name: []byte(name), Value: value, Flags: uint32(flags)}
				w.agree(settingXattr(change), unix.Setxattr(w.paths[i], name, value, flags))
			},
			"remove": func(t *rapid.T) {
				i, name := pick(t), names.Draw(t, "name")
				w.agree(settingXattr(&pb.SetXattr{Inode: w.inodes[i], Name: []byte(name), Remove: true}), unix.Removexattr(w.paths[i], name))
			},
		})
	})
}

func TestALinkTakesNeitherUmaskNorACL(t *testing.T) {
	s := newShard(t)
	s.must(settingXattr(&pb.SetXattr{Inode: root, Name: []byte(posix.DefaultACLName), Value: sharedACL.encode()}))
	change := s.making(in(root, "l"), syscall.S_IFLNK|0o777)
	change.GetMake().Content, change.GetMake().Umask = []byte("target"), 0o77
	link := s.must(change)
	if link.Mode != syscall.S_IFLNK|0o777 || s.xattr(link.Inode, accessACLName) != nil {
		t.Errorf("made %v", link)
	}
	s.refused(settingXattr(&pb.SetXattr{Inode: link.Inode, Name: []byte(accessACLName), Value: sharedACL.encode()}), syscall.EOPNOTSUPP)
}

func TestAttributesAreLimited(t *testing.T) {
	s := newShard(t)
	set := func(inode uint64, name string, size int) *pb.Change {
		return settingXattr(&pb.SetXattr{Inode: inode, Name: []byte(name), Value: make([]byte, size)})
	}
	s.refused(set(root, "user."+strings.Repeat("x", wire.MaxXattrName-4), 0), syscall.ERANGE)
	s.refused(set(root, "user.a", wire.MaxXattrValue+1), syscall.E2BIG)
	s.must(set(root, "user.a", wire.MaxXattrValue))
	s.must(set(root, "user.a", wire.MaxXattrValue))
	s.refused(set(root, "trusted.b", wire.MaxXattrValue), syscall.ENOSPC)
	if s.xattr(root, "trusted.b") != nil {
		t.Error("what was refused is there")
	}
	file := s.file(root, "f")
	for i := range wire.MaxXattrList / (wire.MaxXattrName + 1) {
		s.must(set(file, fmt.Sprintf("user.%0250d", i), 0))
	}
	s.refused(set(file, "user.a", 0), syscall.ENOSPC)
}

func TestPrivilegesAreDroppedWhenTheClientSaysSo(t *testing.T) {
	s := newShard(t)
	file := s.file(root, "f")
	for mode, want := range map[uint32]uint32{0o7755: 0o1755, 0o6745: 0o2745} {
		s.must(settingXattr(&pb.SetXattr{Inode: file, Name: []byte(capabilityName), Value: []byte{1}}))
		before := s.must(setting(&pb.SetAttr{Inode: file, Mode: &mode}))
		if got := s.must(setting(&pb.SetAttr{Inode: file})); got.Mode != before.Mode || proto.Equal(got.Ctime, before.Ctime) {
			t.Errorf("an empty change made %v of %v", got, before)
		}
		got := s.must(setting(&pb.SetAttr{Inode: file, DropPrivileges: true}))
		if got.Mode&permissionBits != want || s.xattr(file, capabilityName) != nil {
			t.Errorf("the mode %o became %o", mode, got.Mode)
		}
	}
	s.must(setting(&pb.SetAttr{Inode: file, Mode: new(uint32(0o6700))}))
	change := &pb.SetXattr{Inode: file, Name: []byte(accessACLName), Value: sharedACL.encode(), DropSetGid: true}
	if got := s.must(settingXattr(change)).Mode & permissionBits; got != 0o4774 {
		t.Errorf("an outsider's ACL left the mode %o", got)
	}
}
