package test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func needModule(t *testing.T) {
	t.Helper()
	if !inGuest {
		need(t, "a guest with the module (make test-guest)", os.ErrNotExist)
	}
}

func TestModuleMountsEndCleanlyWhileServersAreAway(t *testing.T) {
	needModule(t)
	c := newCluster(t)
	writeNoise(t, filepath.Join(c.dir, "file"), 1, 3*mib)
	killed, forced := c.mount(t, "-mc", "3", "-o", "policy=ttom"), c.mount(t)
	for line := range strings.Lines(readText(t, "/proc/self/mounts")) {
		if fields := strings.Fields(line); fields[1] == killed {
			wantEqual(t, "the type", fields[2], "plait")
			wantEqual(t, "options in "+line, strings.HasSuffix(fields[3], ",mc=3,policy=ttom"), true)
		}
	}
	daemons := map[string]int{killed: statsOf(t, killed).PID, forced: statsOf(t, forced).PID}

	var waiters []<-chan error
	c.kill(t, "io1")
	for dir := range daemons {
		waiters = append(waiters, startWaiting(t, command(t, "dd", "if="+filepath.Join(dir, "file"), "of=/dev/null", "bs=1M")))
	}
	c.kill(t, "meta1")
	for dir := range daemons {
		waiters = append(waiters, startWaiting(t, command(t, "mkdir", filepath.Join(dir, "new"))))
	}

	must(t, syscall.Kill(daemons[killed], syscall.SIGKILL))
	_ = unix.Unmount(forced, unix.MNT_FORCE) // busy, unless the waiters have ended already
	for _, ended := range waiters {
		if <-ended == nil {
			t.Error("a call succeeded without its server")
		}
	}
	_, err := os.Stat(killed)
	wantError(t, "a mount without a daemon", err, syscall.ENOTCONN)
	for dir, pid := range daemons {
		if len(mountsBelow(dir)) > 0 {
			unmount(t, dir)
		}
		awaitEnd(t, pid)
	}
	c.up(t)
	wantNoise(t, filepath.Join(c.mount(t), "file"), 1, 3*mib)
}
