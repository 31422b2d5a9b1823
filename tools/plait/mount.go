package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// mountRequest is a mount command as it was typed.
type mountRequest struct {
	config, source, dir string
	options             []string
	replace             bool
}

const mountHelp = `Mount the file system, through the kernel module if it is loaded and through FUSE if not.

With -t, mount another type of file system -mc times, out of sight, and show the mounts as one. Options that are not
Plait's own go to each of them.`

func mountCommand(parent *parent) *cobra.Command {
	var request mountRequest
	var strands, several, fsType string
	var foreground, fake bool
	cmd := &cobra.Command{
		Use:     "mount [-mc N] [-md A,B,..] [-t TYPE] [-o OPTIONS] [SOURCE] DIR",
		Short:   "Mount the file system, or another over many connections",
		Long:    mountHelp,
		Example: "  plait mount -mc 8 meta1,meta2,meta3:/ /mnt/plait\n  plait mount -mc 4 -t nfs server:/export /mnt/nfs",
		Args:    arguments(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			request.config, request.dir = configPath(cmd), args[len(args)-1]
			if len(args) == 2 {
				request.source = args[0]
			}
			if cmd.Flag("mc").Changed {
				if _, err := parseStrands(strands); err != nil {
					return err
				}
				request.options = append(request.options, "mc="+strands)
			}
			var sources []string
			if cmd.Flag("md").Changed {
				sources = strings.Split(several, ",")
			}
			ready := func(message string) {
				say(cmd, "%s", message)
				parent.ready(message)
			}
			if fsType == "plait" {
				return request.run(cmd.Context(), sources, foreground, fake, ready)
			}
			horizontal, err := request.checkHorizontal(fsType, sources)
			if err != nil || fake {
				return err
			}
			return horizontal.run(cmd.Context(), foreground, ready)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&strands, "mc", "", "strands to each I/O server, or mounts with -t: 1 to 64; also spelt -mc (default one for each CPU, 2 to 16)")
	flags.StringVar(&several, "md", "", "the servers' addresses or subnets to use, or with -t the sources to deal the mounts to; also spelt -md")
	flags.StringVarP(&fsType, "types", "t", "plait", "the type of file system, such as nfs or glusterfs")
	flags.StringArrayVarP(&request.options, "options", "o", nil,
		strings.Join(optionForms, ", ")+"; with -t only mc, policy, client, log, ro, sync, suid, dev and noexec are Plait's")
	flags.BoolVar(&request.replace, "replace", false, "put this daemon under a live mount of the kernel module, in place of its own")
	flags.BoolVar(&foreground, "foreground", false, "serve the mount from this process, and log to stderr")
	flags.BoolVarP(&fake, "fake", "f", false, "check the arguments, and mount nothing")
	// mount(8) passes these on.
	flags.BoolP("no-mtab", "n", false, "")
	flags.BoolP("sloppy", "s", false, "")
	flags.BoolP("verbose", "v", false, "")
	for _, name := range []string{"no-mtab", "sloppy", "verbose"} {
		flags.Lookup(name).Hidden = true
	}
	return cmd
}

func (r mountRequest) run(ctx context.Context, networks []string, foreground, fake bool, ready func(message string)) error {
	for _, network := range networks {
		r.options = append(r.options, "md="+network)
	}
	options, dir, err := r.check()
	if err == nil && !fake && options.patient && os.Getenv(parentEnv) == "" {
		err = awaitServers(ctx, options.client)
	}
	switch {
	case err != nil || fake:
		return err
	case foreground:
		return serveMount(ctx, options, dir, ready)
	}
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	message, err := r.start(ctx, options, dir)
	if err == nil {
		ready(message)
	}
	return err
}

// awaitServers lets a client boot before its servers. It waits for as long as they take, unless they refuse it.
func awaitServers(ctx context.Context, config client.Config) error {
	addresses, key, err := loadMembers(config.File)
	if err != nil {
		return err
	}
	if len(config.Meta) > 0 {
		addresses = config.Meta
	}
	defer time.AfterFunc(progressInterval, func() {
		fmt.Fprintf(os.Stderr, "Waiting for the metadata servers at %s, because of _netdev.\n", strings.Join(addresses, ", "))
	}).Stop()
	leader := rpc.LinkToLeader(addresses, key)
	defer leader.Close()
	_, err = rpc.Call(ctx, leader, wire.Cluster, &pb.ClusterRequest{})
	return err
}

// check returns the request's meaning, with absolute paths.
func (r mountRequest) check() (options mountOptions, dir string, err error) {
	if options, err = parseOptions(r.options); err != nil {
		return options, "", err
	}
	if r.source != "" {
		if options.client.Meta, options.client.Root, err = parseSource(r.source); err != nil {
			return options, "", err
		}
	}
	if os.Getenv(parentEnv) != "" { // the parent has turned -o config into an absolute --config
		options.client.File = ""
	}
	if options.client.File, err = filepath.Abs(cmp.Or(options.client.File, r.config)); err != nil {
		return options, "", err
	}
	options.replace = r.replace
	if mounted, ok := mountAt(r.dir); ok {
		return options, mounted.Dir, checkSuccession(mounted, options)
	}
	dir, err = checkMountPoint(r.dir)
	return options, dir, err
}

func checkMountPoint(path string) (string, error) {
	_, dir, err := daemon.Find(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", fmt.Errorf("the mount point %s does not exist: make it with mkdir", path)
	case err != nil && !errors.Is(err, daemon.ErrNotPlait):
		return "", err
	}
	file, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return "", fmt.Errorf("cannot use the mount point: %w; name an empty directory", err)
	}
	defer func() { _ = file.Close() }()
	if _, err := file.Readdirnames(1); !errors.Is(err, io.EOF) {
		return "", cmp.Or(err, fmt.Errorf("the mount point %s is not empty, and a mount would hide its files: choose an empty directory", path))
	}
	return dir, nil
}

// start leaves a daemon to serve the mount, and returns what it says once the mount works.
func (r mountRequest) start(ctx context.Context, options mountOptions, dir string) (string, error) {
	args := []string{"mount", "--foreground", "--config", options.client.File}
	if r.replace {
		args = append(args, "--replace")
	}
	for _, list := range r.options {
		args = append(args, "--options="+list)
	}
	return spawnDaemon(ctx, options.log, append(args, "--", cmp.Or(r.source, ":/"), dir))
}

func spawnDaemon(ctx context.Context, log string, args []string) (string, error) {
	if log == "" {
		runDir, err := daemon.RunDir()
		if err != nil {
			return "", err
		}
		log = filepath.Join(runDir, "mount.log")
	}
	return spawn(ctx, log, args...)
}
