package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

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
		say(cmd, "If it ran a node, that is down for good: see `plait node remove`. Wipe its disk, which may be able to make keys.")
	}
	return nil
}
