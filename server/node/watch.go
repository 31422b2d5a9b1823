package node

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/plaitfs/plait/internal/monitor"
	"github.com/plaitfs/plait/internal/release"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// watch is what a node shows of itself.
type watch struct {
	serving atomic.Bool
	checks  []func() error
	sources []prometheus.Collector
}

func newWatch(config Config, port *rpc.Server) *watch {
	w := &watch{}
	rpc.Handle(port, wire.About, func(context.Context, *pb.Empty) (*pb.About, error) {
		return &pb.About{Version: release.Version(), Time: time.Now().UnixNano(), Serving: w.serving.Load()}, nil
	})
	if config.HTTP == "" {
		return w
	}
	requests := prometheus.NewHistogramVec(prometheus.HistogramOpts{
		Name: "plait_control_request_seconds", Help: "How long control requests took. Some wait on purpose.", Buckets: prometheus.ExponentialBuckets(1e-4, 4, 9),
	}, []string{"operation", "result"})
	port.Observe(func(operation string, took time.Duration, err error) {
		requests.WithLabelValues(operation, map[bool]string{true: "ok", false: "error"}[err == nil]).Observe(took.Seconds())
	})
	w.sources = []prometheus.Collector{requests, monitor.Source(func(m monitor.Metrics) { m.KeyExpiry(config.Key.Expires()) })}
	return w
}

func (w *watch) add(ready func() error, source monitor.Source) {
	w.checks, w.sources = append(w.checks, ready), append(w.sources, source)
}

func (w *watch) serve(ctx context.Context, listener net.Listener) error {
	return monitor.Serve(ctx, listener, monitor.Routes(func() (err error) {
		for _, check := range w.checks {
			err = errors.Join(err, check())
		}
		return err
	}, w.sources...))
}
