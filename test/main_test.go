package test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/test/faults/workload"
)

// stageEnv tells the test binary, which starts itself twice, how far it has got; or what other part it plays.
const stageEnv = "PLAIT_TEST_STAGE"

var (
	inGuest = os.Getenv("PLAIT_GUEST") != ""
	soaking = os.Getenv("PLAIT_SOAK") != ""

	checkout, plaitBinary string
	// notIsolated says why the tests have no namespaces of their own, and so cannot run.
	notIsolated error
)

func TestMain(m *testing.M) {
	status, err := runStage(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func runStage(m *testing.M) (status int, err error) {
	switch os.Getenv(stageEnv) {
	case "agent":
		return 0, runAgent()
	case "workload":
		return 0, workload.Run(os.Stdin, os.Stdout)
	}
	if checkout, err = findCheckout(); err != nil {
		return 0, err
	}
	plaitBinary = filepath.Join(checkout, "bin", "plait")
	switch os.Getenv(stageEnv) {
	case "tests":
		unix.Umask(0o022)
		return m.Run(), nil
	case "scribe":
		return 0, runScribe()
	case "init":
		return runInit()
	}
	if !inGuest { // whose checkout is read-only
		if out, err := exec.Command("make", "-C", checkout, "build").CombinedOutput(); err != nil {
			return 0, fmt.Errorf("make build: %w\n%s", err, out)
		}
	}
	runtime.LockOSThread() // Pdeathsig follows the thread
	first := selfAs("init")
	first.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNET, Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL,
	}
	if notIsolated = first.Start(); notIsolated != nil {
		return m.Run(), nil
	}
	_ = first.Wait() // the status says it
	return first.ProcessState.ExitCode(), nil
}

func findCheckout() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.Join(errors.New("run the tests from within the checkout"), err)
}

func selfAs(stage string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), stageEnv+"="+stage), os.Stdout, os.Stderr
	return cmd
}

// runInit is process 1 of the namespaces. It reaps the daemons, and its exit kills any that are left.
func runInit() (status int, err error) {
	if err := errors.Join(unix.Mount("proc", "/proc", "proc", 0, ""), raiseLoopback()); err != nil {
		return 0, fmt.Errorf("prepare the namespaces: %w", err)
	}
	tests := selfAs("tests")
	if err := tests.Start(); err != nil {
		return 0, err
	}
	for {
		var ended unix.WaitStatus
		pid, err := unix.Wait4(-1, &ended, 0, nil)
		if pid == tests.Process.Pid {
			return ended.ExitStatus(), nil
		}
		if err != nil && !errors.Is(err, unix.EINTR) {
			return 0, err
		}
	}
}

func raiseLoopback() error {
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	return errors.Join(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request), unix.Close(socket))
}

// need skips a test on a machine that lacks something. In CI, where a skip would go unseen, it fails.
func need(t *testing.T, what string, lack error) {
	t.Helper()
	if lack == nil {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s: %v", what, lack)
	}
	t.Skipf("this test needs %s: %v", what, lack)
}

func needTool(t *testing.T, tool string) {
	t.Helper()
	_, err := exec.LookPath(tool)
	need(t, tool+" (scripts/install-deps test)", err)
}

// frontEnd is the one that a mount picks by itself.
func frontEnd() string {
	if _, err := os.Stat("/dev/plait"); inGuest || err == nil {
		return "kernel"
	}
	return "fuse"
}

// slowdown stretches time limits on the debug kernel, whose checks slow a guest down further.
var slowdown = func() int {
	if os.Getenv("PLAIT_GUEST") == "debug" {
		return 6
	}
	return 1
}()

// sizes picks the size of a workload. An emulated guest is some twenty times slower than its host.
type sizes struct{ guest, host, guestSoak, hostSoak int }

func (s sizes) pick() int {
	switch {
	case inGuest && soaking:
		return s.guestSoak
	case inGuest:
		return s.guest
	case soaking:
		return s.hostSoak
	}
	return s.host
}
