// Package board is the status page: it keeps readings of a cluster, and shows them as HTML and as metrics.
//
// All is drawn on the server, through html/template, so users' names stay text. The page's one script only fetches it again.
package board

import (
	"bytes"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/monitor"
	"github.com/plaitfs/plait/internal/release"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	pointsKept     = 720
	snapshotsShown = 8
)

//go:embed page.html page.css page.js
var files embed.FS

var page = template.Must(template.New("page.html").Funcs(template.FuncMap{
	"size":     settings.FormatSize,
	"split":    strings.Split,
	"odd":      func(i int) bool { return i%2 == 1 },
	"minus":    func(a, b uint64) uint64 { return a - min(a, b) },
	"text":     func(raw []byte) string { return string(bytes.ToValidUTF8(raw, []byte("\ufffd"))) },
	"date":     func(nanos int64) string { return time.Unix(0, nanos).Format("2006-01-02 15:04:05") },
	"duration": func(nanos int64) string { return settings.FormatDuration(time.Duration(nanos).Round(time.Second)) },
}).ParseFS(files, "page.html"))

// Sample is one reading of the cluster.
type Sample struct {
	client.Status
	Time                   time.Time
	Data, Verdict, Problem string
	Cautions               []string
	Snapshots              *pb.SnapshotsReply // nil if they could not be read, as are the jobs
	Jobs                   *pb.JobsReply
}

// point is what the charts keep of a sample. Rates are in bytes a second.
type point struct {
	time                     time.Time
	known                    bool
	read, written, copied    float64
	flash, filled, undemoted float64
}

// Board has the latest sample, and the points of those before.
type Board struct {
	period time.Duration

	mu struct {
		sync.Mutex
		latest Sample
		points []point
	}
}

// New returns a board that expects a sample in each period.
func New(period time.Duration, first Sample) *Board {
	b := &Board{period: period}
	b.mu.latest = first
	return b
}

// Add takes in the next sample.
func (b *Board) Add(s Sample) {
	b.mu.Lock()
	defer b.mu.Unlock()
	p, before := point{time: s.Time, known: len(s.Members) > 0 && len(b.mu.latest.Members) > 0}, map[uint32]client.Server{}
	for _, server := range b.mu.latest.Servers {
		before[server.ID] = server
	}
	rate := func(from, to uint64) float64 {
		return float64(to-min(from, to)) / s.Time.Sub(b.mu.latest.Time).Seconds()
	}
	for _, now := range s.Servers {
		if was := before[now.ID]; was.Up {
			p.read, p.written = p.read+rate(was.ReadBytes, now.ReadBytes), p.written+rate(was.WrittenBytes, now.WrittenBytes)
			p.copied += rate(was.CopiedBytes, now.CopiedBytes)
		}
		p.flash, p.filled, p.undemoted = p.flash+float64(now.Flash.TotalBytes), p.filled+float64(now.Flash.UsedBytes), p.undemoted+float64(now.Flash.UndemotedBytes)
	}
	b.mu.latest, b.mu.points = s, append(b.mu.points[max(len(b.mu.points)+1-pointsKept, 0):], p)
}

func (b *Board) read() (Sample, []point) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.mu.latest, b.mu.points
}

// Routes returns the page, and the cluster's metrics and health.
func (b *Board) Routes() http.Handler {
	routes := monitor.Routes(func() error {
		if s, _ := b.read(); !s.Healthy {
			return errors.New(s.Problem)
		}
		return nil
	}, monitor.Source(b.measure))
	routes.HandleFunc("GET /{$}", b.show)
	routes.Handle("GET /page.css", http.FileServerFS(files))
	routes.Handle("GET /page.js", http.FileServerFS(files))
	return routes
}

// view is what the template shows.
type view struct {
	Sample
	Version                    string
	Milliseconds               int64
	Throughput, Healing, Flash *chart
	Newest                     []*pb.Snapshot
}

func (b *Board) show(w http.ResponseWriter, _ *http.Request) {
	s, points := b.read()
	v := view{Sample: s, Version: release.Version(), Milliseconds: max(b.period, time.Second).Milliseconds()}
	v.Throughput = draw(points, "/s", 0, series{"read", func(p point) float64 { return p.read }}, series{"written", func(p point) float64 { return p.written }})
	v.Healing = draw(points, "/s", 0, series{"copied", func(p point) float64 { return p.copied }})
	if len(points) > 0 && points[len(points)-1].flash > 0 {
		v.Flash = draw(points, "", points[len(points)-1].flash,
			series{"on flash", func(p point) float64 { return p.filled }}, series{"not yet on disk", func(p point) float64 { return p.undemoted }})
	}
	all := s.Snapshots.GetSnapshots()
	v.Newest = slices.Clone(all[max(len(all)-snapshotsShown, 0):])
	slices.Reverse(v.Newest)
	var html bytes.Buffer
	if err := page.Execute(&html, v); err != nil {
		http.Error(w, fmt.Sprint("cannot draw the page: ", err), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'")
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = html.WriteTo(w) // the browser may have gone
}
