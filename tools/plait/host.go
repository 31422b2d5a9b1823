package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const defaultValidity = time.Hour

type tokenReport struct {
	Token   string    `json:"token"`
	Command string    `json:"command"`
	Expires time.Time `json:"expires"`
}

func tokenCommand() *cobra.Command {
	var limits pb.Limits
	var valid, lifetime, root string
	cmd := reporting(&cobra.Command{
		Use: "token client|io|meta", Short: "Print the command that joins further machines", Args: arguments(1, 1), ValidArgs: []string{"client", "io", "meta"},
		Long:    "Print the command that joins further machines. Any number can use it until it expires, or until a host is revoked.",
		Example: "  plait token client --root /projects/vision --squash-root",
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
			role, known := pb.Token_Role_value[strings.ToUpper(args[0])]
			if !known {
				return fmt.Errorf("no token is for %q; %s", args[0], settings.Suggest(args[0], cmd.ValidArgs))
			}
			validFor, badValid := settings.ParseDuration("--valid", valid, time.Second, 30*day)
			lasts, badLifetime := settings.ParseDuration("--key-lifetime", lifetime, keys.MinLifetime, keys.MaxLifetime)
			if err := cmp.Or(badValid, badLifetime, confine(cmd, &limits, root)); err != nil {
				return err
			}
			terms := &pb.Token{Role: pb.Token_Role(role), ValidFor: uint32(validFor.Seconds()), KeyLifetime: uint32(lasts.Seconds())}
			if limits.ReadOnly || limits.SquashRoot || limits.Root != 0 {
				terms.Limits = &limits
			}
			reply, err := askLeader(cmd.Context(), leader, wire.Token, terms)
			file, unreadable := settings.Load(configPath(cmd))
			if err = cmp.Or(err, unreadable); err != nil {
				return err
			}
			made := tokenReport{reply.Token, joinLine(file.Meta, reply.Token), time.Now().Add(validFor).Truncate(time.Second)}
			return report(cmd, made, func(p *page) { p.line("%s", made.Command) })
		}),
	})
	flags := cmd.Flags()
	flags.StringVar(&valid, "valid", settings.FormatDuration(defaultValidity), "how long the token works, up to 30d")
	flags.StringVar(&lifetime, "key-lifetime", settings.FormatDuration(keys.DefaultLifetime), "how long a key lasts if its host is off and cannot renew it")
	flags.BoolVar(&limits.ReadOnly, "read-only", false, "the clients can change nothing")
	flags.BoolVar(&limits.SquashRoot, "squash-root", false, "the clients cannot act as root")
	flags.StringVar(&root, "root", "", "a directory of the file system: the clients see only what is below it")
	return cmd
}

func confine(cmd *cobra.Command, limits *pb.Limits, root string) error {
	if !cmd.Flag("root").Changed {
		return nil
	}
	c, err := client.Connect(cmd.Context(), client.Config{File: configPath(cmd), Root: root})
	if err != nil {
		return err
	}
	limits.Root, limits.RootPath = c.Inodes().Root(), []byte("/"+strings.Trim(root, "/"))
	if limits.Root == wire.RootInode || wire.Slot(limits.Root) != 0 {
		err = errors.New("--root must be below the file system's root, and in no snapshot: name another directory, or leave it out")
	}
	return errors.Join(err, c.Close(cmd.Context()))
}

type hostReport struct {
	Name       string    `json:"name"`
	Server     bool      `json:"server"`
	ReadOnly   bool      `json:"read_only"`
	SquashRoot bool      `json:"squash_root"`
	Root       string    `json:"root,omitempty"` // as it was called when the token was made
	Expires    time.Time `json:"expires"`
	Revoked    bool      `json:"revoked"`
}

func listHosts(ctx context.Context, leader *rpc.Link) ([]hostReport, error) {
	hosts := []hostReport{}
	for after := ""; ; after = hosts[len(hosts)-1].Name {
		reply, err := askLeader(ctx, leader, wire.Hosts, &pb.HostsRequest{After: after})
		if len(reply.GetHosts()) == 0 {
			return hosts, err
		}
		for _, h := range reply.Hosts {
			hosts = append(hosts, hostReport{
				h.Name, h.Server, h.Limits.GetReadOnly(), h.Limits.GetSquashRoot(), string(h.Limits.GetRootPath()), time.Unix(0, h.Expires), keys.Revoked(h, reply.Revocations),
			})
		}
	}
}

func (h hostReport) write(p *page) {
	role, state := "client", "valid until "+h.Expires.Format(time.DateOnly)
	if h.Server {
		role = "server"
	}
	if h.ReadOnly {
		role += ", read-only"
	}
	if h.SquashRoot {
		role += ", root squashed"
	}
	if h.Revoked {
		state = "revoked"
	} else if time.Now().After(h.Expires) {
		state = "expired"
	}
	p.row(h.Name, role, cmp.Or(h.Root, "/"), state)
}

func hostCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "host", Short: "List the machines that have keys, and revoke one", Args: cobra.ArbitraryArgs, RunE: unknownCommand}
	revoke := &cobra.Command{
		Use: "revoke NAME", Short: "Refuse a machine's keys from now on, and void all tokens", Args: arguments(1, 1), RunE: withLeader(revokeHost),
	}
	revoke.Flags().Bool("force", false, "even if no host of that name has connected yet")
	cmd.AddCommand(revoke, reporting(&cobra.Command{
		Use: "list", Short: "Show the machines that have used their keys", Args: arguments(0, 0),
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
			hosts, err := listHosts(cmd.Context(), leader)
			if err != nil {
				return err
			}
			return report(cmd, map[string]any{"hosts": hosts}, func(p *page) {
				p.row("HOST", "ROLE", "SEES", "KEY")
				for _, h := range hosts {
					h.write(p)
				}
			})
		}),
	}))
	return cmd
}

func revokeHost(cmd *cobra.Command, leader *rpc.Link, args []string) error {
	hosts, err := listHosts(cmd.Context(), leader)
	if err != nil {
		return err
	}
	hosts = slices.DeleteFunc(hosts, func(h hostReport) bool { return h.Name != args[0] })
	if force, _ := cmd.Flags().GetBool("force"); len(hosts) == 0 && !force {
		return fmt.Errorf("no host called %q has connected: see `plait host list`, or add --force", args[0])
	}
	if _, err := askLeader(cmd.Context(), leader, wire.Revoke, &pb.Host{Name: args[0]}); err != nil {
		return err
	}
	say(cmd, "Revoked %s. Tokens that were made before now are void.", args[0])
	if slices.ContainsFunc(hosts, func(h hostReport) bool { return h.Server }) {
		say(cmd, "If it ran a node, that is down for good: see `plait node remove`. If that was a metadata server, its disk can still make keys: wipe it.")
	}
	return nil
}
