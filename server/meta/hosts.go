package meta

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/meta/namespace"
	"github.com/plaitfs/plait/server/record"
)

const (
	hostsAtOnce        = 1024
	revocationInterval = 250 * time.Millisecond
	maxRootPath        = 128
)

func (s *Server) registerHosts(port *rpc.Server) {
	rpc.Handle(port, wire.Enrol, s.enrol)
	rpc.Handle(port, wire.Token, s.token)
	rpc.Handle(port, wire.Revoke, s.revoke)
	rpc.Handle(port, wire.Hosts, func(_ context.Context, r *pb.HostsRequest) (*pb.HostsReply, error) {
		return read(s, func(view *namespace.View) (*pb.HostsReply, error) {
			return &pb.HostsReply{Hosts: view.Hosts(r.After, hostsAtOnce), Revocations: view.Revocations()}, nil
		})
	})
}

func (s *Server) enrol(ctx context.Context, r *pb.EnrolRequest) (*pb.EnrolReply, error) {
	peer, view := rpc.Peer(ctx), s.view()
	host := &pb.Host{Name: peer.Name, Server: peer.Server, Joined: peer.Joined, Expires: peer.Expires, Limits: peer.Limits}
	reply := &pb.EnrolReply{Revocations: view.Revocations()}
	if r.Renew {
		authority, err := s.config.Key.LoadAuthority()
		if err == nil {
			reply.Certificate, err = authority.Renew(peer)
		}
		if err != nil {
			return nil, err
		}
		host.Expires = time.Now().Add(peer.Lifetime()).Truncate(time.Second).UnixNano()
	}
	known := view.Host(host)
	if view.Err() != nil || cmp.Or(cmp.Compare(host.Joined, known.GetJoined()), cmp.Compare(host.Expires, known.GetExpires())) <= 0 {
		return reply, view.Err()
	}
	_, err := s.propose(ctx, &record.Command{Kind: &record.Command_Host{Host: host}})
	return reply, err
}

func (s *Server) token(_ context.Context, r *pb.Token) (*pb.TokenReply, error) {
	if r.Limits != nil && r.Role != pb.Token_CLIENT {
		return nil, wire.Errorf(syscall.EINVAL, "only a client's token can have limits")
	}
	if r.Limits != nil {
		r.Limits.RootPath = r.Limits.RootPath[max(len(r.Limits.RootPath)-maxRootPath, 0):]
	}
	authority, err := s.config.Key.LoadAuthority()
	if err != nil {
		return nil, err
	}
	view := s.view()
	r.Made = max(s.clock(view), view.Revocations().GetLatest()+1)
	text, err := authority.Token(r)
	return &pb.TokenReply{Token: text}, cmp.Or(err, view.Err())
}

func (s *Server) revoke(ctx context.Context, r *pb.Host) (*pb.Empty, error) {
	if err := keys.CheckName(r.Name); err != nil {
		return nil, err
	}
	if r.Name == rpc.Peer(ctx).Name || r.Name == s.config.Key.Credential().Name {
		return nil, wire.Errorf(syscall.EBUSY, "%q has the key of this command, or of the metadata server that leads: stop its node, and revoke it from another host", r.Name)
	}
	state, _ := s.host.State()
	for _, member := range state.Roster.GetMembers() { // without whom there may be no leader to make the next token
		if host, _, _ := strings.Cut(member.Name, "/"); host == r.Name {
			return nil, wire.Errorf(syscall.EBUSY, "%q is a metadata server: run `plait meta remove %s` first", r.Name, member.Name)
		}
	}
	err := s.changePolicy(func(_ namespace.Map, policy *record.Policy) error {
		all := cmp.Or(policy.Revocations, &pb.Revocations{})
		if _, again := all.Hosts[r.Name]; !again && len(all.Hosts) >= wire.MaxRevoked {
			return wire.Errorf(syscall.ENOSPC, "%d hosts are revoked, which is the most", wire.MaxRevoked)
		}
		if all.Hosts == nil {
			all.Hosts = map[string]int64{}
		}
		all.Latest = max(s.clock(s.view()), all.Latest+1)
		all.Hosts[r.Name], policy.Revocations = all.Latest, all
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.log.Warn("a host was revoked", "host", r.Name, "by", rpc.Peer(ctx).Name)
	latest := s.config.Key.Revocations().GetLatest()
	s.awaitBeats(ctx, func(_ uint32, beat *pb.HeartbeatRequest) bool { return beat.Revoked >= latest })
	return &pb.Empty{}, nil
}

// join needs no leader, since the members that are to found a cluster get their keys by it.
func (m *Member) join(r *pb.JoinRequest) (*pb.JoinReply, error) {
	authority, err := m.config.Key.LoadAuthority()
	if err != nil {
		return nil, err
	}
	m.learnRevocations()
	reply, err := authority.Admit(r, m.config.Key.Revocations(), time.Now())
	if err != nil {
		return nil, err
	}
	state, _ := m.host.State()
	for _, member := range state.Roster.GetMembers() {
		reply.Meta = append(reply.Meta, member.Address)
	}
	if len(reply.Meta) == 0 || slices.Contains(reply.Meta, "") {
		reply.Meta = m.config.Seeds
	}
	reply.Copies = uint32(m.config.Copies)
	m.config.Log.Info("gave a host its key", "host", r.Name)
	return reply, nil
}

// learnRevocations goes by this member's copy of shard 0.
func (m *Member) learnRevocations() { m.config.Key.Learn(namespace.Shard(0).View(m.db).Revocations()) }

func (m *Member) followRevocations(ctx context.Context) {
	for {
		m.learnRevocations()
		if await.Time(ctx, revocationInterval) != nil {
			return
		}
	}
}

func (m *Member) keepKey(ctx context.Context) {
	if await.Closed(ctx, m.host.Admitted()) == nil {
		rpc.KeepKey(ctx, m.leaders.Link(0), m.config.Key, m.config.Log)
	}
}
