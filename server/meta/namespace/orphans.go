package namespace

import (
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// freeOrphans is the committed record that lets I/O servers drop data.
func (t *txn) freeOrphans(orphans []uint64) {
	for _, number := range orphans {
		inode, err := t.Extant(number)
		switch {
		case err != nil || inode.Attr.Links > 0:
			continue
		case inode.Layout == nil || !t.hasPast(number):
			t.free(inode)
		case t.Truncation(number) != nil: // which may be of an earlier epoch. The next round finds the orphan again
			continue
		default:
			t.haunt(inode)
		}
		t.delete(t.key(keyOrphan, number))
		t.counters.Inodes--
	}
}

// haunt keeps a file's layout for its snapshots, and has it healed and moved as any other. Its data goes to the pasts.
func (t *txn) haunt(inode *pb.Inode) {
	if inode.Attr.Size > 0 || inode.Attr.Blocks > 0 || inode.Layout.Dirty {
		t.truncate(inode, 0)
	}
	t.dropBytes(inode)
	next := proto.CloneOf(inode.Layout)
	next.Ghost, next.Bereft = true, false
	t.setLayout(inode, next)
	inode.Ghost, inode.Linkable, inode.Xattrs = true, false, nil
	t.store(inode)
}

func (t *txn) free(inode *pb.Inode) {
	number := inode.Attr.Inode
	for _, server := range layout.Servers(inode.Layout) {
		t.mark(t.key(keyRemoval, uint64(server), number))
	}
	t.setLayout(inode, nil)
	t.dropBytes(inode)
	if posix.IsDir(inode) {
		t.delete(t.pageKey(number, pageOf(inode.NextPosition)))
	}
	t.delete(t.key(keyTruncation, number))
	t.delete(t.key(keyInode, number))
}

func (t *txn) removed(done *record.Removed) {
	for _, member := range done.GetServers() {
		for _, inode := range member.Removals {
			t.delete(t.key(keyRemoval, uint64(member.Server), inode))
		}
	}
}
