package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

// The samples are state directories that releases have left. Every later one must open them whole, so none is ever made again.
const sampleSize = 3*mib + 12345

func sampleBytes(seed uint64) []byte {
	data := make([]byte, sampleSize) // mostly zeros, which pack well
	for at := 0; at+500 < len(data); at += 100 * kib {
		noise(data[at:][:500], seed, at)
	}
	return data
}

func TestStoredSamplesOpenWhole(t *testing.T) {
	if path := os.Getenv("PLAIT_NEW_SAMPLE"); path != "" {
		t.Run("new", func(t *testing.T) { storeSample(t, path) })
	}
	samples, err := filepath.Glob(checkout + "/test/testdata/sample-*.tar.xz")
	must(t, err)
	wantEqual(t, "that there are samples", len(samples) > 0, true)
	for _, sample := range samples {
		t.Run(filepath.Base(sample), func(t *testing.T) {
			root := workspace(t)
			c := &cluster{root: root, state: root + "/state", dir: root + "/mnt", config: root + "/state/plait.toml"}
			command(t, "tar", "--xattrs", "-xf", sample, "-C", root).succeeds(t)
			c.up(t)
			verifySample(t, c)
			c.down(t)

			for _, member := range []string{"meta1", "meta2", "meta3"} {
				must(t, os.RemoveAll(c.state+"/"+member))
			}
			plait(t, "meta", "restore", root+"/backup", "--dir", c.state+"/meta1").succeeds(t)
			c.up(t)
			wantContent(t, c.dir+"/shard1/copied", sampleBytes(2))
			c.down(t)
		})
	}
}

func storeSample(t *testing.T, path string) {
	c := newCluster(t, "--meta", "3", "--shards", "3", "--copies", "2", "--fast-size", "8MiB")
	for shard := range 3 {
		dir := fmt.Sprint(c.dir, "/shard", shard)
		plait(t, "layout", "set", "--shard", fmt.Sprint(shard), c.dir).succeeds(t)
		must(t, errors.Join(os.Mkdir(dir, 0o750), os.WriteFile(dir+"/copied", sampleBytes(1), 0o640)))
		writeText(t, dir+"/small", "before")
	}
	must(t, errors.Join(os.Link(c.dir+"/shard0/small", c.dir+"/shard2/link"), os.Symlink("../shard0", c.dir+"/shard1/symlink"),
		os.Chown(c.dir+"/shard1/small", 7, 8), unix.Setxattr(c.dir+"/shard1", "user.\xff", []byte("value"), 0)))
	c.snapshot(t, "first")
	overwrite := func(path string, data []byte, at int64) {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
		must(t, errors.Join(err, failure(file.WriteAt(data, at)), file.Close()))
	}
	overwrite(c.dir+"/shard1/copied", sampleBytes(2), 0)
	writeText(t, c.dir+"/shard0/small", "after")
	must(t, os.Remove(c.dir+"/shard2/copied"))
	overwrite(c.dir+"/sparse", []byte("far"), 1<<33)
	job := c.addJob(t, "job")
	for version := range 3 {
		must(t, os.WriteFile(fmt.Sprint(job, "/", version), sampleBytes(uint64(10+version)), 0o644))
	}
	c.snapshot(t, "second")
	c.run(t, "host", "revoke", "--force", "gone").succeeds(t)
	c.run(t, "meta", "backup", c.root+"/backup").succeeds(t)
	c.down(t)
	command(t, "tar", "--xattrs", "--sparse", "--numeric-owner", "--exclude=log", "--exclude=mount.log", "--exclude=ballast", "-cJf", path, "-C", c.root, "state", "backup").succeeds(t)
}

func verifySample(t *testing.T, c *cluster) {
	first := c.dir + "/.snapshots/first"
	for path, seed := range map[string]uint64{
		c.dir + "/shard0/copied": 1, c.dir + "/shard1/copied": 2, first + "/shard1/copied": 1, first + "/shard2/copied": 1,
		c.dir + "/job/0": 10, c.dir + "/job/2": 12, c.dir + "/.snapshots/second/job/1": 11,
	} {
		wantContent(t, path, sampleBytes(seed))
	}
	wantEqual(t, "small files", readText(t, c.dir+"/shard2/link")+readText(t, first+"/shard1/symlink/small"), "afterbefore")
	wantEqual(t, "the names", sortedNames(t, c.dir+"/shard2"), "link small")
	wantEqual(t, "an owner", lstat(t, c.dir+"/shard1/small").Gid, 8)
	sparse := openFile(t, c.dir+"/sparse", os.O_RDONLY)
	defer sparse.Close()
	wantEqual(t, "a far byte", string(readAt(t, sparse, make([]byte, 9), 1<<33-1)), "\x00far")
	value := make([]byte, 5)
	must(t, failure(unix.Getxattr(c.dir+"/shard1", "user.\xff", value)))
	wantEqual(t, "an extended attribute", string(value), "value")
	var status client.Status
	c.awaitHealth(t)
	c.run(t, "status", "--json").reports(t, &status)
	wantEqual(t, "shards, copies, and that flash holds data", fmt.Sprint(len(status.Shards), status.Copies, status.Servers[0].Flash.UsedBytes > 0), "3 2 true")
	c.run(t, "job", "show", "job").succeeds(t)
	c.run(t, "scrub").succeeds(t)
	c.run(t, "fsck").succeeds(t)
	writeNoise(t, c.dir+"/shard0/copied", 3, mib)
	wantNoise(t, c.dir+"/shard0/copied", 3, mib)
}
