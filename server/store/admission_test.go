package store

import (
	"errors"
	"io"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
)

func TestAGrantIsCheckedOnEveryRequest(t *testing.T) {
	r := newRig(t)
	good := r.access(1, 0)
	r.writeSynced(good, 0, fill('a', 10))
	borrowed, foreign, readOnly := r.access(2, 0), good, good
	borrowed.Inode = 1
	grant.Sign([]byte("another key"), &foreign, grant.Terms{Write: true, Issued: r.meta.clock.Load()})
	grant.Sign(grantKey, &readOnly, grant.Terms{Write: false, Issued: r.meta.clock.Load()})
	for _, forged := range []wire.Access{borrowed, foreign, {}} {
		wantError(t, r.writeAt(forged, 0, fill('b', 10)), syscall.EACCES)
		wantError(t, r.readError(forged, 0, 10), syscall.EACCES)
		wantError(t, r.syncFile(forged), syscall.EACCES)
	}
	r.expect(readOnly, 0, fill('a', 10))
	wantError(t, r.writeAt(readOnly, 0, fill('b', 10)), syscall.EACCES)
	r.expect(good, 0, fill('a', 10))
}

func TestATicketWorksOnce(t *testing.T) {
	r := newRig(t)
	superseded, ticket := r.getTicket(1), r.getTicket(1)
	socket, err := rpc.DialStrand(t.Context(), r.address, rail.Rail{}, ticket, nil)
	must(t, err)
	for _, bad := range [][]byte{ticket, superseded, nil, []byte("made up")} {
		_, err := rpc.DialStrand(t.Context(), r.address, rail.Rail{}, bad, nil)
		wantError(t, err, syscall.EACCES)
	}
	(&testStrand{tester: t, socket: socket.TCP}).expect(r.access(1, 0), 0, fill(0, 1))
	must(t, socket.Close())
}

func TestTicketsAndSlotsExpire(t *testing.T) {
	table, now := newSlots(), time.Now()
	ticket, err := table.issue(slotID{client: 1}, nil, now)
	must(t, err)
	_, err = table.redeem(ticket, new(inbound), now.Add(ticketLifetime+time.Second))
	wantError(t, err, syscall.EACCES)

	ticket, err = table.issue(slotID{client: 2}, nil, now)
	must(t, err)
	writer := new(inbound)
	_, err = table.redeem(ticket, writer, now)
	must(t, err)
	left := func(after time.Duration, want int) {
		t.Helper()
		if table.expire(now.Add(after)); len(table.mu.byID) != want {
			t.Errorf("%d slots after %v, want %d", len(table.mu.byID), after, want)
		}
	}
	left(time.Hour, 1) // the live one
	table.vacate(writer, now)
	left(ticketLifetime-time.Second, 1)
	left(ticketLifetime+time.Second, 0)
}

func TestControlRequestsAreChecked(t *testing.T) {
	r := newRig(t)
	_, err := rpc.Call(t.Context(), r.control, wire.Ticket, &pb.TicketRequest{Server: serverID + 1})
	wantError(t, err, wire.Again)
	_, err = rpc.Call(t.Context(), r.control, wire.Order, &pb.Order{Server: serverID + 1, Removals: []uint64{1}})
	wantError(t, err, wire.Again)
	_, err = rpc.Call(t.Context(), r.control, wire.Ticket, &pb.TicketRequest{Server: serverID, Slot: wire.MaxSlots})
	wantError(t, err, syscall.EINVAL)
	wantError(t, r.truncateTo(1, 1, -1), syscall.EINVAL)
	wantError(t, r.send(&pb.Order{Truncation: &pb.Truncation{Inode: 1, Generation: 1}}), syscall.EINVAL)

	client, err := rpc.Dial(t.Context(), r.address, r.meta.clientKey)
	must(t, err)
	defer client.Close()
	_, err = rpc.Call(t.Context(), client, wire.Order, &pb.Order{Server: serverID, Removals: []uint64{1}})
	wantError(t, err, wire.Refused)
	must(t, r.writeAt(r.access(1, 0), 0, fill('a', 1)))
}

func TestAGarbledWriteIsRefusedAndMayBeSentAgain(t *testing.T) {
	r := newRig(t)
	access := r.access(1, 0)
	write := r.newWrite(access, wire.Extent{Length: 2 * wire.BlockSize})
	frame := encodeWrite(write, fill('a', 2*wire.BlockSize))
	frame[len(frame)-1]++
	_, err := r.exchange(write, frame)
	wantError(t, err, wire.Garbled)
	r.expect(access, 0, fill(0, 2*wire.BlockSize))
	frame[len(frame)-1]--
	_, err = r.exchange(write, frame)
	must(t, err)
	r.expect(access, 0, fill('a', 2*wire.BlockSize))
}

func TestGarbageCostsItsStrandAlone(t *testing.T) {
	r := newRig(t)
	for _, garbage := range [][]byte{fill(0xff, wire.FrameSize), wire.Frame{Op: wire.OpWrite, Length: 1 << 31}.Append(nil)} {
		_, err := r.dial(1).exchange(&wire.Request{}, garbage)
		wantError(t, err, io.EOF)
		r.expect(r.access(1, 0), 0, fill(0, 1))
	}
}

func TestTheServerServesNothingBeforeItHasJoined(t *testing.T) {
	meta := newMockMeta(t)
	server, err := Open(meta.config(t.TempDir(), serverID))
	must(t, err)
	node := rpc.NewServer(meta.serverKey, quiet)
	server.Register(node)
	address, stop := listen(t, node)
	conn, err := rpc.Dial(t.Context(), address, meta.serverKey)
	must(t, err)
	_, err = rpc.Call(t.Context(), conn, wire.Ticket, &pb.TicketRequest{})
	wantError(t, err, wire.Again)
	_, err = rpc.DialStrand(t.Context(), address, rail.Rail{}, nil, nil)
	wantError(t, err, wire.Again)
	stop()
	must(t, server.Close())
}

func TestTheServerKeepsToItsFileSystem(t *testing.T) {
	r := newRig(t)
	r.powerCycle(keepNothing)
	if heard := r.meta.heard.Load(); string(heard.FileSystem) != "file system" || heard.Address != "127.0.0.1:7000" {
		t.Errorf("the heartbeat was %v", heard)
	}
	r.stop()
	r.meta.fileSystem.Store([]byte("another"))
	server, err := open(r.meta.config(r.disk.root, serverID), r.disk, r.disk.catalog)
	must(t, err)
	err = server.Run(t.Context(), func() { t.Error("the server joined another file system") })
	wantError(t, errors.Join(err, server.Close()), wire.Refused)
}

func TestAnUnspecifiedHostIsAdvertisedAsTheLocalAddress(t *testing.T) {
	for _, c := range [][3]string{
		{"0.0.0.0:7", "192.0.2.1", "192.0.2.1:7"},
		{":7", "192.0.2.1", "192.0.2.1:7"},
		{"[::]:7", "2001:db8::1", "[2001:db8::1]:7"},
		{"io1.example:7", "192.0.2.1", "io1.example:7"},
		{"[::1]:7", "192.0.2.1", "[::1]:7"},
	} {
		if got := advertised(c[0], &net.TCPAddr{IP: net.ParseIP(c[1])}); got != c[2] {
			t.Errorf("%s from %s is advertised as %s, want %s", c[0], c[1], got, c[2])
		}
	}
}
