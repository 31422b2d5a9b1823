package consensus

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/uptime"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// probeWait bounds the wait for another state, so that whoever asks can tell a quiet member from a lost one.
const probeWait = 5 * time.Second

// Register has the groups, each of another shard, answer on a node's port.
func Register[Result any](port *rpc.Server, groups ...*Group[Result]) {
	byShard := map[uint32]*Group[Result]{}
	for _, g := range groups {
		byShard[g.config.Shard] = g
	}
	unknown := wire.Errorf(syscall.ENXIO, "this node does not keep that shard")
	rpc.Handle(port, wire.MetaProbe, func(ctx context.Context, r *pb.MetaProbeRequest) (*pb.MetaState, error) {
		if g := byShard[r.Shard]; g != nil {
			return g.awaitNews(ctx, r.Known), nil
		}
		return nil, unknown
	})
	rpc.Handle(port, wire.RaftMessages, func(ctx context.Context, envelope *pb.RaftEnvelope) (*pb.Empty, error) {
		if g := byShard[envelope.Shard]; g != nil {
			return &pb.Empty{}, g.receive(ctx, envelope)
		}
		return nil, unknown
	})
	rpc.Handle(port, wire.RaftSnapshot, func(ctx context.Context, part *pb.RaftSnapshotPart) (*pb.Empty, error) {
		if g := byShard[part.Envelope.GetShard()]; g != nil {
			return &pb.Empty{}, g.receivePart(ctx, part)
		}
		return nil, unknown
	})
}

func (g *Group[Result]) awaitNews(ctx context.Context, known *pb.MetaState) *pb.MetaState {
	for timeout := time.After(probeWait); ; {
		state, changed := g.State()
		if !proto.Equal(state, known) {
			return state
		}
		select {
		case <-changed:
		case <-timeout:
			return state
		case <-ctx.Done():
			return state
		}
	}
}

// unpack returns the messages in an envelope, if it is for this member.
func (g *Group[Result]) unpack(envelope *pb.RaftEnvelope) ([]*raftpb.Message, error) {
	state, _ := g.State()
	if envelope.GetTo() != g.id || envelope.Group == 0 || (state.Group != 0 && state.Group != envelope.Group) {
		return nil, wire.Errorf(wire.Refused, "this is another member")
	}
	messages := make([]*raftpb.Message, len(envelope.Messages))
	for i, encoded := range envelope.Messages {
		messages[i] = &raftpb.Message{}
		if err := proto.Unmarshal(encoded, messages[i]); err != nil {
			return nil, wire.Errorf(syscall.EINVAL, "%v", err)
		}
	}
	return messages, nil
}

func (g *Group[Result]) receive(ctx context.Context, envelope *pb.RaftEnvelope) error {
	messages, err := g.unpack(envelope)
	if err != nil {
		return err
	}
	return g.submit(ctx, func() error { return g.deliver(envelope, messages) })
}

func (g *Group[Result]) deliver(envelope *pb.RaftEnvelope, messages []*raftpb.Message) error {
	if g.log.identity.Group == 0 { // only a group that has taken this member in knows its id
		g.log.identity.Group = envelope.Group
		if err := g.log.saveIdentity(); err != nil {
			return err
		}
		g.publish()
	}
	if g.log.identity.Group != envelope.Group {
		return nil
	}
	from := g.peer(envelope.From)
	from.heard, from.full = uptime.Now(), envelope.Full
	from.announced.Store(&envelope.Address)
	for _, message := range messages {
		if err := g.step(message); err != nil {
			return err
		}
	}
	return nil
}

func (g *Group[Result]) step(message *raftpb.Message) error {
	switch message.GetType() {
	case raftpb.MsgVote, raftpb.MsgPreVote:
		if uptime.Now() < g.promised {
			return nil
		}
	case raftpb.MsgApp, raftpb.MsgHeartbeat, raftpb.MsgSnap:
		if message.GetTerm() < g.node.BasicStatus().GetTerm() {
			break
		}
		if message.GetType() == raftpb.MsgHeartbeat && message.GetCommit() > g.log.last() {
			return fmt.Errorf("%s lacks entries that it once confirmed, so it is an old copy: %s", g.config.Dir, replaceIt)
		}
		g.promise()
		g.led.Store(int64(uptime.Now()))
	}
	_ = g.node.Step(message) // it refuses only what comes from a member that has left
	return nil
}

func (g *Group[Result]) send(messages []*raftpb.Message) {
	for _, message := range messages {
		to := g.peer(message.GetTo())
		if message.GetType() == raftpb.MsgSnap {
			g.sendSnapshot(to, message)
			continue
		}
		encoded, err := proto.Marshal(message)
		if err = errors.Join(err, to.post(encoded)); err != nil || to.lost.Swap(false) {
			g.node.ReportUnreachable(to.id)
		}
	}
}

func (g *Group[Result]) peer(id uint64) *peer {
	if p := g.peers[id]; p != nil {
		return p
	}
	p := &peer{config: &g.config, group: g.log.identity.Group, from: g.id, id: id, outbox: make(chan []byte, maxPending)}
	p.lifetime, p.stop = context.WithCancel(g.lifetime)
	p.listed.Store(new(find(g.log.roster, id).GetAddress()))
	p.announced.Store(new(""))
	g.peers[id] = p
	g.workers.Go(p.run)
	return p
}
