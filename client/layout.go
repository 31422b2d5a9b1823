package client

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// closePatience is how long a change of layout waits for the news that its file was closed.
const closePatience = 2 * time.Second

// Layout says how a file is spread over the I/O servers, or how the new files in a directory will be.
type Layout struct {
	// StripeSize is a power of two from 4 KiB to 64 MiB.
	StripeSize int64 `json:"stripe_size"`
	// Width is the number of datafiles, to which the stripes are dealt in turn.
	Width int `json:"width"`
	// Datafiles lists the servers of each datafile of a file. SetLayout ignores it.
	Datafiles [][]uint32 `json:"datafiles,omitempty"`
}

// Layout returns the layout of a file or a directory.
func (c *Client) Layout(ctx context.Context, name string) (found Layout, err error) {
	attr, err := c.resolve(ctx, name, follow)
	if err == nil {
		found, err = c.Inodes().Layout(ctx, attr.Inode)
	}
	return found, pathError("get the layout of", name, err)
}

// SetLayout sets the layout of a directory, for what is made in it from now on, or of an empty file
// that nobody has open. A field that is zero stays as it is.
func (c *Client) SetLayout(ctx context.Context, name string, wanted Layout) error {
	attr, err := c.resolve(ctx, name, follow)
	if err == nil {
		err = c.Inodes().SetLayout(ctx, attr.Inode, wanted)
	}
	return pathError("set the layout of", name, err)
}

// Layout is [Client.Layout] by number.
func (n *Inodes) Layout(ctx context.Context, inode uint64) (Layout, error) {
	found, err := n.get(ctx, inode)
	if err != nil {
		return Layout{}, err
	}
	placed := found.Layout
	if newAttr(found.Attr).isDir() {
		servers, err := n.client.Servers(ctx)
		return Layout{
			StripeSize: int64(cmp.Or(found.Striping.GetStripeSize(), layout.DefaultStripeSize)),
			Width:      min(int(cmp.Or(found.Striping.GetWidth(), layout.DefaultWidth)), len(servers)),
		}, err
	}
	if placed == nil {
		return Layout{}, wire.Errorf(syscall.EINVAL, "only files and directories have a layout")
	}
	described := Layout{StripeSize: int64(placed.StripeSize), Width: len(placed.Datafiles)}
	for _, datafile := range placed.Datafiles {
		described.Datafiles = append(described.Datafiles, datafile.Servers)
	}
	return described, nil
}

// SetLayout is [Client.SetLayout] by number.
func (n *Inodes) SetLayout(ctx context.Context, inode uint64, wanted Layout) error {
	servers, err := n.client.Servers(ctx)
	if err != nil {
		return err
	}
	if err := layout.Check(wanted.StripeSize, int64(wanted.Width), len(servers)); err != nil {
		return err
	}
	found, err := n.get(ctx, inode)
	if err != nil {
		return err
	}
	change := &pb.Change{Kind: &pb.Change_SetStriping{SetStriping: &pb.SetStriping{Inode: inode, Striping: &pb.Striping{
		StripeSize: cmp.Or(uint32(wanted.StripeSize), found.Striping.GetStripeSize(), found.Layout.GetStripeSize()),
		Width:      cmp.Or(uint32(wanted.Width), found.Striping.GetWidth(), uint32(len(found.Layout.GetDatafiles()))),
	}}}}
	var backoff rpc.Backoff
	for start := time.Now(); ; {
		if _, err := n.change(ctx, change, nil); !errors.Is(err, syscall.EBUSY) || time.Since(start) > closePatience {
			return err
		}
		if err := backoff.Wait(ctx); err != nil {
			return err
		}
	}
}
