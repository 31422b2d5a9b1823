package posix

import (
	"errors"
	"syscall"
	"testing"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// The same batch may make the directory set-group-id, and each change is judged by the state before it.
func TestASquashedHostMakesNoProgramThatCouldInheritRootsGroup(t *testing.T) {
	program := &pb.Change{Kind: &pb.Change_Make{Make: &pb.Make{Name: &pb.Name{Dir: 2}, Uid: 7, Gid: 7, Mode: syscall.S_IFREG | 0o2755}}}
	for group, want := range map[uint32]error{0: syscall.EPERM, 7: nil} {
		rules := Squash{Inode: func(uint64) *pb.Inode {
			return &pb.Inode{Attr: &pb.Attr{Uid: 7, Gid: group, Mode: syscall.S_IFDIR | 0o755}}
		}}
		if err := rules.Check(program); !errors.Is(err, want) {
			t.Errorf("in a directory of group %d: got %v, want %v", group, err, want)
		}
	}
}
