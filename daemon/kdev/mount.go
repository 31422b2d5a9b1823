package kdev

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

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
	if err := device.Mount(m.Source, m.Dir, m.Flags, m.Strands, m.Policy.String()); err != nil {
		return nil, errors.Join(fmt.Errorf("mounting %s: %w", m.Dir, err), device.Close())
	}

	f := &frontEnd{dir: m.Dir, device: device, ended: make(chan struct{})}
	f.server = newServer(c, device, cmp.Or(m.Log, slog.Default()))
	// Before any upcall is read, so that the module cannot ask for a strand that is being dialled.
	f.server.dialer.dialAll(ctx, servers, m.Strands)
	go func() {
		defer close(f.ended)
		f.err = errors.Join(f.server.serve(context.WithoutCancel(ctx)), device.Close())
	}()
	return f, nil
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
	strands, err := f.device.StrandStats()
	if err != nil {
		return daemon.Activity{}, fmt.Errorf("reading the module's counters: %w", err)
	}
	for _, s := range strands {
		activity.Strands = append(activity.Strands, client.StrandStats{
			Server: s.Server, Index: int(s.Strand), Connected: s.Connected != 0,
			Requests: s.Requests, BytesRead: s.BytesRead, BytesWritten: s.BytesWritten, Redials: s.Redials,
		})
	}
	return activity, nil
}
