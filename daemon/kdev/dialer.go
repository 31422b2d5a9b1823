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
)

const (
	dialTimeout = 10 * time.Second
	dialsAtOnce = 32
	redialPause = 20 * time.Millisecond
)

type slot struct{ server, index uint32 }

// dialer gets strands admitted and hands their sockets to the module.
type dialer struct {
	client *client.Client
	device abi.Device
	log    *slog.Logger

	dialled sync.Map // a slot to its last dialling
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

// redial tries once. After EHOSTDOWN the module routes its requests anew, and asks again if they still lead there.
func (d *dialer) redial(ctx context.Context, s slot) error {
	last, _ := d.dialled.Load(s)
	before, _ := last.(dialling)
	if time.Since(before.at) < time.Second { // a server that admits strands only to drop them must not keep both sides spinning
		time.Sleep(redialPause)
	}
	err := d.dial(ctx, s)
	if errors.Is(err, syscall.EBUSY) { // a dial that was given up got there first
		err = nil
	}
	d.dialled.Store(s, dialling{at: time.Now(), failed: err != nil})
	if err == nil || ctx.Err() != nil {
		return err
	}
	if !before.failed {
		d.log.Warn("cannot reach an I/O server", "server", s.server, "strand", s.index, "error", err)
	}
	return syscall.EHOSTDOWN
}

type dialling struct {
	at     time.Time
	failed bool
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
