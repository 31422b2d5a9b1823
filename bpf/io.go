package bpf

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/plaitfs/plait/daemon/kdev/abi"
)

var layers = []string{"vfs", "upcall", "strand", "server", "lower"}

// IOReport gives the latency of the module's operations, from the top layer down.
type IOReport struct {
	Steps []Step `json:"steps"`
	Lost  uint64 `json:"lost"`
}

// Step is one operation at one layer.
type Step struct {
	Layer     string `json:"layer"`
	Operation string `json:"operation"`
	Tally
}

// IOTrace is a running trace.
type IOTrace struct{ session *session }

// IO starts a trace of the kernel module's layers.
func IO(filter Filter) (*IOTrace, error) {
	missing := &MissingError{"the tracepoints of plait.ko", "load the module; for a mount through FUSE, use `plait stats`"}
	s, err := start(loadIo, filter, missing, "on_reply", "on_request", "on_vfs", "on_upcall", "on_lower")
	return &IOTrace{s}, err
}

// Stop ends it.
func (t *IOTrace) Stop() (IOReport, error) {
	defer t.session.close()
	lost, stopErr := t.session.stop()
	tallies, err := entries[ioStep, rawTally](t.session.Maps["tallies"])
	report := IOReport{Steps: []Step{}, Lost: lost}
	inOrder := func(a, b ioStep) int { return cmp.Or(cmp.Compare(a.Layer, b.Layer), cmp.Compare(a.Op, b.Op)) }
	for _, key := range slices.SortedFunc(maps.Keys(tallies), inOrder) {
		step := Step{Layer: layers[key.Layer], Operation: abi.Op(key.Op).String()}
		step.add(tallies[key])
		report.Steps = append(report.Steps, step)
	}
	return report, errors.Join(stopErr, err)
}
