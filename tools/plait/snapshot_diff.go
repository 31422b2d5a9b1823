package main

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

type difference struct {
	Change string `json:"change"` // "added", "removed", "modified" or "renamed"
	Path   string `json:"path"`
	From   string `json:"from,omitempty"` // its path before it was renamed
	IsDir  bool   `json:"directory"`
}

func diffCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use: "diff A B", Short: "List what was added, removed, modified and renamed from one snapshot to another", Args: arguments(2, 2),
		RunE: withLeader(diffSnapshots),
	})
}

func diffSnapshots(cmd *cobra.Command, leader *rpc.Link, names []string) error {
	ends, err := findSnapshots(cmd.Context(), leader, names)
	if err != nil {
		return err
	}
	cluster, err := describeCluster(cmd.Context(), leader)
	if err != nil {
		return err
	}
	addresses, key, err := loadMembers(configPath(cmd))
	if err != nil {
		return err
	}
	leaders, differences := rpc.NewLeaders(addresses, key), []difference{}
	defer leaders.Close()
	for shard := range uint32(len(cluster.Shards)) {
		for request, more := (&pb.DiffRequest{Before: ends[0].Epoch, After: ends[1].Epoch}), true; more; more = request.From != 0 {
			reply, err := callLeader(cmd.Context(), func(ctx context.Context) (*pb.DiffReply, error) {
				return rpc.Call(ctx, leaders.Link(shard), wire.Diff, request)
			})
			if err != nil {
				return err
			}
			for _, d := range reply.Differences {
				differences = append(differences, difference{strings.ToLower(d.Kind.String()), string(d.Path), string(d.FormerPath), d.Type == syscall.S_IFDIR})
			}
			request.From = reply.Next
		}
	}
	slices.SortFunc(differences, func(a, b difference) int { return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(b.Change, a.Change)) })
	return report(cmd, map[string]any{"differences": differences}, func(p *page) {
		for _, d := range differences {
			if d.IsDir && d.Path != "/" {
				d.Path += "/"
			}
			if d.From != "" {
				d.Path = d.From + " -> " + d.Path
			}
			p.row(d.Change, d.Path)
		}
	})
}
