package test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

func TestServersAreRestoredFromABackupUnderRunningClients(t *testing.T) {
	c := newCluster(t, "--meta", "3", "--io", "2")
	file, dir := filepath.Join(c.root, "backup"), filepath.Join(c.state, "meta1")
	restore := func(from string) *process { return plait(t, "meta", "restore", from, "--dir", dir) }
	writeNoise(t, c.dir+"/old", 1, 3*mib)
	for i := range 30 { // so that the backup has several runs
		writeText(t, fmt.Sprint(c.dir, "/", i), "")
		must(t, unix.Setxattr(fmt.Sprint(c.dir, "/", i), "user.noise", someNoise(1, 60*kib), 0))
	}
	plait(t, "meta", "backup", file, "--config", c.config).succeeds(t)
	plait(t, "meta", "backup", c.root, "--config", c.config).refuses(t, "not a regular file")
	writeNoise(t, c.dir+"/new", 2, 3*mib)
	latest, segments := lstat(t, c.dir+"/new").Ino, c.segments(t, "io1")

	plait(t, "meta", "restore", file, "--dir", c.newDir(t), "--config", c.config).refuses(t, "stop them all")
	restore(file).refuses(t, "holds metadata")
	for _, name := range []string{"meta1", "meta2", "meta3"} {
		c.kill(t, name)
		must(t, os.RemoveAll(filepath.Join(c.state, name)))
	}
	plait(t, "up", c.dir, "--state", c.state).refuses(t, "missing or empty", "plait meta restore")
	whole := []byte(readText(t, file))
	flipped := slices.Clone(whole)
	flipped[len(whole)/2] ^= 1
	for _, bad := range [][]byte{whole[:len(whole)-1], flipped, nil} {
		writeText(t, file+".bad", string(bad))
		restore(file+".bad").refuses(t, "damaged")
		_, err := os.Stat(dir)
		wantError(t, "what a refused restore leaves", err, os.ErrNotExist)
	}
	restore(file).succeeds(t)
	c.up(t)
	c.awaitMembers(t, 3)

	c.kill(t, "meta1") // the others have it all by now
	for i, mount := range []string{c.mount(t), c.dir} {
		wantNoise(t, mount+"/old", 1, 3*mib)
		_, err := os.Stat(mount + "/new")
		wantError(t, "a file from after the backup", err, os.ErrNotExist)
		newer := fmt.Sprint(mount, "/newer", i)
		writeNoise(t, newer, 3, 3*mib)
		wantNoise(t, newer, 3, 3*mib)
		if inode := lstat(t, newer).Ino; inode < latest+1<<31 {
			t.Errorf("a new file has the inode %d, after %d", inode, latest)
		}
	}
	for path := range segments {
		lstat(t, path)
	}
}

func TestServersKnowBetterThanAnOldBackupAndKeepWhatItDoesNotKnow(t *testing.T) {
	c := newCluster(t, "--copies", "2")
	c.fill(t, 5, 3*mib)
	backup := filepath.Join(c.root, "backup")
	c.run(t, "meta", "backup", backup).succeeds(t)

	c.options = []string{"--io", "4"}
	c.up(t)
	c.run(t, "node", "drain", "io1").succeeds(t)
	removed := c.segmentsOf(t, "io2", c.dir+"/4")
	must(t, os.Remove(c.dir+"/4"))
	eventually(t, "its data is gone", func() bool { _, err := os.Stat(removed[0]); return err != nil })
	c.kill(t, "io2") // whose copies the backup takes for current
	writeNoise(t, c.dir+"/1", 11, 5*mib)
	must(t, os.Truncate(c.dir+"/2", mib+1))
	writeNoise(t, c.dir+"/unknown", 5, 3*mib)
	unknown := c.segmentsOf(t, "io3", c.dir+"/unknown")
	c.down(t)

	must(t, os.RemoveAll(filepath.Join(c.state, "meta1")))
	plait(t, "meta", "restore", backup, "--dir", filepath.Join(c.state, "meta1")).succeeds(t)
	c.up(t)
	wantNoise(t, c.dir+"/0", 0, 3*mib)
	wantNoise(t, c.dir+"/1", 11, 5*mib)
	wantNoise(t, c.dir+"/2", 2, mib+1)
	_, err := os.ReadFile(c.dir + "/4")
	wantError(t, "a read of a file that was removed since", err, syscall.EIO)
	eventually(t, "both are reported", func() bool {
		status := c.status(t)
		return status.Servers[2].UnknownFiles == 1 && slices.Equal(status.Damaged, []string{"/4"})
	})
	must(t, os.Remove(c.dir+"/4"))
	c.awaitHealth(t)
	for _, path := range unknown {
		lstat(t, path)
	}
	c.kill(t, "io3")
	wantNoise(t, c.mount(t)+"/1", 11, 5*mib)
}

func TestServersThatJoinedAfterABackupAreNotTakenForOthers(t *testing.T) {
	c := newCluster(t, "--io", "2", "--copies", "2")
	c.fill(t, 1, 3*mib)
	backup, meta := filepath.Join(c.root, "backup"), filepath.Join(c.state, "meta1")
	c.run(t, "meta", "backup", backup).succeeds(t)
	c.options = []string{"--io", "4"}
	c.up(t)
	for _, old := range []string{"io1", "io2"} {
		c.run(t, "node", "drain", old).succeeds(t)
	}
	c.down(t)
	must(t, errors.Join(os.RemoveAll(meta), os.RemoveAll(filepath.Join(c.state, "io3"))))
	plait(t, "meta", "restore", backup, "--dir", meta).succeeds(t)
	c.up(t) // with an empty io3
	eventually(t, "the lost server is missed", func() bool {
		return slices.ContainsFunc(c.status(t).Servers, func(s client.Server) bool { return s.ID == 3 && !s.Up })
	})
	c.run(t, "node", "remove", "--force", "3").succeeds(t)
	c.awaitHealth(t)
	c.wantFilled(t, 1, 3*mib)
}

// shrinkDisk moves the directory of a node that does not run to a small disk of its own.
func (c *cluster) shrinkDisk(t *testing.T, node, size string) (dir string) {
	dir = filepath.Join(c.state, node)
	must(t, errors.Join(os.Remove(dir+"/ballast"), os.Rename(dir, dir+".old"), os.Mkdir(dir, 0o700)))
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size="+size))
	must(t, os.CopyFS(dir, os.DirFS(dir+".old")))
	return dir
}

func TestServersKeepAReserveOnAFullMetadataDisk(t *testing.T) {
	c := newCluster(t, "--meta", "3", "--io", "1")
	const files = 50
	for i := range files {
		writeText(t, fmt.Sprint(c.dir, "/", i), "text")
	}
	c.down(t)
	filler := c.shrinkDisk(t, "meta2", "96m") + "/filler"
	c.up(t)
	fill := func() {
		f := openFile(t, filler, os.O_WRONLY|os.O_CREATE|os.O_APPEND)
		wantError(t, "filling the disk", pour(f, 1, 0, 100*mib), syscall.ENOSPC)
		must(t, f.Close())
	}
	for _, crash := range []bool{false, true} {
		if fill(); crash {
			c.kill(t, "meta2")
			fill()
			c.up(t)
		}
		c.awaitMembers(t, 3)
		eventually(t, "creating fails", func() bool {
			err := os.Mkdir(c.dir+"/dir", 0o755)
			if err == nil {
				must(t, os.Remove(c.dir+"/dir"))
			}
			return errors.Is(err, syscall.ENOSPC)
		})
		mount := c.mount(t)
		wantError(t, "a link", os.Link(mount+"/0", mount+"/link"), syscall.ENOSPC)
		wantError(t, "an attribute", unix.Setxattr(mount+"/0", "user.a", nil, 0), syscall.ENOSPC)
		for i := range files {
			path := fmt.Sprint(mount, "/", i)
			must(t, os.Truncate(path, 2))
			wantEqual(t, "a file", readText(t, path), "te")
			f := openFile(t, path, os.O_WRONLY)
			writeAt(t, f, []byte("text"), 0)
			must(t, f.Close())
		}
	}
	must(t, os.Remove(c.dir+"/0"))
	c.awaitMembers(t, 3)
	must(t, os.Remove(filler))
	eventually(t, "creating works", func() bool { return os.Mkdir(c.dir+"/dir", 0o755) == nil })
}

// Directories, since one chore may rewrite many files' inodes, which at this size outweigh so small a disk's ballast.
func TestServersGetRoomBackFromRemovalsWhenMetadataFillsItsDisk(t *testing.T) {
	c := newCluster(t, "--io", "1")
	c.down(t)
	c.shrinkDisk(t, "meta1", "64m")
	c.up(t)
	var err error
	dirs := 0
	for ; err == nil; dirs++ {
		path := fmt.Sprint(c.dir, "/", dirs)
		if err = os.Mkdir(path, 0o755); err == nil {
			err = unix.Setxattr(path, "user.noise", someNoise(uint64(dirs), 60*kib), 0)
		}
	}
	wantError(t, "filling the namespace", err, syscall.ENOSPC)
	for i := range dirs - 1 {
		must(t, os.Remove(fmt.Sprint(c.dir, "/", i)))
	}
	eventually(t, "creating works", func() bool { return os.Mkdir(c.dir+"/dir", 0o755) == nil })
}
