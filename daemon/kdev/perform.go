package kdev

import (
	"cmp"
	"context"
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
)

// perform does what an upcall asks, and returns the body of its reply.
func (s *server) perform(ctx context.Context, call *abi.Upcall) ([]byte, error) {
	if call.Session != 0 {
		ctx = s.inodes.Guard(ctx, func(session uint64) error {
			if session != call.Session {
				return syscall.EIO
			}
			return nil
		})
	}
	attrBody := s.attrBody()
	switch call.Op {
	case abi.OpLookup:
		return attrBody(s.inodes.Lookup(ctx, call.Inode, call.Name))
	case abi.OpGetAttr:
		return attrBody(s.inodes.GetAttr(ctx, call.Inode))
	case abi.OpReadlink:
		target, err := s.inodes.Readlink(ctx, call.Inode)
		return []byte(target), err
	case abi.OpReadDir:
		entries, err := s.inodes.ReadDir(ctx, call.Inode, call.Offset, wire.MaxReadDir)
		return entriesBody(entries), err
	case abi.OpStatFS:
		usage, err := s.client.StatFS(ctx)
		return abi.Append(nil, abi.Usage(usage)), err
	case abi.OpGetXattr:
		return s.inodes.GetXattr(ctx, call.Inode, call.Name)
	case abi.OpListXattr:
		names, err := s.inodes.ListXattrs(ctx, call.Inode)
		return namesBody(names, call.Flags&abi.ListTrusted != 0), err
	case abi.OpSeek:
		offset, err := s.inodes.Seek(ctx, call.Inode, int64(call.Offset), call.Mode == unix.SEEK_HOLE)
		return abi.Append(nil, offset), err
	case abi.OpRefresh:
		s.observeReads()
		access, err := s.inodes.Refresh(ctx, call.Inode, int64(call.Offset), call.Flags&abi.RefreshOutdated != 0)
		return appendAccess(nil, access), err
	case abi.OpSync:
		return nil, s.sync(ctx, call)
	case abi.OpLock, abi.OpTestLock, abi.OpAwaitLock:
		return s.lock(ctx, call)
	case abi.OpTurn:
		return s.awaitTurn(ctx, call)
	case abi.OpReadSmall:
		bytes := make([]byte, min(call.Other, wire.MaxSmall-min(call.Offset, wire.MaxSmall)))
		return bytes, s.inodes.ReadSmall(ctx, call.Inode, client.Range{Offset: int64(min(call.Offset, wire.MaxSmall)), Data: bytes})
	case abi.OpWriteSmall:
		if uint64(len(call.Text)) != call.Other {
			return nil, cmp.Or(s.inodes.Unfold(ctx, call.Inode, call.Session), client.ErrUnfolded)
		}
		return nil, s.inodes.WriteSmall(ctx, call.Inode, call.Session, client.Range{Offset: int64(call.Offset), Data: []byte(call.Text)})
	case abi.OpDial:
		return nil, s.dialer.redial(ctx, slot{call.Server, call.Strand})
	default:
		return s.change(ctx, call)
	}
}

func (s *server) change(ctx context.Context, call *abi.Upcall) ([]byte, error) {
	attrBody := s.attrBody()
	switch call.Op {
	case abi.OpSetAttr:
		return attrBody(s.inodes.SetAttr(ctx, call.Inode, changeOf(call)))
	case abi.OpMake:
		return attrBody(s.inodes.Make(ctx, call.Inode, call.Name, client.NewInode{
			Mode: call.Mode, Umask: call.Umask, UID: call.UID, GID: call.GID, Device: call.Device, Target: call.Text, Nameless: call.Name == "",
		}))
	case abi.OpLink:
		return attrBody(s.inodes.Link(ctx, call.Other, call.Inode, call.Name))
	case abi.OpUnlink:
		return nil, s.inodes.Unlink(ctx, call.Inode, call.Name)
	case abi.OpRmdir:
		return nil, s.inodes.Rmdir(ctx, call.Inode, call.Name)
	case abi.OpRename:
		return nil, s.inodes.Rename(ctx, client.Rename{
			FromDir: call.Inode, FromName: call.Name, ToDir: call.Other, ToName: call.Text, Flags: call.Flags, UID: call.UID, GID: call.GID,
		})
	case abi.OpSetXattr:
		return attrBody(s.inodes.SetXattr(ctx, call.Inode, client.XattrChange{
			Name: call.Name, Value: []byte(call.Text), Flags: call.Mode,
			Remove: call.Flags&abi.XattrRemove != 0, DropSetGID: call.Flags&abi.XattrDropSGID != 0,
		}))
	case abi.OpAllocate:
		return attrBody(s.inodes.Allocate(ctx, call.Inode, call.Mode, int64(call.Offset), int64(call.Other)))
	case abi.OpCommit:
		if call.Generation != 0 {
			s.inodes.NoteWrites(call.Inode, call.Generation, int64(call.Offset))
		}
		return attrBody(s.inodes.Commit(ctx, client.Commit{
			Inode: call.Inode, Session: call.Session, TruncateGeneration: call.TruncateGeneration,
			End: int64(call.Offset), Gaps: call.Flags&abi.CommitGaps != 0, Mtime: call.Mtime.Time(),
		}))
	default:
		return nil, syscall.ENOSYS
	}
}

func (s *server) sync(ctx context.Context, call *abi.Upcall) error {
	if call.Handle == 0 {
		return s.inodes.SyncDir(ctx, call.Inode)
	}
	file := s.handles.file(call.Handle)
	if file == nil {
		return syscall.EBADF
	}
	if call.Generation != 0 && call.Other != s.incarnation {
		s.inodes.NoteWrites(call.Inode, call.Generation, int64(call.Offset))
	}
	return file.WithContext(ctx).Sync()
}

func (s *server) awaitTurn(ctx context.Context, call *abi.Upcall) ([]byte, error) {
	file := s.handles.file(call.Handle)
	if file == nil {
		return nil, syscall.EBADF
	}
	valid, err := file.WithContext(ctx).AwaitTurn(int(min(call.Offset, math.MaxInt32)))
	return abi.Append(nil, uint32(valid.Milliseconds())), err
}

// observeReads tells the client how fast the module's reads have been, for its next plan.
func (s *server) observeReads() {
	if last := s.observedAt.Load(); last != nil && time.Since(*last) < client.PlanLifetime/2 {
		return
	}
	s.observedAt.Store(new(time.Now()))
	strands, _ := s.device.StrandStats() // without them, the last speeds stand
	bytes, busy := map[uint32]uint64{}, map[uint32]time.Duration{}
	for _, strand := range strands {
		bytes[strand.Server], busy[strand.Server] = bytes[strand.Server]+strand.BytesRead, time.Duration(strand.ReadingNanos)
	}
	for server := range bytes {
		s.client.ObserveReads(server, bytes[server], busy[server])
	}
}

// attrBody comes before a call, and returns what encodes its result. That sends the lease along, if there is one to cache under.
func (s *server) attrBody() func(client.Attr, error) ([]byte, error) {
	session := s.session.Load()
	return func(attr client.Attr, err error) ([]byte, error) {
		if err != nil {
			return nil, err
		}
		if use := s.inodes.TryUse(attr.Inode); use != nil {
			defer use.End()
			if use.Mode.Caches() && use.Settled {
				return abi.Append(nil, leasedAttr(use)), nil
			}
		}
		return abi.Append(nil, attrOf(attr, session)), nil
	}
}

func (s *server) lease(ctx context.Context, call *abi.Upcall) (*client.Use, error) {
	if call.Op == abi.OpLease {
		return s.inodes.Use(ctx, call.Inode, lease.Need(call.Mode))
	}
	use, err := s.inodes.Use(ctx, call.Inode, lease.NeedAny)
	if err != nil {
		return nil, err
	}
	file, err := s.inodes.OpenUnder(use, client.OpenOptions{Write: call.Flags&abi.OpenWrite != 0})
	if err != nil {
		use.End()
		return nil, err
	}
	s.handles.fill(call.Handle, file)
	return use, nil
}

func (s *server) lock(ctx context.Context, call *abi.Upcall) ([]byte, error) {
	wanted, err := call.Lock()
	switch {
	case err != nil:
		return nil, err
	case call.Op == abi.OpAwaitLock:
		return nil, s.inodes.AwaitLock(ctx, call.Inode, lockOf(wanted))
	case call.Op == abi.OpTestLock:
		found, err := s.inodes.TestLock(ctx, call.Inode, lockOf(wanted))
		return locksBody(call.Inode, found), err
	}
	err = s.inodes.SetLock(ctx, call.Inode, lockOf(wanted))
	return locksBody(call.Inode, s.inodes.Locks(call.Inode)...), err
}
