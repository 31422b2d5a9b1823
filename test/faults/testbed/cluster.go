// Package testbed runs a cluster whose parts can be broken one by one: each server is a real process, with a
// network namespace and a disk of its own. The caller must be root, in mount and network namespaces that
// it may litter.
package testbed

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Config describes a cluster.
type Config struct {
	Binary string
	// Dir is where it makes a directory for its disks and mounts, and Logs receives a file for each process.
	Dir, Logs                string
	Members, Servers, Copies int
	Shards                   int // 0 leaves the one that a cluster begins with
	DiskSize                 int64
	ClientTimeout            time.Duration
	// Patience bounds each wait.
	Patience time.Duration
	// InMemory makes each disk a tmpfs, which cannot lose power.
	InMemory bool
	// XFS takes the place of ext4.
	XFS bool
	// FastServers is how many of the I/O servers have a fast tier of FastSize, on a disk of its own.
	FastServers int
	FastSize    int64
	// CallerLink puts the caller's own host behind a link like the others', which can be shaped.
	CallerLink bool
}

// Cluster is a running testbed.
type Cluster struct {
	Config
	Meta, IO []*Node
	Mounts   []*Mount

	root    string
	network *network
}

// Mount is a client on a host of its own.
type Mount struct {
	*Host
	Dir string

	daemon *process
}

// Start returns once the cluster is healthy.
func Start(config Config) (*Cluster, error) {
	c := &Cluster{Config: config}
	if err := c.start(); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Cluster) start() (err error) {
	if c.root, err = os.MkdirTemp(c.Dir, "bed"); err != nil {
		return err
	}
	if c.network, err = newNetwork(c.CallerLink); err != nil {
		return err
	}
	if err := errors.Join(c.addNodes(&c.Meta, "meta", c.Members), c.addNodes(&c.IO, "io", c.Servers)); err != nil {
		return err
	}
	var addresses []string
	for _, n := range c.Meta {
		addresses = append(addresses, n.address())
	}
	args := []string{"init", filepath.Dir(c.Settings()), "--meta", strings.Join(addresses, ",")}
	if c.Copies > 0 {
		args = append(args, "--copies", fmt.Sprint(c.Copies))
	}
	if _, err := c.Plait(args...); err != nil {
		return err
	}
	for _, n := range c.Nodes() {
		if err := n.Start(); err != nil {
			return err
		}
	}
	if err = c.AwaitHealth(); err == nil && c.Shards > 1 {
		_, err = c.Plait("shard", "add", fmt.Sprint(c.Shards-1))
	}
	return err
}

func (c *Cluster) addNodes(nodes *[]*Node, role string, count int) error {
	for i := range count {
		h, err := c.network.add(fmt.Sprint(role, i+1))
		if err != nil {
			return err
		}
		n := &Node{Host: h, Disk: Disk{filepath.Join(c.root, h.Name), c.XFS}, Role: role, cluster: c}
		makeDisk := n.Disk.make
		if c.InMemory {
			makeDisk = n.Disk.makeInMemory
		}
		if err := errors.Join(makeDisk(c.DiskSize), n.StepClock(0)); err != nil {
			return err
		}
		if *nodes = append(*nodes, n); role == "io" && i < c.FastServers {
			n.Flash = &Disk{n.Disk.dir + "-flash", c.XFS}
			if err := n.Flash.make(c.DiskSize); err != nil {
				return err
			}
		}
	}
	return nil
}

// Settings returns the path of plait.toml.
func (c *Cluster) Settings() string { return filepath.Join(c.root, "etc", "plait.toml") }

// Nodes returns the metadata members, and then the I/O servers.
func (c *Cluster) Nodes() []*Node { return slices.Concat(c.Meta, c.IO) }

// Hosts returns the caller's own host, the nodes' and the mounts', in that order.
func (c *Cluster) Hosts() []*Host { return c.network.hosts }

// Mount adds a client, with options as for plait mount -o.
func (c *Cluster) Mount(options ...string) (*Mount, error) {
	h, err := c.network.add(fmt.Sprint("mount", len(c.Mounts)+1))
	if err != nil {
		return nil, err
	}
	m := &Mount{Host: h, Dir: filepath.Join(c.root, h.Name)}
	if err := os.Mkdir(m.Dir, 0o755); err != nil {
		return nil, err
	}
	args := []string{"mount", "--foreground", m.Dir}
	for _, option := range options {
		args = append(args, "-o", option)
	}
	if m.daemon, err = c.launch(h, nil, args...); err != nil {
		return nil, err
	}
	c.Mounts = append(c.Mounts, m)
	return m, c.Await(m.Name+" is mounted", func() error {
		found, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(m.Dir))
		if len(found) == 0 {
			return errors.Join(err, errors.New("it is not"))
		}
		_, err = os.Stat(m.Dir)
		return err
	})
}

// Check reports the servers and daemons that have ended by themselves.
func (c *Cluster) Check() (err error) {
	for _, n := range c.Nodes() {
		err = errors.Join(err, n.check())
	}
	for _, m := range c.Mounts {
		if !m.daemon.running() {
			err = errors.Join(err, fmt.Errorf("the daemon of %s ended by itself: %v", m.Name, m.daemon.ProcessState))
		}
	}
	return err
}

// DumpStacks ends every process, and leaves its goroutines in its log.
func (c *Cluster) DumpStacks() error { return c.endAll(syscall.SIGQUIT) }

func (c *Cluster) endAll(signal syscall.Signal) (err error) {
	for _, m := range c.Mounts {
		err = errors.Join(err, m.daemon.end(signal, c.Patience))
	}
	for _, n := range c.Nodes() {
		if n.process != nil {
			err = errors.Join(err, n.process.end(signal, c.Patience))
		}
	}
	return err
}

// Close ends the cluster in whatever state it is, and removes all but its logs.
func (c *Cluster) Close() error {
	err := c.endAll(syscall.SIGKILL)
	for _, m := range c.Mounts {
		_ = unix.Unmount(m.Dir, unix.MNT_FORCE|unix.MNT_DETACH) // it may not be mounted
	}
	for _, n := range c.Nodes() {
		for _, disk := range n.disks() {
			_ = unix.Unmount(disk.dir, unix.MNT_DETACH) // likewise
		}
	}
	if c.network != nil {
		err = errors.Join(err, c.network.close())
	}
	return errors.Join(err, os.RemoveAll(c.root))
}
