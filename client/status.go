package client

import (
	"context"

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
	ID             uint32 `json:"id"`
	Name           string `json:"name"`
	Address        string `json:"address"`
	Up             bool   `json:"up"`
	TotalBytes     uint64 `json:"total_bytes"`
	AvailableBytes uint64 `json:"available_bytes"`
}

// Status is the state of the cluster.
type Status struct {
	// Healthy says that there are I/O servers, and that all are up.
	Healthy bool     `json:"healthy"`
	Servers []Server `json:"servers"`
	Clients int      `json:"clients"` // other than this one
	Usage   Usage    `json:"usage"`
}

// Status asks the metadata server about the cluster.
func (c *Client) Status(ctx context.Context) (Status, error) {
	reply, err := c.servers.cluster(ctx)
	if err != nil {
		return Status{}, err
	}
	status := Status{Healthy: len(reply.Servers) > 0, Servers: []Server{}, Clients: max(int(reply.Sessions)-1, 0), Usage: usage(reply)}
	for _, s := range reply.Servers {
		status.Healthy = status.Healthy && s.Up
		status.Servers = append(status.Servers, Server{
			ID: s.Id, Name: s.Name, Address: s.Address, Up: s.Up,
			TotalBytes: s.Space.GetTotal(), AvailableBytes: s.Space.GetAvailable(),
		})
	}
	return status, nil
}

// StatFS returns the room in the file system.
func (c *Client) StatFS(ctx context.Context) (Usage, error) {
	status, err := c.Status(ctx)
	return status.Usage, err
}

func usage(reply *pb.ClusterReply) (sum Usage) {
	counted := map[string]bool{}
	for _, server := range reply.Servers {
		if space := server.Space; space != nil && (len(space.Disk) == 0 || !counted[string(space.Disk)]) {
			counted[string(space.Disk)] = true
			sum.TotalBytes += space.Total
			sum.FreeBytes += space.Free
			sum.AvailableBytes += space.Available
		}
	}
	sum.FreeFiles = sum.AvailableBytes / wire.BlockSize
	sum.Files = reply.Inodes + sum.FreeFiles
	return sum
}
