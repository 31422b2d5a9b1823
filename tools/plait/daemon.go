package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/fuse"
	"github.com/plaitfs/plait/daemon/kdev"
	"github.com/plaitfs/plait/internal/monitor"
)

const (
	connectTimeout = 30 * time.Second
	// leaveTimeout bounds the last sync after an unmount, for which servers may be away.
	leaveTimeout = time.Minute
)

// chooseFrontEnd returns the front end to use and, where it chose, the reason.
func chooseFrontEnd(wanted string) (name, reason string, err error) {
	if wanted == fuseFrontEnd {
		return fuseFrontEnd, "", nil
	}
	switch err := kdev.Available(); {
	case err == nil:
		return kernelFrontEnd, "", nil
	case wanted == kernelFrontEnd:
		return "", "", fmt.Errorf("cannot use the kernel module: %w; or mount through FUSE", err)
	default:
		return fuseFrontEnd, fmt.Sprintf(" (%v)", err), nil
	}
}

// serveMount mounts dir and serves it until it is unmounted.
func serveMount(ctx context.Context, options mountOptions, dir string, ready func(message string)) (err error) {
	name, reason, err := chooseFrontEnd(options.frontEnd)
	if err != nil {
		return err
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	starting, started := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer started()
	starting, cancel := context.WithTimeout(starting, connectTimeout)
	defer cancel()

	log := newLog(options.client.File).With("mount", dir)
	options.client.Log, options.client.Name = log, dir
	options.client.DirSync = options.client.DirSync || options.flags&unix.MS_SYNCHRONOUS != 0
	if options.client.Journal, err = daemon.JournalOf(dir); err != nil {
		return err
	}
	joinWriteback()
	paceCollector()
	before, err := succeed(starting, dir, options.client)
	if err != nil {
		return err
	}
	mount, through, verb := fuse.Mount, "FUSE", "Mounted"
	if name == kernelFrontEnd {
		mount, through = kdev.Mount, "the kernel module"
	}
	if before.orphan != nil {
		before.orphan.Configure(&options.client)
		mount, verb = before.orphan.Resume, "Took over"
	} else if err := options.enterSnapshot(starting); err != nil {
		return err
	}
	c, err := client.Connect(starting, options.client)
	if err != nil && before.orphan != nil {
		return fmt.Errorf("%w; %s has no daemon until this command succeeds", err, dir)
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, leave(ctx, c, signals)) }()
	if before.session != 0 {
		if err := c.Inodes().Evict(starting, before.session); err != nil {
			return err
		}
	}
	config := c.Config()
	if c.Credential().ReadOnly {
		options.flags |= unix.MS_RDONLY
	}
	control := daemon.Control{Client: c, Name: name, Mount: daemon.Mount{
		Source: formatSource(config.Meta, config.Root), Dir: dir, Flags: options.flags,
		Strands: config.Strands, Policy: config.Policy, Timeout: options.timeout, Log: log,
	}}
	if control.FrontEnd, err = mount(starting, c, control.Mount); err != nil {
		return err
	}
	if before.orphan != nil {
		keepSnapshot(starting, c, dir, log)
	}
	watching, stopWatching := context.WithCancel(ctx)
	defer stopWatching()
	if err := show(watching, &control, options.http); err != nil && before.orphan == nil {
		return errors.Join(err, control.FrontEnd.Unmount(), control.FrontEnd.Wait())
	} else if err != nil {
		log.Error("serving, but out of reach of plait stats, plait down or a scrape", "error", err)
	}
	if name := snapshotIn(config.Root); name != "" {
		verb += fmt.Sprintf(" the snapshot %q, read-only, at", name)
	}
	ready(fmt.Sprintf("%s %s through %s%s: mc=%d, policy=%s%s.", verb, dir, through, reason, config.Strands, config.Policy, restrictions(c)))
	return awaitUnmount(control.FrontEnd, signals, log)
}

// show opens a mount's control socket, and its HTTP port if it has one, until ctx ends.
func show(ctx context.Context, control *daemon.Control, address string) error {
	socket, err := control.Listen()
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	if address == "" {
		return nil
	}
	port, err := monitor.Listen(address)
	if err == nil {
		go func() { _ = monitor.Serve(ctx, port, monitor.Routes(control.Ready, monitor.Source(control.Measure))) }()
	}
	return err
}

func restrictions(c *client.Client) (text string) {
	key := c.Credential()
	for _, each := range []struct {
		holds bool
		words string
	}{{c.Config().Encrypt, "encrypted"}, {key.ReadOnly, "read-only key"}, {key.Confined, "confined key"}, {key.SquashRoot, "root squashed"}} {
		if each.holds {
			text += ", " + each.words
		}
	}
	return text
}

// joinWriteback keeps this process's allocations from waiting for the writeback that waits for it. Only root may.
func joinWriteback() {
	_, _, _ = syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0)
}

func awaitUnmount(frontEnd daemon.FrontEnd, signals <-chan os.Signal, log *slog.Logger) error {
	unmounted := make(chan error, 1)
	go func() { unmounted <- frontEnd.Wait() }()
	for {
		select {
		case err := <-unmounted:
			return err
		case <-signals:
			if err := frontEnd.Unmount(); err != nil {
				log.Error("cannot unmount, and keeps serving", "error", err)
			}
		}
	}
}

// leave syncs all that the client wrote, as unmounting a disk does, and closes it. A signal cuts that short.
func leave(ctx context.Context, c *client.Client, signals <-chan os.Signal) error {
	ctx, cancel := context.WithTimeout(ctx, leaveTimeout)
	defer cancel()
	go func() {
		<-signals
		cancel()
	}()
	if err := cmp.Or(c.Sync(ctx), c.Close(ctx)); err != nil {
		return fmt.Errorf("some writes may not be on disk: %w", err)
	}
	return nil
}
