package stack

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/stack/lower"
)

const (
	// turnSize is how much of a file one mount reads before the next takes over.
	turnSize = 1 << 20
	// maxBackground leaves room for the read-ahead of many files.
	maxBackground = 1024
	// Numbers from kernelsOwn up can leak from NFS. FUSE drops a reply that has one, and leaves its caller waiting.
	kernelsOwn = 512
)

type fileSystem struct {
	fuse.RawFileSystem // answers ENOSYS
	daemon.FUSEMount

	lowers *lowers
	policy client.Policy
	syncs  bool // each write, which passthrough would not
	tree   tree
	server *fuse.Server

	releases  releases
	retries   retries
	unpinning sync.WaitGroup
	files     sync.Map // *handle, by number
	lastFile  atomic.Uint64
	calls     daemon.Recorder
	dataBytes atomic.Uint64
}

// Mount shows the mounts as one through FUSE, and returns once that works. They must stay open until it has ended.
func Mount(mounts lower.Mounts, m daemon.Mount) (daemon.FrontEnd, error) {
	fs := &fileSystem{RawFileSystem: fuse.NewDefaultRawFileSystem(), lowers: newLowers(mounts, m.Log), policy: m.Policy}
	fs.syncs = m.Flags&unix.MS_SYNCHRONOUS != 0
	if err := fs.tree.plant(fs.lowers); err != nil {
		return nil, err
	}
	unix.Umask(0) // the caller's counts
	raiseFileLimit()
	var err error
	fs.server, err = fuse.NewServer(fs, m.Dir, &fuse.MountOptions{
		Name: daemon.HorizontalType, FsName: m.Source, Options: []string{"default_permissions"}, AllowOther: true,
		DirectMountStrict: true, DirectMountFlags: m.Flags | unix.MS_MGC_VAL, // go-fuse takes 0 for its defaults
		MaxWrite: turnSize, MaxBackground: maxBackground, DisableSplice: true, DisableReadDirPlus: true,
		EnableLocks: true, EnableAcl: true, ExtraCapabilities: fuse.CAP_ASYNC_DIO | fuse.CAP_DONT_MASK,
		Logger: slog.NewLogLogger(m.Log.Handler(), slog.LevelWarn),
	})
	if err != nil {
		return nil, fmt.Errorf("cannot mount %s through FUSE (%s): load the fuse module", m.Dir, strings.TrimSpace(err.Error()))
	}
	fs.FUSEMount = daemon.ServeFUSE(fs.server)
	if err := daemon.RaiseReadAhead(m.Dir, max(2*len(mounts), 4)*turnSize); err != nil {
		m.Log.Warn("one reader will not keep all the mounts at work", "error", err)
	}
	return fs, nil
}

// Wait implements daemon.FrontEnd.
func (fs *fileSystem) Wait() error {
	defer fs.unpinning.Wait()
	return fs.FUSEMount.Wait()
}

// raiseFileLimit takes what the machine allows. The limit that is there will do otherwise.
func raiseFileLimit() {
	text, _ := os.ReadFile("/proc/sys/fs/nr_open")
	if most, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64); err == nil {
		_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: most, Max: most})
	}
}

// call serves one request, and counts it.
func (fs *fileSystem) call(op string, serve func() error) fuse.Status {
	start := time.Now()
	err := serve()
	fs.calls.Record(op, start, err != nil)
	if errno, ok := errors.AsType[syscall.Errno](err); (ok && errno < kernelsOwn) || err == nil {
		return fuse.Status(errno)
	}
	return fuse.EIO
}

// onNames serves a request about a node as its caller. If the names mount has died with the call undone, the next one gets it.
func (fs *fileSystem) onNames(op string, in *fuse.InHeader, serve func(n *node) error) fuse.Status {
	return fs.call(op, func() error {
		n, who := fs.tree.node(in.NodeId), callerOf(in)
		for tries := 1; ; tries++ {
			names := fs.lowers.names()
			err := who.does(func() error { return serve(n) })
			if !fs.lowers.died(names, err) || !errors.Is(err, unix.ENOTCONN) || fs.lowers.names() == names || tries == fs.lowers.count() {
				return err
			}
		}
	})
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return fs.onNames("statfs", in, func(*node) error {
		var stat syscall.Statfs_t
		err := syscall.Fstatfs(fs.lowers.root(fs.lowers.names()), &stat)
		out.FromStatfsT(&stat)
		return err
	})
}

func (fs *fileSystem) Activity() (daemon.Activity, error) {
	calls := fs.calls.Snapshot()
	return daemon.Activity{Calls: calls, Upcalls: calls, UpcallDataBytes: fs.dataBytes.Load(), Lowers: fs.lowers.stats()}, nil
}
