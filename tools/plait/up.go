package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta"
	"github.com/plaitfs/plait/server/node"
)

const (
	defaultLocalServers = 3
	maxLocalServers     = 64
)

// upRun is one `plait up`.
type upRun struct {
	cmd                   *cobra.Command
	stateDir, frontEnd    string
	clientTimeout         string
	fastSize              string
	servers, meta, copies int
	shards                int
	set                   []string

	state   *state
	removed []string // from the cluster, and so left out
	started []string // the nodes to stop if the run fails
}

func upCommand() *cobra.Command {
	var up upRun
	up.cmd = &cobra.Command{
		Use:   "up DIR",
		Short: "Start a cluster on this machine, or whatever of it is not running, and mount it",
		Args:  arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			return up.run(ctx, args[0])
		},
	}
	flags := up.cmd.Flags()
	flags.StringVar(&up.stateDir, "state", defaultState, "where the cluster keeps its settings and data")
	flags.IntVar(&up.servers, "io", defaultLocalServers, "I/O servers; a cluster keeps those that it has")
	flags.IntVar(&up.meta, "meta", 1, "metadata servers: 1, 3 or 5; a cluster keeps those that it has")
	flags.IntVar(&up.shards, "shards", 1, "parts of the namespace; a cluster keeps those that it has")
	flags.IntVar(&up.copies, "copies", 1, "copies of each new file, 1 to 5; a cluster keeps its own")
	flags.StringArrayVar(&up.set, "set", nil, "NAME=VALUE, as for plait settings")
	flags.StringVar(&up.frontEnd, "client", autoFrontEnd, "auto, kernel or fuse")
	flags.StringVar(&up.clientTimeout, "client-timeout", "", clientTimeoutHelp+"; a cluster keeps its own")
	flags.StringVar(&up.fastSize, "fast-size", "", "give each I/O server a fast tier of this size, such as 256MiB; 0 ends it; a cluster keeps its own")
	return up.cmd
}

func (u *upRun) checkFlags() error {
	switch {
	case u.servers < 1 || u.servers > maxLocalServers:
		return fmt.Errorf("--io is %d: use 1 to %d", u.servers, maxLocalServers)
	case checkMembers(u.meta) != nil:
		return checkMembers(u.meta)
	case u.shards < 1 || u.shards > wire.MaxShards:
		return fmt.Errorf("--shards is %d: use 1 to %d", u.shards, wire.MaxShards)
	case u.copies < 1 || u.copies > settings.MaxCopies:
		return fmt.Errorf("--copies is %d: use 1 to %d", u.copies, settings.MaxCopies)
	}
	if _, err := parseSettings(u.set); err != nil {
		return err
	}
	if _, err := parseClientTimeout(u.clientTimeout); err != nil {
		return err
	}
	if _, err := parseFastSize(u.fastSize); err != nil && u.cmd.Flag("fast-size").Changed {
		return err
	}
	if err := checkFrontEnd(u.frontEnd); err != nil {
		return err
	}
	_, _, err := chooseFrontEnd(u.frontEnd)
	return err
}

func (u *upRun) run(ctx context.Context, path string) (err error) {
	if err := u.checkFlags(); err != nil {
		return err
	}
	if os.Mkdir(path, 0o755) == nil {
		defer func() {
			if err != nil {
				_ = os.Remove(path)
			}
		}()
	}
	mounted, dir, err := daemon.Find(path)
	inUse := err == nil && mounted.Dir == dir
	if !inUse {
		if dir, err = checkMountPoint(path); err != nil {
			return err
		}
	}
	if stateDir, err := filepath.Abs(u.stateDir); err == nil && strings.HasPrefix(stateDir+"/", dir+"/") {
		return fmt.Errorf("the mount at %s would hide the state in %s: choose another --state", path, u.stateDir)
	}
	if err := durable.MkdirAll(u.stateDir, 0o755); err != nil {
		return fmt.Errorf("cannot make the state directory: %w; choose another --state", err)
	}
	if u.state, err = openState(u.stateDir); err != nil {
		return err
	}
	defer u.state.close()
	if inUse && !u.state.serves(mounted) {
		return fmt.Errorf("%s is a mount of another cluster: unmount it, or choose another directory", path)
	}
	if err := u.prepare(ctx, dir); err != nil {
		return err
	}
	if err = u.startNodes(ctx); err == nil {
		err = u.mount(ctx, dir, inUse, mounted)
	}
	if err != nil {
		for _, name := range slices.Backward(u.started) {
			err = errors.Join(err, u.state.stopNode(name))
		}
	}
	return err
}

// prepare records what is about to run before it does, so that `plait down` always finds it.
func (u *upRun) prepare(ctx context.Context, dir string) error {
	s := u.state
	if u.cmd.Flag("io").Changed || s.IO == 0 {
		if u.servers < s.IO {
			return fmt.Errorf("--io is %d, and the cluster in %s keeps data on %d servers: use at least that many", u.servers, u.stateDir, s.IO)
		}
		s.IO = u.servers
	}
	if u.copies > s.IO {
		return fmt.Errorf("--copies is %d, which needs as many I/O servers: raise --io from %d", u.copies, s.IO)
	}
	if u.cmd.Flag("meta").Changed {
		if u.meta < s.Meta {
			return fmt.Errorf("--meta is %d, and the cluster in %s has %d metadata servers: use at least that many", u.meta, u.stateDir, s.Meta)
		}
		s.Meta = u.meta
	}
	if u.clientTimeout != "" && u.clientTimeout != s.ClientTimeout {
		if s.anyRuns(s.metaNodes()) {
			return errors.New("the metadata server runs with another --client-timeout: run `plait down` first")
		}
		s.ClientTimeout = u.clientTimeout
	}
	if size, err := parseFastSize(u.fastSize); err == nil && size != *cmp.Or(s.FastSize, new(int64)) {
		if s.anyRuns(s.ioNodes()) {
			return errors.New("the I/O servers run with another --fast-size: run `plait down` first")
		}
		s.FastSize = &size
	}
	for _, name := range s.nodes() {
		if _, err := node.Check(s.path(name)); err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(s.Mounts, func(known []byte) bool { return string(known) == dir }) {
		s.Mounts = append(s.Mounts, []byte(dir))
	}
	if err := s.save(); err != nil {
		return err
	}
	return u.prepareSettings(ctx)
}

func (u *upRun) startNodes(ctx context.Context) (err error) {
	file, err := settings.Load(u.state.config())
	if err != nil {
		return err
	}
	if err := u.startMembers(ctx, file); err != nil {
		return err
	}
	c, err := client.Connect(ctx, client.Config{File: u.state.config()})
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, c.Close(ctx)) }()
	status, err := c.Status(ctx)
	if err != nil {
		return err
	}
	if has := len(status.Shards); u.cmd.Flag("shards").Changed && u.shards < has {
		return fmt.Errorf("--shards is %d, and the cluster in %s has %d: use at least that many", u.shards, u.stateDir, has)
	} else if u.shards <= has {
		u.shards = 0
	}
	var flags []string
	if size := u.state.FastSize; size != nil {
		flags = []string{fmt.Sprint("--fast-size=", *size)}
	}
	for _, name := range u.state.ioNodes() { // one by one, so that their ids match their names
		known := slices.ContainsFunc(status.Servers, func(s client.Server) bool { return s.Name == name })
		if isNew, _ := node.Check(u.state.path(name)); isNew && known {
			u.started = nil // the cure needs them
			return fmt.Errorf("%s is missing or empty, and the cluster keeps data there: put it back, "+
				"or run `plait node remove %s --config %s` and then this again", u.state.path(name), name, u.state.config())
		}
		if err := u.startNode(ctx, name, "io", flags...); err != nil {
			return err
		}
	}
	return cmp.Or(u.awaitHealth(ctx, c), u.applySettings(ctx))
}

func (u *upRun) applySettings(ctx context.Context) error {
	if u.cmd.Flag("copies").Changed {
		u.set = append(u.set, fmt.Sprint("copies=", u.copies))
	}
	wanted, err := parseSettings(u.set)
	if err != nil || len(u.set)+u.shards == 0 {
		return err
	}
	leader, err := dialMembers(ctx, u.state.config())
	if err != nil {
		return err
	}
	defer leader.Close()
	_, err = administer(ctx, leader, &pb.AdminRequest{Settings: wanted, Shards: uint32(u.shards)})
	return err
}

func (u *upRun) startNode(ctx context.Context, name, role string, flags ...string) error {
	dir := u.state.path(name)
	if pid, err := node.Running(dir); err != nil || pid != 0 {
		return err
	}
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	address, err := spawn(ctx, filepath.Join(dir, node.LogFile), append([]string{
		"serve", "--config", u.state.config(), "--dir", dir, "--role", role, "--name", name, "--client-timeout=" + u.state.ClientTimeout,
	}, flags...)...)
	if err != nil && (strings.Contains(err.Error(), meta.RemovedNode) || strings.Contains(err.Error(), meta.ErrRemoved.Error())) {
		u.removed = append(u.removed, name)
		say(u.cmd, "Left out %s, which was removed. Delete %s to have it join afresh.", name, dir)
		return nil
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	u.started = append(u.started, name)
	say(u.cmd, "Started %s on %s.", name, address)
	return nil
}

// awaitHealth waits for servers that were running to find a metadata server that was not.
func (u *upRun) awaitHealth(ctx context.Context, c *client.Client) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	for down := "a server"; ; time.Sleep(20 * time.Millisecond) {
		status, err := c.Status(ctx)
		if err != nil {
			return fmt.Errorf("%s does not answer: see its log in %s", down, u.stateDir)
		}
		index := slices.IndexFunc(status.Servers, func(s client.Server) bool { return !s.Up && slices.Contains(u.state.ioNodes(), s.Name) })
		if index < 0 {
			return nil
		}
		down = status.Servers[index].Name
	}
}

func (u *upRun) mount(ctx context.Context, dir string, inUse bool, mounted daemon.Mounted) error {
	if inUse {
		if _, err := mounted.PID(); !errors.Is(err, daemon.ErrNoDaemon) {
			say(u.cmd, "%s is mounted.", dir)
			return err
		}
	}
	request := mountRequest{config: u.state.config(), dir: dir, options: []string{"client=" + u.frontEnd}}
	options, dir, err := request.check()
	if err != nil {
		return err
	}
	options.log = u.state.path("mount.log")
	message, err := request.start(ctx, options, dir)
	if err == nil {
		say(u.cmd, "%s", message)
	}
	return err
}
