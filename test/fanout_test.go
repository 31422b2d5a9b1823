package test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Plait has no client-driven operations. These stand in for them in the benchmark: with the server key, they send the
// I/O servers the orders that the metadata server would.

// fanOut has servers carry out an order, and merges their replies.
type fanOut func(order *pb.Order) *pb.OrderReply

// driver is a client that can send orders too.
type driver struct {
	bench
	*client.Inodes
	client *client.Client
	stores map[uint32]*rpc.Conn
}

func dialStores(b bench, c *client.Client) map[uint32]*rpc.Conn {
	file, err := settings.Load(c.Config().File)
	b.must(err)
	key, err := keys.Load(file.ServerKey)
	b.must(err)
	status, err := c.Status(b.Context())
	b.must(err)
	stores := map[uint32]*rpc.Conn{}
	for _, server := range status.Servers {
		stores[server.ID], err = rpc.Dial(b.Context(), server.Address, key)
		b.must(err)
		b.Cleanup(stores[server.ID].Close)
	}
	return stores
}

func (d driver) send(ctx context.Context, order *pb.Order) (*pb.OrderReply, error) {
	return rpc.Call(ctx, d.stores[order.Server], wire.Order, order)
}

func (d driver) whole(reply *pb.OrderReply) *pb.OrderReply {
	if len(reply.Failures) > 0 {
		d.Fatalf("an order failed: %v", reply.Failures)
	}
	return reply
}

// alongTree is the root of a real tree, as the metadata server is.
func (d driver) alongTree(order *pb.Order) *pb.OrderReply {
	return d.whole(tree.Spread(d.Context(), order, d.send))
}

// flat sends to all at once.
func (d driver) flat(order *pb.Order) *pb.OrderReply {
	replies := make([]*pb.OrderReply, len(order.Below))
	var group sync.WaitGroup
	for i, member := range order.Below {
		group.Go(func() {
			var err error
			own := &pb.Order{Server: member.Server, Removals: member.Removals, Clock: order.Clock, Survey: order.Survey, Space: order.Space}
			if replies[i], err = d.send(d.Context(), own); err != nil {
				replies[i] = tree.Failed(member.Server, err)
			}
		})
	}
	group.Wait()
	return d.whole(tree.Merge(replies...))
}

// layoutOf is one request to the metadata server, and stands for the paper's "get attributes".
func (d driver) layoutOf(inode uint64) *pb.Layout {
	found, err := d.Layout(d.Context(), inode)
	d.must(err)
	l := &pb.Layout{StripeSize: uint32(found.StripeSize), Generation: 1, Copies: uint32(found.Copies), Dirty: found.Dirty}
	for _, servers := range found.Datafiles {
		l.Datafiles = append(l.Datafiles, &pb.Datafile{Servers: servers})
	}
	return l
}

func surveyOrder(survey *pb.Survey) *pb.Order {
	return &pb.Order{Clock: time.Now().UnixNano(), Survey: survey, Below: tree.Members(layout.Servers(survey.Layout))}
}

func (d driver) wantRoom(sectors, bytes int64) {
	if sectors*512 != bytes {
		d.Fatalf("the servers hold %d bytes of a file, want %d", sectors*512, bytes)
	}
}

var plainFile = client.NewInode{Mode: syscall.S_IFREG | 0o644}

func (d driver) create(dir uint64, name string, what client.NewInode) (*client.File, uint64) {
	file, attr, err := d.Create(d.Context(), dir, name, what, client.OpenOptions{Write: true})
	d.must(err)
	return file, attr.Inode
}

// createAlongTree is Plait's own create and fallocate.
func (d driver) createAlongTree(dir uint64, name string, room int64) (*client.File, uint64) {
	file, inode := d.create(dir, name, plainFile)
	attr, err := d.Allocate(d.Context(), inode, 0, 0, room)
	d.must(err)
	d.wantRoom(attr.Blocks, room)
	return file, inode
}

// createFlat has the paper's steps: an inode, a look at attributes, room on each server, new attributes, and last the name.
func (d driver) createFlat(dir uint64, name string, room int64) (*client.File, uint64) {
	file, inode := d.create(dir, "", client.NewInode{Mode: plainFile.Mode, Nameless: true})
	survey := &pb.Survey{Inode: inode, Layout: d.layoutOf(inode), Reserve: &pb.Range{Length: room}, Reservation: rand.Uint32() | 1}
	d.wantRoom(d.flat(surveyOrder(survey)).Tally.Blocks, room)
	_, err := d.SetAttr(d.Context(), inode, client.AttrChange{Mtime: new(time.Now())})
	d.must(err)
	_, err = d.Link(d.Context(), inode, dir, name)
	d.must(err)
	return file, inode
}

// survey asks for a file's layout, and then its servers for the rest.
func (d driver) survey(inode uint64, spread fanOut) *pb.Tally {
	return spread(surveyOrder(&pb.Survey{Inode: inode, Layout: d.layoutOf(inode)})).Tally
}

// remove returns once the data is gone. Plait's own tree begins over a second after the unlink, with no sign to a client.
// So this one is sent in its place, and the metadata server's finds nothing left.
func (d driver) remove(dir uint64, name string, inode uint64, servers []uint32, spread fanOut) {
	d.must(d.Unlink(d.Context(), dir, name))
	order := &pb.Order{Clock: time.Now().UnixNano(), Below: tree.Members(servers)}
	for _, member := range order.Below {
		member.Removals = []uint64{inode}
	}
	spread(order)
}

// removeFlat must first ask where the file is, which the metadata server knows.
func (d driver) removeFlat(dir uint64, name string, inode uint64) {
	d.remove(dir, name, inode, layout.Servers(d.layoutOf(inode)), d.flat)
}

// stripedDir makes a directory whose files have that shape.
func (d driver) stripedDir(width int, stripeSize int64) uint64 {
	dir := d.mkdir(d.Root(), fmt.Sprint(rand.Uint64()))
	d.must(d.SetLayout(d.Context(), dir, client.Layout{Width: width, StripeSize: stripeSize, Copies: 1}))
	return dir
}

func (d driver) mkdir(parent uint64, name string) uint64 {
	attr, err := d.Make(d.Context(), parent, name, client.NewInode{Mode: syscall.S_IFDIR | 0o755})
	d.must(err)
	return attr.Inode
}
