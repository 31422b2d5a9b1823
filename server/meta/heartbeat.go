package meta

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/rail"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	// RemovedNode begins what an I/O server is told that comes back after its removal.
	RemovedNode = "this node was removed from the cluster"

	loadSteps = 20
	// fullMark is the room below which a server gets no new files.
	fullMark = 16 << 20
)

func (s *Server) heartbeat(ctx context.Context, beat *pb.HeartbeatRequest) (*pb.HeartbeatReply, error) {
	if len(beat.FileSystem) > 0 && !bytes.Equal(beat.FileSystem, s.fileSystem.Id) {
		return nil, wire.Errorf(wire.Refused, "this node holds the data of another file system: "+
			"start the metadata server with its old directory, or give this node an empty one")
	}
	if len(beat.Uuid) == 0 || len(beat.Uuid)+len(beat.Name)+len(beat.Address)+len(beat.Rack) > wire.MaxHello {
		return nil, wire.Errorf(syscall.EINVAL, "a node needs an id, and a name, a rack and an address of less than 1 KiB")
	}
	if len(rail.Parse(beat.Addresses)) != len(beat.Addresses) {
		return nil, wire.Errorf(syscall.EINVAL, "a node announces up to %d IP addresses, each with its port", rail.MaxAddresses)
	}
	member := s.nodes.Member(beat.Id, beat.Uuid)
	if member == nil || !proto.Equal(member, described(member, beat)) {
		var err error
		if member, err = s.admit(ctx, beat); err != nil {
			return nil, err
		}
	}
	if err := s.recoverEpochs(beat.Epochs); err != nil {
		return nil, err
	}
	s.nodes.Heard(ctx, member.Id, beat)
	s.hearTraffic(beat.Traffic)
	policy, revocations := s.copies.policy.Load(), s.config.Key.Revocations()
	if revocations.GetLatest() <= beat.Revoked {
		revocations = nil
	}
	return read(s, func(view *namespace.View) (*pb.HeartbeatReply, error) {
		return &pb.HeartbeatReply{
			Id: member.Id, FileSystem: s.fileSystem.Id, GrantKey: s.fileSystem.GrantKey,
			Clock: s.clock(view), Epochs: view.Epochs(),
			Evictions: view.Evictions(beat.Fenced, choreBatch), Evicted: view.Counters().GetEvicted(),
			BootId: member.BootId, Away: s.nodes.Absentees(), Settings: policy.Settings, ScrubRound: policy.ScrubRound, Duty: member.Duty,
			Shards: s.shardCount(), Moves: s.nodes.Moves(), Forecast: s.forecastFor(beat), Revocations: revocations,
		}, nil
	})
}

// described returns a server's entry in the map as a heartbeat would have it. A load must move a whole step to count, so
// that one on the edge does not fill the log.
func described(known *record.Member, beat *pb.HeartbeatRequest) *record.Member {
	member := &record.Member{
		Id: cmp.Or(known.GetId(), beat.Id), Uuid: beat.Uuid, Name: beat.Name, Address: beat.Address, Rack: beat.Rack,
		Duty: known.GetDuty(), BootId: beat.BootId, Start: beat.Start, Load: known.GetLoad(),
	}
	if space := beat.Space; space.GetTotal() > 0 {
		load := loadSteps * (1 - float64(space.Available)/float64(space.Total))
		if known == nil || math.Abs(load-float64(member.Load)-0.5) > 0.75 {
			member.Load = uint32(max(load, 0))
		}
		member.Full = space.Available < fullMark
	}
	return member
}

// admit brings a server's entry up to date. One that may have lost writes does not serve until no layout relies on them.
func (s *Server) admit(ctx context.Context, beat *pb.HeartbeatRequest) (*record.Member, error) {
	leave, err := s.admissionGates.enter(ctx, string(beat.Uuid), alone) // or an earlier heartbeat could forgo writes that came since
	if err != nil {
		return nil, err
	}
	defer leave()
	known, err := read(s, func(view *namespace.View) (*record.Member, error) { return recognize(view.Map(), beat) })
	if err != nil {
		return nil, err
	}
	if known != nil && known.BootId != beat.BootId {
		s.nodes.Dismiss(known.Id)
		if err := s.briefAll(ctx); err != nil {
			return nil, err
		}
		if _, err := s.everywhere(ctx, &record.Errand{Kind: &record.Errand_Forgo{Forgo: known.Id}}); err != nil {
			return nil, err
		}
	}
	member, err := s.changeMember(func(m namespace.Map) (*record.Member, error) {
		known, err := recognize(m, beat)
		return described(known, beat), err
	})
	if err == nil && (known == nil || known.AwaySince != 0) {
		s.log.Info("an I/O server joined", "id", member.Id, "name", member.Name, "address", member.Address)
	}
	return member, err
}

// recognize returns the entry of a heartbeat's server, or nil if it is new. It refuses a directory that is not what the
// cluster left there, whose missing data would read as holes.
func recognize(m namespace.Map, beat *pb.HeartbeatRequest) (known *record.Member, err error) {
	var namesake *record.Member
	for _, member := range m.Members {
		if bytes.Equal(member.Uuid, beat.Uuid) {
			known = member
		} else if member.Name == beat.Name && beat.Name != "" && member.Duty < pb.Duty_REMOVED {
			namesake = member
		}
	}
	switch {
	case known.GetDuty() >= pb.Duty_REMOVED:
		return nil, wire.Errorf(wire.Refused, RemovedNode+": give it an empty directory to join again")
	case namesake != nil && known != nil:
		return nil, wire.Errorf(wire.Refused, "this directory belongs to I/O server %d, %q, and not to %q: check which disk is mounted where",
			known.Id, known.Name, beat.Name)
	case namesake != nil:
		return nil, wire.Errorf(wire.Refused, "this directory does not hold the data of I/O server %d, %q: mount its disk; "+
			"or, if that is lost, run `plait node remove %d` first", namesake.Id, namesake.Name, namesake.Id)
	case known == nil && beat.Id != 0 && m.Member(beat.Id) != nil:
		return nil, wire.Errorf(wire.Refused, "this node was I/O server %d, and since the metadata was restored another is: "+
			"keep its directory, and give it an empty one", beat.Id)
	case known.GetStart() != nil && beat.Start.GetCount() <= known.Start.Count && !proto.Equal(beat.Start, known.Start):
		return nil, wire.Errorf(wire.Refused, "this directory is an old or incomplete copy of I/O server %d's: put the newest back; "+
			"or, if that is lost, run `plait node remove %d` and give the node an empty one", known.Id, known.Id)
	}
	return known, nil
}

// changeMember logs the entry that change returns, if any.
func (s *Server) changeMember(change func(namespace.Map) (*record.Member, error)) (*record.Member, error) {
	s.copies.mapChange.Lock()
	defer s.copies.mapChange.Unlock()
	member, err := read(s, func(view *namespace.View) (*record.Member, error) { return change(view.Map()) })
	if err != nil || member == nil {
		return nil, err
	}
	result, err := s.propose(s.lifetime, &record.Command{Kind: &record.Command_Join{Join: member}})
	if err != nil {
		return nil, err
	}
	member.Id = result.Member
	defer s.nodes.Set(member) // whose news has the other shards sent the map
	return member, s.loadPolicy()
}

// recordAbsences keeps new files off the servers that are away, and starts the time after which they are replaced.
func (s *Server) recordAbsences() error {
	for _, id := range s.nodes.Absentees() {
		member, err := s.changeMember(func(m namespace.Map) (*record.Member, error) {
			member := m.Member(id)
			if member.AwaySince != 0 || !s.nodes.Away(id) {
				return nil, nil
			}
			member.AwaySince = s.clock(s.view())
			return member, nil
		})
		if err != nil {
			return err
		}
		if member != nil {
			s.log.Warn("an I/O server is down", "id", id, "name", member.Name)
		}
	}
	return nil
}
