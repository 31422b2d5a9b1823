package consensus

import (
	"context"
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

// handedOver is how Raft marks the requests for votes in an election that a leader has called.
const handedOver = "CampaignTransfer"

// Register has the member answer on a node's port.
func (h *Host[Result]) Register(port *rpc.Server) {
	rpc.Handle(port, wire.MetaProbe, func(ctx context.Context, r *pb.MetaProbeRequest) (*pb.MetaState, error) {
		return h.awaitNews(ctx, r.Known), nil
	})
	rpc.Handle(port, wire.RaftMessages, func(ctx context.Context, envelope *pb.RaftEnvelope) (*pb.Empty, error) {
		return &pb.Empty{}, h.receive(ctx, envelope)
	})
	rpc.Handle(port, wire.RaftSnapshot, func(ctx context.Context, part *pb.RaftSnapshotPart) (*pb.Empty, error) {
		return &pb.Empty{}, h.receivePart(ctx, part)
	})
}

func (h *Host[Result]) awaitNews(ctx context.Context, known *pb.MetaState) *pb.MetaState {
	for timeout := time.After(probeWait); ; {
		state, changed := h.State()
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
func (h *Host[Result]) unpack(envelope *pb.RaftEnvelope) ([]*raftpb.Message, error) {
	state, _ := h.State()
	if envelope.GetTo() != h.id || envelope.Group == 0 || (state.Group != 0 && state.Group != envelope.Group) {
		return nil, wire.Errorf(wire.Refused, "this is another member")
	}
	messages := make([]*raftpb.Message, len(envelope.Messages))
	for i, encoded := range envelope.Messages {
		messages[i] = &raftpb.Message{}
		if err := proto.Unmarshal(encoded.Body, messages[i]); err != nil {
			return nil, wire.Errorf(syscall.EINVAL, "%v", err)
		}
	}
	return messages, nil
}

func (h *Host[Result]) receive(ctx context.Context, envelope *pb.RaftEnvelope) error {
	messages, err := h.unpack(envelope)
	if err != nil {
		return err
	}
	return h.submit(ctx, func() error { return h.deliver(envelope, messages) })
}

func (h *Host[Result]) deliver(envelope *pb.RaftEnvelope, messages []*raftpb.Message) error {
	if h.identity.Group == 0 { // only a group that has taken this member in knows its id
		h.identity.Group = envelope.Group
		if err := saveIdentity(&h.config, h.identity); err != nil {
			return err
		}
		h.publish()
	}
	if h.identity.Group != envelope.Group {
		return nil
	}
	from := h.peer(envelope.From)
	from.heard, from.full, from.short = uptime.Now(), envelope.Full, envelope.Short
	from.announced.Store(&envelope.Address)
	for i, message := range messages {
		if shard := envelope.Messages[i].Shard; uint64(shard) < uint64(len(h.groups)) { // else it is new, and Raft will try again
			if err := h.groups[shard].step(message); err != nil {
				return err
			}
		}
	}
	return nil
}

func (g *group[Result]) step(message *raftpb.Message) error {
	switch message.GetType() {
	case raftpb.MsgVote, raftpb.MsgPreVote:
		if uptime.Now() < g.promised && string(message.Context) != handedOver {
			return nil
		}
	case raftpb.MsgApp, raftpb.MsgHeartbeat, raftpb.MsgSnap:
		if message.GetTerm() < g.node.BasicStatus().GetTerm() {
			break
		}
		if message.GetType() == raftpb.MsgHeartbeat && message.GetCommit() > g.log.last() {
			return fmt.Errorf("%s lacks entries that it once confirmed, so it is an old copy: %s", g.config.Dir, replaceIt)
		}
		if g.promise(); g.shard == 0 {
			g.host.led.Store(int64(uptime.Now()))
		}
	}
	_ = g.node.Step(message) // it refuses only what comes from a member that has left
	return nil
}

// send keeps messages until the next post.
func (g *group[Result]) send(messages []*raftpb.Message) {
	for _, message := range messages {
		to := g.host.peer(message.GetTo())
		if message.GetType() == raftpb.MsgSnap {
			g.sendSnapshot(to, message)
		} else if encoded, err := proto.Marshal(message); err == nil {
			to.pending = append(to.pending, &pb.RaftMessage{Shard: g.shard, Body: encoded})
		}
	}
}

func (h *Host[Result]) post() {
	for id, p := range h.peers {
		if !p.post() {
			for _, g := range h.groups {
				g.node.ReportUnreachable(id)
			}
		}
	}
}

func (h *Host[Result]) peer(id uint64) *peer {
	if p := h.peers[id]; p != nil {
		return p
	}
	p := &peer{config: &h.config, group: h.identity.Group, from: h.id, id: id, outbox: make(chan []*pb.RaftMessage, maxPending)}
	p.lifetime, p.stop = context.WithCancel(h.lifetime)
	p.listed.Store(new(find(h.roster(), id).GetAddress()))
	p.announced.Store(new(""))
	h.peers[id] = p
	h.workers.Go(p.run)
	return p
}
