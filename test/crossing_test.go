package test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// crossing is a call that shard 1 drives and shard 2 has a part in. It works in three directories of its own:
// "here" is on shard 1, "there" is on shard 2, and "across" is on shard 1 and makes all on shard 2.
type crossing struct {
	name   string
	before []string // files, and directories with a slash
	call   uintptr
	args   []any // a string is a path
	fails  error
}

const cwd = unix.AT_FDCWD

// The last is the only one that moves a directory.
var crossings = []crossing{
	{name: "mkdir", call: unix.SYS_MKDIRAT, args: []any{cwd, "across/d", 0o755}},
	{name: "create", call: unix.SYS_MKNODAT, args: []any{cwd, "across/f", unix.S_IFREG | 0o644, 0}},
	{name: "rmdir", before: []string{"across/d/"}, call: unix.SYS_UNLINKAT, args: []any{cwd, "across/d", unix.AT_REMOVEDIR}},
	{name: "link", before: []string{"there/f"}, call: unix.SYS_LINKAT, args: []any{cwd, "there/f", cwd, "here/g", 0}},
	{name: "unlink", before: []string{"across/f"}, call: unix.SYS_UNLINKAT, args: []any{cwd, "across/f", 0}},
	{
		name: "exchange", before: []string{"across/f", "across/d/"},
		call: unix.SYS_RENAMEAT2, args: []any{cwd, "across/f", cwd, "across/d", unix.RENAME_EXCHANGE},
	},
	{name: "rename", before: []string{"here/f", "there/g"}, call: unix.SYS_RENAMEAT2, args: []any{cwd, "here/f", cwd, "there/g", 0}},
	{
		name: "refused", before: []string{"across/d/", "across/d/f"},
		call: unix.SYS_UNLINKAT, args: []any{cwd, "across/d", unix.AT_REMOVEDIR}, fails: unix.ENOTEMPTY,
	},
	{name: "move", before: []string{"here/d/", "here/d/f", "there/e/"}, call: unix.SYS_RENAMEAT2, args: []any{cwd, "here/d", cwd, "there/e", 0}},
}

var crossingDirs = []string{"here", "there", "across"}

func pin(t *testing.T, dir string, shard any) {
	t.Helper()
	plait(t, "layout", "set", "--shard", fmt.Sprint(shard), dir).succeeds(t)
}

func shardOf(t *testing.T, path string) int { return int(lstat(t, path).Ino >> 48) }

// makeCrossingDirs returns the outcome of each call on a local disk: the directories before it, and after.
func makeCrossingDirs(t *testing.T, root string) (outcomes [][2]string) {
	g := startAgent(t)
	for _, x := range crossings {
		dir, local := filepath.Join(root, x.name), t.TempDir()
		must(t, os.Mkdir(dir, 0o755))
		pin(t, dir, 2)
		must(t, os.Mkdir(dir+"/there", 0o755))
		pin(t, dir, 1)
		must(t, errors.Join(os.Mkdir(dir+"/here", 0o755), os.Mkdir(dir+"/across", 0o755)))
		pin(t, dir+"/across", 2)
		wantEqual(t, "the shards", [3]int{shardOf(t, dir+"/here"), shardOf(t, dir+"/there"), shardOf(t, dir+"/across")}, [3]int{1, 2, 1})

		for _, name := range crossingDirs {
			must(t, os.Mkdir(filepath.Join(local, name), 0o755))
		}
		x.reset(t, local)
		before := outline(t, local)
		x.begin(t, g, local)
		wantError(t, x.name+" on a local disk", g.end(t).err(), x.fails)
		outcomes = append(outcomes, [2]string{before, outline(t, local)})
	}
	return outcomes
}

func (x crossing) reset(t *testing.T, dir string) {
	left, _ := filepath.Glob(dir + "/*/*")
	for _, path := range left {
		must(t, os.RemoveAll(path))
	}
	for _, name := range x.before {
		if strings.HasSuffix(name, "/") {
			must(t, os.Mkdir(filepath.Join(dir, name), 0o755))
		} else {
			must(t, unix.Mknod(filepath.Join(dir, name), unix.S_IFREG|uint32(0o600+len(name)), 0)) // so that its mode tells it from others
		}
	}
}

func (x crossing) begin(t *testing.T, g *agent, dir string) {
	args := slices.Clone(x.args)
	for i, arg := range args {
		if name, ok := arg.(string); ok {
			args[i] = filepath.Join(dir, name)
		}
	}
	g.begin(t, x.call, args...)
}

// outline lists what lies below a directory, with modes and link counts.
func outline(t *testing.T, dir string) string {
	t.Helper()
	var lines strings.Builder
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && path != dir {
			fmt.Fprintln(&lines, path[len(dir):], info.Mode(), info.Sys().(*syscall.Stat_t).Nlink)
		}
		return err
	}))
	return lines.String()
}

type fsckReport struct {
	Inodes, Pending int
	Found, Left     struct{ Count int }
}

// wantSound has fsck find nothing, at any time until the servers have finished all that they began.
func (c *cluster) wantSound(t *testing.T) {
	t.Helper()
	eventually(t, "nothing is pending", func() bool {
		var report fsckReport
		c.run(t, "fsck", "--json").reports(t, &report)
		return report.Pending == 0
	})
}
