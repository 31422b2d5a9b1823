package test

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// rogue has a client's key, and speaks the protocol without the client library's manners.
type rogue struct {
	t       *testing.T
	ctx     context.Context
	key     *keys.Key
	leader  *rpc.Link
	session uint64
	serial  uint64
}

func newRogue(t *testing.T, host *cluster, claims ...*pb.Standing) *rogue {
	file, err := settings.Load(host.config)
	must(t, err)
	r := &rogue{t: t, ctx: t.Context(), session: rand.Uint64()}
	r.key, err = keys.Load(file.ClientKey)
	must(t, err)
	r.leader = rpc.LinkToLeader(file.Meta, r.key)
	t.Cleanup(r.leader.Close)
	_, err = rpc.Call(r.ctx, r.leader, wire.Attach, &pb.AttachRequest{Caller: r.caller(), Begin: true, Standings: claims})
	must(t, err)
	return r
}

func (r *rogue) caller() *pb.Caller {
	r.serial++
	return &pb.Caller{Session: r.session, Serial: r.serial}
}

func (r *rogue) leave() {
	must(r.t, failure(rpc.Call(r.ctx, r.leader, wire.Detach, &pb.DetachRequest{Session: r.session, Clean: true})))
}

func failure[T any](_ T, err error) error { return err }

func (r *rogue) lease(inode uint64, need lease.Need) (*pb.Leased, error) {
	return rpc.Call(r.ctx, r.leader, wire.Lease, &pb.LeaseRequest{Caller: r.caller(), Inode: inode, Need: uint32(need)})
}

func (r *rogue) change(change *pb.Change, spared ...uint64) (*pb.ChangeReply, error) {
	batch := &pb.Batch{Session: r.session, Sequence: r.serial + 1, Changes: []*pb.Change{change}}
	return rpc.Call(r.ctx, r.leader, wire.Change, &pb.ChangeRequest{Caller: r.caller(), Batch: batch, Spared: spared})
}

func (r *rogue) deferred(change *pb.Change) error {
	return failure(rpc.Call(r.ctx, r.leader, wire.Journal, &pb.Journal{Session: r.session, Changes: []*pb.Deferred{{Serial: r.caller().Serial, Change: change}}}))
}

func (r *rogue) ticket() (address string, ticket []byte) {
	cluster, err := rpc.Call(r.ctx, r.leader, wire.Cluster, &pb.ClusterRequest{})
	must(r.t, err)
	conn, err := rpc.Dial(r.ctx, cluster.Servers[0].Address, r.key)
	must(r.t, err)
	defer conn.Close()
	reply, err := rpc.Call(r.ctx, conn, wire.Ticket, &pb.TicketRequest{Server: cluster.Servers[0].Id, Client: r.session})
	must(r.t, err)
	return cluster.Servers[0].Address, reply.Ticket
}

// move reads or writes a byte over a strand of its own, with a grant that was given to a session.
func (r *rogue) move(op wire.Op, session uint64, leased *pb.Leased) error {
	address, ticket := r.ticket()
	socket, err := rpc.DialStrand(r.ctx, address, rail.Rail{}, ticket, nil)
	must(r.t, err)
	defer socket.Close()
	attr := leased.Inode.Attr
	request := wire.Request{Op: op, Tag: 1, Extents: []wire.Extent{{Length: 1}}, Access: wire.Access{
		Session: session, Inode: attr.Inode, Epoch: leased.Epoch, Generation: leased.Inode.Layout.Generation,
		TruncateGeneration: attr.TruncateGeneration, Grant: [wire.GrantSize]byte(leased.Grant),
	}}
	var payload []byte
	if op == wire.OpWrite {
		request.Sequence, payload = rand.Uint64()|1, append(wire.AppendSums(nil, 0, []byte("x")), 'x')
	}
	must(r.t, failure(socket.TCP.Write(append(request.Append(nil), payload...))))
	reply, err := wire.ReadReply(socket.TCP)
	must(r.t, err)
	return reply.Status.Err("")
}

func TestServersHoldAClientToItsKeyWhateverItSends(t *testing.T) {
	t.Setenv("PLAIT_SHARDS", "")
	c := newCluster(t, "--io", "1")
	must(t, errors.Join(os.Mkdir(c.dir+"/own", 0o777), os.Mkdir(c.dir+"/shut", 0o700)))
	for _, name := range []string{"own/file", "outside", "private", "shut/inside"} {
		writeNoise(t, c.dir+"/"+name, 1, 128*kib)
	}
	writeText(t, c.dir+"/small", "secret")
	must(t, errors.Join(os.Chmod(c.dir+"/private", 0o600), os.Chmod(c.dir+"/small", 0o600)))
	c.snapshot(t, "then")
	number := func(name string) uint64 { return lstat(t, c.dir+"/"+name).Ino }
	own, file, outside, small, private := number("own"), number("own/file"), number("outside"), number("small"), number("private")
	chmod := func(inode uint64) *pb.Change {
		return &pb.Change{Kind: &pb.Change_SetAttr{SetAttr: &pb.SetAttr{Inode: inode, Mode: new(uint32(0o777))}}}
	}
	bytesOf := func(r *rogue, inode uint64) error {
		return failure(rpc.Call(r.ctx, r.leader, wire.Grant, &pb.LeaseRequest{Caller: r.caller(), Inode: inode, Bytes: true}))
	}

	t.Run("confined", func(t *testing.T) {
		r := newRogue(t, c.newClient(t, "confined", "--root", "own"), &pb.Standing{Inode: outside, Lease: uint32(lease.Alone), Open: true}, &pb.Standing{Inode: small, Open: true})
		defer r.leave()
		must(t, failure(rpc.Call(r.ctx, r.leader, wire.Renew, &pb.RenewRequest{Caller: r.caller(), Standings: []*pb.Standing{{Inode: small, Open: true}}})))
		within := &pb.Name{Dir: own, Name: []byte("stolen")}
		for what, err := range map[string]error{
			"a lease": failure(r.lease(outside, lease.NeedRead)), "one on its past": failure(r.lease(number(".snapshots/then/outside"), lease.NeedRead)),
			"a small file's bytes": bytesOf(r, small), "a change": failure(r.change(chmod(outside))), "a deferred change": r.deferred(chmod(outside)),
			"a grant":   failure(rpc.Call(r.ctx, r.leader, wire.Grant, &pb.LeaseRequest{Caller: r.caller(), Inode: outside})),
			"a lookup":  failure(rpc.Call(r.ctx, r.leader, wire.Lookup, &pb.LookupRequest{Caller: r.caller(), Name: &pb.Name{Dir: wire.RootInode, Name: []byte("outside")}})),
			"a listing": failure(rpc.Call(r.ctx, r.leader, wire.ReadDir, &pb.ReadDirRequest{Caller: r.caller(), Dir: wire.RootInode, Limit: 9})),
			"a lock":    failure(rpc.Call(r.ctx, r.leader, wire.Lock, &pb.LockRequest{Caller: r.caller(), Lock: &pb.Lock{Inode: outside}})),
			"a seek":    failure(rpc.Call(r.ctx, r.leader, wire.Seek, &pb.SeekRequest{Inode: outside})),
			"a link":    failure(r.change(&pb.Change{Kind: &pb.Change_Link{Link: &pb.Link{Name: within, Inode: outside}}})),
			"a rename":  failure(r.change(&pb.Change{Kind: &pb.Change_Rename{Rename: &pb.Rename{From: &pb.Name{Dir: wire.RootInode, Name: []byte("outside")}, To: within}}})),
		} {
			wantError(t, what, err, unix.ESTALE)
		}
		wantError(t, "making it anew", r.deferred(&pb.Change{Kind: &pb.Change_Make{Make: &pb.Make{Name: within, Inode: outside, Mode: unix.S_IFREG}}}), wire.Outdated)
		wantError(t, "a difference of snapshots", failure(rpc.Call(r.ctx, r.leader, wire.Diff, &pb.DiffRequest{})), unix.EACCES)
		many, err := rpc.Call(r.ctx, r.leader, wire.Leases, &pb.LeasesRequest{Caller: r.caller(), Inodes: []uint64{wire.RootInode, outside}, Below: 100})
		must(t, err)
		changed, err := r.change(chmod(file), outside)
		must(t, err)
		wantEqual(t, "inodes that came along", len(many.Leased)+len(many.Listed)+len(changed.Touched), 1)

		leased, err := r.lease(file, lease.NeedRead)
		must(t, errors.Join(err, r.move(wire.OpRead, r.session, leased)))
		trusted := newRogue(t, c)
		defer trusted.leave()
		leased, err = trusted.lease(outside, lease.NeedRead)
		must(t, errors.Join(err, trusted.move(wire.OpRead, trusted.session, leased)))
		wantError(t, "a read with another host's grant", r.move(wire.OpRead, trusted.session, leased), unix.EACCES)
		wantError(t, "another host's session", failure(rpc.Call(r.ctx, r.leader, wire.Grant, &pb.LeaseRequest{Caller: trusted.caller(), Inode: outside})), wire.Expired)
	})
	t.Run("read-only", func(t *testing.T) {
		r := newRogue(t, c.newClient(t, "reader", "--read-only"), &pb.Standing{Inode: file, Lease: uint32(lease.Alone)})
		defer r.leave()
		for what, err := range map[string]error{"a lease": failure(r.lease(file, lease.NeedWrite)), "a change": failure(r.change(chmod(file))), "a deferred change": r.deferred(chmod(file))} {
			wantError(t, what, err, unix.EROFS)
		}
		leased, err := rpc.Call(r.ctx, r.leader, wire.Grant, &pb.LeaseRequest{Caller: r.caller(), Inode: file})
		must(t, err)
		wantError(t, "a write under the lease that it claimed", r.move(wire.OpWrite, r.session, leased), unix.EACCES)
		trusted := newRogue(t, c)
		defer trusted.leave()
		leased, err = trusted.lease(outside, lease.NeedWrite)
		must(t, errors.Join(err, trusted.move(wire.OpWrite, trusted.session, leased)))
		wantError(t, "a write with another host's grant", r.move(wire.OpWrite, trusted.session, leased), unix.EROFS)
	})
	t.Run("squashed", func(t *testing.T) {
		r := newRogue(t, c.newClient(t, "squashed", "--squash-root"))
		defer r.leave()
		wantError(t, "a file in root's directory", failure(r.lease(number("shut/inside"), lease.NeedRead)), unix.EACCES)
		wantError(t, "a small file's bytes", bytesOf(r, small), unix.EACCES)
		wantError(t, "a deferred change", r.deferred(chmod(private)), unix.EPERM)
		leased, err := r.lease(private, lease.NeedRead)
		must(t, err)
		wantError(t, "a read of root's file", r.move(wire.OpRead, r.session, leased), unix.EACCES)
	})
}

func TestServersRefuseAUsedTicketAndAStranger(t *testing.T) {
	c := newCluster(t, "--io", "1")
	r := newRogue(t, c)
	defer r.leave()
	address, ticket := r.ticket()
	socket, err := rpc.DialStrand(r.ctx, address, rail.Rail{}, ticket, nil)
	must(t, errors.Join(err, socket.Close()))
	wantError(t, "a ticket's second use", failure(rpc.DialStrand(r.ctx, address, rail.Rail{}, ticket, nil)), unix.EACCES)
	for _, node := range []string{address, c.metaAddress(t)} {
		for _, name := range []string{"server.plait", "join.plait"} {
			wantEqual(t, "the answers to a stranger who calls on "+name, answersToAStranger(t, node, name), 0)
		}
	}
}

// answersToAStranger says hello without a certificate, asks about the node, and counts the replies to that which succeed.
func answersToAStranger(t *testing.T, address, name string) (answers int) {
	socket, err := net.Dial("tcp", address)
	must(t, err)
	defer socket.Close()
	secure, hello := tls.Client(socket, &tls.Config{ServerName: name, InsecureSkipVerify: true}), []byte{8, wire.Version, 16, wire.Version}
	must(t, secure.Handshake())
	_, _ = secure.Write(slices.Concat(wire.Frame{Op: wire.OpHello, Length: uint32(len(hello))}.Append(nil), hello, wire.Frame{Op: wire.About.Op}.Append(nil)))
	for {
		frame, err := wire.ReadFrame(secure, wire.MaxControl)
		if err != nil || failure(io.CopyN(io.Discard, secure, int64(frame.Length))) != nil {
			return answers
		}
		if frame.Op == wire.About.Op && frame.Status == 0 {
			return 1
		}
	}
}
