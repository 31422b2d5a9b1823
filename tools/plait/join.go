package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/durable"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func commas(words []string) string { return strings.Join(words, ",") }

// joinLine can be pasted into a shell.
func joinLine(addresses []string, token string) string {
	where := commas(addresses)
	if strings.Contains(where, "[") {
		where = "'" + where + "'"
	}
	return fmt.Sprintf("plait join %s %s", where, token)
}

func joinCommand() *cobra.Command {
	var here setup
	cmd := &cobra.Command{
		Use:   "join HOST[,HOST..] TOKEN",
		Short: "Get this machine its key and settings, and start its node if it is a server",
		Long: "Get this machine its key and settings from a metadata server, and start its node if the token is a server's. " +
			"A TOKEN of - is read from stdin, where other users cannot see it. Run again, it replaces the key and keeps the rest.",
		Args: arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			addresses, err := settings.Addresses(strings.Split(args[0], ","))
			if err != nil {
				return fmt.Errorf("the first argument is no list of addresses; usage: %s", cmd.UseLine()) // and may be the token
			}
			if args[1] == "-" {
				piped, _ := io.ReadAll(io.LimitReader(cmd.InOrStdin(), 4096)) // a part of one is no token
				args[1] = string(piped)
			}
			return join(cmd, addresses, args[1], &here)
		},
	}
	here.addFlags(cmd, "meta, io, meta,io, or none for an administrator's machine (default all that the token allows)")
	return cmd
}

func join(cmd *cobra.Command, addresses []string, token string, here *setup) error {
	ctx, path := cmd.Context(), settings.Path(cmd.Flag("config").Value.String())
	file, err := settings.Load(path)
	again := !errors.Is(err, fs.ErrNotExist)
	if again && err != nil {
		return err
	} else if !again {
		file = &settings.File{ServerKey: filepath.Join(filepath.Dir(path), settings.KeysDir, keys.ServerFile)}
	}
	here.node.Name = cmp.Or(here.node.Name, file.Node.Name)
	applicant, err := keys.Apply(token, cmp.Or(here.node.Name, keys.ThisHost()))
	if err != nil {
		return err
	}
	keysDir := filepath.Dir(file.ServerKey)
	if applicant.Foreign(keysDir) {
		return fmt.Errorf("%s has the keys of another cluster than the token: move it and its settings away, or name another place with --config", keysDir)
	}
	if err := here.fit(cmd, applicant.Role, file.Node); err != nil {
		return err
	}
	reply, err := applyTo(ctx, addresses, applicant)
	if err != nil {
		return err
	}
	if len(reply.Meta) == 1 && len(addresses) == 1 { // it may know itself only by a name that means nothing here
		reply.Meta = addresses
	}
	if err := here.place(ctx, reply.Meta); err != nil {
		return err
	}
	if err = cmp.Or(durable.MkdirAll(filepath.Dir(path), 0o755), durable.MkdirAll(keysDir, 0o700)); err == nil {
		err = applicant.Store(keysDir, reply)
	}
	if err == nil && !again {
		err = settings.Write(path, settings.File{Meta: reply.Meta, Copies: int(reply.Copies), Node: here.node})
	} else if err == nil && file.Node.Role == "" && here.node.Role != "" {
		err = settings.AddNode(path, here.node)
	}
	if err != nil {
		return needsRoot(err)
	}
	if say(cmd, "Joined as %s. The settings are in %s.", applicant, path); here.node.Role != "" {
		return here.start(cmd, path)
	}
	if err := announce(ctx, path); err != nil {
		say(cmd, "The cluster does not serve yet: %v", err)
	}
	say(cmd, "Mount it with: plait mount DIR")
	return nil
}

func applyTo(ctx context.Context, addresses []string, applicant *keys.Applicant) (reply *pb.JoinReply, err error) {
	for _, address := range addresses {
		if reply, err = rpc.Join(ctx, address, applicant); err == nil || errors.Is(err, wire.Refused) {
			return reply, err
		}
	}
	return nil, fmt.Errorf("cannot join through %s: %w; check that it runs, and that no firewall is in the way", commas(addresses), err)
}

// announce has `plait host list` show a host that runs nothing yet.
func announce(ctx context.Context, settingsPath string) error {
	addresses, key, err := loadMembers(settingsPath)
	if err != nil {
		return err
	}
	leader := rpc.LinkToLeader(addresses, key)
	defer leader.Close()
	_, err = callLeader(ctx, func(ctx context.Context) (any, error) { return nil, rpc.Enrol(ctx, leader, key) })
	return err
}

func needsRoot(err error) error {
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("%w; run this as root, or name another place with --config", err)
	}
	return err
}
