package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// metaMember describes a metadata server.
type metaMember struct {
	ID      string   `json:"id"`
	Name    string   `json:"name"`
	Address string   `json:"address"`
	Role    string   `json:"role"` // on shard 0: leader, follower or learner
	Up      bool     `json:"up"`
	Behind  uint64   `json:"behind"` // entries of the log
	Full    bool     `json:"full"`
	Leads   []uint32 `json:"leads"` // shards

	id uint64
}

func describeMember(m *pb.MetaMember) metaMember {
	role := "follower"
	if m.Leader {
		role = "leader"
	} else if m.Learner {
		role = "learner"
	}
	return metaMember{fmt.Sprintf("%016x", m.Id), m.Name, m.Address, role, m.Up, m.Behind, m.Full, append([]uint32{}, m.Leads...), m.Id}
}

// dialMembers returns a link to whichever metadata server leads. It fails unless one does now.
// It has the server key if this machine does.
func dialMembers(ctx context.Context, settingsPath string, instead ...string) (*rpc.Link, error) {
	addresses, key, err := loadMembers(settingsPath)
	if err != nil {
		return nil, err
	}
	if len(instead) > 0 {
		addresses = instead
	}
	link := rpc.LinkToLeader(addresses, key)
	if _, err := link.Conn(ctx); err != nil {
		link.Close()
		return nil, fmt.Errorf("cannot reach the metadata servers: %w", err)
	}
	if key.Due() { // an administrator's machine may run nothing else
		ctx, cancel := context.WithTimeout(ctx, reportTimeout)
		defer cancel()
		_ = rpc.Enrol(ctx, link, key) // `plait doctor` tells of a key that is not renewed
	}
	return link, nil
}

func loadMembers(settingsPath string) (addresses []string, key *keys.Key, err error) {
	file, err := settings.Load(settingsPath)
	if err != nil {
		return nil, nil, err
	}
	if key, err = keys.Load(file.ServerKey); err != nil {
		var second error
		if key, second = keys.Load(file.ClientKey); second != nil {
			if errors.Is(err, fs.ErrNotExist) {
				err = second
			}
			return nil, nil, err
		}
	}
	return file.Meta, key, nil
}

// callLeader repeats a request through a failover, within the time that a report may take.
func callLeader[Reply any](ctx context.Context, call func(context.Context) (Reply, error)) (Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	reply, err := call(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer within %v: check that most of the metadata servers run", reportTimeout)
	}
	return reply, err
}

// askLeader is callLeader for one request.
func askLeader[Request, Reply any, RequestP rpc.Message[Request], ReplyP rpc.Message[Reply]](
	ctx context.Context, leader *rpc.Link, method wire.Method[Request, Reply], request *Request,
) (*Reply, error) {
	return callLeader(ctx, func(ctx context.Context) (*Reply, error) {
		return rpc.Call[Request, Reply, RequestP, ReplyP](ctx, leader, method, request)
	})
}

func listMembers(ctx context.Context, leader *rpc.Link) (members []metaMember, err error) {
	roster, err := askLeader(ctx, leader, wire.MetaList, &pb.Empty{})
	for _, member := range roster.GetMembers() {
		members = append(members, describeMember(member))
	}
	return members, err
}

// addMember takes in the server at an address, or records the new address of a member. It returns once that
// has its vote. The cluster carries on if the wait is cut short.
func addMember(ctx context.Context, leader *rpc.Link, address string) (metaMember, error) {
	address, err := settings.Address(address)
	if err != nil {
		return metaMember{}, err
	}
	added, err := askLeader(ctx, leader, wire.MetaAdd, &pb.MetaMember{Address: address})
	if err != nil {
		return metaMember{}, err
	}
	defer showProgress("")
	for seen := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		members, err := listMembers(ctx, leader)
		if err != nil {
			return metaMember{}, err
		}
		index := slices.IndexFunc(members, func(m metaMember) bool { return m.id == added.Id })
		switch {
		case index < 0:
			return metaMember{}, fmt.Errorf("%s was removed before it had caught up", address)
		case members[index].Role != "learner":
			return members[index], nil
		case members[index].Up:
			seen = time.Now()
		case time.Since(seen) > reportTimeout:
			return metaMember{}, fmt.Errorf("%s has stopped answering: start it again, and it will catch up; or remove it", address)
		}
		showProgress(fmt.Sprintf("%s is %d entries behind.", members[index].Name, members[index].Behind))
	}
}

// errNoMember says that no metadata server goes by a name.
var errNoMember = errors.New("is no metadata server's name, address or id: see `plait meta list`")

// removeMember takes out the member with that name, address or id.
func removeMember(ctx context.Context, leader *rpc.Link, which string) (metaMember, error) {
	members, err := listMembers(ctx, leader)
	if err != nil {
		return metaMember{}, err
	}
	address, _ := settings.Address(which)
	members = slices.DeleteFunc(members, func(m metaMember) bool { return m.Name != which && m.Address != address && m.ID != which })
	if len(members) == 0 {
		return metaMember{}, fmt.Errorf("%q %w", which, errNoMember)
	}
	if len(members) > 1 {
		return metaMember{}, fmt.Errorf("%d metadata servers go by %q: name one by its id", len(members), which)
	}
	_, err = askLeader(ctx, leader, wire.MetaRemove, &pb.MetaMember{Id: members[0].id})
	return members[0], err
}

func writeMembers(p *page, members []metaMember) {
	p.row("ID", "METADATA SERVER", "ADDRESS", "ROLE", "STATE", "BEHIND", "LEADS SHARDS")
	for _, m := range members {
		state := "up"
		if !m.Up {
			state = "down"
		} else if m.Full {
			state = "full"
		}
		p.row(m.ID, m.Name, m.Address, m.Role, state, m.Behind, cmp.Or(listed(m.Leads), "-"))
	}
}

// withLeader makes the body of a command that talks to the metadata servers' leader.
func withLeader(work func(cmd *cobra.Command, leader *rpc.Link, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		leader, err := dialMembers(cmd.Context(), configPath(cmd))
		if err != nil {
			return err
		}
		defer leader.Close()
		return work(cmd, leader, args)
	}
}

func metaCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "meta", Short: "List, add and remove metadata servers; back their data up", Args: cobra.ArbitraryArgs, RunE: unknownCommand}
	cmd.AddCommand(reporting(&cobra.Command{
		Use: "list", Short: "Show the metadata servers, and which leads", Args: arguments(0, 0),
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, _ []string) error {
			members, err := listMembers(cmd.Context(), leader)
			if err != nil {
				return err
			}
			return report(cmd, map[string]any{"members": members}, func(p *page) { writeMembers(p, members) })
		}),
	}), &cobra.Command{
		Use: "add HOST:PORT", Short: "Add a server that was started with --join, or record a member's new address", Args: arguments(1, 1),
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
			added, err := addMember(cmd.Context(), leader, args[0])
			if err == nil {
				say(cmd, "%s is a member, at %s. Name that address in each machine's %s.", added.Name, added.Address, settings.FileName)
			}
			return err
		}),
	}, &cobra.Command{
		Use: "remove NAME|HOST:PORT|ID", Short: "Remove a metadata server, running or not", Args: arguments(1, 1),
		RunE: withLeader(func(cmd *cobra.Command, leader *rpc.Link, args []string) error {
			removed, err := removeMember(cmd.Context(), leader, args[0])
			if err == nil {
				say(cmd, "Removed %s, at %s. Its directory is of no more use.", removed.Name, removed.Address)
			}
			return err
		}),
	}, backupCommand(), restoreCommand())
	return cmd
}
