package client

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Usage is the room in the file system. Servers that share a disk count it once.
type Usage struct {
	TotalBytes     uint64 `json:"total_bytes"`
	FreeBytes      uint64 `json:"free_bytes"`
	AvailableBytes uint64 `json:"available_bytes"`
	// Files is the inodes in use and FreeFiles together. There is no table to run out of, so FreeFiles is an estimate.
	Files     uint64 `json:"files"`
	FreeFiles uint64 `json:"free_files"`
}

// Server describes an I/O server. Its room is as of its last heartbeat.
type Server struct {
	ID      uint32 `json:"id"`
	Name    string `json:"name"`
	Address string `json:"address"`
	// Addresses are those on its live links, if it listens on all.
	Addresses      []string `json:"addresses,omitempty"`
	Up             bool     `json:"up"`
	TotalBytes     uint64   `json:"total_bytes"`
	AvailableBytes uint64   `json:"available_bytes"`
	Rack           string   `json:"rack,omitempty"`
	// Duty is "active", "draining" or "drained".
	Duty string `json:"duty"`
	// ReadBytes and WrittenBytes count from its start. Each copy's write counts.
	ReadBytes    uint64 `json:"read_bytes"`
	WrittenBytes uint64 `json:"written_bytes"`
	Flash        Flash  `json:"flash,omitzero"`
	// CopiedBytes and MendedBlocks count what it has fetched from other copies since it started.
	CopiedBytes  uint64 `json:"copied_bytes"`
	MendedBlocks uint64 `json:"mended_blocks"`
	// UnknownFiles is those whose data it keeps although the metadata does not know of it, as of its last scrub.
	UnknownFiles uint64 `json:"unknown_files"`
	UnknownBytes uint64 `json:"unknown_bytes"`
	// Collectives counts its messages in the trees that remove, cut, measure and reserve.
	Collectives Collectives `json:"collectives"`
}

// Flash describes a fast tier.
type Flash struct {
	TotalBytes     uint64 `json:"total_bytes"`
	UsedBytes      uint64 `json:"used_bytes"`
	UndemotedBytes uint64 `json:"undemoted_bytes"` // that the disk does not have yet
}

// Collectives counts from the start of a server's process.
type Collectives struct {
	Received uint64 `json:"received"`
	PassedOn uint64 `json:"passed_on"`
	// Depth is where it stood in the last tree: 1 if the metadata server sent to it.
	Depth int `json:"depth"`
}

// Member describes a metadata server.
type Member struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	Up      bool   `json:"up"`
	Leader  bool   `json:"leader"`
	Full    bool   `json:"full"` // its disk is down to the reserve
}

// Shard describes a part of the namespace.
type Shard struct {
	Number int `json:"number"`
	// Up says that it has a leader which answers. Otherwise the rest is old.
	Up     bool   `json:"up"`
	Leader string `json:"leader"` // a member's name
	Inodes uint64 `json:"inodes"`
}

// Files counts those whose copies are not all as they should be.
type Files struct {
	Moving   uint64 `json:"moving"`   // have all their copies, and one is being moved
	Lazy     uint64 `json:"lazy"`     // have yet to be copied
	Degraded uint64 `json:"degraded"` // lack a current copy
	Lost     uint64 `json:"lost"`     // have none, of some part
}

// Status is the state of the cluster.
type Status struct {
	// Healthy says that there are I/O servers, that all servers and shards are up, and that no file is degraded, lost or damaged.
	Healthy bool     `json:"healthy"`
	Servers []Server `json:"servers"`
	Clients int      `json:"clients"` // other than this one
	Usage   Usage    `json:"usage"`
	Copies  int      `json:"copies"` // of a new file, unless its directory says otherwise
	Members []Member `json:"members"`
	Shards  []Shard  `json:"shards"`
	Files   Files    `json:"files"`
	// Damaged has the paths of up to 100 files of which some part cannot be read.
	Damaged []string `json:"damaged"`
}

// Status asks the metadata server about the cluster.
func (c *Client) Status(ctx context.Context) (Status, error) {
	c.session.requests.Add(1)
	status, err := askStatus(ctx, c.session.link)
	status.Clients = max(status.Clients-1, 0)
	return status, err
}

// Inspect is [Client.Status] without a session. It goes by the configuration's File and Meta.
func Inspect(ctx context.Context, config Config) (Status, error) {
	key, err := config.load()
	if err != nil {
		return Status{}, err
	}
	leader := rpc.LinkToLeader(config.Meta, key)
	defer leader.Close()
	if _, err := leader.Conn(ctx); err != nil {
		return Status{}, config.unreachable(err)
	}
	return askStatus(ctx, leader)
}

func askStatus(ctx context.Context, leader *rpc.Link) (Status, error) {
	reply, err := rpc.Call(ctx, leader, wire.Cluster, &pb.ClusterRequest{Fresh: true})
	if err != nil {
		return Status{}, err
	}
	health, err := rpc.Call(ctx, leader, wire.Health, &pb.Empty{})
	if err != nil {
		return Status{}, err
	}
	var counts [layout.Conditions]uint64
	copy(counts[:], reply.Conditions)
	status := Status{
		Servers: []Server{}, Members: []Member{}, Damaged: []string{}, Clients: int(reply.Sessions), Copies: int(reply.Settings.GetCopies()), Usage: usage(reply),
		Files: Files{Moving: counts[layout.Moving], Lazy: counts[layout.Behind], Degraded: counts[layout.Degraded], Lost: counts[layout.Lost]},
	}
	status.Healthy = len(reply.Servers) > 0 && status.Files.Degraded+status.Files.Lost == 0 && len(health.Damaged) == 0
	for _, s := range reply.Servers {
		status.Healthy = status.Healthy && (s.Up || s.Duty == pb.Duty_DRAINED)
		status.Servers = append(status.Servers, Server{
			ID: s.Id, Name: s.Name, Address: s.Address, Addresses: s.Addresses, Up: s.Up, Rack: s.Rack, Duty: strings.ToLower(s.Duty.String()),
			TotalBytes: s.Space.GetTotal(), AvailableBytes: s.Space.GetAvailable(),
			ReadBytes: s.Served.GetRead(), WrittenBytes: s.Served.GetWritten(), Flash: Flash{s.Flash.GetSize(), s.Flash.GetUsed(), s.Flash.GetUndemoted()},
			CopiedBytes: s.Repairs.GetCopiedBytes(), MendedBlocks: s.Repairs.GetMendedBlocks(),
			UnknownFiles: s.Scrub.GetUnknownFiles(), UnknownBytes: s.Scrub.GetUnknownBytes(),
			Collectives: Collectives{s.Collectives.GetReceived(), s.Collectives.GetPassedOn(), int(s.Collectives.GetDepth())},
		})
	}
	for _, id := range slices.Sorted(slices.Values(health.Awaited)) {
		status.Healthy, status.Servers = false, append(status.Servers, Server{ID: id, Name: fmt.Sprint("I/O server ", id), Duty: "active"})
	}
	for _, m := range health.Members {
		status.Healthy = status.Healthy && m.Up && !m.Full
		status.Members = append(status.Members, Member{Name: m.Name, Address: m.Address, Up: m.Up, Leader: m.Leader, Full: m.Full})
	}
	for number, shard := range reply.Shards {
		status.Healthy, status.Shards = status.Healthy && !shard.Silent, append(status.Shards, Shard{number, !shard.Silent, shard.Leader, shard.Inodes})
	}
	for _, path := range health.Damaged {
		status.Damaged = append(status.Damaged, string(path))
	}
	return status, nil
}

// StatFS returns the room on the disks, which each copy of a file takes from.
func (c *Client) StatFS(ctx context.Context) (Usage, error) {
	c.session.requests.Add(1)
	_ = c.session.flushAll(ctx) // for the count of files; the request meets the same error
	reply, err := rpc.Call(ctx, c.session.link, wire.Cluster, &pb.ClusterRequest{Measure: true})
	if err != nil {
		return Usage{}, err
	}
	return usage(reply), nil
}

func usage(reply *pb.ClusterReply) Usage {
	space := reply.Space
	free := space.GetAvailable() / wire.BlockSize
	return Usage{TotalBytes: space.GetTotal(), FreeBytes: space.GetFree(), AvailableBytes: space.GetAvailable(), Files: reply.Inodes + free, FreeFiles: free}
}
