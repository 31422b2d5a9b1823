package client

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/strand"
	"github.com/plaitfs/plait/internal/wire"
)

// maxGarbled is how often bytes may fail their checksums in a row before the call does.
const maxGarbled = 3

// transfer is what a file asks of one datafile, however many requests that takes.
type transfer struct {
	op       wire.Op
	session  uint64 // whose lease covers it; a sync needs none
	thread   uint32
	stripes  layout.Stripes // by which the extents were cut
	datafile int
	extents  []wire.Extent
	data     []byte
	into     [][]byte
	size     int64 // of the file, for a read
	shared   bool  // other clients may be writing it
}

func (t *transfer) sums() []byte {
	if t.op != wire.OpWrite {
		return nil
	}
	_, sumBytes := wire.Measure(t.extents)
	sums, data := make([]byte, 0, sumBytes), t.data
	for _, extent := range t.extents {
		sums, data = wire.AppendSums(sums, extent.Offset, data[:extent.Length]), data[extent.Length:]
	}
	return sums
}

func (t *transfer) fits(g *grant) error {
	switch {
	case t.op != wire.OpSync && g.Session != t.session:
		return errEvicted
	case g.stripes != t.stripes:
		return wire.Errorf(syscall.ESTALE, "the file's layout was replaced")
	}
	return nil
}

// route returns the server to ask under a grant.
func (f *openFile) route(t *transfer, g *grant) (uint32, error) {
	server := g.layout.Datafiles[t.datafile].Servers[0]
	if t.op == wire.OpRead {
		server, _ = f.plan(g, t.size).Find(t.datafile, t.extents[0].Offset)
	}
	if server == layout.Nobody {
		return 0, wire.Errorf(syscall.EIO, "a part of the file has no current copy: see `plait status`")
	}
	return server, nil
}

// exchange carries out a transfer, and deals with every status that another try can cure. It returns the grant that served.
func (f *openFile) exchange(ctx context.Context, t *transfer) (*grant, error) {
	var backoff rpc.Backoff
	var refused *grant
	var sequence uint64
	if t.op == wire.OpWrite {
		sequence = f.client.servers.lastWrite.Add(1)
	}
	for garbled, slot := 0, -1; ; {
		current, err := f.currentGrant(ctx, refused)
		if err == nil {
			err = t.fits(current)
		}
		if err != nil || (t.op == wire.OpSync && !current.layout.Dirty) { // which is durable
			return current, err
		}
		server, err := f.route(t, current)
		if err != nil {
			return nil, err
		}
		if slot < 0 { // and stays, so that a redial fences an earlier try
			slot = f.client.servers.pick(server, t.op, t.thread)
		}
		r := &strand.Request{Data: t.data, Into: t.into, Sums: t.sums(), Request: wire.Request{
			Op: t.op, Access: current.Access, Sequence: sequence, Datafile: uint32(t.datafile), Extents: t.extents,
			Stable: t.op == wire.OpRead && garbled > 0, Shared: t.shared,
		}}
		switch err = f.client.servers.do(ctx, server, slot, r); {
		case errors.Is(err, strand.ErrUnreachable):
			err = wire.Outdated // the next layout or plan may do without that server
		case err != nil:
			return nil, err
		case r.Reply.Status == 0 && !r.Intact():
			err = wire.Garbled
		default:
			err = r.Reply.Status.Err("")
		}
		switch {
		case err == nil:
			return current, nil
		case errors.Is(err, wire.Garbled) && garbled < maxGarbled:
			garbled++
			continue
		case errors.Is(err, wire.Outdated):
			again := refused != nil
			if refused = current; !again {
				continue
			}
		case errors.Is(err, wire.Again):
			refused = current // a server that is being replaced may never be ready
		case f.client.session.expired(current.Session, err):
			return nil, errEvicted
		default:
			if Errno(err) == syscall.EIO {
				f.client.config.Log.Error("an I/O server failed a request", "server", server, "inode", f.inode, "error", err)
				err = wire.Errorf(syscall.EIO, "%v", err)
			}
			return nil, fmt.Errorf("I/O server %d: %w", server, err)
		}
		if err := backoff.Wait(ctx); err != nil {
			return nil, err
		}
	}
}
