package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/pkg/xattr"
	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon/kdev"
	"github.com/plaitfs/plait/internal/settings"
)

// finding is the result of one check.
type finding struct {
	Check  string `json:"check"`
	State  string `json:"state"` // "ok", "warn" or "fail"
	Detail string `json:"detail"`
	Cure   string `json:"cure,omitempty"`
}

type findings []finding

func (f *findings) ok(check, detail string) { *f = append(*f, finding{check, "ok", detail, ""}) }
func (f *findings) warn(check, detail, cure string) {
	*f = append(*f, finding{check, "warn", detail, cure})
}
func (f *findings) fail(check, detail, cure string) {
	*f = append(*f, finding{check, "fail", detail, cure})
}

// failWith takes an error that names its own cure, after a semicolon or its last colon.
func (f *findings) failWith(check string, err error) {
	detail, cure, found := strings.Cut(err.Error(), "; ")
	if at := strings.LastIndex(detail, ": "); !found && at >= 0 {
		detail, cure = detail[:at], detail[at+2:]
	}
	f.fail(check, detail, cure)
}

func doctorCommand() *cobra.Command {
	return reporting(&cobra.Command{
		Use: "doctor [DIR...]", Short: "Check the kernel, the module, FUSE, keys, ports, clocks and disks; exit 1 if one fails", Args: cobra.ArbitraryArgs,
		Long: "Check this machine, and what it can see of the cluster. Each DIR is checked as the disk of a node, as are those in the settings.",
		RunE: func(cmd *cobra.Command, dirs []string) error {
			var f findings
			done := showWaiting("Checking")
			f.kernel()
			f.frontEnds()
			if file, err := settings.Load(configPath(cmd)); err != nil {
				f.failWith("settings", err)
			} else {
				f.ok("settings", configPath(cmd))
				f.cluster(cmd.Context(), configPath(cmd), file)
				dirs = append(dirs, file.Node.Dir, file.Node.Fast)
			}
			for _, dir := range dirs {
				if dir != "" {
					f.disk(dir)
				}
			}
			done()
			return f.report(cmd)
		},
	})
}

func (f *findings) report(cmd *cobra.Command) error {
	failed := 0
	for _, each := range *f {
		if each.State == "fail" {
			failed++
		}
	}
	err := report(cmd, map[string]any{"findings": *f}, func(p *page) {
		for _, each := range *f {
			if p.row(each.State, each.Check, each.Detail); each.Cure != "" {
				p.row("", "", "cure: "+each.Cure)
			}
		}
	})
	if err == nil && failed > 0 {
		err = fmt.Errorf("%s failed", counted(failed, "check"))
	}
	return err
}

func (f *findings) kernel() {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name) // it cannot fail
	release := unix.ByteSliceToString(name.Release[:])
	if _, _ = fmt.Sscanf(release, "%d.%d", &major, &minor); major*1000+minor < 6001 {
		f.warn("kernel", "Linux "+release+" is older than any that Plait was tried on", "use 6.1 or later")
		return
	}
	f.ok("kernel", "Linux "+release)
}

// frontEnds fails only if neither can be used.
func (f *findings) frontEnds() {
	noModule, note := kdev.Available(), f.warn
	_, noModules := os.Stat("/proc/modules")
	switch {
	case noModule == nil:
		f.ok("module", "loaded")
	case noModules != nil:
		f.warn("module", "this kernel loads no modules, so mounts use FUSE", "boot one that does, if the module is wanted")
	default:
		f.warn("module", noModule.Error(), "install plait-dkms and this kernel's headers, and run `modprobe plait`; until then mounts use FUSE")
	}
	if noModule != nil {
		note = f.fail
	}
	_, noHelper := exec.LookPath("fusermount3")
	switch err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); {
	case err != nil:
		note("FUSE", "cannot use /dev/fuse: "+err.Error(), "run `modprobe fuse`; in a container, pass the device in")
	case noHelper != nil && os.Geteuid() != 0:
		note("FUSE", "only root can mount without fusermount3", "install fuse3")
	default:
		f.ok("FUSE", "usable")
	}
}

var diskTypes = map[int64]string{unix.EXT4_SUPER_MAGIC: "ext4", unix.XFS_SUPER_MAGIC: "XFS", unix.BTRFS_SUPER_MAGIC: "btrfs"}

func (f *findings) disk(dir string) {
	var space unix.Statfs_t
	if err := unix.Statfs(dir, &space); err != nil {
		f.fail("disk", fmt.Sprintf("%s: %v", dir, err), "make the directory, or mount its disk")
		return
	}
	free, total := space.Bavail*uint64(space.Bsize), space.Blocks*uint64(space.Bsize)
	room := fmt.Sprintf("%s of %s free", settings.FormatSize(free), settings.FormatSize(total))
	switch err := tryDisk(dir); {
	case errors.Is(err, os.ErrPermission):
		f.warn("disk", dir+" cannot be written by this user", "run this as root")
	case err != nil:
		f.fail("disk", fmt.Sprintf("%s: %v", dir, err), "use a writable ext4, XFS or btrfs, which have user extended attributes and holes")
	case space.Type == unix.TMPFS_MAGIC:
		f.fail("disk", dir+" is in memory, and keeps nothing through a restart", "use a directory on a disk")
	case free < total/10:
		f.warn("disk", dir+": only "+room, "make room, or add a server and run `plait node rebalance`")
	case diskTypes[space.Type] == "":
		f.warn("disk", dir+" is of a type that Plait was not tried on", "use ext4, XFS or btrfs")
	default:
		f.ok("disk", fmt.Sprintf("%s: %s, %s", dir, diskTypes[space.Type], room))
	}
}

// tryDisk does what a server will, to a file that never has a name.
func tryDisk(dir string) error {
	file, err := os.OpenFile(filepath.Clean(dir), os.O_RDWR|unix.O_TMPFILE, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if _, err := file.Write(make([]byte, 8<<10)); err != nil {
		return err
	}
	return errors.Join(xattr.FSet(file, "user.plait", []byte("trial")),
		unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 4<<10), file.Sync())
}
