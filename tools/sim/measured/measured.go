// Package measured holds the runs of real servers that the simulator is fitted to. `make bench-collectives` writes them.
package measured

import (
	"bytes"
	_ "embed" // for the runs
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/plaitfs/plait/internal/layout"
)

// Path is where the runs are kept, from the top of the checkout.
const Path = "tools/sim/measured/collectives.json"

// Committed is the file at Path.
//
//go:embed collectives.json
var Committed []byte

// Operation is a call that needs many I/O servers.
type Operation string

// The operations.
const (
	Create Operation = "create" // with preallocation
	Remove Operation = "remove"
	Stat   Operation = "stat" // of a file that is being written
	StatFS Operation = "statfs"
)

// Operations lists them all.
var Operations = []Operation{Create, Remove, Stat, StatFS}

// Limits of a link, in Mbit/s.
const (
	MinMbit = 1
	MaxMbit = 1_000_000
)

// Run is the median time of an operation that reached so many servers, along a tree and from the client to each.
type Run struct {
	Operation Operation `json:"operation"`
	Servers   int       `json:"servers"`
	Mbit      int       `json:"mbit"`
	Tree      float64   `json:"tree_ms"`
	Flat      float64   `json:"flat_ms"`
}

// Runs were made on one machine, whose cores all nodes shared.
type Runs struct {
	Cores int   `json:"cores"`
	Burst int   `json:"burst"` // the bytes that an idle link passed at once
	Runs  []Run `json:"runs"`
}

// Parse is the reverse of [Runs.Encode]. It refuses what cannot have been measured.
func Parse(text []byte) (runs Runs, err error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	switch err := decoder.Decode(&runs); {
	case err != nil:
		return Runs{}, fmt.Errorf("not a file of runs: %w", err)
	case len(bytes.TrimSpace(text[decoder.InputOffset():])) > 0:
		return Runs{}, errors.New("not a file of runs: more follows its end")
	case runs.Cores < 1 || runs.Cores > 4096:
		return Runs{}, fmt.Errorf("cores is %d, and must be 1 to 4096", runs.Cores)
	case runs.Burst < 0:
		return Runs{}, fmt.Errorf("burst is %d, and cannot be negative", runs.Burst)
	}
	for i, run := range runs.Runs {
		if err := run.check(); err != nil {
			return Runs{}, fmt.Errorf("run %d: %w", i+1, err)
		}
	}
	for _, operation := range Operations {
		if !slices.ContainsFunc(runs.Runs, func(run Run) bool { return run.Operation == operation }) {
			return Runs{}, fmt.Errorf("there is no run of %s", operation)
		}
	}
	return runs, nil
}

func (r Run) check() error {
	const microsecond, hour = 1e-3, 3.6e6
	switch {
	case !slices.Contains(Operations, r.Operation):
		return fmt.Errorf("the operation is %q, and must be one of %v", r.Operation, Operations)
	case r.Servers < 1 || r.Servers > layout.MaxWidth:
		return fmt.Errorf("servers is %d, and must be 1 to %d", r.Servers, layout.MaxWidth)
	case r.Mbit < MinMbit || r.Mbit > MaxMbit:
		return fmt.Errorf("mbit is %d, and must be %d to %d", r.Mbit, MinMbit, MaxMbit)
	case min(r.Tree, r.Flat) < microsecond || max(r.Tree, r.Flat) > hour:
		return fmt.Errorf("the times are %v and %v ms, and must be from a microsecond to an hour", r.Tree, r.Flat)
	}
	return nil
}

// Encode returns JSON with a line for each run, so that a new measurement reads well as a diff.
func (r Runs) Encode() ([]byte, error) {
	lines := make([]string, len(r.Runs))
	for i, run := range r.Runs {
		line, err := json.Marshal(run)
		if err != nil {
			return nil, err
		}
		lines[i] = string(line)
	}
	return fmt.Appendf(nil, "{\"cores\":%d,\"burst\":%d,\"runs\":[\n%s\n]}\n", r.Cores, r.Burst, strings.Join(lines, ",\n")), nil
}
