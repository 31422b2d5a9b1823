package testbed

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"
)

func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(stderr.Bytes()))
	}
	return out, err
}

func (c *Cluster) command(args ...string) *exec.Cmd {
	cmd := exec.Command(c.Binary, args...)
	cmd.Env = append(os.Environ(), "PLAIT_CONFIG="+c.Settings())
	return cmd
}

// Plait runs a command against the cluster.
func (c *Cluster) Plait(args ...string) ([]byte, error) {
	cmd := c.command(args...)
	cmd.Args = append([]string{"timeout", "--foreground", "-sKILL", fmt.Sprint(c.Patience.Seconds())}, cmd.Args...)
	cmd.Path, cmd.Err = exec.LookPath("timeout")
	return output(cmd)
}

func (c *Cluster) report(into any, args ...string) error {
	out, err := c.Plait(append(args, "--json")...)
	if err != nil {
		return err
	}
	return json.Unmarshal(out, into)
}

// Await polls until try succeeds.
func (c *Cluster) Await(what string, try func() error) error {
	for start := time.Now(); ; time.Sleep(20*time.Millisecond + min(time.Since(start)/10, time.Second)) {
		err := try()
		if err == nil {
			return nil
		}
		if ended := c.Check(); ended != nil || time.Since(start) > c.Patience {
			return fmt.Errorf("gave up waiting until %s: %w", what, errors.Join(err, ended))
		}
	}
}

// ServersByID returns the I/O servers. It fails unless the cluster is healthy.
func (c *Cluster) ServersByID() (map[uint32]*Node, error) {
	var status struct {
		Servers []struct {
			ID   uint32
			Name string
		}
	}
	if err := c.report(&status, "status"); err != nil {
		return nil, err
	}
	nodes := map[uint32]*Node{}
	for _, server := range status.Servers {
		for _, n := range c.IO {
			if n.Name == server.Name {
				nodes[server.ID] = n
			}
		}
	}
	if len(nodes) != len(c.IO) {
		return nil, fmt.Errorf("plait status lists %d I/O servers of %d", len(nodes), len(c.IO))
	}
	return nodes, nil
}

// AwaitHealth waits until every I/O server has joined, and plait status is content.
func (c *Cluster) AwaitHealth() error {
	return c.Await("the cluster is healthy", func() error {
		_, err := c.ServersByID()
		return err
	})
}

// Layout is the report of plait layout get.
type Layout struct {
	StripeSize int `json:"stripe_size"`
	Datafiles  [][]uint32
	Uncopied   [][]uint32
	Dirty      bool
	Tier       string
}

// Layout takes a path inside the file system.
func (c *Cluster) Layout(path string) (layout Layout, err error) {
	err = c.report(&layout, "layout", "get", path)
	return layout, err
}

// AwaitClean returns a file's layout once its copies are known to be equal.
func (c *Cluster) AwaitClean(path string) (layout Layout, err error) {
	err = c.Await(path+" is clean", func() (err error) {
		if layout, err = c.Layout(path); err == nil && c.Copies > 1 && (layout.Dirty || layout.Uncopied != nil) {
			return fmt.Errorf("its layout is %+v", layout)
		}
		return err
	})
	return layout, err
}
