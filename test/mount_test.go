package test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/settings"
)

const nobody = 65534

func (p *process) as(uid uint32) *process {
	p.SysProcAttr, p.Dir = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}, "/"
	return p
}

func (c *cluster) metaAddress(t *testing.T) string {
	file, err := settings.Load(c.config)
	must(t, err)
	return file.Meta[0]
}

func TestWaysToMount(t *testing.T) {
	c := newCluster(t)
	must(t, os.Mkdir(filepath.Join(c.dir, "sub"), 0o755))
	writeText(t, filepath.Join(c.dir, "sub", "file"), "text")

	t.Run("a mount names its front end, and its daemon ends with it", func(t *testing.T) {
		for client, want := range map[string]string{"auto": frontEnd(), "fuse": "fuse"} {
			dir := c.newDir(t)
			said := plait(t, "mount", "--config", c.config, "-o", "client="+client, dir).succeeds(t)
			stats := statsOf(t, dir)
			if stats.FrontEnd != want || !strings.Contains(strings.ToLower(said), want) {
				t.Errorf("client=%s gave %s, and said %q", client, stats.FrontEnd, said)
			}
			wantEqual(t, "the file", readText(t, filepath.Join(dir, "sub", "file")), "text")
			command(t, "umount", dir).succeeds(t)
			awaitEnd(t, stats.PID)
		}
	})
	t.Run("mount(8), of a subdirectory and read-only", func(t *testing.T) {
		dir, source, options := c.newDir(t), c.metaAddress(t)+":/sub", "ro,mc=3,config="+c.config
		if inGuest {
			command(t, "mount", "-t", "plait", "-o", options, source, dir).succeeds(t)
		} else { // as mount(8) would call it, since the host's /sbin is not ours to change
			helper := filepath.Join(c.root, "mount.plait")
			must(t, os.Symlink(plaitBinary, helper))
			command(t, helper, source, dir, "-o", options).succeeds(t)
		}
		wantEqual(t, "the file", readText(t, filepath.Join(dir, "file")), "text")
		wantError(t, "a change", os.Remove(filepath.Join(dir, "file")), syscall.EROFS)
		wantEqual(t, "strands for each server", statsOf(t, dir).StrandsPerServer, 3)
		unmount(t, dir)
	})
	t.Run("permissions hold for other users", func(t *testing.T) {
		must(t, os.Chmod(filepath.Join(c.dir, "sub"), 0o777|os.ModeSticky))
		file, theirs := filepath.Join(c.dir, "sub", "file"), filepath.Join(c.dir, "sub", "theirs")
		command(t, "cp", file, theirs).as(nobody).succeeds(t)
		wantEqual(t, "the owner", lstat(t, theirs).Uid, nobody)
		command(t, "cp", theirs, file).as(nobody).refuses(t, "Permission denied")
		command(t, "rm", "-f", file).as(nobody).refuses(t, "not permitted")
	})
	t.Run("plait up mounts again after its daemon was killed", func(t *testing.T) {
		killDaemon(t, statsOf(t, c.dir).PID)
		c.up(t)
		wantEqual(t, "the file", readText(t, filepath.Join(c.dir, "sub", "file")), "text")
	})
}

func TestAUserWhoIsNotRootGetsFUSE(t *testing.T) {
	needTool(t, "fusermount3")
	root := workspace(t)
	// Distributions open /dev/fuse to everyone through udev, which a container lacks. So these
	// namespaces get such a node of their own.
	devices := filepath.Join(root, "dev")
	device := filepath.Join(devices, "fuse")
	must(t, errors.Join(
		os.Mkdir(devices, 0o755), unix.Mount("tmpfs", devices, "tmpfs", 0, ""),
		unix.Mknod(device, unix.S_IFCHR, int(lstat(t, "/dev/fuse").Rdev)), os.Chmod(device, 0o666),
		unix.Mount(device, "/dev/fuse", "", unix.MS_BIND, ""),
	))
	t.Cleanup(func() { must(t, unix.Unmount("/dev/fuse", unix.MNT_DETACH)) })
	binary, state, dir := filepath.Join(root, "plait"), filepath.Join(root, "state"), filepath.Join(root, "mnt")
	command(t, "install", plaitBinary, binary).succeeds(t) // the checkout may be closed to others
	must(t, os.Chown(root, nobody, nobody))
	user := func(name string, args ...string) *process {
		p := command(t, name, args...).as(nobody)
		p.Env = append(p.Env, "HOME="+root, "XDG_RUNTIME_DIR=")
		return p
	}

	user("mkdir", dir).succeeds(t)
	user(binary, "up", dir, "--state", state).succeeds(t)
	user("cp", "/bin/sh", dir).succeeds(t)
	var stats mountStats
	user(binary, "stats", "--json", dir).reports(t, &stats)
	wantEqual(t, "the front end", stats.FrontEnd, "fuse")
	user(binary, "down", "--state", state).succeeds(t)
	wantEqual(t, "mounts left", len(mountsBelow(dir)), 0)
	user(binary, "up", dir, "--state", state).succeeds(t)
	user("cmp", "/bin/sh", filepath.Join(dir, "sh")).succeeds(t)
	user(binary, "down", "--state", state).succeeds(t)
}
