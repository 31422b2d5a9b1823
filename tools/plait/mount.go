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
	"syscall"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/daemon"
)

// mountRequest is a mount command as it was typed.
type mountRequest struct {
	config, source, dir string
	options             []string
	replace             bool
}

func mountCommand(parent *parent) *cobra.Command {
	var request mountRequest
	var strands, fsType string
	var foreground, fake bool
	cmd := &cobra.Command{
		Use:   "mount [-mc N] [-o OPTIONS] [HOST[,HOST..]:/[PATH]] DIR",
		Short: "Mount the file system, through the kernel module if it is loaded and through FUSE if not",
		Args:  arguments(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if fsType != "plait" {
				return fmt.Errorf("cannot mount the type %q: only plait", fsType)
			}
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
			options, dir, err := request.check()
			switch {
			case err != nil || fake:
				return err
			case foreground:
				return serveMount(cmd.Context(), options, dir, func(message string) {
					say(cmd, "%s", message)
					parent.ready(message)
				})
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			message, err := request.start(ctx, options, dir)
			if err == nil {
				say(cmd, "%s", message)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&strands, "mc", "", "strands to each I/O server, 1 to 64; also spelt -mc (default one for each CPU, 2 to 16)")
	flags.StringArrayVarP(&request.options, "options", "o", nil,
		"mc=N, policy=auto|ttos|ttom, reads=split|first, client=auto|kernel|fuse, timeout=TIME, snapshot=NAME, at=TIME, "+
			"config=FILE, log=FILE, ro, sync, suid, dev, noexec")
	flags.BoolVar(&request.replace, "replace", false, "put this daemon under a live mount of the kernel module, in place of its own")
	flags.BoolVar(&foreground, "foreground", false, "serve the mount from this process, and log to stderr")
	flags.BoolVarP(&fake, "fake", "f", false, "check the arguments, and mount nothing")
	// mount(8) passes these on.
	flags.StringVarP(&fsType, "types", "t", "plait", "")
	flags.BoolP("no-mtab", "n", false, "")
	flags.BoolP("sloppy", "s", false, "")
	flags.BoolP("verbose", "v", false, "")
	for _, name := range []string{"types", "no-mtab", "sloppy", "verbose"} {
		flags.Lookup(name).Hidden = true
	}
	return cmd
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
	if options.log == "" {
		runDir, err := daemon.RunDir()
		if err != nil {
			return "", err
		}
		options.log = filepath.Join(runDir, "mount.log")
	}
	args := []string{"mount", "--foreground", "--config", options.client.File}
	if r.replace {
		args = append(args, "--replace")
	}
	for _, list := range r.options {
		args = append(args, "--options="+list)
	}
	return spawn(ctx, options.log, append(args, "--", cmp.Or(r.source, ":/"), dir)...)
}
