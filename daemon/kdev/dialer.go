package kdev

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/wire"
)

const (
	dialTimeout = 10 * time.Second
	dialsAtOnce = 32
	firstPause  = 20 * time.Millisecond
	lastPause   = time.Second
)

type slot struct{ server, index uint32 }

// dialer gets strands admitted and hands their sockets to the module.
type dialer struct {
	client *client.Client
	device abi.Device
	log    *slog.Logger

	dialled sync.Map // a slot to the time.Time of its last redial
}

// dialAll tries each strand once. The module asks for those that fail when it needs them.
func (d *dialer) dialAll(ctx context.Context, servers []uint32, strands int) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	var group errgroup.Group
	group.SetLimit(dialsAtOnce)
	for index := range uint32(strands) {
		for _, server := range servers {
			group.Go(func() error { return d.dial(ctx, slot{server, index}) })
		}
	}
	if err := group.Wait(); err != nil {
		d.log.Warn("some strands will be dialled later", "error", err)
	}
}

// redial tries until the strand has a socket, or it is clear that it never will.
func (d *dialer) redial(ctx context.Context, s slot) error {
	// A server that admits strands only to drop them must not keep both sides spinning.
	var pause time.Duration
	last, _ := d.dialled.Load(s)
	if at, ok := last.(time.Time); ok && time.Since(at) < lastPause {
		pause = firstPause
	}
	for warned := false; ; warned = true {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
		err := d.dial(ctx, s)
		if errors.Is(err, syscall.EBUSY) { // a dial that was given up got there first
			return nil
		}
		if err == nil || errors.Is(err, wire.Refused) || errors.Is(err, wire.Expired) {
			d.dialled.Store(s, time.Now())
			return err
		}
		if !warned {
			d.log.Warn("waiting for an I/O server", "server", s.server, "strand", s.index, "error", err)
		}
		pause = min(max(2*pause, firstPause), lastPause)
	}
}

func (d *dialer) dial(ctx context.Context, s slot) error {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := d.client.DialStrand(ctx, s.server, int(s.index))
	if err != nil {
		return err
	}
	return errors.Join(d.device.Attach(s.server, s.index, conn), conn.Close())
}
