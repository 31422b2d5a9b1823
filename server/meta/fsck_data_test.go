package meta

import (
	"testing"

	"github.com/plaitfs/plait/internal/wire/pb"
)

func TestAFileThatWasLeftHalfUnfoldedLacksNothing(t *testing.T) {
	view := newRig(t).view()
	for _, small := range []bool{true, false} {
		inode := &pb.Inode{Attr: &pb.Attr{Inode: 9, Links: 1, Blocks: 8}, Layout: &pb.Layout{Datafiles: []*pb.Datafile{{Servers: []uint32{1}}}}, Small: small}
		if problem := shortfall(view, inode, nil, nil); (problem == "") != small {
			t.Errorf("small is %v, no server has a byte, and fsck says %q", small, problem)
		}
	}
}
