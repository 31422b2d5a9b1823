package kdev

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
	"github.com/plaitfs/plait/daemon/kdev/abi"
)

const batchSize = 8 * abi.MinRead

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

	running sync.WaitGroup
	cancels sync.Map // the id of an upcall in progress to its context.CancelFunc
}

func newServer(c *client.Client, device abi.Device, log *slog.Logger) *server {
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
	defer func() {
		cancel()
		s.running.Wait()
		s.handles.releaseAll()
	}()
	batch := make([]byte, batchSize)
	for {
		n, err := s.device.Read(batch)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		calls, err := abi.Parse(batch[:n])
		if err != nil {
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
	body, err := s.perform(ctx, call)
	s.upcalls.Record(call.Op.String(), began, err != nil)
	if err != nil {
		s.log.Debug("an upcall failed", "op", call.Op, "inode", call.Inode, "error", err)
		body = nil
	}
	if err := s.replies.send(call.ID, client.Errno(err), body); err != nil {
		// The callers would wait for ever. Closing the device fails them, and ends serve.
		s.log.Error("cannot answer plait.ko", "error", errors.Join(err, s.device.Close()))
	}
}
