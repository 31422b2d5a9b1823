package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	asksAtOnce  = 64
	askPatience = 3 * time.Second
)

// loadRow has rates, each for a second.
type loadRow struct {
	Name             string  `json:"name"`
	ReadBytes        float64 `json:"read_bytes"`
	WrittenBytes     float64 `json:"written_bytes"`
	DataRequests     float64 `json:"data_requests"`
	MetadataRequests float64 `json:"metadata_requests"`
}

type topReport struct {
	Time    time.Time `json:"time"`
	Clients []loadRow `json:"clients"`
	Jobs    []loadRow `json:"jobs"`
	Servers []loadRow `json:"servers"`
	Silent  []string  `json:"silent"` // servers and shards whose load is missing
}

// loadSource is an I/O server, by its id; or a shard.
type loadSource struct {
	name          string
	server, shard uint32
}

type loadReading struct {
	*pb.LoadReply // nil if it did not answer
	at            time.Time
}

// loadWatcher keeps its connections from one reading to the next.
type loadWatcher struct {
	key     *keys.Key
	leaders *rpc.Leaders
	servers map[string]*rpc.Link // by address
}

func topCommand() *cobra.Command {
	var every string
	var count int
	cmd := reporting(&cobra.Command{
		Use: "top", Short: "Show the load by client, job and server, as it changes", Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			period, err := settings.ParseDuration("--every", every, 100*time.Millisecond, 30*time.Second)
			if err != nil {
				return err
			}
			addresses, key, err := loadMembers(configPath(cmd))
			if err != nil {
				return err
			}
			w := &loadWatcher{key, rpc.NewLeaders(addresses, key), map[string]*rpc.Link{}}
			defer w.leaders.Close()
			return w.show(cmd, period, count)
		},
	})
	cmd.Flags().StringVar(&every, "every", "2s", "the time between two reports")
	cmd.Flags().IntVar(&count, "count", 0, "how many reports to print (default until interrupted on a terminal, and else 1)")
	return cmd
}

func (w *loadWatcher) show(cmd *cobra.Command, period time.Duration, count int) error {
	asJSON, _ := cmd.Flags().GetBool("json")
	live := terminalSize(os.Stdout) != nil && !asJSON
	if count <= 0 && !live {
		count = 1
	}
	before, _, err := w.read(cmd.Context())
	for shown := 0; err == nil && (shown < count || count <= 0); shown++ {
		time.Sleep(period)
		now, jobs, failure := w.read(cmd.Context())
		if failure != nil {
			return failure
		}
		load, rows := compareLoad(before, now, jobs), 1<<30
		if size := terminalSize(os.Stdout); live && size != nil {
			rows = max(int(size.Row)-10, 9) / 3
			fmt.Print("\033[H\033[J")
		}
		before, err = now, report(cmd, load, func(p *page) { load.write(p, rows) })
	}
	return err
}

func (w *loadWatcher) read(ctx context.Context) (map[loadSource]loadReading, map[uint32]string, error) {
	leader, jobs := w.leaders.Link(0), map[uint32]string{}
	own, err := askLeader(ctx, leader, wire.MetaLoad, &pb.Empty{})
	if err != nil {
		return nil, nil, err
	}
	readings := map[loadSource]loadReading{{name: "shard 0"}: {own, time.Now()}}
	cluster, err := askLeader(ctx, leader, wire.Cluster, &pb.ClusterRequest{})
	if err != nil {
		return nil, nil, err
	}
	known, err := askLeader(ctx, leader, wire.Jobs, &pb.JobsRequest{})
	for _, state := range known.GetJobs() {
		jobs[state.Job.Id] = state.Job.Name
	}
	var group errgroup.Group
	var mu sync.Mutex
	group.SetLimit(asksAtOnce)
	ask := func(source loadSource, link *rpc.Link, method wire.Method[pb.Empty, pb.LoadReply]) {
		group.Go(func() error {
			ctx, cancel := context.WithTimeout(ctx, askPatience)
			defer cancel()
			var reply *pb.LoadReply
			if conn, err := link.Conn(ctx); err == nil {
				reply, _ = rpc.Call(ctx, conn, method, &pb.Empty{}) // it is reported as silent
			}
			mu.Lock()
			defer mu.Unlock()
			readings[source] = loadReading{reply, time.Now()}
			return nil
		})
	}
	for shard := uint32(1); int(shard) < len(cluster.Shards); shard++ {
		ask(loadSource{name: fmt.Sprint("shard ", shard), shard: shard}, w.leaders.Link(shard), wire.MetaLoad)
	}
	for _, s := range cluster.Servers {
		if w.servers[s.Address] == nil {
			w.servers[s.Address] = w.leaders.NewLink(func(ctx context.Context) (*rpc.Conn, error) { return rpc.DialAny(ctx, s.Address, s.Addresses, w.key) })
		}
		ask(loadSource{name: s.Name, server: s.Id}, w.servers[s.Address], wire.Load)
	}
	return readings, jobs, cmp.Or(group.Wait(), err)
}

// loadTable adds rates up by name.
type loadTable map[string]loadRow

func (t loadTable) add(name string, before, now *pb.Served, seconds float64, data bool) {
	rate := func(from, to uint64) float64 {
		if from > to { // the counts have begun again
			from = 0
		}
		return float64(to-from) / seconds
	}
	row, requests := t[name], rate(before.GetRequests(), now.GetRequests())
	row.Name, row.ReadBytes, row.WrittenBytes = name, row.ReadBytes+rate(before.GetRead(), now.GetRead()), row.WrittenBytes+rate(before.GetWritten(), now.GetWritten())
	if data {
		row.DataRequests += requests
	} else {
		row.MetadataRequests += requests
	}
	t[name] = row
}

// busiestFirst counts a request as a block's worth of bytes.
func (t loadTable) busiestFirst() []loadRow {
	weight := func(r loadRow) float64 {
		return r.ReadBytes + r.WrittenBytes + (r.DataRequests+r.MetadataRequests)*wire.BlockSize
	}
	rows := slices.AppendSeq([]loadRow{}, maps.Values(t))
	slices.SortFunc(rows, func(a, b loadRow) int { return cmp.Or(cmp.Compare(weight(b), weight(a)), cmp.Compare(a.Name, b.Name)) })
	return rows
}

func compareLoad(before, now map[loadSource]loadReading, jobNames map[uint32]string) topReport {
	clients, jobs, servers, names := loadTable{}, loadTable{}, loadTable{}, map[uint64]string{}
	for _, session := range now[loadSource{name: "shard 0"}].GetSessions() {
		names[session.Session] = cmp.Or(session.Client, "(not attached)")
	}
	load := topReport{Time: time.Now(), Silent: []string{}}
	for source, reading := range now {
		last, data := before[source], source.server != 0
		if reading.LoadReply == nil || last.LoadReply == nil {
			load.Silent = append(load.Silent, source.name)
			continue
		}
		seconds, earlier := reading.at.Sub(last.at).Seconds(), map[uint64]*pb.Served{}
		for _, session := range last.Sessions {
			earlier[session.Session] = session.Served
		}
		servers.add(source.name, last.All, reading.All, seconds, data)
		for _, session := range reading.Sessions {
			if names[session.Session] != "" {
				clients.add(names[session.Session], earlier[session.Session], session.Served, seconds, data)
			}
			if !data {
				servers.add(source.name, earlier[session.Session], session.Served, seconds, data)
			}
		}
		for id, name := range jobNames {
			jobs.add(name, last.Jobs[id], reading.Jobs[id], seconds, data)
		}
	}
	slices.Sort(load.Silent)
	load.Clients, load.Jobs, load.Servers = clients.busiestFirst(), jobs.busiestFirst(), servers.busiestFirst()
	return load
}

func (t topReport) write(p *page, most int) {
	p.line("%s. Each figure is for a second.", t.Time.Format(time.TimeOnly))
	if len(t.Silent) > 0 {
		p.line("No answer from: %s", commas(t.Silent))
	}
	for i, rows := range [][]loadRow{t.Clients, t.Jobs, t.Servers} {
		if len(rows) == 0 {
			continue
		}
		p.row("", "", "", "", "")
		p.row([]string{"CLIENT", "JOB", "SERVER"}[i], "READ", "WRITTEN", "REQUESTS", "METADATA")
		for _, r := range rows[:min(len(rows), most)] {
			p.row(r.Name, settings.FormatSize(uint64(r.ReadBytes)), settings.FormatSize(uint64(r.WrittenBytes)), int(r.DataRequests+0.5), int(r.MetadataRequests+0.5))
		}
		if len(rows) > most {
			p.row(fmt.Sprint("and ", len(rows)-most, " more"), "", "", "", "")
		}
	}
}
