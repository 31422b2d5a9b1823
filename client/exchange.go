package client

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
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
}

// receipt says where, and under what, a transfer succeeded.
type receipt struct {
	server uint32
	bootID uint64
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

// exchange carries out a transfer, and deals with every status that another try can cure.
func (f *openFile) exchange(ctx context.Context, t *transfer) (receipt, error) {
	var backoff rpc.Backoff
	var refused *grant
	for garbled := 0; ; {
		current, err := f.currentGrant(ctx, refused)
		if err == nil {
			err = t.fits(current)
		}
		if err != nil {
			return receipt{}, err
		}
		server := current.datafiles[t.datafile][0]
		r := &request{data: t.data, into: t.into, sums: t.sums(), Request: wire.Request{
			Op: t.op, Access: current.Access, Datafile: uint32(t.datafile), Extents: t.extents,
			Stable: t.op == wire.OpRead && garbled > 0,
		}}
		if err := f.client.servers.pick(server, t.op, t.thread).do(ctx, r); err != nil {
			return receipt{}, err
		}
		err = r.reply.Status.Err("")
		if err == nil && !r.intact() {
			err = wire.Garbled
		}
		switch {
		case err == nil:
			return receipt{server, r.reply.BootID}, nil
		case errors.Is(err, wire.Garbled) && garbled < maxGarbled:
			garbled++
			continue
		case errors.Is(err, wire.Outdated):
			again := refused != nil
			if refused = current; !again {
				continue
			}
		case errors.Is(err, wire.Again):
		case f.client.session.expired(current.Session, err):
			return receipt{}, errEvicted
		default:
			if Errno(err) == syscall.EIO {
				f.client.config.Log.Error("an I/O server failed a request", "server", server, "inode", f.inode, "error", err)
				err = wire.Errorf(syscall.EIO, "%v", err)
			}
			return receipt{}, fmt.Errorf("I/O server %d: %w", server, err)
		}
		if err := backoff.Wait(ctx); err != nil {
			return receipt{}, err
		}
	}
}
