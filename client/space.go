package client

import (
	"context"
	"syscall"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Allocate is fallocate(2), with FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE and FALLOC_FL_ZERO_RANGE.
// Like a truncation, it recalls this client's lease too.
func (n *Inodes) Allocate(ctx context.Context, inode uint64, mode uint32, offset, length int64) (Attr, error) {
	if err := n.ensureUnfolded(ctx, inode); err != nil {
		return Attr{}, err
	}
	allocate := &pb.Allocate{Inode: inode, Mode: mode, Offset: offset, Length: length}
	return n.change(ctx, &pb.Change{Kind: &pb.Change_Allocate{Allocate: allocate}}, n.afterCut(inode))
}

// Seek returns where the next hole, or else the next data, begins from an offset on, as lseek(2) does.
func (n *Inodes) Seek(ctx context.Context, inode uint64, offset int64, hole bool) (int64, error) {
	if err := n.settle(ctx, inode); err != nil {
		return 0, err
	}
	attr, err := n.GetAttr(ctx, inode) // for which another client writes back what it has buffered
	if err != nil {
		return 0, err
	}
	if offset < 0 || offset >= attr.Size {
		return 0, syscall.ENXIO
	}
	to, err := n.client.session.reach(ctx, inode)
	if err == nil {
		err = n.client.session.flushFor(ctx, inode)
	}
	if err != nil {
		return 0, err
	}
	to.requests.Add(1)
	reply, err := rpc.Call(ctx, to.link, wire.Seek, &pb.SeekRequest{Inode: inode, Offset: offset, Hole: hole})
	if err == nil && !hole && reply.Offset >= attr.Size {
		err = syscall.ENXIO
	}
	return min(reply.GetOffset(), attr.Size), err
}
