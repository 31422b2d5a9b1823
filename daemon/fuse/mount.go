package fuse

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
)

const (
	device     = "/dev/fuse"
	maxRequest = 1 << 20
	// readAhead keeps several requests, and so several servers, at work for one reader.
	readAhead = 4 << 20
	// maxBackground is out of reach, since a purge cannot go round the pages of a read that the kernel holds back.
	maxBackground = math.MaxUint16
)

type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS
	daemon.FUSEMount

	client   *client.Client
	inodes   *client.Inodes
	server   *fuse.Server
	cache    *cache
	timeout  time.Duration
	deviceFD int

	files     sync.Map // *handle, by number
	lastFile  atomic.Uint64
	calls     daemon.Recorder
	running   running
	dataBytes atomic.Uint64
}

// Mount mounts a client, and returns once the mount works.
func Mount(ctx context.Context, c *client.Client, m daemon.Mount) (daemon.FrontEnd, error) {
	if err := unix.Access(device, unix.R_OK|unix.W_OK); err != nil {
		return nil, fmt.Errorf("cannot use %s: %w; load the fuse module, and let this user open it", device, err)
	}
	if err := c.DialStrands(ctx); err != nil {
		return nil, err
	}
	fs := &fileSystem{RawFileSystem: fuse.NewDefaultRawFileSystem(), client: c, inodes: c.Inodes()}
	fs.cache, fs.timeout = newCache(fs.inodes), m.Timeout
	fs.running.calls = map[*runningCall]bool{}
	var err error
	if fs.server, err = fuse.NewServer(fs, m.Dir, options(m)); err != nil {
		return nil, fmt.Errorf("cannot mount %s through FUSE (%s): a user who is not root needs fusermount3, and must own the directory",
			m.Dir, strings.TrimSpace(err.Error()))
	}
	fs.deviceFD, fs.cache.server, fs.cache.renewed = findDevice(), fs.server, noteSession(m)
	fs.inodes.Serve(fs.cache)
	fs.FUSEMount = daemon.ServeFUSE(fs.server)
	if err := daemon.RaiseReadAhead(m.Dir, readAhead); err != nil {
		m.Log.Info("reads will be slower: only root can raise the kernel's read-ahead", "error", err)
	}
	return fs, nil
}

func options(m daemon.Mount) *fuse.MountOptions {
	root := os.Geteuid() == 0
	o := &fuse.MountOptions{
		Name: "plait", FsName: m.Source, Options: []string{"default_permissions"}, AllowOther: root,
		DirectMountStrict: root, DirectMountFlags: m.Flags | unix.MS_MGC_VAL, // go-fuse takes 0 for its defaults
		MaxWrite: maxRequest, MaxBackground: maxBackground, CongestionThreshold: maxBackground,
		DisableSplice: true,
		EnableLocks:   true, EnableAcl: true, EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		ExtraCapabilities: fuse.CAP_ASYNC_DIO | fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_SETXATTR_EXT |
			fuse.CAP_DIRECT_IO_ALLOW_MMAP | fuse.CAP_READDIRPLUS_AUTO,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH,
		Logger:               slog.NewLogLogger(m.Log.Handler(), slog.LevelWarn),
	}
	if !root {
		for flag, name := range map[uintptr]string{unix.MS_RDONLY: "ro", unix.MS_NOEXEC: "noexec", unix.MS_SYNCHRONOUS: "sync"} {
			if m.Flags&flag != 0 {
				o.Options = append(o.Options, name)
			}
		}
	}
	return o
}

// noteSession keeps the session's id where the next daemon finds it, should this one die.
func noteSession(m daemon.Mount) func(client.Term) {
	var noted uint64
	mounted, _, notFound := daemon.Find(m.Dir)
	return func(term client.Term) {
		if term.Session == noted {
			return
		}
		noted = term.Session
		err := notFound
		if err == nil {
			err = mounted.NoteSession(term.Session)
		}
		if err != nil {
			m.Log.Warn("if this daemon dies, other clients will wait until it is evicted", "error", err)
		}
	}
}

// findDevice returns the descriptor that go-fuse keeps to itself, or -1. A process serves one mount.
func findDevice() int {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		if target, _ := os.Readlink("/proc/self/fd/" + entry.Name()); target == device {
			fd, _ := strconv.Atoi(entry.Name())
			return fd
		}
	}
	return -1
}

// aborted reports whether the kernel has ended the connection, as it does for umount -f.
func (fs *fileSystem) aborted() bool {
	polled := []unix.PollFd{{Fd: int32(fs.deviceFD)}}
	_, err := unix.Poll(polled, 0)
	return err == nil && polled[0].Revents&unix.POLLERR != 0
}

// Activity counts each call as an upcall too: in FUSE they are the same.
func (fs *fileSystem) Activity() (daemon.Activity, error) {
	calls := fs.calls.Snapshot()
	return daemon.Activity{Calls: calls, Upcalls: calls, UpcallDataBytes: fs.dataBytes.Load(), Strands: fs.client.StrandStats()}, nil
}
