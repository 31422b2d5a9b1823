package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/tools/sim/checkpoints"
)

const (
	maxWorkloadFile = 1 << 20
	maxDraws        = 1000
)

// burstRun is one `sim burst`.
type burstRun struct {
	paper, asJSON bool
	svg           string
	seed          uint64
	draws         int
}

func burstCommand() *cobra.Command {
	var b burstRun
	cmd := &cobra.Command{
		Use: "burst WORKLOAD.toml | --paper", Short: "Say how much flash some jobs need, and how other schedulers would do",
		Long: "docs/burst-results.md describes the workload file, and docs/workload.toml is one.",
		Args: func(cmd *cobra.Command, args []string) error {
			if b.paper != (len(args) == 0) || len(args) > 1 {
				return fmt.Errorf("name one workload file, such as docs/workload.toml, or give --paper; see `%s --help`", cmd.CommandPath())
			} else if b.draws < 1 || b.draws > maxDraws {
				return fmt.Errorf("--draws is %d: use 1 to %d", b.draws, maxDraws)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if b.paper {
				tables := checkpoints.Paper(b.draws)
				return b.report(cmd.OutOrStdout(), map[string]any{"tables": tables}, tables, func(io.Writer) {})
			}
			workload, err := readWorkload(args[0], b.seed)
			if err != nil {
				return err
			}
			answer := checkpoints.Study(workload, b.seed)
			return b.report(cmd.OutOrStdout(), answer, answer.Tables, func(out io.Writer) { writeAnswer(out, answer) })
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&b.paper, "paper", false, "run the experiments of the BBOS paper, each with its own workload")
	flags.IntVar(&b.draws, "draws", 20, "with --paper, how often each is run on MTBFs drawn afresh")
	flags.Uint64Var(&b.seed, "seed", 1, "draws a workload's MTBFs and failures")
	flags.StringVar(&b.svg, "svg", "", "draw the charts in this file")
	flags.BoolVar(&b.asJSON, "json", false, "print JSON")
	return cmd
}

func readWorkload(path string, seed uint64) (w checkpoints.Workload, err error) {
	file, err := os.Open(path)
	if err != nil {
		return w, err
	}
	text, err := io.ReadAll(io.LimitReader(file, maxWorkloadFile+1))
	if err = errors.Join(err, file.Close()); err != nil {
		return w, err
	} else if len(text) > maxWorkloadFile {
		return w, fmt.Errorf("%s is larger than 1 MiB: name a workload file", path)
	}
	if w, err = checkpoints.Parse(text, seed); err != nil {
		return w, fmt.Errorf("%s: %w", path, err)
	}
	return w, nil
}

func (b burstRun) report(out io.Writer, value any, tables []checkpoints.Table, lead func(io.Writer)) error {
	if b.svg != "" {
		var chart bytes.Buffer
		drawBars(&chart, tables)
		if err := os.WriteFile(b.svg, chart.Bytes(), 0o644); err != nil {
			return err
		}
	}
	if b.asJSON {
		encoder := json.NewEncoder(out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	page := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(page, "All figures are simulated.")
	lead(page)
	for _, table := range tables {
		fmt.Fprintf(page, "\n%s\n\t%s\t\n", table.Title, strings.Join(table.Columns, "\t"))
		for _, row := range table.Rows {
			fmt.Fprint(page, row.Label, "\t")
			for _, value := range row.Values {
				fmt.Fprintf(page, table.Format+"\t", value)
			}
			fmt.Fprintln(page, strings.Repeat("-\t", len(table.Columns)-len(row.Values)))
		}
	}
	return page.Flush()
}

func writeAnswer(out io.Writer, a checkpoints.Answer) {
	size := func(bytes int64) string { return settings.FormatSize(uint64(bytes)) }
	fmt.Fprintf(out, "The jobs write %s every %s.\n", size(a.Demand), settings.FormatDuration(time.Duration(a.PeriodSeconds*float64(time.Second))))
	switch {
	case !a.Sustainable:
		fmt.Fprintf(out, "No flash is enough for long: the disks and the flash must each take %s/s.\n", size(int64(float64(a.Demand)/a.PeriodSeconds)))
	case a.ForSpeed == 0:
		fmt.Fprintln(out, "They fill twice that much flash: the disks are too near their limit.")
	default:
		fmt.Fprintf(out, "They need %s of flash for it never to be full, and for checkpoints to keep 90%% of their speed.\n", size(a.ForSpeed))
		if a.ForHits > 0 {
			fmt.Fprintf(out, "With %s it also serves 90%% of what restarts read.\n", size(a.ForHits))
		}
	}
	fmt.Fprintf(out, "\nWith %s of flash\n\tjobs\tspeed\tmean wait\tlongest\tfull for\trestart hits\tstraight to disk\n", size(a.Flash))
	for _, r := range a.Results {
		fmt.Fprintf(out, "%s\t%d\t%s/s\t%.1f s\t%.1f s\t%.0f s\t%.1f%%\t%s\n", r.Policy, r.Jobs, size(int64(r.Speed)), r.Wait, r.LongWait, r.Full, 100*r.Hits, size(r.Direct))
	}
}
