// Package lower makes the mounts that a horizontal mount stands on. Each leaves the mount table as soon as it is made, and
// then lasts for as long as someone holds its root. So nothing can reach one by a path, and nothing has to clear them away.
package lower

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/daemon"
)

const (
	mountTimeout = time.Minute
	readAheadKiB = "4096"
)

// Request says what to mount.
type Request struct {
	Type    string
	Sources []string // which are dealt to the mounts in turn
	Count   int
	Options []string
}

// Mounts holds the root of each.
type Mounts []*os.File

// Close lets go of them.
func (m Mounts) Close() (err error) {
	for _, root := range m {
		err = errors.Join(err, root.Close())
	}
	return err
}

// Mount makes all the mounts, or none.
func Mount(ctx context.Context, r Request) (Mounts, error) {
	var all Mounts
	for i := range r.Count {
		source := r.Sources[i%len(r.Sources)]
		root, err := r.mountOne(ctx, source)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("cannot make mount %d of %d, of %s: %w", i+1, r.Count, source, err), all.Close())
		}
		all = append(all, root)
	}
	if err := patiently(ctx, func() error { return r.check(all) }); err != nil {
		return nil, errors.Join(err, all.Close())
	}
	return all, nil
}

func (r Request) mountOne(ctx context.Context, source string) (*os.File, error) {
	if _, err := os.Stat(source); err != nil && r.Type == "glusterfs" && !strings.Contains(source, ":") {
		return nil, fmt.Errorf("%w; name a volume file, or SERVER:/VOLUME", err)
	}
	runDir, err := daemon.RunDir()
	if err != nil {
		return nil, err
	}
	private, err := os.MkdirTemp(runDir, "lower") // which keeps others out meanwhile
	if err != nil {
		return nil, err
	}
	dir := filepath.Join(private, "root")
	defer func() { _, _, _ = unix.Unmount(dir, unix.MNT_DETACH), os.Remove(dir), os.Remove(private) }()
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	if err := run(ctx, r.command(source, dir)); err != nil {
		return nil, cmp.Or(r.checkType(), err)
	}
	entries, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(dir))
	if err != nil || len(entries) == 0 {
		return nil, errors.Join(errors.New("the command has mounted nothing"), err)
	}
	if err := r.checkOptions(entries[0].VFSOptions); err != nil {
		return nil, err
	}
	// Not every file system has that knob.
	_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", entries[0].Major, entries[0].Minor), []byte(readAheadKiB), 0)
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	root := os.NewFile(uintptr(fd), source)
	if err := patiently(ctx, func() error { return unix.Fstatfs(fd, new(unix.Statfs_t)) }); err != nil {
		return nil, errors.Join(fmt.Errorf("it does not answer: %w; check that its server runs", err), root.Close())
	}
	return root, nil
}

// patiently leaves a call that hangs behind, to end with the process.
func patiently(ctx context.Context, call func() error) error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	select {
	case err := <-result:
		return err
	case <-time.After(mountTimeout):
		return fmt.Errorf("a mount has hung for %v", mountTimeout)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// checkType comes after a failure, by which the kernel has loaded the type's module if there is one.
func (r Request) checkType() error {
	kind, _, _ := strings.Cut(r.Type, ".") // as in fuse.sshfs
	known, _ := os.ReadFile("/proc/filesystems")
	if _, err := os.Stat("/sbin/mount." + kind); err == nil || slices.Contains(strings.Fields(string(known)), kind) {
		return nil
	}
	return fmt.Errorf("this machine has no file system of the type %q: install its client, or correct -t", r.Type)
}

func run(ctx context.Context, args []string) error {
	ctx, cancel := context.WithTimeout(ctx, mountTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	// A helper must not mount after the failure, and the daemon that it leaves may keep the pipe.
	cmd.SysProcAttr, cmd.WaitDelay = &unix.SysProcAttr{Setpgid: true}, 100*time.Millisecond
	cmd.Cancel = func() error { return unix.Kill(-cmd.Process.Pid, unix.SIGKILL) }
	output, err := cmd.CombinedOutput()
	switch {
	case err == nil || errors.Is(err, exec.ErrWaitDelay):
		return nil
	case errors.Is(err, exec.ErrNotFound):
		return fmt.Errorf("%s is missing: install it", args[0])
	case ctx.Err() != nil:
		return fmt.Errorf("%s was stopped (%w): check that the server answers", args[0], context.Cause(ctx))
	}
	said := strings.Join(strings.Fields(string(output)), " ")
	if said == "" && args[0] == "glusterfs" {
		said = "check that the server runs, and see the log that -o log-file names, or else those in /var/log/glusterfs"
	}
	return fmt.Errorf("%s failed (%w): %s", args[0], err, said)
}
