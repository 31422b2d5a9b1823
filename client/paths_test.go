package client_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"github.com/plaitfs/plait/client"
)

func TestFSKeepsTheContractsOfPackageFS(t *testing.T) {
	c, ctx := newCluster(t).client(), t.Context()
	check(t, c.MkdirAll(ctx, "a/b/c/", 0o755))
	for _, name := range []string{"top", "a/one", "a/b/two"} {
		check(t, create(t, c, name, []byte(name)).Close())
	}
	check(t, errors.Join(c.Symlink(ctx, "b/two", "a/soft"), c.Link(ctx, "top", "a/hard")))
	check(t, fstest.TestFS(c.FS(ctx), "top", "a/one", "a/b/two", "a/b/c", "a/soft", "a/hard"))
}

func TestPathsResolveAsTheKernelWould(t *testing.T) {
	cluster, ctx := newCluster(t), t.Context()
	check(t, cluster.client().MkdirAll(ctx, "/jail/d/e", 0o755))
	c := cluster.connect(client.Config{Root: "/jail"})
	check(t, create(t, c, "d/f", nil).Close())
	for name, target := range map[string]string{"deep": "d/e", "d/e/absolute": "/d/f", "loop": "loop", "dangling": "d/new"} {
		check(t, c.Symlink(ctx, target, name))
	}
	for path, want := range map[string]error{
		"": nil, "//d/./e/": nil, "deep/../f": nil, "deep/absolute": nil, "../../d/f": nil,
		"../jail": fs.ErrNotExist, "x/y": fs.ErrNotExist, "dangling": fs.ErrNotExist, "loop": syscall.ELOOP,
		"d/f/": syscall.ENOTDIR, "d/f/..": syscall.ENOTDIR, "deep/absolute/": syscall.ENOTDIR,
		strings.Repeat("x", 256): syscall.ENAMETOOLONG,
	} {
		if _, err := c.Stat(ctx, path); !errors.Is(err, want) {
			t.Errorf("stat %q: %v, want %v", path, err, want)
		}
	}
	if _, err := c.OpenFile(ctx, "dangling", os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600); !errors.Is(err, fs.ErrExist) {
		t.Errorf("an exclusive create through a link: %v", err)
	}
	check(t, create(t, c, "dangling", []byte("x")).Close())
	check(t, errors.Join(c.Rename(ctx, "d/new", "deep/moved"), c.Remove(ctx, "deep")))
	expectFile(t, c, "d/e/moved", []byte("x"))
	if _, err := c.Open(ctx, "d"); !errors.Is(err, syscall.EISDIR) {
		t.Errorf("opening a directory: %v", err)
	}
}

func TestAttributesSetAfterAWriteOutlastItsCommit(t *testing.T) {
	cluster, ctx, then := newCluster(t), t.Context(), time.Unix(-1_000_000, 123)
	c := cluster.client()
	file := create(t, c, "f", []byte("x"))
	check(t, errors.Join(c.Chtimes(ctx, "f", time.Time{}, then), c.Chown(ctx, "f", 5, -1), c.Chmod(ctx, "f", fs.ModeSetuid|0o750), file.Close()))
	info, err := cluster.client().Stat(ctx, "f")
	check(t, err)
	attr := info.Sys().(client.Attr)
	if !info.ModTime().Equal(then) || info.Mode() != fs.ModeSetuid|0o750 || attr.UID != 5 || attr.GID != uint32(os.Getegid()) || info.Size() != 1 {
		t.Errorf("got %+v", attr)
	}
}

func TestALayoutChangesOnlyOnAnEmptyClosedFile(t *testing.T) {
	cluster, ctx, data := newCluster(t), t.Context(), random(100_000, 1)
	c, wanted := cluster.client(), client.Layout{StripeSize: 4096, Width: 2}
	file := create(t, c, "f", data)
	check(t, file.Truncate(0))
	if err := cluster.client().SetLayout(ctx, "f", wanted); !errors.Is(err, syscall.EBUSY) {
		t.Errorf("on an open file: %v", err)
	}
	check(t, errors.Join(file.Close(), c.SetLayout(ctx, "f", wanted)))
	file = create(t, c, "f", data)
	check(t, errors.Join(file.Sync(), file.Close(), c.Sync(ctx)))
	expectFile(t, cluster.client(), "f", data)
	if got, err := c.Layout(ctx, "f"); err != nil || got.StripeSize != 4096 || len(got.Datafiles) != 2 || cluster.segments() != 2 {
		t.Errorf("%+v in %d segments: %v", got, cluster.segments(), err)
	}
}

func TestALongDirectoryIsListedWhole(t *testing.T) {
	c, ctx := newCluster(t).client(), t.Context()
	const count = 1100
	failures := make(chan error)
	for i := range count {
		go func() { failures <- c.Mkdir(ctx, fmt.Sprintf("%04d", i), 0o755) }()
	}
	for range count {
		check(t, <-failures)
	}
	entries, err := c.ReadDir(ctx, "/")
	if err != nil || len(entries) != count || entries[count-1].Name() != "1099" {
		t.Errorf("%d entries: %v", len(entries), err)
	}
	if usage, err := c.StatFS(ctx); err != nil || usage.Files-usage.FreeFiles != count+1 || usage.TotalBytes == 0 {
		t.Errorf("%+v, %v", usage, err)
	}
}

func TestACreateThatLosesARaceOpensOnlyItsUsersOwnFile(t *testing.T) {
	c, ctx := newCluster(t).client(), t.Context()
	check(t, errors.Join(create(t, c, "f", []byte("x")).Close(), c.Chown(ctx, "f", 5, 5), c.Mkdir(ctx, "d", 0o700), c.Chown(ctx, "d", 5, 5)))
	inodes, options := c.Inodes(), client.OpenOptions{Write: true, Truncate: true}
	for name, uid := range map[string]uint32{"f": 6, "d": 5} {
		if _, _, err := inodes.CreateOrOpen(ctx, inodes.Root(), name, client.NewInode{UID: uid}, options); !errors.Is(err, syscall.ESTALE) {
			t.Errorf("user %d opens %s: %v", uid, name, err)
		}
	}
	expectFile(t, c, "f", []byte("x"))
	file, _, err := inodes.CreateOrOpen(ctx, inodes.Root(), "f", client.NewInode{UID: 5}, options)
	check(t, err)
	expectContent(t, file, nil)
}
