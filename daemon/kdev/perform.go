package kdev

import (
	"context"
	"syscall"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon/kdev/abi"
)

// As many entries as fill a reply when their names have 8 bytes.
const entriesAtOnce = 1024

// perform does what an upcall asks, and returns the body of its reply.
func (s *server) perform(ctx context.Context, call *abi.Upcall) ([]byte, error) {
	switch call.Op {
	case abi.OpLookup:
		return attrBody(s.inodes.Lookup(ctx, call.Inode, call.Name))
	case abi.OpGetAttr:
		return attrBody(s.inodes.GetAttr(ctx, call.Inode))
	case abi.OpSetAttr:
		return attrBody(s.inodes.SetAttr(ctx, call.Inode, changeOf(call)))
	case abi.OpMake:
		inode := client.NewInode{Mode: call.Mode, UID: call.UID, GID: call.GID, Device: call.Device, Target: call.Text}
		return attrBody(s.inodes.Make(ctx, call.Inode, call.Name, inode))
	case abi.OpLink:
		return attrBody(s.inodes.Link(ctx, call.Other, call.Inode, call.Name))
	case abi.OpUnlink:
		return nil, s.inodes.Unlink(ctx, call.Inode, call.Name)
	case abi.OpRmdir:
		return nil, s.inodes.Rmdir(ctx, call.Inode, call.Name)
	case abi.OpRename:
		return nil, s.inodes.Rename(ctx, call.Inode, call.Name, call.Other, call.Text, call.Flags)
	case abi.OpReadlink:
		target, err := s.inodes.Readlink(ctx, call.Inode)
		return []byte(target), err
	case abi.OpReadDir:
		entries, err := s.inodes.ReadDir(ctx, call.Inode, call.Offset, entriesAtOnce)
		return entriesBody(entries), err
	case abi.OpStatFS:
		usage, err := s.client.StatFS(ctx)
		return abi.Append(nil, abi.Usage(usage)), err
	case abi.OpOpen:
		return s.open(ctx, call)
	case abi.OpRefresh:
		return s.refresh(ctx, call)
	case abi.OpCommit:
		return attrBody(s.inodes.Commit(ctx, call.Inode, call.TruncateGeneration, int64(call.Offset), call.Mtime.Time()))
	case abi.OpDial:
		return nil, s.dialer.redial(ctx, slot{call.Server, call.Strand})
	default:
		return nil, syscall.ENOSYS
	}
}

func (s *server) open(ctx context.Context, call *abi.Upcall) ([]byte, error) {
	file, attr, err := s.inodes.Open(ctx, call.Inode, client.OpenOptions{Write: call.Flags&abi.OpenWrite != 0})
	if err != nil {
		return nil, err
	}
	body := openedBody(file.Access(), attr)
	s.handles.fill(call.Handle, file)
	return body, nil
}

func (s *server) refresh(ctx context.Context, call *abi.Upcall) ([]byte, error) {
	file := s.handles.get(call.Handle)
	if file == nil {
		return nil, syscall.EBADF
	}
	access, attr, err := file.Refresh(ctx)
	return openedBody(access, attr), err
}
