package meta

import (
	"context"
	"time"

	"github.com/plaitfs/plait/internal/tree"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// spacePatience is how long a statfs waits for the disks, before it goes by the last heartbeats.
const spacePatience = time.Second

// disks returns a server for each disk: one that is up, if there is one.
func disks(servers []*pb.Server) (chosen []*pb.Server) {
	places := map[string]int{}
	for _, server := range servers {
		place, shared := places[string(server.Space.GetDisk())]
		switch {
		case server.Space == nil:
		case !shared || len(server.Space.Disk) == 0:
			places[string(server.Space.Disk)], chosen = len(chosen), append(chosen, server)
		case !chosen[place].Up:
			chosen[place] = server
		}
	}
	return chosen
}

func lastSpace(servers []*pb.Server) (sum *pb.Space) {
	for _, server := range disks(servers) {
		sum = tree.AddSpace(sum, server.Space)
	}
	return sum
}

// measureSpace adds up the room on all disks, and has the shards count their inodes. Callers who overlap share one collective.
func (s *Server) measureSpace() *pb.Space {
	sum, _, _ := s.measuring.Do("", func() (any, error) {
		s.refresh(s.lifetime)
		ctx, cancel := context.WithTimeout(s.lifetime, spacePatience)
		defer cancel()
		order := &pb.Order{Space: true}
		for _, server := range disks(s.nodes.Servers()) {
			order.Below = append(order.Below, &pb.Relay{Server: server.Id})
		}
		reply, failures := s.nodes.Collect(ctx, order)
		for _, failure := range failures {
			reply.Space = tree.AddSpace(reply.Space, s.nodes.Beat(failure.Server).GetSpace())
		}
		return reply.Space, nil
	})
	return sum.(*pb.Space)
}
