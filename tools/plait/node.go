package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	pollInterval     = 200 * time.Millisecond
	progressInterval = 2 * time.Second
)

func administer(ctx context.Context, leader *rpc.Link, request *pb.AdminRequest) (*pb.ClusterReply, error) {
	if request.Duty == pb.Duty_REMOVED { // which goes through all files first
		return rpc.Call(ctx, leader, wire.Admin, request)
	}
	return askLeader(ctx, leader, wire.Admin, request)
}

func describeCluster(ctx context.Context, leader *rpc.Link) (*pb.ClusterReply, error) {
	return askLeader(ctx, leader, wire.Cluster, &pb.ClusterRequest{Fresh: true})
}

// follow shows the progress of work that the cluster carries on by itself, until look has none to tell.
func follow(cmd *cobra.Command, leader *rpc.Link, look func(*pb.ClusterReply) (progress string, err error)) error {
	defer showProgress("")
	for ; ; time.Sleep(pollInterval) {
		cluster, err := describeCluster(cmd.Context(), leader)
		if err != nil {
			return fmt.Errorf("%w; the work goes on, and this command takes it up again", err)
		}
		progress, err := look(cluster)
		if progress == "" || err != nil {
			return err
		}
		showProgress(progress)
	}
}

// findServer returns nil if no I/O server has that id, name or address.
func findServer(cluster *pb.ClusterReply, which string) *pb.Server {
	for _, key := range []func(*pb.Server) string{
		func(s *pb.Server) string { return fmt.Sprint(s.Id) }, (*pb.Server).GetName, (*pb.Server).GetAddress,
	} {
		if i := slices.IndexFunc(cluster.Servers, func(s *pb.Server) bool { return key(s) == which }); i >= 0 {
			return cluster.Servers[i]
		}
	}
	return nil
}

// withServer makes the body of a command whose argument may name an I/O server.
func withServer(work func(cmd *cobra.Command, leader *rpc.Link, which string, server *pb.Server) error) func(*cobra.Command, []string) error {
	return withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
		cluster, err := describeCluster(cmd.Context(), leader)
		if err != nil {
			return err
		}
		return work(cmd, leader, args[0], findServer(cluster, args[0]))
	})
}

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "node", Short: "List, add, drain and remove servers, and even out their data", Args: cobra.ArbitraryArgs, RunE: unknownCommand,
		Long: "NODE is an id, a name or an address from `plait node list`. A drain or a rebalance goes on if its command is interrupted.",
	}
	remove := &cobra.Command{Use: "remove NODE", Short: "Forget a server that is drained, or lost", Args: arguments(1, 1), RunE: withServer(removeNode)}
	remove.Flags().Bool("force", false, "even if files have their only current copy there, and are lost with it")
	cmd.AddCommand(remove, reporting(&cobra.Command{
		Use: "list", Short: "Show all servers", Args: arguments(0, 0), RunE: listNodes,
	}), &cobra.Command{
		Use: "add NODE", Short: "Take in a metadata server that was started with --join, or end an I/O server's drain", Args: arguments(1, 1),
		Long: "A new I/O server joins by itself when it is started, and gets new files. `plait node rebalance` gives it old ones.",
		RunE: withServer(addNode),
	}, &cobra.Command{
		Use: "drain NODE", Short: "Move all data off an I/O server", Args: arguments(1, 1), RunE: withServer(drainNode),
	}, &cobra.Command{
		Use: "rebalance", Short: "Give each I/O server a share of the data in proportion to its disk", Args: arguments(0, 0), RunE: withLeader(rebalance),
	})
	return cmd
}

func listNodes(cmd *cobra.Command, _ []string) error {
	status, err := inspect(cmd.Context(), configPath(cmd))
	if err != nil {
		return err
	}
	return report(cmd, map[string]any{"servers": status.Servers, "members": status.Members}, func(p *page) { writeNodes(p, status) })
}

func addNode(cmd *cobra.Command, leader *rpc.Link, which string, server *pb.Server) error {
	ctx := cmd.Context()
	if server != nil && server.Duty != pb.Duty_ACTIVE {
		_, err := administer(ctx, leader, &pb.AdminRequest{Server: server.Id, Duty: pb.Duty_ACTIVE})
		if err == nil {
			say(cmd, "%s takes data again. `plait node rebalance` gives it its share.", server.Name)
		}
		return err
	}
	if server != nil {
		which = server.Address // it may be a metadata server too
	}
	added, err := addMember(ctx, leader, which)
	switch {
	case err == nil:
		say(cmd, "%s is a metadata server, at %s. Name that address in each machine's %s.", added.Name, added.Address, settings.FileName)
	case server != nil:
		say(cmd, "%s is I/O server %d. `plait node rebalance` gives it its share.", server.Name, server.Id)
	default:
		return fmt.Errorf("%w; start the node first with `plait serve`, and a metadata server with --join", err)
	}
	return nil
}

func removeNode(cmd *cobra.Command, leader *rpc.Link, which string, server *pb.Server) error {
	ctx := cmd.Context()
	force, _ := cmd.Flags().GetBool("force")
	if id, err := strconv.ParseUint(which, 10, 32); server == nil && err == nil && id != 0 && force { // a restored backup may not know it
		server = &pb.Server{Id: uint32(id), Name: "which was lost"}
	}
	if server != nil {
		if _, err := administer(ctx, leader, &pb.AdminRequest{Server: server.Id, Duty: pb.Duty_REMOVED, Force: force}); err != nil {
			return err
		}
		say(cmd, "Removed I/O server %d, %s. Its directory is of no more use.", server.Id, server.Name)
		return nil
	}
	removed, err := removeMember(ctx, leader, which)
	if errors.Is(err, errNoMember) {
		return fmt.Errorf("no server goes by %q: see `plait node list`", which)
	}
	if err == nil {
		say(cmd, "Removed the metadata server %s. Its directory is of no more use.", removed.Name)
	}
	return err
}

func drainNode(cmd *cobra.Command, leader *rpc.Link, which string, server *pb.Server) error {
	if server == nil {
		return fmt.Errorf("no I/O server goes by %q: see `plait node list`", which)
	}
	if _, err := administer(cmd.Context(), leader, &pb.AdminRequest{Server: server.Id, Duty: pb.Duty_DRAINING}); err != nil {
		return err
	}
	var stuckSince time.Time
	err := follow(cmd, leader, func(cluster *pb.ClusterReply) (string, error) {
		progress, obstacle := drainProgress(cluster, findServer(cluster, fmt.Sprint(server.Id)))
		if obstacle == nil || stuckSince.IsZero() {
			stuckSince = time.Now()
		}
		if time.Since(stuckSince) < obstaclePatience+time.Duration(cluster.Settings.GetDownAfter()) {
			obstacle = nil
		}
		return progress, obstacle
	})
	if err == nil {
		say(cmd, "%s holds nothing. `plait node remove %d` forgets it.", server.Name, server.Id)
	}
	return err
}

// obstaclePatience outlasts a restart of a server, or a failover.
const obstaclePatience = 5 * time.Second

func drainProgress(cluster *pb.ClusterReply, s *pb.Server) (progress string, obstacle error) {
	if s.GetDuty() == pb.Duty_DRAINED {
		return "", nil
	}
	left := s.GetCensus()
	switch progress = fmt.Sprintf("%s: %s and %s to go.", s.GetName(), counted(left.GetFiles(), "file"), settings.FormatSize(left.GetBytes())); {
	case s.GetDuty() != pb.Duty_DRAINING:
		obstacle = errors.New("the drain was called off")
	case left == nil:
		progress = "Going through the files."
	case left.Stuck > 0:
		obstacle = fmt.Errorf("%s keeps %s that no other server can take: add a server, make room, lower their copies, "+
			"or remove those that `plait status` names as damaged; the drain then goes on", s.Name, counted(left.Stuck, "file"))
	case !s.Up:
		obstacle = fmt.Errorf("%s is down: start it, and the drain goes on; or run `plait node remove %d`", s.Name, s.Id)
	case left.Files == 0 && s.Scrub.GetUnknownFiles() > 0 && s.Scrub.Round == cluster.ScrubRound:
		obstacle = fmt.Errorf("%s keeps data of %s that the metadata does not know: save what you need of it, and run `plait node remove --force %d`",
			s.Name, counted(s.Scrub.UnknownFiles, "file"), s.Id)
	}
	if left != nil && left.Files == 0 {
		progress = "All is copied. Waiting for " + s.Name + " to drop its own copies."
	}
	return progress, obstacle
}

func rebalance(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
	if _, err := administer(cmd.Context(), leader, &pb.AdminRequest{Rebalance: true}); err != nil {
		return err
	}
	err := follow(cmd, leader, func(cluster *pb.ClusterReply) (string, error) {
		var counts [layout.Conditions]uint64
		if copy(counts[:], cluster.Conditions); !cluster.Rebalancing && counts[layout.Moving] == 0 {
			return "", nil
		}
		return counted(counts[layout.Moving], "file") + " to move.", requireUp(cluster, "the moves go on")
	})
	if err == nil {
		say(cmd, "The data is as even as whole datafiles can make it.")
	}
	return err
}

func requireUp(cluster *pb.ClusterReply, then string) error {
	for _, s := range cluster.Servers {
		if s.Away && s.Duty != pb.Duty_DRAINED {
			return fmt.Errorf("%s is down: start it or remove it, and %s", s.Name, then)
		}
	}
	return nil
}
