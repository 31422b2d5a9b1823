package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/kdev"
	"github.com/plaitfs/plait/internal/settings"
)

// exitPatience is how long a killed daemon may take to let go of its mount.
const exitPatience = 10 * time.Second

// predecessor is what an earlier daemon has left at a mount point.
type predecessor struct {
	orphan  *kdev.Orphan // a mount that this daemon takes over
	session uint64       // or the session behind a mount that it has cleared away
}

// mountAt returns the Plait mount whose directory is path.
func mountAt(path string) (daemon.Mounted, bool) {
	mounted, dir, err := daemon.Find(path)
	return mounted, err == nil && mounted.Dir == dir
}

// checkSuccession says why a new daemon may not follow that of a mount.
func checkSuccession(mounted daemon.Mounted, options mountOptions) error {
	_, err := mounted.PID()
	dead := errors.Is(err, daemon.ErrNoDaemon)
	switch {
	case err != nil && !dead:
		return err
	case !dead && !options.replace:
		return fmt.Errorf("%s is mounted already: unmount it, choose another directory, or put a new daemon under it with --replace", mounted.Dir)
	case !dead && mounted.FUSE:
		return fmt.Errorf("%s is mounted through FUSE, where open files end with their daemon: unmount it, and mount it again", mounted.Dir)
	case mounted.FUSE:
		return nil
	case options.client.Encrypt && !mounted.Encrypted:
		return fmt.Errorf("%s is mounted without encrypt, which cannot be added: unmount it first", mounted.Dir)
	case options.frontEnd == fuseFrontEnd:
		return fmt.Errorf("%s is mounted through the kernel module: leave out client=fuse, or unmount it first", mounted.Dir)
	}
	return checkSameSource(mounted, options.client)
}

func checkSameSource(mounted daemon.Mounted, config client.Config) error {
	hosts, root, err := parseSource(mounted.Source)
	if err != nil {
		return err
	}
	if len(config.Meta) == 0 {
		file, err := settings.Load(config.File)
		if err != nil {
			return err
		}
		config.Meta = file.Meta
	}
	wanted := strings.Trim(config.Root, "/")
	if !sameCluster(hosts, config.Meta) || (wanted != "" && wanted != strings.Trim(root, "/")) {
		return fmt.Errorf("%s is a mount of %s: name that source, or unmount it first", mounted.Dir, mounted.Source)
	}
	return nil
}

// rehearse finds out whether this process could serve a mount of the module.
func rehearse(ctx context.Context, config client.Config) error {
	if err := kdev.Available(); err != nil {
		return err
	}
	config.Root, config.Journal = "", ""
	c, err := client.Connect(ctx, config)
	if err != nil {
		return err
	}
	return c.Close(ctx)
}

// succeed takes over or clears what is mounted at dir. A daemon is replaced by killing it, since the mount must
// survive that anyway.
func succeed(ctx context.Context, dir string, config client.Config) (predecessor, error) {
	mounted, ok := mountAt(dir)
	if !ok {
		return predecessor{}, nil
	}
	if mounted.FUSE {
		return predecessor{session: mounted.Session()}, unmount(ctx, mounted, true)
	}
	if pid, err := mounted.PID(); err == nil {
		if err := rehearse(ctx, config); err != nil {
			return predecessor{}, fmt.Errorf("%w; %s keeps its daemon", err, dir)
		}
		serving, err := findProcess(pid)
		if err == nil {
			err = serving.end(syscall.SIGKILL)
		}
		if err != nil {
			return predecessor{}, err
		}
	}
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		orphan, err := kdev.Adopt(mounted)
		if errors.Is(err, kdev.ErrAborted) {
			return predecessor{}, unmount(ctx, mounted, true)
		}
		if !errors.Is(err, syscall.EBUSY) || time.Since(start) > exitPatience {
			return predecessor{orphan: orphan}, err
		}
	}
}
