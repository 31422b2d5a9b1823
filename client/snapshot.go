package client

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

var errDeleted = wire.Errorf(syscall.ESTALE, "the file's snapshot was deleted")

// outlived reports whether a descriptor's snapshot has gone, and a later one has the same numbers. Otherwise it notes the grant's.
func (e *entry) outlived(next *grant) bool {
	if wire.Slot(e.number) != 0 && (e.opens == 0 || e.asOf == 0) {
		e.asOf = next.Epoch
	}
	return e.asOf != 0 && e.asOf != next.Epoch
}

// refusePast says why a change that reaches into a snapshot cannot be made.
func (s *session) refusePast(ctx context.Context, change *pb.Change) error {
	refusals := [...]error{wire.ErrReadOnly, wire.ErrReadOnly, syscall.EXDEV}
	for i, inode := range [...]uint64{subjectOf(change), change.GetRename().GetTo().GetDir(), change.GetLink().GetInode()} {
		if wire.Slot(inode) == 0 {
			continue
		}
		_, _, err := s.describe(ctx, inode, lease.NeedAny)
		if errors.Is(err, syscall.ESTALE) && (change.GetLink() != nil || change.GetRename() != nil) { // as for any inode that is gone
			return syscall.ENOENT
		}
		return cmp.Or(err, refusals[i])
	}
	return nil
}

// KeepSnapshot keeps an inode's snapshot, if it is in one, from being deleted until the client closes.
func (n *Inodes) KeepSnapshot(ctx context.Context, inode uint64) error {
	if wire.Slot(inode) == 0 || inode == wire.SnapshotsInode {
		return nil
	}
	use, err := n.Use(ctx, inode-wire.Live(inode)+wire.RootInode, lease.NeedAny)
	if err != nil {
		return err
	}
	defer use.End()
	use.session.mu.Lock()
	defer use.session.mu.Unlock()
	n.client.newFile(use.entry, OpenOptions{})
	return nil
}
