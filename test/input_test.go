package test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/plaitfs/plait/internal/wire"
)

// freeAddress returns an address at which nothing listens: the tests have their network to themselves.
func freeAddress(t *testing.T, host string) string {
	listener, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	need(t, "the loopback address "+host, err)
	must(t, listener.Close())
	return net.JoinHostPort(host, fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
}

// initCluster makes the keys and settings of a further cluster, and returns the path of the settings.
func initCluster(t *testing.T, dir, meta string) string {
	plait(t, "init", dir, "--meta", meta).succeeds(t)
	return filepath.Join(dir, "plait.toml")
}

func TestBadInputGetsOneLineAndLeavesNothingHalfStarted(t *testing.T) {
	c := newCluster(t)
	in := func(name ...string) string { return filepath.Join(append([]string{c.root}, name...)...) }
	empty, meta, away := c.newDir(t), c.metaAddress(t), freeAddress(t, "127.0.0.1")
	foreign, unreachable := initCluster(t, in("foreign"), meta), initCluster(t, in("unreachable"), away)
	writeText(t, in("misspelt.toml"), "meta = [\"localhost\"]\nclient_kye = \"key.pem\"\n")
	must(t, errors.Join(os.MkdirAll(in("newer", "io1"), 0o755), os.Mkdir(in("full"), 0o755)))
	writeText(t, in("full", "file"), "")
	writeText(t, in("newer", "io1", "format"), "plait node\nversion 999\n")
	writeText(t, in("newer", "up.json"), `{"version": 999}`)
	mount := func(args ...string) []string { return append([]string{"mount", "--config", c.config}, args...) }
	serve := func(config, dir, listen string) []string {
		return []string{"serve", "--config", config, "--dir", dir, "--role", "io", "--listen", listen}
	}

	running := plaitProcesses()
	for _, bad := range []struct {
		name string
		args []string
		word string
	}{
		{"a wrong key for a mount", []string{"mount", "--config", foreign, empty}, "wrong key"},
		{"a wrong key for a server", serve(foreign, in("stranger"), "127.0.0.1:0"), "wrong key"},
		{"a wrong key for a report", []string{"status", "--config", foreign}, "wrong key"},
		{"an unreachable server", []string{"mount", "--config", unreachable, empty}, away},
		{"a busy port", serve(c.config, in("busy"), meta), meta},
		{"a missing mount point", mount(in("missing")), in("missing")},
		{"a mount point that is not empty", mount(in("full")), "not empty"},
		{"a mount point that is not empty, for up", []string{"up", in("full"), "--state", in("unused")}, "not empty"},
		{"a mount point that is a file", mount(in("full", "file")), "directory"},
		{"a missing source", mount(meta+":/missing", empty), "missing"},
		{"no strands", mount("-mc", "0", empty), "64"},
		{"too many strands", mount("-o", "mc=65", empty), "64"},
		{"a misspelt policy", mount("-o", "policy=tots", empty), "ttos"},
		{"a misspelt option", mount("-o", "polcy=ttos", empty), "polcy"},
		{"a time limit that is no duration", mount("-o", "timeout=soon", empty), "timeout"},
		{"a client timeout that is too short", []string{"up", empty, "--state", in("unused"), "--client-timeout", "1s"}, "2s"},
		{"a misspelt setting", []string{"mount", "--config", in("misspelt.toml"), empty}, "client_kye"},
		{"a misspelt command", []string{"stauts"}, "stauts"},
		{"missing settings", []string{"status", "--config", in("missing.toml")}, "missing.toml"},
		{"a directory in use", serve(c.config, filepath.Join(c.state, "io1"), "127.0.0.1:0"), "in use"},
		{"a directory from a newer version", serve(c.config, in("newer", "io1"), "127.0.0.1:0"), "newer than"},
		{"a state from a newer version", []string{"up", empty, "--state", in("newer")}, "newer than"},
		{"keys that exist", []string{"init", in("foreign"), "--meta", meta}, "exists"},
		{"statistics of what is no mount", []string{"stats", empty}, empty},
	} {
		t.Run(bad.name, func(t *testing.T) {
			plait(t, bad.args...).refuses(t, bad.word)
			wantEqual(t, "mounts", strings.Join(mountsBelow(c.root), " "), c.dir)
			if now := plaitProcesses(); !slices.Equal(now, running) {
				t.Errorf("the processes were %v, and are %v", running, now)
			}
		})
	}
	writeNoise(t, filepath.Join(c.dir, "file"), 1, 3*mib)
}

func TestServersDoNotStartIfAPortIsBusy(t *testing.T) {
	c := newCluster(t)
	c.down(t)
	squatter, err := net.Listen("tcp", c.metaAddress(t))
	must(t, err)
	plait(t, "up", c.dir, "--state", c.state).refuses(t, "in use")
	wantEqual(t, "processes", len(plaitProcesses()), 0)
	must(t, squatter.Close())
	c.up(t)
}

// startNode runs one node with both roles at a new address of host, and mounts it.
func startNode(t *testing.T, host string) (address, dir string) {
	c := &cluster{root: workspace(t)}
	address = freeAddress(t, host)
	c.config = initCluster(t, filepath.Join(c.root, "cluster"), address)
	node := plait(t, "serve", "--config", c.config, "--dir", filepath.Join(c.root, "node"), "--role", "meta,io", "--listen", address)
	must(t, node.Start())
	t.Cleanup(func() {
		if err := errors.Join(node.Process.Signal(syscall.SIGTERM), node.Wait()); err != nil {
			t.Errorf("the node did not stop cleanly: %v\n%s", err, &node.stderr)
		}
	})
	eventually(t, "the node serves", func() bool { return c.healthy(t) })
	dir = c.mount(t, address+":/")
	daemon := statsOf(t, dir).PID
	t.Cleanup(func() {
		unmount(t, dir)
		awaitEnd(t, daemon)
	})
	return address, dir
}

func TestAddressesAreNamesOrIPv4OrIPv6(t *testing.T) {
	for _, host := range []string{"localhost", "127.0.0.2", "::1"} {
		t.Run(host, func(t *testing.T) {
			_, dir := startNode(t, host)
			writeNoise(t, filepath.Join(dir, "file"), 1, mib)
			wantNoise(t, filepath.Join(dir, "file"), 1, mib)
		})
	}
}

func TestServersLoseOneConnectionToGarbageOrSilence(t *testing.T) {
	address, dir := startNode(t, "127.0.0.1")
	var peers []net.Conn
	for _, sent := range [][]byte{
		someNoise(1, 64*kib),
		append([]byte{0x16}, someNoise(2, 64*kib)...), // begins as TLS does
		wire.Frame{Op: wire.OpHello, Length: 1<<32 - 1}.Append(nil),
		wire.Frame{Op: wire.OpHello, Length: 100}.Append(nil),
		nil,
	} {
		peer, err := net.Dial("tcp", address)
		must(t, err)
		defer peer.Close()
		_, _ = peer.Write(sent) // the server may hang up first
		peers = append(peers, peer)
	}
	writeNoise(t, filepath.Join(dir, "file"), 1, 3*mib)
	for i, peer := range peers {
		must(t, peer.SetReadDeadline(time.Now().Add(patience/2)))
		if _, err := io.ReadAll(peer); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("connection %d was kept", i)
		}
	}
	wantNoise(t, filepath.Join(dir, "file"), 1, 3*mib)
	for _, strand := range statsOf(t, dir).Strands {
		wantEqual(t, "redials", strand.Redials, 0)
	}
}

func TestServersDoNotStartAfreshInPlaceOfAMissingDirectory(t *testing.T) {
	c := newCluster(t)
	c.down(t)
	home, away := filepath.Join(c.state, "io2"), filepath.Join(c.root, "away")
	must(t, os.Rename(home, away))
	plait(t, "up", c.dir, "--state", c.state).refuses(t, "io2", "put it back")
	must(t, os.Rename(away, home))
	c.up(t)
	plait(t, "status", "--config", c.config).succeeds(t)
}
