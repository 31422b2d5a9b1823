// Package node runs one server process: its directory, its port, and the roles that share them.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/monitor"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/server/meta"
	"github.com/plaitfs/plait/server/meta/reserve"
	"github.com/plaitfs/plait/server/store"
)

// FastDir is where in its directory a node has its fast tier, unless it is told another place.
const FastDir = "fast"

// Config describes a node.
type Config struct {
	Dir    string
	Name   string // for people
	Rack   string // servers that may fail together share one
	Listen string // HOST:PORT; port 0 picks a free one
	// Advertise is where others reach the node, if that is not where it listens.
	Advertise string
	HTTP      string // where it serves its metrics and its health; "" for nowhere
	Meta      bool   // serve the namespace
	IO        bool   // serve file data
	Fast      store.Fast
	// MetaAddresses is where the metadata servers are found.
	MetaAddresses []string
	// Join has a metadata server with an empty directory wait to be added to its cluster.
	Join bool
	// Mark is the file that says that the cluster has a file system. It may be "".
	Mark string
	// RootUID and RootGID own the root directory, if this node makes the file system.
	RootUID, RootGID uint32
	// Copies is how many a file has unless it is told otherwise. Zero leaves that to the cluster.
	Copies int
	// ClientTimeout is how long a silent client keeps its session. Zero stands for the default.
	ClientTimeout time.Duration
	Key           *keys.Key
	Log           *slog.Logger
}

// Run serves until ctx ends or a role fails. It calls ready once every role serves.
func Run(ctx context.Context, config Config, ready func(address string)) (err error) {
	if !config.Key.Privileged() {
		return fmt.Errorf("wrong key: a server needs the cluster's %s as its server_key", keys.ServerFile)
	}
	isNew, err := Check(config.Dir)
	if err != nil {
		return err
	}
	if config.Meta {
		if err := config.member("").Check(); err != nil {
			return err
		}
		reserve.MakeRoom(config.Dir)
	}
	listener, err := listen(ctx, config)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	dir, err := openDir(config.Dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, dir.close()) }()

	address := listener.Addr().String()
	port := rpc.NewServer(config.Key, config.Log)
	watch := newWatch(config, port)
	var roles []func(context.Context) error
	var starting atomic.Int32 // roles
	started := func() {
		if starting.Add(-1) == 0 {
			watch.serving.Store(true)
			ready(address)
		}
	}
	if config.Meta {
		names, openErr := meta.Open(config.member(address))
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, names.Close()) }()
		names.Register(port)
		watch.add(names.Ready, names.Measure)
		roles = append(roles, func(ctx context.Context) error { return runMember(ctx, config, names, started) })
	}
	if config.IO {
		if store.Blank(config.Dir) {
			defer func() { // it may be where a disk should be mounted
				if errors.Is(err, wire.Refused) && store.Unmake(config.Dir, config.Fast) == nil && isNew && !config.Meta {
					_ = os.Remove(filepath.Join(config.Dir, formatFile))
				}
			}()
		}
		data, openErr := store.Open(store.Config{
			Dir: config.Dir, UUID: []byte(dir.id), Name: config.Name, Rack: config.Rack, Address: cmp.Or(config.Advertise, address),
			Meta: config.MetaAddresses, Fast: config.Fast, Key: config.Key, Log: config.Log,
		})
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, data.Close()) }()
		data.Register(port)
		watch.add(data.Ready, data.Measure)
		roles = append(roles, func(ctx context.Context) error { return data.Run(ctx, started) })
	}
	starting.Store(int32(len(roles)))
	return serve(ctx, config, func(ctx context.Context) { port.Serve(ctx, listener) }, watch, roles)
}

func serve(ctx context.Context, config Config, port func(context.Context), watch *watch, roles []func(context.Context) error) error {
	group, ctx := errgroup.WithContext(ctx)
	if config.HTTP != "" {
		listener, err := monitor.Listen(config.HTTP)
		if err != nil {
			return err
		}
		group.Go(func() error { return watch.serve(ctx, listener) })
	}
	group.Go(func() error {
		port(ctx)
		return nil
	})
	for _, role := range roles {
		group.Go(func() error { return role(ctx) })
	}
	return group.Wait()
}

func listen(ctx context.Context, config Config) (net.Listener, error) {
	listener, err := rpc.Listen(ctx, config.Listen)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%s is in use: stop what listens there, or choose another port", config.Listen)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; name an address of this machine with --listen", err)
	}
	return listener, nil
}
