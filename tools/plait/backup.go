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
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta"
	"github.com/plaitfs/plait/server/meta/backup"
	"github.com/plaitfs/plait/server/node"
)

const backupTries = 3 // each failover begins it again

func backupCommand() *cobra.Command {
	return &cobra.Command{
		Use: "backup FILE", Short: "Write the metadata, as of one instant, to a file", Args: arguments(1, 1),
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			if info, err := os.Lstat(args[0]); err == nil && !info.Mode().IsRegular() {
				return fmt.Errorf("%s is not a regular file: name one, or a new one", args[0])
			}
			for try := 1; ; try++ {
				done := showWaiting("Writing the backup")
				size, err := writeBackup(ctx, leader, args[0])
				if done(); err == nil {
					say(cmd, "Wrote %s, %s. It holds no file's data.", args[0], settings.FormatSize(uint64(size)))
					return nil
				}
				if try == backupTries || (!errors.Is(err, rpc.ErrBroken) && !errors.Is(err, wire.Again)) {
					return fmt.Errorf("cannot write %s: %w", args[0], err)
				}
			}
		}),
	}
}

// writeBackup replaces the file at path, atomically.
func writeBackup(ctx context.Context, leader *rpc.Link, path string) (size int64, err error) {
	conn, err := leader.Conn(ctx)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	draft, err := os.CreateTemp(filepath.Dir(path), ".plait-backup-*")
	if err != nil {
		return 0, err
	}
	request := &pb.MetaBackupRequest{}
	err = backup.Write(draft, func() ([]*pb.StoredRecord, error) {
		part, err := callLeader(ctx, func(ctx context.Context) (*pb.MetaBackupPart, error) {
			return rpc.Call(ctx, conn, wire.MetaBackup, request)
		})
		if len(part.GetRecords()) > 0 {
			request.Backup, request.From = part.Backup, kv.After(part.Records)
		}
		return part.GetRecords(), err
	})
	info, statErr := draft.Stat()
	if err = cmp.Or(err, statErr, draft.Sync(), draft.Close()); err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name())
		return 0, err
	}
	return info.Size(), durable.SyncDir(filepath.Dir(path))
}

func restoreCommand() *cobra.Command {
	var config node.Config
	cmd := &cobra.Command{
		Use: "restore FILE --dir DIR", Short: "Make a backup the metadata of a cluster whose metadata servers are all stopped", Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if config.Dir == "" {
				return errors.New("name the metadata server's empty directory with --dir")
			}
			if err := completeRestore(cmd, &config); err != nil {
				return err
			}
			done := showWaiting("Restoring")
			err := node.Restore(config, args[0])
			if done(); err != nil {
				return err
			}
			say(cmd, "Restored. %s at %s is the only metadata server: start it, then add others on empty directories. `plait up` does both.",
				config.Name, config.Advertise)
			return nil
		},
	}
	cmd.Flags().StringVar(&config.Dir, "dir", "", "the server's directory, which holds no metadata")
	cmd.Flags().StringVar(&config.Advertise, "address", "", "HOST:PORT at which it will be reached (default the first in the settings)")
	cmd.Flags().StringVar(&config.Name, "name", "", "what reports call it (default HOSTNAME/DIR)")
	return cmd
}

func completeRestore(cmd *cobra.Command, config *node.Config) error {
	dir, err := filepath.Abs(config.Dir)
	if err != nil {
		return err
	}
	settingsPath, name, index := configPath(cmd), defaultName(dir), 0
	if s := (&state{dir: filepath.Dir(dir), Meta: 1}); s.exists() { // its members' names and addresses follow from their directories
		if index = slices.Index(s.metaNodes(), filepath.Base(dir)); index < 0 {
			return fmt.Errorf("`plait up` would not look in %s: name %s", config.Dir, s.path("meta1"))
		}
		for _, other := range s.metaNodes() {
			if !meta.Blank(s.path(other)) {
				return fmt.Errorf("%s holds metadata: run `plait down`, and move each metadata server's directory aside", s.path(other))
			}
		}
		settingsPath, name = s.config(), filepath.Base(dir)
	}
	file, err := settings.Load(settingsPath)
	if err != nil {
		return err
	}
	if config.Advertise, err = settings.Address(cmp.Or(config.Advertise, file.Meta[min(index, len(file.Meta)-1)])); err != nil {
		return err
	}
	config.Name, config.Mark, config.Log = cmp.Or(config.Name, name), file.Mark(), newLog(settingsPath)
	if config.Key, err = keys.Load(file.ServerKey); err != nil {
		return err
	}
	return checkStopped(cmd.Context(), file.Meta, config.Key)
}

// checkStopped keeps a cluster from having two sets of metadata at once.
func checkStopped(ctx context.Context, addresses []string, key *keys.Key) error {
	for _, address := range addresses {
		limited, cancel := context.WithTimeout(ctx, 2*time.Second)
		var state *pb.MetaState
		conn, err := rpc.Dial(limited, address, key)
		if err == nil {
			state, _ = rpc.Call(limited, conn, wire.MetaProbe, &pb.MetaProbeRequest{})
			conn.Close()
		}
		if cancel(); state.GetGroup() != 0 {
			return fmt.Errorf("a metadata server runs at %s: stop them all first", address)
		}
	}
	return nil
}

// exists reports whether `plait up` keeps a cluster in the directory, and reads its state if so.
func (s *state) exists() bool {
	_, err := os.Stat(s.path(stateFile))
	return err == nil && s.read() == nil
}
