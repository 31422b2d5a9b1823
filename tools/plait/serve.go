package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/server/meta"
	"github.com/plaitfs/plait/server/node"
	"github.com/plaitfs/plait/server/store"
)

const loopback = "127.0.0.1"

// checkMembers refuses an even number, which survives no more failures than one fewer.
func checkMembers(count int) error {
	if count != 1 && count != 3 && count != 5 {
		return fmt.Errorf("--meta asks for %d metadata servers: use 1, 3 or 5", count)
	}
	return nil
}

func serveCommand(parent *parent) *cobra.Command {
	var config node.Config
	var roles []string
	var clientTimeout, fastSize string
	cmd := &cobra.Command{
		Use:   "serve [--dir DIR --role meta|io|meta,io]",
		Short: "Run one node, in the foreground",
		Long:  "Run one node, in the foreground. Without --dir, the table [node] of the settings gives the flags that are left out.",
		Args:  arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if err := takeNodeFlags(cmd); err != nil {
				return err
			}
			if config.ClientTimeout, err = parseClientTimeout(clientTimeout); err != nil {
				return err
			}
			if config.Meta, config.IO, err = parseRoles(roles); err != nil {
				return err
			}
			if err := completeFast(&config, fastSize); err != nil {
				return err
			}
			if err := completeNode(&config, configPath(cmd)); err != nil {
				return err
			}
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			return node.Run(ctx, config, func(address string) {
				config.Log.Info("serving", "name", config.Name, "roles", roles, "address", address)
				parent.ready(address)
			})
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Dir, "dir", "", "where the node keeps its files")
	flags.StringSliceVar(&roles, "role", nil, "meta, io or both")
	flags.StringVar(&config.Listen, "listen", "", "HOST:PORT (default loopback; for meta the port in the settings, for io any)")
	flags.StringVar(&config.Advertise, "advertise", "", "HOST:PORT at which others reach the node (default where it listens)")
	flags.StringVar(&config.HTTP, "http", "", "HOST:PORT at which to serve metrics and health (default none)")
	flags.StringVar(&config.Name, "name", "", "what reports call the node (default HOSTNAME/DIR)")
	flags.StringVar(&config.Rack, "rack", "", "a name that I/O servers which may fail together share")
	flags.BoolVar(&config.Join, "join", false, "a metadata server with an empty directory waits to be added to its cluster")
	flags.StringVar(&config.Fast.Dir, "fast", "", "a directory on flash, for new data and checkpoints (default DIR/"+node.FastDir+", with --fast-size)")
	flags.StringVar(&fastSize, "fast-size", "", "how much of the flash to use, such as 800GiB; 0 moves all to the disk, and gives the flash up")
	flags.BoolVar(&config.Fast.Lost, "fast-lost", false, "start this once without the flash that the node had, and what only that held")
	flags.StringVar(&clientTimeout, "client-timeout", "", clientTimeoutHelp)
	return cmd
}

func takeNodeFlags(cmd *cobra.Command) error {
	if cmd.Flag("dir").Changed {
		return nil
	}
	file, err := settings.Load(configPath(cmd))
	if err != nil {
		return err
	}
	for name, value := range file.Node.Flags() {
		if !cmd.Flag(name).Changed {
			err = errors.Join(err, cmd.Flags().Set(name, value))
		}
	}
	return err
}

var clientTimeoutHelp = fmt.Sprintf("how long a silent client keeps its leases and locks (default %v)", meta.DefaultClientTimeout)

func parseClientTimeout(text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	return settings.ParseDuration("--client-timeout", text, meta.MinClientTimeout, day)
}

func parseFastSize(text string) (int64, error) {
	size, err := settings.ParseAmount(text)
	if err != nil || size > 0 && size < store.MinFastSize {
		return 0, fmt.Errorf("--fast-size is %q: use a size of 1MiB or more, such as 256MiB; or 0", text)
	}
	return size, nil
}

func completeFast(config *node.Config, size string) (err error) {
	switch fast := &config.Fast; {
	case size == "" && fast.Dir == "":
		return nil
	case size == "":
		return errors.New("--fast needs a size: add --fast-size, such as 800GiB")
	case !config.IO:
		return errors.New("only an I/O server has a fast tier: add io to --role, or leave --fast and --fast-size out")
	}
	if config.Fast.Size, err = parseFastSize(size); err == nil {
		config.Fast.Dir, err = filepath.Abs(cmp.Or(config.Fast.Dir, filepath.Join(config.Dir, node.FastDir)))
	}
	return err
}

func parseRoles(roles []string) (isMeta, isIO bool, err error) {
	for _, role := range roles {
		switch strings.ToLower(strings.TrimSpace(role)) {
		case "meta":
			isMeta = true
		case "io":
			isIO = true
		default:
			return false, false, fmt.Errorf("unknown role %q: use meta, io or meta,io", role)
		}
	}
	return isMeta, isIO, nil
}

func completeNode(config *node.Config, settingsPath string) error {
	if config.Dir == "" || (!config.Meta && !config.IO) {
		return errors.New("a node needs a directory and a role: add --dir DIR and --role meta, io or meta,io")
	}
	file, err := settings.Load(settingsPath)
	if err != nil {
		return err
	}
	if config.Meta && config.Listen == "" && (len(file.Meta) > 1 || config.Join) {
		return fmt.Errorf("the cluster has several metadata servers (%s): say which this is with --listen HOST:PORT", strings.Join(file.Meta, ", "))
	}
	if config.HTTP != "" {
		if config.HTTP, err = settings.ListenAddress(config.HTTP); err != nil {
			return err
		}
	}
	if config.Listen, err = settings.ListenAddress(cmp.Or(config.Listen, defaultListen(config.Meta, file.Meta[0]))); err != nil {
		return err
	}
	if config.Advertise != "" {
		if config.Advertise, err = settings.Address(config.Advertise); err != nil {
			return err
		}
	}
	config.Name = cmp.Or(config.Name, defaultName(config.Dir))
	config.MetaAddresses, config.Log = file.Meta, newLog(settingsPath)
	config.Copies, config.Mark = file.Copies, file.Mark()
	var owner syscall.Stat_t // a server's own user has no use for the file system
	if err := syscall.Stat(settingsPath, &owner); err != nil {
		return err
	}
	config.RootUID, config.RootGID = owner.Uid, owner.Gid
	config.Key, err = keys.Load(file.ServerKey)
	return err
}

func defaultName(dir string) string {
	host, _ := os.Hostname()
	return host + "/" + filepath.Base(dir)
}

func defaultListen(isMeta bool, metaAddress string) string {
	if !isMeta {
		return loopback + ":0"
	}
	host, port, _ := net.SplitHostPort(metaAddress)
	if ip, err := netip.ParseAddr(host); err == nil && ip.IsLoopback() {
		return metaAddress
	}
	return net.JoinHostPort(loopback, port)
}
