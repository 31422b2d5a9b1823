package kdev

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/kdev/abi"
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/rpc"
)

const batchSize = 2 * abi.MinRead

// server answers the upcalls of one mount.
type server struct {
	client  *client.Client
	inodes  *client.Inodes
	device  abi.Device
	log     *slog.Logger
	dialer  dialer
	handles handles
	replies replies
	upcalls daemon.Recorder

	incarnation uint64
	session     atomic.Uint64
	observedAt  atomic.Pointer[time.Time]

	serving   context.Context
	unmounted atomic.Bool // or aborted: the module holds nothing any more
	running   sync.WaitGroup
	cancels   sync.Map // the id of an upcall in progress to its context.CancelFunc
}

func newServer(c *client.Client, device abi.Device, log *slog.Logger) *server {
	tendStrands(c, device)
	return &server{
		client: c, inodes: c.Inodes(), device: device, log: log,
		dialer:  dialer{client: c, device: device, log: log},
		handles: handles{log: log, byID: map[uint64]*client.File{}},
		replies: replies{device: device},
	}
}

// serve returns once the file system is unmounted and no upcall is in progress.
func (s *server) serve(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	s.serving = ctx
	defer func() {
		cancel()
		s.running.Wait()
	}()
	batch := make([]byte, batchSize)
	for {
		n, err := s.device.Read(batch)
		if !errors.Is(err, io.EOF) && err != nil {
			s.inodes.MarkUnclean()
		}
		if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNABORTED) {
			s.unmounted.Store(true)
			return nil
		} else if err != nil {
			return err
		}
		calls, err := abi.Parse(batch[:n])
		if err != nil {
			s.inodes.MarkUnclean()
			return fmt.Errorf("plait.ko sent %w", err)
		}
		for i := range calls {
			s.start(ctx, &calls[i])
		}
	}
}

func (s *server) start(ctx context.Context, call *abi.Upcall) {
	began := time.Now()
	switch call.Op {
	case abi.OpCancel:
		found, _ := s.cancels.Load(call.Other)
		if cancel, ok := found.(context.CancelFunc); ok {
			cancel()
		}
		s.upcalls.Record(call.Op.String(), began, false)
	case abi.OpRelease:
		s.running.Go(func() {
			s.handles.release(call.Handle)
			s.upcalls.Record(call.Op.String(), began, false)
		})
	default:
		if call.Op == abi.OpOpen {
			s.handles.expect(call.Handle)
		}
		ctx, cancel := context.WithCancel(ctx)
		s.cancels.Store(call.ID, cancel)
		s.running.Go(func() {
			defer cancel()
			defer s.cancels.Delete(call.ID)
			s.answer(ctx, call, began)
		})
	}
}

func (s *server) answer(ctx context.Context, call *abi.Upcall, began time.Time) {
	ctx, answered := s.inodes.Once(ctx, call.ID)
	var body []byte
	var err error
	written := answered
	if call.Op == abi.OpLease || call.Op == abi.OpOpen {
		var use *client.Use
		if use, err = s.lease(ctx, call); err == nil {
			body, written = leasedBody(use, s.inodes.Access(use)), use.End
		}
	} else {
		body, err = s.perform(ctx, call)
	}
	s.upcalls.Record(call.Op.String(), began, err != nil)
	if err != nil {
		s.log.Debug("an upcall failed", "op", call.Op, "inode", call.Inode, "error", err)
		body = nil
	}
	if s.serving.Err() != nil { // the call was cut short, and is the next daemon's to answer
		written()
		return
	}
	if err := s.replies.send(call.ID, client.Errno(err), body, written); err != nil {
		// Closing the device ends serve, and leaves the calls to the next daemon.
		s.log.Error("cannot answer plait.ko", "error", errors.Join(err, s.device.Close()))
	}
}

// Recall implements client.Cache. The module deals with an eviction by itself, when it hears of the next session.
func (s *server) Recall(ctx context.Context, r client.Recall) {
	for backoff := (rpc.Backoff{}); !r.Lost && (r.Held != lease.Sole || r.Keep != lease.Read); {
		err := s.device.Recall(r.Inode, r.Keep)
		if err == nil || s.unmounted.Load() || backoff.Wait(ctx) != nil {
			return
		}
		if !errors.Is(err, syscall.ETIMEDOUT) {
			s.log.Warn("plait.ko keeps a lease that was recalled", "inode", r.Inode, "error", err)
		}
	}
}

// Renewed implements client.Cache.
func (s *server) Renewed(term client.Term) {
	s.session.Store(term.Session)
	err := s.device.Renew(abi.Term{Session: term.Session, Self: term.Self, Until: uint64(term.Until)})
	if err != nil && !s.unmounted.Load() {
		s.log.Error("cannot renew the leases of plait.ko", "error", err)
	}
}
