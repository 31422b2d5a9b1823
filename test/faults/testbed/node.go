package testbed

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// Node is a server, with a host and a disk of its own. Only StepClock and the host's methods may overlap other calls.
type Node struct {
	*Host
	Disk  Disk
	Flash *Disk // nil unless it has a fast tier
	Role  string

	cluster *Cluster
	process *process // nil while it is down
}

// process is a server or a mount's daemon.
type process struct {
	*exec.Cmd
	ended chan struct{}
}

// launch runs plait on a host, with its output in the host's log.
func (c *Cluster) launch(h *Host, env []string, args ...string) (*process, error) {
	log, err := os.OpenFile(filepath.Join(c.Logs, h.Name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	p := &process{Cmd: c.command(args...), ended: make(chan struct{})}
	p.Env, p.Stdout, p.Stderr = append(p.Env, env...), log, log
	if err := errors.Join(h.start(p.Cmd), log.Close()); err != nil {
		return nil, err
	}
	go func() {
		_ = p.Wait() // the state says it
		close(p.ended)
	}()
	return p, nil
}

func (p *process) running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

func (p *process) end(signal syscall.Signal, patience time.Duration) error {
	_ = p.Process.Signal(signal) // it may have ended already
	select {
	case <-p.ended:
		return nil
	case <-time.After(patience):
		return fmt.Errorf("%s outlives signal %d by %v", p, signal, patience)
	}
}

// Dir is where the server keeps its files.
func (n *Node) Dir() string { return filepath.Join(n.Disk.dir, "node") }

// FastDir is where it keeps its fast tier, if it has one.
func (n *Node) FastDir() string { return n.Disk.dir + "-flash/fast" }

func (n *Node) disks() []Disk {
	if n.Flash == nil {
		return []Disk{n.Disk}
	}
	return []Disk{n.Disk, *n.Flash}
}

// LosePower is that of all its disks.
func (n *Node) LosePower() (err error) {
	for _, disk := range n.disks() {
		err = errors.Join(err, disk.LosePower())
	}
	return err
}

func (n *Node) address() string { return net.JoinHostPort(n.ip.String(), "7411") }
func (n *Node) clock() string   { return n.Disk.dir + ".clock" }

// Start does not wait until the server serves, so the next fault may meet its recovery.
func (n *Node) Start() (err error) {
	args := []string{"serve", "--role", n.Role, "--dir", n.Dir(), "--listen", n.address(), "--name", n.Name}
	if n.Role == "meta" && n.cluster.ClientTimeout > 0 {
		args = append(args, "--client-timeout", n.cluster.ClientTimeout.String())
	}
	if n.Flash != nil {
		args = append(args, "--fast", n.FastDir(), fmt.Sprint("--fast-size=", n.cluster.FastSize))
	}
	n.process, err = n.cluster.launch(n.Host, []string{"PLAIT_CLOCK_SKEW=" + n.clock()}, args...)
	return err
}

// Stop ends the server with a signal. It fails if the server had ended by itself, or panics on its way out.
func (n *Node) Stop(signal syscall.Signal) error {
	const panicked = 2
	if err := n.check(); err != nil {
		return err
	}
	if err := n.process.end(signal, n.cluster.Patience); err != nil {
		return err
	}
	if n.process.ProcessState.ExitCode() == panicked {
		return fmt.Errorf("%s panicked as it stopped", n.Name)
	}
	n.process = nil
	return nil
}

func (n *Node) check() error {
	if n.process != nil && !n.process.running() {
		return fmt.Errorf("%s ended by itself: %v", n.Name, n.process.ProcessState)
	}
	return nil
}

// Signal is for SIGSTOP and SIGCONT.
func (n *Node) Signal(signal syscall.Signal) error {
	return errors.Join(n.check(), n.process.Process.Signal(signal))
}

// StepClock sets how far the server's wall clock is off. Only the binary of scripts/build-skewed heeds it.
func (n *Node) StepClock(by time.Duration) error {
	f, err := os.OpenFile(n.clock(), os.O_WRONLY|os.O_CREATE, 0o644) // never truncated, since it is mapped
	if err != nil {
		return err
	}
	return errors.Join(binary.Write(f, binary.NativeEndian, int64(by.Seconds())), f.Close())
}
