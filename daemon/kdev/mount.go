package kdev

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/kdev/abi"
)

// Available returns nil if the module is loaded and this user can mount through it, or says why not.
func Available() error {
	device, err := abi.Open(0)
	if err != nil {
		return err
	}
	return device.Close()
}

type frontEnd struct {
	dir    string
	device abi.Device
	server *server
	ended  chan struct{}
	err    error // set before ended is closed
}

// Mount mounts c through the module, and returns once the mount works. ctx bounds only that.
func Mount(ctx context.Context, c *client.Client, m daemon.Mount) (daemon.FrontEnd, error) {
	if m.Strands < 1 || m.Strands > abi.MaxStrands {
		return nil, fmt.Errorf("%d strands: use 1 to %d", m.Strands, abi.MaxStrands)
	}
	servers, err := c.Servers(ctx)
	if err != nil {
		return nil, fmt.Errorf("listing the I/O servers: %w", err)
	}
	device, err := abi.Open(c.Inodes().Root())
	if err != nil {
		return nil, err
	}
	s := newServer(c, device, m.Log)
	c.Inodes().Serve(s) // so that the module knows the session, should this daemon die
	if err := device.Mount(m.Source, m.Dir, m.Flags, m.Strands, m.Policy.String(), m.Timeout, c.Config().Encrypt); err != nil {
		s.unmounted.Store(true)
		return nil, errors.Join(fmt.Errorf("mounting %s: %w", m.Dir, err), device.Close())
	}
	// Before any upcall is read, so that the module cannot ask for a strand that is being dialled.
	s.dialer.dialAll(ctx, servers, m.Strands)
	return start(ctx, s, m.Dir), nil
}

func start(ctx context.Context, s *server, dir string) *frontEnd {
	f := &frontEnd{dir: dir, device: s.device, server: s, ended: make(chan struct{})}
	go func() {
		defer close(f.ended)
		f.err = errors.Join(s.serve(context.WithoutCancel(ctx)), s.device.Close())
	}()
	return f
}

func (f *frontEnd) Wait() error {
	<-f.ended
	return f.err
}

func (f *frontEnd) Unmount() error {
	if err := unix.Unmount(f.dir, unix.UMOUNT_NOFOLLOW); err != nil {
		return fmt.Errorf("unmounting %s: %w", f.dir, err)
	}
	return nil
}

func (f *frontEnd) Activity() (daemon.Activity, error) {
	activity := daemon.Activity{Calls: map[string]daemon.OpStats{}, Upcalls: f.server.upcalls.Snapshot()}
	for op := abi.OpLookup; op < abi.OpLimit; op++ {
		stats, err := f.device.OpStats(op)
		if err != nil {
			return daemon.Activity{}, fmt.Errorf("reading the module's counters: %w", err)
		}
		if stats.Count > 0 {
			activity.Calls[op.String()] = daemon.OpStats{
				Count: stats.Count, Errors: stats.Errors, TotalNanos: stats.TotalNanos, MaxNanos: stats.MaxNanos,
			}
		}
	}
	var err error
	if activity.Strands, err = strandsOf(f.device); err != nil {
		return daemon.Activity{}, fmt.Errorf("reading the module's counters: %w", err)
	}
	return activity, nil
}
