package test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// patience bounds a command or a wait. It is there to end a hang, and says nothing about speed.
var patience = time.Duration(sizes{120, 120, 1200, 1200}.pick()*slowdown) * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(10*time.Millisecond + time.Since(start)/10) {
		if time.Since(start) > patience {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// process is a command with a time limit, whose output is kept.
type process struct {
	*exec.Cmd
	stdout, stderr bytes.Buffer
}

func command(t *testing.T, name string, args ...string) *process {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	p := &process{Cmd: exec.CommandContext(ctx, name, args...)}
	p.Env = append(os.Environ(), "LC_ALL=C", "PLAIT_CONFIG=")
	p.Stdout, p.Stderr, p.WaitDelay = &p.stdout, &p.stderr, 10*time.Second
	return p
}

func plait(t *testing.T, args ...string) *process { return command(t, plaitBinary, args...) }

// succeeds runs p, and returns its output.
func (p *process) succeeds(t *testing.T) string {
	t.Helper()
	if err := p.Run(); err != nil {
		t.Fatalf("%s: %v\n%s%s", p, err, &p.stdout, &p.stderr)
	}
	return p.stdout.String()
}

func (p *process) reports(t *testing.T, into any) {
	t.Helper()
	must(t, json.Unmarshal([]byte(p.succeeds(t)), into))
}

// fails checks that p ends in a failure, and says those words.
func (p *process) fails(t *testing.T, words string) {
	t.Helper()
	if err := p.Run(); err == nil || !strings.Contains(p.stderr.String(), words) {
		t.Fatalf("%s: got %v, want a failure that says %q\n%s%s", p, err, words, &p.stdout, &p.stderr)
	}
}

// refuses checks that p fails as bad input should: by its own exit, with one line that has each of the words.
func (p *process) refuses(t *testing.T, words ...string) {
	t.Helper()
	err := p.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || !exit.Exited() {
		t.Fatalf("%s: got %v, want a failure\n%s%s", p, err, &p.stdout, &p.stderr)
	}
	line := p.stderr.String()
	if strings.Count(line, "\n") != 1 {
		t.Errorf("%s: want one line, got:\n%s", p, line)
	}
	for _, word := range words {
		if !strings.Contains(line, word) {
			t.Errorf("%s: %q does not mention %q", p, line, word)
		}
	}
}
