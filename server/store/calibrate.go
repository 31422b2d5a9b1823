package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"math"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/await"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/burst"
	"github.com/plaitfs/plait/server/record"
)

const (
	maxTrialFile = 256 << 20
	// A stream that keeps this part of its speed beside the other is at its most. So many halvings find where that ends.
	unhindered = 0.9
	halvings   = 4
)

func (f *flash) trialPath() string { return filepath.Join(f.root, "trial") }

// calibrate measures the four bandwidths, unless the order has them, and goes by them from then on.
func (s *Server) calibrate(ctx context.Context, order *pb.Calibration) (_ *pb.Speeds, err error) {
	f, speeds := s.flash, order.Speeds
	if f == nil {
		return nil, wire.Errorf(syscall.ENODEV, "it has no flash: start it with --fast")
	}
	if !s.calibrating.TryLock() {
		return nil, wire.Errorf(syscall.EBUSY, "it is being calibrated: wait for that to end")
	}
	defer s.calibrating.Unlock()
	if speeds == nil {
		if speeds, err = f.measure(ctx, time.Duration(order.Trial)); err != nil {
			return nil, err
		}
	} else if speeds.WriteMax == 0 {
		speeds = nil
	}
	if err := f.record(&record.Flash{Id: f.id, Dir: []byte(f.root), Speeds: speeds}); err != nil {
		return nil, err
	}
	f.setSpeeds(speeds)
	return speeds, nil
}

// trial has a file on flash that is written as checkpoints are, and another that is copied to the disk as segments are.
type trial struct {
	written, source, copied file
	size                    int64
	lasts                   time.Duration
}

func (f *flash) measure(ctx context.Context, lasts time.Duration) (_ *pb.Speeds, err error) {
	t := trial{size: blockStart(min(f.size/8, maxTrialFile)), lasts: lasts}
	room := 2*t.size + 3*fileOverhead
	if !f.makeRoom(burst.Latest, func() bool {
		if room <= f.free() {
			f.mu.reserved = room
		}
		return f.mu.reserved > 0
	}) {
		return nil, wire.Errorf(syscall.EBUSY, "its flash is full of what is not demoted yet: try again when the jobs are idle")
	}
	onDisk := filepath.Join(string(f.dir), stagingName, "trial")
	defer func() {
		err = errors.Join(err, f.disk.RemoveAll(f.trialPath()), f.disk.RemoveAll(onDisk))
		f.mu.Lock()
		defer f.mu.Unlock()
		f.mu.reserved = 0
	}()
	if err := f.disk.Mkdir(f.trialPath()); err != nil {
		return nil, err
	}
	for path, opened := range map[string]*file{f.trialPath() + "/written": &t.written, f.trialPath() + "/source": &t.source, onDisk: &t.copied} {
		if *opened, err = f.disk.Open(path, os.O_CREATE); err != nil {
			return nil, err
		}
		defer func() { _ = (*opened).Close() }()
	}
	if err := t.fill(t.source, func(int) error { return ctx.Err() }); err != nil {
		return nil, err
	}
	return t.speeds(ctx)
}

func (t trial) speeds(ctx context.Context) (*pb.Speeds, error) {
	flatOut := math.Inf(1)
	writeMax, _, writeErr := t.run(ctx, flatOut, 0)
	_, demoteMax, demoteErr := t.run(ctx, 0, flatOut)
	err := cmp.Or(writeErr, demoteErr)
	// highest returns the fastest pace of one stream, up to most, that leaves the other unhindered.
	highest := func(most float64, spares func(pace float64) bool) float64 {
		low, high := 0.0, most
		for i := 0; i < halvings && err == nil; i++ {
			if middle := (low + high) / 2; spares(middle) {
				low = middle
			} else {
				high = middle
			}
		}
		return (low + high) / 2
	}
	var write, demote float64
	writeMin := highest(writeMax, func(pace float64) bool {
		write, demote, err = t.run(ctx, pace, flatOut)
		return write >= unhindered*pace && demote >= unhindered*demoteMax
	})
	demoteMin := highest(demoteMax, func(pace float64) bool {
		write, demote, err = t.run(ctx, flatOut, pace)
		return demote >= unhindered*pace && write >= unhindered*writeMax
	})
	return &pb.Speeds{WriteMax: uint64(writeMax), WriteMin: uint64(writeMin), DemoteMax: uint64(demoteMax), DemoteMin: uint64(demoteMin)}, err
}

// run writes and demotes side by side, each no faster than its pace, and returns the bytes a second that reached the devices.
func (t trial) run(ctx context.Context, writePace, demotePace float64) (write, demote float64, err error) {
	var group errgroup.Group
	stream := func(pace float64, reached *float64, to file, pass func(pace func(int) error) error) {
		if pace == 0 {
			return
		}
		group.Go(func() (err error) {
			limit, began, bytes := newLimiter(), time.Now(), 0
			for limit.set(pace); err == nil; {
				err = pass(func(next int) error {
					if bytes > 0 && time.Since(began) >= t.lasts {
						return os.ErrDeadlineExceeded
					}
					bytes += next
					return await.Time(ctx, limit.take(next))
				})
			}
			if errors.Is(err, os.ErrDeadlineExceeded) {
				err = to.SyncData()
			}
			*reached = float64(bytes) / time.Since(began).Seconds()
			return err
		})
	}
	stream(writePace, &write, t.written, func(pace func(int) error) error { return t.fill(t.written, pace) })
	stream(demotePace, &demote, t.copied, func(pace func(int) error) error {
		return cmp.Or(copyData(t.source, t.copied, pace), t.copied.SyncData())
	})
	err = group.Wait()
	return write, demote, err
}

// fill writes a file with bytes that no device can compress.
func (t trial) fill(to file, pace func(bytes int) error) error {
	data := make([]byte, min(t.size, moveStep))
	_, _ = rand.Read(data) // it never fails
	for at := int64(0); at+int64(len(data)) <= t.size; at += int64(len(data)) {
		if err := pace(len(data)); err != nil {
			return err
		}
		if _, err := to.WriteAt(data, at); err != nil {
			return err
		}
		to.StartWriteback(at, int64(len(data)))
	}
	defer to.Uncache(0, 0)
	return to.SyncData()
}
