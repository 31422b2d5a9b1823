// Package consensus runs a state machine behind a Raft group whose log and state share a Pebble store.
//
// An entry is applied only after it is synced to the log, so whatever a reader finds in the store is
// durable, although Pebble shows a write before it is synced. Effects are written without a sync, in one
// batch with the index that they reach, and a restart applies the rest again.
//
// A group has one member. It is always the leader, so once Open has returned, reading the store is linearizable.
package consensus

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/plaitfs/plait/internal/kv"
)

const (
	self       = 1
	idSize     = 8
	maxPending = 1024
)

// ErrStopped says that the group takes no more commands.
var ErrStopped = errors.New("the Raft group has stopped")

// Machine applies a command to the state in batch, the same way each time. An error stops the group.
type Machine[Result any] func(batch *pebble.Batch, command []byte) (Result, error)

type proposal[Result any] struct {
	command []byte
	result  chan Result
}

// Group is a running Raft group.
type Group[Result any] struct {
	proposals chan proposal[Result]
	stop      chan struct{}
	stopped   chan struct{}
	err       error // why it stopped

	// The rest belongs to the goroutine that drives Raft.
	machine Machine[Result]
	node    *raft.RawNode
	log     *raftLog
	churn   kv.Churn
	lastID  uint64
	waiting map[uint64]chan Result
}

// Open starts the group whose records lie under prefix. It returns when an entry of the new term is
// applied, and with it all that earlier terms confirmed.
func Open[Result any](db *pebble.DB, prefix kv.Key, machine Machine[Result]) (*Group[Result], error) {
	raftLog, err := openLog(db, prefix, self)
	if err != nil {
		return nil, fmt.Errorf("read the Raft log: %w", err)
	}
	node, err := raft.NewRawNode(&raft.Config{
		ID: self, ElectionTick: 10, HeartbeatTick: 1, Storage: raftLog, Applied: raftLog.applied,
		MaxSizePerMsg: math.MaxUint32, MaxInflightMsgs: 256,
		Logger: &raft.DefaultLogger{Logger: log.New(io.Discard, "", 0)},
	})
	if err != nil {
		return nil, err
	}
	g := &Group[Result]{
		proposals: make(chan proposal[Result], maxPending),
		stop:      make(chan struct{}), stopped: make(chan struct{}),
		machine: machine, node: node, log: raftLog, waiting: map[uint64]chan Result{},
	}
	if err := errors.Join(node.Campaign(), g.settle()); err != nil {
		return nil, err
	}
	if term, err := raftLog.Term(raftLog.applied); err != nil || term != node.BasicStatus().GetTerm() {
		return nil, errors.Join(errors.New("the Raft group did not catch up with its log"), err)
	}
	go func() {
		defer close(g.stopped)
		g.err = g.run()
	}()
	return g, nil
}

// Propose returns a command's result once it is durable and applied. After an error it may still be applied.
func (g *Group[Result]) Propose(ctx context.Context, command []byte) (result Result, err error) {
	p := proposal[Result]{command, make(chan Result, 1)}
	for proposals := g.proposals; ; {
		select {
		case proposals <- p:
			proposals = nil
		case result = <-p.result:
			return result, nil
		case <-g.stopped:
			return result, ErrStopped
		case <-ctx.Done():
			return result, ctx.Err()
		}
	}
}

// Stopped is closed when the group has failed or was closed.
func (g *Group[Result]) Stopped() <-chan struct{} { return g.stopped }

// Close stops the group, and returns the failure that had stopped it, if any.
func (g *Group[Result]) Close() error {
	close(g.stop)
	<-g.stopped
	return g.err
}

func (g *Group[Result]) run() error {
	for {
		select {
		case <-g.stop:
			return nil
		case p := <-g.proposals:
			err := g.propose(p)
			for range len(g.proposals) { // all that queued during the last sync share the next
				err = errors.Join(err, g.propose(<-g.proposals))
			}
			if err := errors.Join(err, g.settle()); err != nil {
				return err
			}
		}
	}
}

func (g *Group[Result]) propose(p proposal[Result]) error {
	g.lastID++
	g.waiting[g.lastID] = p.result
	return g.node.Propose(append(binary.LittleEndian.AppendUint64(nil, g.lastID), p.command...))
}

// settle does all that Raft asks for.
func (g *Group[Result]) settle() error {
	for g.node.HasReady() {
		ready := g.node.Ready()
		if err := g.log.save(ready); err != nil {
			return fmt.Errorf("write the Raft log: %w", err)
		}
		if err := g.apply(ready.CommittedEntries); err != nil {
			return fmt.Errorf("apply the Raft log: %w", err)
		}
		g.node.Advance(ready)
	}
	return nil
}

func (g *Group[Result]) apply(entries []*raftpb.Entry) (err error) {
	if len(entries) == 0 {
		return nil
	}
	batch := g.log.db.NewIndexedBatch()
	defer func() { err = errors.Join(err, batch.Close()) }()
	results := make(map[uint64]Result, len(entries))
	for _, entry := range entries {
		if len(entry.Data) < idSize { // a new leader's empty entry
			continue
		}
		if results[binary.LittleEndian.Uint64(entry.Data)], err = g.machine(batch, entry.Data[idSize:]); err != nil {
			return fmt.Errorf("entry %d: %w", entry.GetIndex(), err)
		}
	}
	if err := g.log.markApplied(batch, entries[len(entries)-1]); err != nil {
		return err
	}
	if err := g.churn.Commit(g.log.db, batch); err != nil {
		return err
	}
	for id, result := range results {
		if waiter, ok := g.waiting[id]; ok {
			waiter <- result
			delete(g.waiting, id)
		}
	}
	return nil
}
