package test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

// plant is a cluster of plait up, on the machine's own disk, for a benchmark that watches its processes.
type plant struct {
	bench
	root    string
	options []string
	down    func()
}

func newPlant(b bench, options ...string) *plant {
	p := &plant{bench: b, root: b.TempDir(), options: options}
	if shards := os.Getenv("PLAIT_SHARDS"); shards != "" {
		p.options = append(p.options, "--shards", shards)
	}
	p.down = sync.OnceFunc(func() { p.must(p.plait("down")) })
	b.Cleanup(p.down)
	p.must(p.up())
	return p
}

func (p *plant) plait(args ...string) error {
	_, err := p.output(append(args, "--state", filepath.Join(p.root, "state"))...)
	return err
}

func (p *plant) output(args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, plaitBinary, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("plait %s: %w\n%s%s", args[0], err, out, &stderr)
	}
	return out, nil
}

func (p *plant) up() error {
	return p.plait(append([]string{"up", filepath.Join(p.root, "mnt")}, p.options...)...)
}

func (p *plant) config() client.Config {
	return client.Config{File: filepath.Join(p.root, "state", "plait.toml")}
}

func (p *plant) connect() *client.Client {
	c, err := client.Connect(p.Context(), p.config())
	p.must(err)
	return c
}

// figureAfter returns the number that follows a label in a file.
func (p *plant) figureAfter(label, path string) (figure int) {
	text, err := os.ReadFile(path)
	p.must(err)
	_, rest, _ := strings.Cut(string(text), label)
	_, err = fmt.Sscan(rest, &figure)
	p.must(err)
	return figure
}

func (p *plant) pid(node string) int {
	return p.figureAfter("", filepath.Join(p.root, "state", node, "pid"))
}

// memory returns a node's VmRSS or VmHWM, in bytes.
func (p *plant) memory(node, field string) float64 {
	return float64(p.figureAfter(field+":", fmt.Sprintf("/proc/%d/status", p.pid(node))) * kib)
}

func (p *plant) processorTime(node string) time.Duration {
	const scheduled = 2 // as clock_getcpuclockid(3) does it
	var used unix.Timespec
	p.must(unix.ClockGettime(int32(^p.pid(node)<<3|scheduled), &used))
	return time.Duration(used.Nano())
}

// restart kills the metadata server, and returns the seconds from then until it has described a file to a new client.
func (p *plant) restart(path string) float64 {
	pid, start, started := p.pid("meta1"), time.Now(), make(chan error, 1)
	p.must(syscall.Kill(pid, syscall.SIGKILL))
	p.eventually("the metadata server has ended", func() bool { return syscall.Kill(pid, 0) != nil })
	go func() { started <- p.up() }()
	ctx, cancel := context.WithTimeout(p.Context(), patience)
	defer cancel()
	c, err := client.Connect(ctx, p.config())
	for ; err != nil && ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		c, err = client.Connect(ctx, p.config())
	}
	p.must(err)
	_, err = c.Stat(ctx, path)
	took := time.Since(start).Seconds()
	p.must(err)
	p.must(<-started)
	p.must(c.Close(p.Context()))
	return took
}
