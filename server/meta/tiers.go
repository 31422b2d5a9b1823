package meta

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
)

// calibrate has the servers that share a disk take turns at it.
func (s *Server) calibrate(ctx context.Context, r *pb.Calibration) (*pb.ClusterReply, error) {
	if speeds := burst.SpeedsOf(r.Speeds); speeds != (burst.Speeds{}) && !speeds.Sound() || r.Speeds == nil && (r.Trial <= 0 || r.Trial > int64(time.Minute)) {
		return nil, wire.Errorf(syscall.EINVAL, "each of the two highest speeds must be no less than its lowest, and only the last may be 0")
	}
	byDisk := map[string][]*pb.Server{}
	for _, server := range s.nodes.Servers() {
		if slices.Contains(r.Servers, server.Id) || len(r.Servers) == 0 && server.Flash != nil && server.Up {
			byDisk[string(server.Space.GetDisk())] = append(byDisk[string(server.Space.GetDisk())], server)
		}
	}
	if len(byDisk) == 0 {
		return nil, wire.Errorf(syscall.ENODEV, "no I/O server that is up has flash: start them with --fast, or use `plait up --fast-size`")
	}
	var group errgroup.Group
	var found sync.Map
	for _, servers := range byDisk {
		group.Go(func() error {
			for _, server := range servers {
				reply, err := s.nodes.Send(ctx, &pb.Order{Server: server.Id, Calibration: &pb.Calibration{Trial: r.Trial, Speeds: r.Speeds}})
				if err != nil {
					return fmt.Errorf("cannot calibrate %q: %w", server.Name, err)
				}
				found.Store(server.Id, reply.Speeds)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	s.awaitBeats(ctx, func(id uint32, beat *pb.HeartbeatRequest) bool {
		speeds, asked := found.Load(id)
		return !asked || proto.Equal(speeds.(*pb.Speeds), beat.Flash.GetSpeeds())
	})
	return s.cluster(ctx, &pb.ClusterRequest{})
}

// tiers asks the servers of a file's first copies where they have it.
func (s *Server) tiers(ctx context.Context, r *pb.TiersRequest) (*pb.Residence, error) {
	inode, err := s.inode(r.Inode)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(s.settings().DownAfter))
	defer cancel()
	datafiles := map[uint32]uint32{} // by server
	for _, d := range inode.Layout.GetDatafiles() {
		datafiles[d.Servers[0]]++
	}
	found := &pb.Residence{Job: s.job(inode.Layout.GetCheckpoint().GetJob()).GetName()}
	var group sync.WaitGroup
	var adding sync.Mutex
	for server, count := range datafiles {
		group.Go(func() {
			reply, err := s.nodes.Send(ctx, &pb.Order{Server: server, Locate: &pb.Placed{Inode: r.Inode, Layout: inode.Layout}})
			adding.Lock()
			defer adding.Unlock()
			own := reply.GetResidence()
			if found.Flash, found.Both, found.Disk = found.Flash+own.GetFlash(), found.Both+own.GetBoth(), found.Disk+own.GetDisk(); err != nil {
				found.Unknown += count
			}
		})
	}
	group.Wait()
	return found, nil
}
