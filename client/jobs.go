package client

import (
	"context"
	"slices"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Mark is a step of a command that makes one version of a job's checkpoint.
type Mark struct {
	Job string `json:"job"`
	// Marker tells the command from others. It is random, and not 0.
	Marker uint64   `json:"marker"`
	Step   MarkStep `json:"step"`
}

// MarkStep says how far the command is.
type MarkStep int32

// A version that is not renewed for 20 s has failed.
const (
	MarkBegin   = MarkStep(pb.MarkRequest_BEGIN)
	MarkRenew   = MarkStep(pb.MarkRequest_RENEW)
	MarkSucceed = MarkStep(pb.MarkRequest_SUCCEED)
	MarkFail    = MarkStep(pb.MarkRequest_FAIL)
)

// Mark takes a step for a user, who must be root or own the job's directory.
func (n *Inodes) Mark(ctx context.Context, uid uint32, mark Mark) error {
	if err := n.client.session.flushAll(ctx); err != nil {
		return err
	}
	_, err := rpc.Call(ctx, n.client.session.link, wire.Mark,
		&pb.MarkRequest{Name: mark.Job, Marker: mark.Marker, Step: pb.MarkRequest_Step(mark.Step), Uid: uid})
	return err
}

// locateTier fills in where a file is, in a cluster that has flash, and whose it is.
func (c *Client) locateTier(ctx context.Context, inode uint64, l *pb.Layout, described *Layout) error {
	cluster, err := c.servers.cluster(ctx)
	fast := slices.ContainsFunc(cluster.GetServers(), func(s *pb.Server) bool { return s.Flash != nil })
	if err != nil || wire.Slot(inode) != 0 || !fast && l.Checkpoint == nil {
		return err
	}
	link := c.session.leaders.Link(wire.ShardOf(inode))
	found, err := rpc.Call(ctx, link, wire.Tiers, &pb.TiersRequest{Inode: inode})
	if err != nil {
		return err
	}
	switch described.Job = found.Job; {
	case !fast:
	case found.Unknown > 0:
		described.Tier = "unknown"
	case found.Disk > 0 && found.Flash+found.Both > 0:
		described.Tier = "mixed"
	case found.Disk > 0:
		described.Tier = "disk"
	case found.Flash > 0:
		described.Tier = "flash"
	case found.Both > 0:
		described.Tier = "both"
	}
	return nil
}
