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
	"slices"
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

const (
	loopback = "127.0.0.1"
	// markSuffix names, after the settings, the file that says that their cluster has a file system.
	markSuffix = ".formatted"
)

// checkMembers refuses an even number, which survives no more failures than one fewer.
func checkMembers(count int) error {
	if count != 1 && count != 3 && count != 5 {
		return fmt.Errorf("--meta asks for %d metadata servers: use 1, 3 or 5", count)
	}
	return nil
}

func initCommand() *cobra.Command {
	var file settings.File
	cmd := &cobra.Command{
		Use:   "init DIR",
		Short: "Make a cluster's keys and settings",
		Args:  arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkMembers(len(file.Meta)); err != nil {
				return err
			}
			if file.Copies < 0 || file.Copies > settings.MaxCopies || (file.Copies == 0 && cmd.Flag("copies").Changed) {
				return fmt.Errorf("--copies is %d: use 1 to %d", file.Copies, settings.MaxCopies)
			}
			path, err := settings.Create(args[0], file)
			if err != nil {
				return err
			}
			say(cmd, "Wrote %s and its keys. Next:", path)
			for _, address := range file.Meta {
				say(cmd, "  plait serve --config %s --role meta --dir DIR --listen %s", path, address)
			}
			say(cmd, "  plait serve --config %s --role io --dir DIR --listen HOST:PORT", path)
			say(cmd, "  plait mount --config %s DIR", path)
			return nil
		},
	}
	cmd.Flags().StringSliceVar(&file.Meta, "meta", []string{fmt.Sprintf("%s:%d", loopback, settings.DefaultPort)},
		"where the 1, 3 or 5 metadata servers will be reached")
	cmd.Flags().IntVar(&file.Copies, "copies", 0, "copies of each file, 1 to 5 (default 2, where there are servers for it)")
	return cmd
}

func serveCommand(parent *parent) *cobra.Command {
	var config node.Config
	var roles []string
	var clientTimeout, fastSize string
	cmd := &cobra.Command{
		Use:   "serve --dir DIR --role meta|io|meta,io",
		Short: "Run one node, in the foreground",
		Args:  arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if config.ClientTimeout, err = parseClientTimeout(clientTimeout); err != nil {
				return err
			}
			if err := completeFast(&config, fastSize, roles); err != nil {
				return err
			}
			if err := completeNode(&config, roles, configPath(cmd)); err != nil {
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
	flags.StringVar(&config.Name, "name", "", "what reports call the node (default HOSTNAME/DIR)")
	flags.StringVar(&config.Rack, "rack", "", "a name that I/O servers which may fail together share")
	flags.BoolVar(&config.Join, "join", false, "a metadata server with an empty directory waits to be added to its cluster")
	flags.StringVar(&config.Fast.Dir, "fast", "", "a directory on flash, for new data and checkpoints (default DIR/"+node.FastDir+", with --fast-size)")
	flags.StringVar(&fastSize, "fast-size", "", "how much of the flash to use, such as 800GiB; 0 moves all to the disk, and gives the flash up")
	flags.BoolVar(&config.Fast.Lost, "fast-lost", false, "start this once without the flash that the node had, and what only that held")
	flags.StringVar(&clientTimeout, "client-timeout", "", clientTimeoutHelp)
	return cmd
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

func completeFast(config *node.Config, size string, roles []string) (err error) {
	switch fast := &config.Fast; {
	case size == "" && fast.Dir == "":
		return nil
	case size == "":
		return errors.New("--fast needs a size: add --fast-size, such as 800GiB")
	case !slices.Contains(roles, "io"):
		return errors.New("only an I/O server has a fast tier: add io to --role, or leave --fast and --fast-size out")
	}
	if config.Fast.Size, err = parseFastSize(size); err == nil {
		config.Fast.Dir, err = filepath.Abs(cmp.Or(config.Fast.Dir, filepath.Join(config.Dir, node.FastDir)))
	}
	return err
}

func completeNode(config *node.Config, roles []string, settingsPath string) error {
	for _, role := range roles {
		switch role {
		case "meta":
			config.Meta = true
		case "io":
			config.IO = true
		default:
			return fmt.Errorf("unknown role %q: use meta, io or meta,io", role)
		}
	}
	if config.Dir == "" || len(roles) == 0 {
		return errors.New("a node needs a directory and a role: add --dir DIR and --role meta, io or meta,io")
	}
	file, err := settings.Load(settingsPath)
	if err != nil {
		return err
	}
	if config.Meta && config.Listen == "" && (len(file.Meta) > 1 || config.Join) {
		return fmt.Errorf("the cluster has several metadata servers (%s): say which this is with --listen HOST:PORT", strings.Join(file.Meta, ", "))
	}
	if strings.HasPrefix(config.Listen, ":") && strings.Count(config.Listen, ":") == 1 { // every address of the machine
		config.Listen = "0.0.0.0" + config.Listen
	}
	if config.Listen, err = settings.Address(cmp.Or(config.Listen, defaultListen(config.Meta, file.Meta[0]))); err != nil {
		return err
	}
	if config.Advertise != "" {
		if config.Advertise, err = settings.Address(config.Advertise); err != nil {
			return err
		}
	}
	config.Name = cmp.Or(config.Name, defaultName(config.Dir))
	config.MetaAddresses, config.Log = file.Meta, newLog()
	config.Copies, config.Mark = file.Copies, settingsPath+markSuffix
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
