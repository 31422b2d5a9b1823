// Package monitor serves a process's metrics and its health over HTTP.
package monitor

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/plaitfs/plait/internal/release"
)

const (
	patience      = 20 * time.Second
	scrapesAtOnce = 8
)

// Metrics takes the readings of one scrape. Names get the prefix plait_, and labels are pairs of a name and a value.
type Metrics struct{ out chan<- prometheus.Metric }

// Counter reports a count that only grows.
func (m Metrics) Counter(name, help string, value float64, labels ...string) {
	m.report(prometheus.CounterValue, name, help, value, labels)
}

// Gauge reports a value of the moment.
func (m Metrics) Gauge(name, help string, value float64, labels ...string) {
	m.report(prometheus.GaugeValue, name, help, value, labels)
}

// Flag reports 1 or 0.
func (m Metrics) Flag(name, help string, set bool, labels ...string) {
	m.Gauge(name, help, map[bool]float64{true: 1}[set], labels...)
}

// KeyExpiry reports when the process's key runs out.
func (m Metrics) KeyExpiry(at time.Time) {
	m.Gauge("key_expiry_timestamp_seconds", "When this host's key runs out, unless it is renewed.", float64(at.Unix()))
}

func (m Metrics) report(kind prometheus.ValueType, name, help string, value float64, pairs []string) {
	labels := prometheus.Labels{}
	for i := 0; i < len(pairs); i += 2 {
		labels[pairs[i]] = strings.ToValidUTF8(pairs[i+1], "\ufffd")
	}
	m.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("plait_"+name, help, nil, labels), kind, value)
}

// Source is asked at each scrape.
type Source func(Metrics)

// Describe implements prometheus.Collector.
func (Source) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (s Source) Collect(out chan<- prometheus.Metric) { s(Metrics{out}) }

// Routes returns /metrics; /healthz, which answers while the process runs; and /readyz, which says why it cannot do its work.
func Routes(ready func() error, sources ...prometheus.Collector) *http.ServeMux {
	registry, routes := prometheus.NewRegistry(), http.NewServeMux()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(append(sources, Source(func(m Metrics) {
		m.Gauge("build_info", "The version, as a label.", 1, "version", release.Version())
		m.Flag("ready", "Whether /readyz succeeds.", ready() == nil)
	}))...)
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: scrapesAtOnce}))
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := ready(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return routes
}

// Listen opens the port for Serve.
func Listen(address string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP: %w; choose a free port of this machine", err)
	}
	return listener, nil
}

// Serve answers until ctx ends. On loopback it answers to no other host's name, which a web page could have pointed there.
func Serve(ctx context.Context, listener net.Listener, routes http.Handler) error {
	private := listener.Addr().(*net.TCPAddr).IP.IsLoopback()
	server := &http.Server{ReadTimeout: patience, WriteTimeout: patience, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if private && !isLocal(r.Host) {
			http.Error(w, "this port serves only localhost: use that name, or have it listen on another address", http.StatusMisdirectedRequest)
			return
		}
		routes.ServeHTTP(w, r)
	})
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func isLocal(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil || host == "localhost"
}
