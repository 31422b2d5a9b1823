package main

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/plaitfs/plait/tools/sim/measured"
)

func sim(args ...string) ([]byte, error) {
	var out bytes.Buffer
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(&out)
	err := root.Execute()
	return out.Bytes(), err
}

func fileOf(t *testing.T, text []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, text, 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

// fewRuns returns a file with the smallest committed run of each operation, which is quick to fit.
func fewRuns(t *testing.T) string {
	all, err := measured.Parse(measured.Committed)
	if err != nil {
		t.Fatal(err)
	}
	few, seen := measured.Runs{Cores: all.Cores}, map[measured.Operation]bool{}
	for _, run := range all.Runs {
		if !seen[run.Operation] {
			seen[run.Operation], few.Runs = true, append(few.Runs, run)
		}
	}
	text, err := few.Encode()
	if err != nil {
		t.Fatal(err)
	}
	return fileOf(t, text)
}

func TestTheReportAndTheChartHaveEachOperationAtEachSize(t *testing.T) {
	chart := fileOf(t, nil)
	out, err := sim("collectives", "--data", fewRuns(t), "--servers", "1000,4,4", "--json", "--svg", chart)
	if err != nil {
		t.Fatal(err)
	}
	var report projection
	if err := json.Unmarshal(out, &report); err != nil || len(report.Points) != 2*len(measured.Operations) || report.Fit.Times != 8 {
		t.Fatalf("%v in\n%s", err, out)
	}
	if last := report.Points[len(report.Points)-1]; last.Reached != 1000 || last.Tree >= last.Flat {
		t.Errorf("the tree should win a statfs of 1000 servers: %+v", last)
	}
	var svg struct {
		Dots []struct{} `xml:"g>g>circle"`
	}
	text, err := os.ReadFile(chart)
	if err == nil {
		err = xml.Unmarshal(text, &svg)
	}
	if err != nil || len(svg.Dots) != 2*len(report.Points) {
		t.Errorf("%v, and %d dots, in\n%s", err, len(svg.Dots), text)
	}
	var table strings.Builder
	if err := report.write(&table); err != nil || !strings.Contains(table.String(), "Simulated") || !strings.Contains(table.String(), report.Fit.String()) {
		t.Errorf("%v in\n%s", err, &table)
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for words, args := range map[string][]string{
		"--servers is":    {"--servers", "4,0"},
		"--servers":       {"--servers", "many"},
		"--mbit is":       {"--mbit", "0"},
		"--latency is":    {"--latency", "-1ms"},
		"--copies is":     {"--copies", "3", "--servers", "2"},
		"no such file":    {"--data", filepath.Join(t.TempDir(), "missing")},
		"is a directory":  {"--data", t.TempDir()},
		"larger than":     {"--data", fileOf(t, make([]byte, maxData+1))},
		"not a file of":   {"--data", fileOf(t, []byte("4,100"))},
		"unknown command": {"extra"},
	} {
		if _, err := sim(append([]string{"collectives"}, args...)...); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%v: got %v, want an error that says %q", args, err, words)
		}
	}
}
