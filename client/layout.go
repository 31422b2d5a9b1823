package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// closePatience is how long a change of layout waits for the news that its file was closed.
const closePatience = 2 * time.Second

// AnyShard is the [Layout.Pin] that removes one.
const AnyShard = -1

// Layout says how a file is spread over the I/O servers, or how the new files in a directory will be.
type Layout struct {
	// StripeSize is a power of two from 4 KiB to 64 MiB.
	StripeSize int64 `json:"stripe_size"`
	// Width is the number of datafiles, to which the stripes are dealt in turn.
	Width int `json:"width"`
	// Copies is how many each datafile should have, from 1 to 5.
	Copies int `json:"copies"`
	// Mode is "sync", in which a write waits for all copies, or "lazy", in which the servers make them later.
	Mode string `json:"mode"`
	// Pin is the shard on which all that is new in a directory is made. Without one, files stay on the directory's shard and
	// directories are spread. SetLayout takes AnyShard to remove it.
	Pin *int `json:"pin,omitempty"`

	// The rest SetLayout ignores.

	// Shard is the one that keeps the file or the directory.
	Shard int `json:"shard"`

	// Small says that the file's bytes are with its inode, on the metadata servers. The rest is what it gets when it grows.
	Small bool `json:"small,omitempty"`
	// Datafiles lists the servers of each datafile's current copies, the first copy first. A lost datafile has none.
	Datafiles [][]uint32 `json:"datafiles,omitempty"`
	// Uncopied lists, likewise, those that have yet to catch up. It is nil if there are none.
	Uncopied [][]uint32 `json:"uncopied,omitempty"`
	// Dirty says that the file is being written, or was a few seconds ago. It is then read from its first copies.
	Dirty bool `json:"dirty,omitempty"`
	// Tier says where the first copies are: "flash", "both" once they are demoted, "disk", "mixed" if only some parts are on
	// flash, or "unknown" if a server does not answer. It is empty for a file without data, and in a cluster without flash.
	Tier string `json:"tier,omitempty"`
	// Job is the one whose checkpoint the file is.
	Job string `json:"job,omitempty"`
}

// Layout returns the layout of a file or a directory.
func (c *Client) Layout(ctx context.Context, name string) (found Layout, err error) {
	attr, err := c.resolve(ctx, name, follow)
	if err == nil {
		found, err = c.Inodes().Layout(ctx, attr.Inode)
	}
	return found, pathError("get the layout of", name, err)
}

// SetLayout sets the layout of a directory, for what is made in it from now on, or of a file. A file's stripe size and
// width can change only while it is empty and nobody has it open. A field that is zero stays as it is.
func (c *Client) SetLayout(ctx context.Context, name string, wanted Layout) error {
	attr, err := c.resolve(ctx, name, follow)
	if err == nil {
		err = c.Inodes().SetLayout(ctx, attr.Inode, wanted)
	}
	return pathError("set the layout of", name, err)
}

var modes = map[string]pb.Striping_Mode{"": pb.Striping_DEFAULT, "sync": pb.Striping_SYNC, "lazy": pb.Striping_LAZY}

// Layout is [Client.Layout] by number.
func (n *Inodes) Layout(ctx context.Context, inode uint64) (Layout, error) {
	// Not from the cache, whose lease does not cover where the copies are.
	leased, err := ask(ctx, n.client.session, &query[pb.LeaseRequest, pb.Leased]{
		method: wire.Grant, inode: inode,
		build: func(caller *pb.Caller) *pb.LeaseRequest { return &pb.LeaseRequest{Caller: caller, Inode: inode} },
	})
	switch found := leased.GetInode(); {
	case err != nil:
		return Layout{}, err
	case found.GetLayout() != nil && !found.Small:
		described := describeLayout(inode, found.Layout)
		err := n.client.locateTier(ctx, inode, found.Layout, &described)
		return described, err
	case !newAttr(found.GetAttr()).isDir() && !found.Small:
		return Layout{}, wire.Errorf(syscall.EINVAL, "only files and directories have a layout")
	}
	cluster, err := n.client.servers.cluster(ctx)
	striping := leased.Inode.Striping
	var pin *int
	if striping.GetPin() != 0 && !leased.Inode.Small {
		pin = new(int(striping.Pin - 1))
	}
	return Layout{
		Shard: int(wire.ShardOf(inode)), Pin: pin, Small: leased.Inode.Small,
		StripeSize: int64(cmp.Or(striping.GetStripeSize(), layout.DefaultStripeSize)),
		Width:      min(int(cmp.Or(striping.GetWidth(), layout.DefaultWidth)), len(cluster.GetServers())),
		Copies:     int(cmp.Or(striping.GetCopies(), cluster.GetSettings().GetCopies())),
		Mode:       strings.ToLower(cmp.Or(striping.GetMode(), cluster.GetSettings().GetMode()).String()),
	}, err
}

func describeLayout(inode uint64, l *pb.Layout) Layout {
	described := Layout{StripeSize: int64(l.StripeSize), Width: len(l.Datafiles), Copies: int(l.Copies), Mode: "sync", Dirty: l.Dirty}
	described.Shard = int(wire.ShardOf(inode))
	if l.Lazy {
		described.Mode = "lazy"
	}
	for _, d := range l.Datafiles {
		described.Datafiles = append(described.Datafiles, slices.DeleteFunc(d.Servers, func(id uint32) bool { return id == layout.Nobody }))
		described.Uncopied = append(described.Uncopied, append(append([]uint32{}, d.Joining...), d.Stale...))
	}
	if len(slices.Concat(described.Uncopied...)) == 0 {
		described.Uncopied = nil
	}
	return described
}

// SetLayout is [Client.SetLayout] by number.
func (n *Inodes) SetLayout(ctx context.Context, inode uint64, wanted Layout) error {
	mode, known := modes[wanted.Mode]
	switch err := layout.Check(wanted.StripeSize, int64(wanted.Width), layout.MaxWidth); {
	case err != nil:
		return err
	case !known:
		return wire.Errorf(syscall.EINVAL, "unknown mode %q: use sync or lazy", wanted.Mode)
	case wanted.Copies < 0 || wanted.Copies > layout.MaxCopies:
		return wire.Errorf(syscall.EINVAL, "%d copies: use 1 to %d", wanted.Copies, layout.MaxCopies)
	}
	var pin uint32
	switch {
	case wanted.Pin == nil:
	case *wanted.Pin == AnyShard:
		pin = wire.Unpin
	case *wanted.Pin < 0 || *wanted.Pin >= wire.MaxShards:
		return wire.Errorf(syscall.EINVAL, "there is no shard %d: see `plait shard list`", *wanted.Pin)
	default:
		pin = uint32(*wanted.Pin) + 1
	}
	change := &pb.Change{Kind: &pb.Change_SetStriping{SetStriping: &pb.SetStriping{Inode: inode, Striping: &pb.Striping{
		StripeSize: uint32(wanted.StripeSize), Width: uint32(wanted.Width), Copies: uint32(wanted.Copies), Mode: mode, Pin: pin,
	}}}}
	if wanted.StripeSize != 0 || wanted.Width != 0 {
		if err := n.ensureUnfolded(ctx, inode); err != nil {
			return err
		}
	}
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
