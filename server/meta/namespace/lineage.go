package namespace

import (
	"slices"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// namesTraced is how many of an inode's names can lead a confined client to it.
const namesTraced = 4096

// Lineage describes any inode that a client can name. An orphan counts as in the directory where it last was.
func (v *View) Lineage(number uint64) *record.Lineage {
	inode, asOf, err := v.Seen(number)
	found := &record.Lineage{Inode: inode}
	switch {
	case err != nil || number == wire.RootInode:
	case number == wire.SnapshotsInode:
		found.Parents = []uint64{wire.RootInode}
	case wire.Live(number) == wire.RootInode:
		found.Parents = []uint64{wire.SnapshotsInode}
	case inode.Attr.Links == 0 && inode.Home != 0:
		found.Parents = []uint64{inode.Home}
	default:
		then := v.At(asOf)
		for _, name := range then.names(wire.Live(number), namesTraced) {
			if asOf != 0 {
				name.Dir = wire.InSnapshot(name.Dir, asOf)
			}
			found.Parents = append(found.Parents, name.Dir)
		}
		found.Parents = slices.Compact(found.Parents)
		v.note(then.err)
	}
	return found
}

// Granted reports whether an inode's number is a session's to use.
func (v *View) Granted(session, number uint64) bool {
	return isGranted(get[record.Session](v, v.key(keySession, session)), number)
}

func isGranted(session *record.Session, number uint64) bool {
	return slices.ContainsFunc(session.GetGranted(), func(r *pb.InodeRange) bool { return number-r.First < r.Count })
}
