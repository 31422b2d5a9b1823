package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

func shardCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "shard", Short: "List and add the shards that the namespace is split into", Args: cobra.ArbitraryArgs, RunE: unknownCommand,
		Long: "New directories spread over the shards. `plait layout set --shard` pins one. No shard can be taken away.",
	}
	cmd.AddCommand(reporting(&cobra.Command{
		Use: "list", Short: "Show each shard's leader and inodes", Args: arguments(0, 0), RunE: listShards,
	}), &cobra.Command{
		Use: "add [COUNT]", Short: "Add one shard, or that many, while the cluster works", Args: arguments(0, 1), RunE: withLeader(addShards),
	})
	return cmd
}

func listShards(cmd *cobra.Command, _ []string) error {
	return withClient(cmd, func(ctx context.Context, c *client.Client) error {
		status, err := c.Status(ctx)
		if err != nil {
			return err
		}
		return report(cmd, map[string]any{"shards": status.Shards}, func(p *page) {
			p.row("SHARD", "LEADER", "INODES")
			for _, shard := range status.Shards {
				p.row(shard.Number, cmp.Or(shard.Leader, "none"), shard.Inodes)
			}
		})
	})
}

func addShards(cmd *cobra.Command, leader *rpc.Link, args []string) error {
	cluster, err := describeCluster(cmd.Context(), leader)
	if err != nil {
		return err
	}
	text, has := append(args, "1")[0], len(cluster.Shards)
	count, err := strconv.Atoi(text)
	switch room := wire.MaxShards - has; {
	case room == 0:
		return fmt.Errorf("the cluster has %d shards, which is the most", has)
	case err != nil || count < 1 || count > room:
		return fmt.Errorf("cannot add %q shards to %d: use 1 to %d", text, has, room)
	}
	if _, err = administer(cmd.Context(), leader, &pb.AdminRequest{Shards: uint32(has + count)}); err == nil {
		say(cmd, "The cluster has %d shards. New directories spread over all of them.", has+count)
	}
	return err
}
