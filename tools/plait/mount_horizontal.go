package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/stack"
	"github.com/plaitfs/plait/daemon/stack/lower"
)

// horizontalRequest is a mount command for another type of file system.
type horizontalRequest struct {
	mountOptions
	lower lower.Request
	dir   string
	typed []string // options, for a daemon
}

func (r mountRequest) checkHorizontal(fsType string, sources []string) (h horizontalRequest, err error) {
	h.typed, h.lower.Type = r.options, fsType
	var own []string
	for option := range strings.SplitSeq(strings.Join(r.options, ","), ",") {
		option = strings.TrimSpace(option)
		name, _, _ := strings.Cut(option, "=")
		if slices.Contains([]string{"mc", "policy", "client", "log"}, name) || flagsSet[option]|flagsCleared[option] != 0 || isWithoutEffect(option) {
			own = append(own, option)
		} else {
			h.lower.Options = append(h.lower.Options, option)
		}
	}
	if h.mountOptions, err = parseOptions(own); err != nil {
		return h, err
	}
	if h.flags&unix.MS_RDONLY != 0 {
		h.lower.Options = append(h.lower.Options, "ro")
	}
	if h.lower.Sources, err = horizontalSources(r.source, sources); err != nil {
		return h, err
	}
	if h.lower.Count = h.client.Strands; h.lower.Count == 0 {
		h.lower.Count = min(max(client.DefaultStrands(), len(sources)), client.MaxStrands)
	}
	switch mounted, dir, notOurs := daemon.FindAny(r.dir); {
	case fsType == "" || strings.HasPrefix(fsType, "-") || fsType == daemon.HorizontalType:
		return h, fmt.Errorf("%q is not a type of file system: give -t one such as nfs or glusterfs", fsType)
	case h.lower.Count < len(sources):
		return h, fmt.Errorf("-mc %d is too few mounts for %d sources: raise it, up to %d", h.lower.Count, len(sources), client.MaxStrands)
	case r.replace:
		return h, errors.New("--replace is for mounts of Plait itself: unmount this one, and mount it again")
	case notOurs == nil && mounted.Dir == dir:
		return h, fmt.Errorf("%s is mounted already: unmount it, or choose another directory", dir)
	case os.Geteuid() != 0:
		return h, errors.New("only root can make a horizontal mount")
	}
	h.dir, err = checkMountPoint(r.dir)
	return h, err
}

func horizontalSources(source string, several []string) (sources []string, err error) {
	if source != "" && len(several) > 0 {
		return nil, errors.New("both -md and a source say what to mount: name all the sources in -md")
	}
	if sources = slices.Clone(several); len(several) == 0 {
		sources = []string{source}
	}
	for i, source := range sources {
		if source == "" {
			return nil, errors.New("a source is missing: name one before the directory, or several with -md A,B")
		}
		if _, statErr := os.Stat(source); statErr == nil { // a volume file, which a daemon must find too
			if sources[i], err = filepath.Abs(source); err != nil {
				return nil, err
			}
		}
	}
	return sources, nil
}

// run returns once the mount works, unless this process is to serve it.
func (h horizontalRequest) run(ctx context.Context, foreground bool, ready func(message string)) error {
	name, reason, err := chooseFrontEnd(h.frontEnd)
	if err != nil {
		return err
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	if name == fuseFrontEnd && !foreground {
		message, err := h.start(ctx)
		if err == nil {
			ready(message)
		}
		return err
	}
	mounts, err := lower.Mount(ctx, h.lower)
	if err != nil {
		return err
	}
	defer func() { _ = mounts.Close() }() // of paths alone
	mount := daemon.Mount{
		Source: strings.Join(h.lower.Sources, ","), Dir: h.dir, Flags: h.flags, Strands: h.lower.Count, Policy: h.client.Policy,
		Log: newLog("").With("mount", h.dir),
	}
	announce := func(through string) {
		ready(fmt.Sprintf("Mounted %s through %s%s: %s of %s, policy=%s.", h.dir, through, reason, counted(len(mounts), "mount"), h.lower.Type, mount.Policy))
	}
	if name == kernelFrontEnd {
		if err = stack.MountInKernel(mounts, mount); err == nil {
			announce("the kernel module")
		}
		return err
	}
	control := daemon.Control{Name: name, Mount: mount}
	if control.FrontEnd, err = stack.Mount(mounts, mount); err != nil {
		return err
	}
	listener, err := control.Listen()
	if err != nil {
		return errors.Join(err, control.FrontEnd.Unmount(), control.FrontEnd.Wait())
	}
	defer func() { _ = listener.Close() }()
	announce("FUSE")
	return awaitUnmount(control.FrontEnd, signals, mount.Log)
}

func (h horizontalRequest) start(ctx context.Context) (string, error) {
	args := []string{"mount", "--foreground", "--types=" + h.lower.Type}
	for _, list := range h.typed {
		args = append(args, "--options="+list)
	}
	if len(h.lower.Sources) == 1 {
		return spawnDaemon(ctx, h.log, append(args, "--", h.lower.Sources[0], h.dir))
	}
	return spawnDaemon(ctx, h.log, append(args, "--md="+strings.Join(h.lower.Sources, ","), "--", h.dir))
}
