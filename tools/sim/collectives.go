package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/tools/sim/measured"
)

const (
	maxServers = 100_000
	maxData    = 64 << 10
)

type collectivesFlags struct {
	servers      []int
	mbit, copies int
	latency      time.Duration
	data, svg    string
	json         bool
}

// projection is the report of sim collectives.
type projection struct {
	Costs         costs   `json:"costs_us"`
	Fit           misfit  `json:"fit_error"`
	HeldOut       misfit  `json:"held_out_error"`
	Mbit          int     `json:"mbit"`
	LatencyMicros micros  `json:"latency_us"`
	Cores         int     `json:"cores"`
	Copies        int     `json:"copies"`
	Points        []point `json:"simulated"`
}

type point struct {
	Operation measured.Operation `json:"operation"`
	Servers   int                `json:"servers"`
	Reached   int                `json:"reached"`
	Depth     int                `json:"depth"`
	Tree      float64            `json:"tree_ms"`
	Flat      float64            `json:"flat_ms"`
}

func collectivesCommand() *cobra.Command {
	var f collectivesFlags
	cmd := &cobra.Command{
		Use:   "collectives",
		Short: "Set trees of messages against a client that sends to every server",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return f.run(cmd.OutOrStdout()) },
	}
	flags := cmd.Flags()
	flags.IntSliceVar(&f.servers, "servers", []int{4, 8, 16, 32, 60, 128, 256, 1000, 3000, 10_000}, "the sizes of cluster")
	flags.IntVar(&f.mbit, "mbit", 100, "each machine's link, in Mbit/s")
	flags.DurationVar(&f.latency, "latency", 25*time.Microsecond, "of the cables and the switch, one way")
	flags.IntVar(&f.copies, "copies", 1, "of the file")
	flags.StringVar(&f.data, "data", "", "the measured runs to fit to (default "+measured.Path+", as built in)")
	flags.StringVar(&f.svg, "svg", "", "draw the result in this file too")
	flags.BoolVar(&f.json, "json", false, "report in JSON")
	return cmd
}

func (f collectivesFlags) check() error {
	switch {
	case len(f.servers) == 0 || slices.Min(f.servers) < 1 || slices.Max(f.servers) > maxServers:
		return fmt.Errorf("--servers is %v: use numbers from 1 to %d", f.servers, maxServers)
	case f.mbit < measured.MinMbit || f.mbit > measured.MaxMbit:
		return fmt.Errorf("--mbit is %d: use %d to %d", f.mbit, measured.MinMbit, measured.MaxMbit)
	case f.latency < 0 || f.latency > time.Second:
		return fmt.Errorf("--latency is %v: use 0 to 1s", f.latency)
	case f.copies < 1 || f.copies > min(layout.MaxCopies, slices.Min(f.servers)):
		return fmt.Errorf("--copies is %d: use 1 to %d, and no more than the fewest --servers", f.copies, layout.MaxCopies)
	}
	return nil
}

func (f collectivesFlags) runs() (measured.Runs, error) {
	if f.data == "" {
		return measured.Parse(measured.Committed)
	}
	file, err := os.Open(f.data)
	if err != nil {
		return measured.Runs{}, err
	}
	text, err := io.ReadAll(io.LimitReader(file, maxData+1))
	if err := errors.Join(err, file.Close()); err != nil {
		return measured.Runs{}, err
	}
	if len(text) > maxData {
		return measured.Runs{}, fmt.Errorf("it is larger than %d KiB", maxData>>10)
	}
	return measured.Parse(text)
}

func (f collectivesFlags) run(out io.Writer) error {
	if err := f.check(); err != nil {
		return err
	}
	runs, err := f.runs()
	if err != nil {
		return fmt.Errorf("--data: %w; `make bench-collectives` writes such a file", err)
	}
	p, err := f.project(runs)
	if err != nil {
		return err
	}
	if f.svg != "" {
		var chart bytes.Buffer
		p.draw(&chart)
		if err := os.WriteFile(f.svg, chart.Bytes(), 0o644); err != nil {
			return fmt.Errorf("--svg: %w", err)
		}
	}
	if !f.json {
		return p.write(out)
	}
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(p)
}

// project fits on one shared machine, and then gives each node such a machine to itself.
func (f collectivesFlags) project(runs measured.Runs) (projection, error) {
	trials, err := newTrials(runs)
	if err != nil {
		return projection{}, err
	}
	h := hardware{mbit: f.mbit, latency: f.latency.Seconds() * 1e6, cores: runs.Cores}
	p := projection{Costs: fitCosts(trials), HeldOut: heldOut(trials), Mbit: h.mbit, LatencyMicros: h.latency, Cores: h.cores, Copies: f.copies}
	p.Fit = misfitOf(trials, p.Costs)
	for _, operation := range measured.Operations {
		for _, servers := range slices.Compact(slices.Sorted(slices.Values(f.servers))) {
			plan, err := newPlan(operation, servers, f.copies)
			if err != nil {
				return projection{}, err
			}
			p.Points = append(p.Points, point{
				operation, servers, plan.reached, depth(plan.tree), plan.play(h, p.Costs, true) / 1000, plan.play(h, p.Costs, false) / 1000,
			})
		}
	}
	return p, nil
}

func (p projection) caption() string {
	return fmt.Sprintf("Simulated: a machine of %d cores for each node, links of %d Mbit/s and %.4g µs, copies=%d.", p.Cores, p.Mbit, p.LatencyMicros, p.Copies)
}

func (m misfit) String() string {
	return fmt.Sprintf("%.0f%% on average and %.0f%% at worst", 100*m.Mean, 100*m.Worst)
}

func (p projection) write(out io.Writer) error {
	c, table := p.Costs, tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, p.caption())
	fmt.Fprintf(table, "A file is at most %d servers wide, times its copies. A statfs reaches all servers.\n\n", layout.MaxWidth)
	fmt.Fprintln(table, "OPERATION\tSERVERS\tREACHED\tDEPTH\tTREE, ms\tFLAT, ms\tTREE/FLAT\t")
	for _, at := range p.Points {
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%.2f\t%.2f\t%.1f%%\t\n", at.Operation, at.Servers, at.Reached, at.Depth, at.Tree, at.Flat, 100*at.Tree/at.Flat)
	}
	fmt.Fprintf(table, "\nFitted, in µs: a message %.0f, each KiB of it %.0f, a wake-up %.0f, a metadata request %.0f, a log entry %.0f;\n",
		c.Message, c.PerKiB, c.Wake, c.Request, c.Log)
	fmt.Fprintf(table, "an I/O server's part of create %.0f, remove %.0f, stat %.0f, statfs %.0f.\n", c.Create, c.Remove, c.Stat, c.StatFS)
	fmt.Fprintf(table, "The fit misses its %d measured times by %v.\n", p.Fit.Times, p.Fit)
	if p.HeldOut.Times > 0 {
		fmt.Fprintf(table, "Fitted without the largest runs, it misses their %d times by %v.\n", p.HeldOut.Times, p.HeldOut)
	}
	return table.Flush()
}
