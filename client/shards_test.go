package client_test

import (
	"errors"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// addShard also makes the directory "far", all of whose content is on the new shard. It returns an administrator's connections.
func (c *cluster) addShard(maker *client.Client) *rpc.Leaders {
	key, err := keys.Load(filepath.Join(c.dir, "keys", keys.ServerFile))
	check(c.t, err)
	leaders, ctx := rpc.NewLeaders([]string{c.nodes[metaNode].address}, key), c.t.Context()
	c.t.Cleanup(leaders.Close)
	_, err = rpc.Call(ctx, leaders.Link(0), wire.Admin, &pb.AdminRequest{Shards: 2})
	check(c.t, errors.Join(err, maker.Mkdir(ctx, "far", 0o755), maker.SetLayout(ctx, "far", client.Layout{Pin: new(1)})))
	return leaders
}

func TestAnEvictionByOneShardEndsTheSessionOnAll(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	cluster.clientTimeout = time.Hour // so that nothing lapses
	cluster.restart(metaNode)
	c, other := cluster.client(), cluster.client()
	leaders := cluster.addShard(c)
	near, far := create(t, c, "near", []byte("a")), create(t, c, "far/f", []byte("a"))
	check(t, errors.Join(near.Flush(), far.Flush(), c.Inodes().SetLock(ctx, inodeOf(t, c, "near"), wholeFile(lock.Exclusive))))
	use, err := c.Inodes().Use(ctx, inodeOf(t, c, "near"), lease.NeedAny)
	check(t, err)
	use.End()

	_, err = rpc.Call(ctx, leaders.Link(1), wire.Detach, &pb.DetachRequest{Session: use.Session()})
	check(t, err)
	eventually(t, "its lock on the other shard went", func() bool {
		return other.Inodes().SetLock(ctx, inodeOf(t, other, "near"), wholeFile(lock.Exclusive)) == nil
	})
	if first, second := near.Sync(), far.Sync(); !errors.Is(first, syscall.EIO) || !errors.Is(second, syscall.EIO) {
		t.Errorf("its descriptors sync with %v and %v", first, second)
	}
	for _, name := range []string{"near", "far/f"} {
		check(t, create(t, other, name, []byte("new")).Close())
		expectFile(t, c, name, []byte("new"))
	}
}

func TestAnInodeOfAShardThatDoesNotExistIsStale(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	c := cluster.client()
	cluster.addShard(c)
	check(t, c.Mkdir(ctx, "far/d", 0o755))
	for _, inode := range []uint64{2<<wire.ShardShift + 5, 1 << 63} {
		if _, err := c.Inodes().GetAttr(ctx, inode); !errors.Is(err, syscall.ESTALE) {
			t.Errorf("a stat of %x: %v", inode, err)
		}
		for _, dir := range []uint64{wire.RootInode, inodeOf(t, c, "far/d")} {
			if _, err := c.Inodes().Link(ctx, inode, dir, "link"); !errors.Is(err, syscall.ENOENT) {
				t.Errorf("a link to %x: %v", inode, err)
			}
		}
		move := client.Rename{FromDir: inodeOf(t, c, "far"), FromName: "d", ToDir: inode, ToName: "d"}
		if err := c.Inodes().Rename(ctx, move); !errors.Is(err, syscall.ENOENT) {
			t.Errorf("a move into %x: %v", inode, err)
		}
	}
}

func TestAChangeAcrossShardsIsOneRequestAndCostsItsClientNoLease(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	c := cluster.client()
	cluster.addShard(c)
	check(t, errors.Join(c.Mkdir(ctx, "far/d", 0o755), create(t, c, "f", nil).Close()))
	dir, file := inodeOf(t, c, "far/d"), inodeOf(t, c, "f")
	before := c.MetadataRequests()
	check(t, c.Inodes().Rename(ctx, client.Rename{FromDir: wire.RootInode, FromName: "f", ToDir: dir, ToName: "g"}))
	attr, err := c.Inodes().Lookup(ctx, dir, "g")
	if requests := c.MetadataRequests() - before; err != nil || attr.Inode != file || requests != 1 {
		t.Errorf("%d requests, and %v, %v", requests, attr, err)
	}
}

func TestAMoveThatWaitsForAClientHoldsUpNoOther(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	c, slow := cluster.client(), cluster.client()
	cluster.addShard(c)
	check(t, errors.Join(c.MkdirAll(ctx, "far/x/d", 0o755), c.MkdirAll(ctx, "u/d", 0o755), c.Mkdir(ctx, "v", 0o755)))
	use, err := slow.Inodes().Use(ctx, inodeOf(t, slow, "far/x"), lease.NeedAny) // which no recall gets back
	check(t, err)
	from, far, moved := inodeOf(t, c, "far/x"), inodeOf(t, c, "far"), make(chan error)
	go func() {
		moved <- c.Inodes().Rename(ctx, client.Rename{FromDir: from, FromName: "d", ToDir: far, ToName: "d"})
	}()
	eventually(t, "the recall began", func() bool {
		another := slow.Inodes().TryUse(from)
		if another != nil {
			another.End()
		}
		return another == nil
	})
	check(t, c.Rename(ctx, "u/d", "v/d"))
	select {
	case err := <-moved:
		t.Fatalf("the first move did not wait: %v", err)
	default:
	}
	use.End()
	check(t, <-moved)
}
