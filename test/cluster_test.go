package test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
	"github.com/plaitfs/plait/daemon"
)

var (
	ioNodes  = []string{"io1", "io2", "io3"}
	allNodes = append([]string{"meta1"}, ioNodes...)
	// noSmallFiles is for the tests of I/O servers that write only a few bytes.
	noSmallFiles = []string{"--set", "small_limit=0"}
)

// watchdog ends the current workspace's test if it hangs. Tests do not run side by side.
var watchdog *time.Timer

// rewindWatchdog begins a step of a test, so that the limit is on one step and not on how many there are.
func rewindWatchdog() { watchdog.Reset(2 * patience) }

// workspace returns a directory for a test's state and mounts. Whatever happens, it ends the test with no
// mount there and no process of Plait's; and if the test hangs on a mount, it ends them sooner.
func workspace(t *testing.T) string {
	t.Helper()
	need(t, "root, for namespaces of its own", notIsolated)
	_, err := os.Stat("/dev/fuse")
	need(t, "FUSE", err)
	parent := ""
	if inGuest {
		parent = "/scratch"
	}
	root, err := os.MkdirTemp(parent, "plait")
	must(t, errors.Join(err, os.Chmod(root, 0o755))) // some tests act as other users
	sweep := func() {
		for _, pid := range plaitProcesses() {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
		for _, dir := range mountsBelow(root) {
			_ = unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH)
		}
	}
	watchdog = time.AfterFunc(2*patience, func() {
		t.Errorf("still running after %v", 2*patience)
		sweep()
	})
	t.Cleanup(func() {
		watchdog.Stop()
		sweep()
		if t.Failed() {
			showLogs(t, root)
		}
		eventually(t, "every process has ended", func() bool { return len(plaitProcesses()) == 0 })
		must(t, os.RemoveAll(root))
	})
	return root
}

// plaitProcesses lists the servers and daemons in the tests' own process namespace.
func plaitProcesses() (pids []int) {
	links, _ := filepath.Glob("/proc/[0-9]*/exe")
	for _, link := range links {
		if path, _ := os.Readlink(link); filepath.Base(strings.TrimSuffix(path, " (deleted)")) == "plait" {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(link)))
			pids = append(pids, pid)
		}
	}
	return pids
}

func mountsBelow(root string) (dirs []string) {
	table, _ := os.ReadFile("/proc/self/mounts")
	for line := range strings.Lines(string(table)) {
		if dir := strings.ReplaceAll(strings.Fields(line)[1], `\040`, " "); strings.HasPrefix(dir+"/", root+"/") {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

func showLogs(t *testing.T, root string) {
	nodes, _ := filepath.Glob(filepath.Join(root, "*", "*", "log"))
	others, _ := filepath.Glob(filepath.Join(root, "*", "*log"))
	for _, path := range slices.Concat(nodes, others) {
		text, _ := os.ReadFile(path)
		t.Logf("%s:\n%s", path, text[max(len(text)-2000, 0):])
	}
}

// cluster is what plait up makes: a metadata server, three I/O servers and a mount.
type cluster struct {
	root, state, config string
	dir                 string   // the mount
	options             []string // of plait up
}

func newCluster(t *testing.T, options ...string) *cluster {
	t.Helper()
	root := workspace(t)
	c := &cluster{root: root, state: filepath.Join(root, "state"), dir: filepath.Join(root, "mnt"), options: options}
	c.config = filepath.Join(c.state, "plait.toml")
	if inGuest { // where a live server can be silent for seconds
		c.options = append([]string{"--set", fmt.Sprintf("down_after=%ds", 8*slowdown)}, options...)
	}
	if os.Getenv("PLAIT_SHARDS") != "" {
		c.options = append([]string{"--shards", fmt.Sprint(shards)}, c.options...)
	}
	must(t, os.Mkdir(c.dir, 0o755))
	c.up(t)
	t.Cleanup(func() {
		if !t.Failed() {
			c.down(t)
		}
	})
	return c
}

func (c *cluster) up(t *testing.T) {
	t.Helper()
	plait(t, append([]string{"up", c.dir, "--state", c.state}, c.options...)...).succeeds(t)
}

func (c *cluster) down(t *testing.T) {
	t.Helper()
	plait(t, "down", "--state", c.state).succeeds(t)
	wantEqual(t, "mounts left by plait down", len(mountsBelow(c.dir)), 0)
}

func (c *cluster) newDir(t *testing.T) string {
	dir, err := os.MkdirTemp(c.root, "dir")
	must(t, err)
	return dir
}

// mount makes a further, independent client, until the test ends.
func (c *cluster) mount(t *testing.T, args ...string) (dir string) {
	t.Helper()
	dir = c.newDir(t)
	plait(t, slices.Concat([]string{"mount", "--config", c.config}, args, []string{dir})...).succeeds(t)
	t.Cleanup(func() {
		if !t.Failed() && len(mountsBelow(dir)) > 0 {
			unmount(t, dir)
		}
	})
	return dir
}

func unmount(t *testing.T, dir string) {
	t.Helper()
	must(t, unix.Unmount(dir, 0))
}

func (c *cluster) pid(t *testing.T, node string) int {
	t.Helper()
	pid, err := strconv.Atoi(strings.TrimSpace(readText(t, filepath.Join(c.state, node, "pid"))))
	must(t, err)
	return pid
}

func (c *cluster) kill(t *testing.T, node string) {
	t.Helper()
	pid := c.pid(t, node)
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	awaitEnd(t, pid)
}

func awaitEnd(t *testing.T, pid int) {
	t.Helper()
	eventually(t, "process "+strconv.Itoa(pid)+" has ended", func() bool { return syscall.Kill(pid, 0) != nil })
}

// segments returns the bytes of disk that each of an I/O server's segments takes, by path.
func (c *cluster) segments(t *testing.T, node string) map[string]int64 {
	t.Helper()
	found := map[string]int64{}
	must(t, filepath.Walk(filepath.Join(c.state, node, "data"), func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() && info.Name() != "node" {
			found[path] = info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		if errors.Is(err, fs.ErrNotExist) { // removed meanwhile
			return nil
		}
		return err
	}))
	return found
}

// stored returns the bytes of disk that the segments of the nodes take.
func (c *cluster) stored(t *testing.T, nodes ...string) (total int64) {
	t.Helper()
	for _, node := range nodes {
		for _, size := range c.segments(t, node) {
			total += size
		}
	}
	return total
}

// mountStats is the report of plait stats.
type mountStats struct {
	FrontEnd         string              `json:"front_end"`
	PID              int                 `json:"pid"`
	Policy           string              `json:"policy"`
	StrandsPerServer int                 `json:"strands_per_server"`
	MetadataRequests uint64              `json:"metadata_requests"`
	Journal          client.JournalStats `json:"journal"`
	daemon.Activity
}

func statsOf(t *testing.T, dir string) (stats mountStats) {
	t.Helper()
	plait(t, "stats", "--json", "--over=0", dir).reports(t, &stats)
	return stats
}
