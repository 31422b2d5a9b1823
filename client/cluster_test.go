package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/internal/keys"
	"github.com/plaitfs/plait/internal/settings"
	"github.com/plaitfs/plait/server/node"
)

const ioServers = 3

// cluster is real nodes in this process. Each stands behind a proxy, which keeps its address across restarts.
type cluster struct {
	t             *testing.T
	dir, config   string
	clientTimeout time.Duration
	nodes         [1 + ioServers]struct {
		*proxy
		stop func()
	} // the metadata server, then the I/O servers by id
}

const metaNode = 0

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newCluster(t *testing.T) *cluster { return newClusterOf(t, ioServers) }

func newClusterOf(t *testing.T, started int) *cluster {
	t.Parallel()
	c := &cluster{t: t, dir: t.TempDir()}
	for i := range c.nodes {
		c.nodes[i].proxy = newProxy(t)
	}
	var err error
	c.config, err = settings.Create(c.dir, settings.File{Meta: []string{c.nodes[metaNode].address}})
	check(t, err)
	t.Cleanup(func() {
		for _, n := range c.nodes {
			if n.stop != nil {
				n.stop()
			}
		}
	})
	for i := range 1 + started {
		c.start(i)
	}
	return c
}

func (c *cluster) start(i int) { c.nodes[i].pointAt(c.run(i)) }

// run starts a node that its proxy does not lead to, and returns its own address.
func (c *cluster) run(i int) (address string) {
	key, err := keys.Load(filepath.Join(c.dir, "keys", keys.ServerFile))
	check(c.t, err)
	ctx, cancel := context.WithCancel(context.Background())
	ready, ended := make(chan string, 1), make(chan error, 1)
	go func() {
		ended <- node.Run(ctx, node.Config{
			Dir: filepath.Join(c.dir, fmt.Sprint(i)), Listen: "127.0.0.1:0", Advertise: c.nodes[i].address,
			Meta: i == metaNode, IO: i != metaNode, MetaAddresses: []string{c.nodes[metaNode].address},
			Copies: 1, ClientTimeout: c.clientTimeout, Key: key, Log: slog.New(slog.DiscardHandler),
		}, func(address string) { ready <- address })
	}()
	select {
	case address = <-ready:
	case err := <-ended:
		c.t.Fatal(err)
	}
	c.nodes[i].stop = sync.OnceFunc(func() {
		c.nodes[i].pointAt("")
		cancel()
		if err := <-ended; err != nil {
			c.t.Error(err)
		}
	})
	return address
}

func (c *cluster) restart(i int) {
	c.nodes[i].stop()
	c.start(i)
}

func (c *cluster) connect(config client.Config) *client.Client {
	config.File = c.config
	connected, err := client.Connect(c.t.Context(), config)
	check(c.t, err)
	c.t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = connected.Close(ctx)
	})
	return connected
}

func (c *cluster) client() *client.Client { return c.connect(client.Config{Strands: 2}) }

// segments counts the files in which the I/O servers keep data.
func (c *cluster) segments() int {
	paths, err := filepath.Glob(filepath.Join(c.dir, "*", "data", "*", "*", "*"))
	check(c.t, err)
	return len(paths)
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

func random(size int, seed byte) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// create leaves the file open, with data written and not flushed.
func create(t *testing.T, c *client.Client, name string, data []byte) *client.File {
	t.Helper()
	file, err := c.Create(t.Context(), name)
	check(t, err)
	_, err = file.Write(data)
	check(t, err)
	return file
}

func expectFile(t *testing.T, c *client.Client, name string, want []byte) {
	t.Helper()
	got, err := fs.ReadFile(c.FS(t.Context()), name)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s holds %d bytes, which are not the %d written: %v", name, len(got), len(want), err)
	}
}

func expectContent(t *testing.T, file *client.File, want []byte) {
	t.Helper()
	got := make([]byte, len(want)+1)
	if n, err := file.ReadAt(got, 0); !errors.Is(err, io.EOF) || !bytes.Equal(got[:n], want) {
		t.Fatalf("the open file holds %d bytes, which are not the %d written: %v", n, len(want), err)
	}
}

func total(c *client.Client, count func(client.StrandStats) uint64) (sum uint64) {
	for _, strand := range c.StrandStats() {
		sum += count(strand)
	}
	return sum
}
