package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// parentEnv tells a child that the first descriptor after stderr leads to the command that started it.
	parentEnv = "PLAIT_REPORT_TO_PARENT"
	parentFD  = 3

	startTimeout = 2 * time.Minute
	stopTimeout  = 2 * time.Minute
)

// startReport is all that a child tells its parent.
type startReport struct {
	Ready string `json:"ready,omitempty"`
	Error string `json:"error,omitempty"`
}

// parent is the command that waits for this process to start, if there is one.
type parent struct {
	pipe *os.File
	once sync.Once
}

func findParent() *parent {
	if os.Getenv(parentEnv) == "" {
		return &parent{}
	}
	unix.CloseOnExec(parentFD)
	return &parent{pipe: os.NewFile(parentFD, "parent")}
}

func (p *parent) ready(message string) { p.tell(startReport{Ready: message}) }
func (p *parent) fail(err error)       { p.tell(startReport{Error: err.Error()}) }

func (p *parent) tell(report startReport) {
	p.once.Do(func() {
		if p.pipe != nil { // a parent that has gone needs no answer
			_ = json.NewEncoder(p.pipe).Encode(report)
			_ = p.pipe.Close()
		}
	})
}

// background prepares to run this program in a session of its own. The caller closes the log once it has started.
func background(logPath string, args ...string) (child *exec.Cmd, log *os.File, err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	if log, err = os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
		return nil, nil, fmt.Errorf("cannot open the log: %w", err)
	}
	return &exec.Cmd{
		Path: self, Args: append([]string{"plait"}, args...), Dir: "/", Stdout: log, Stderr: log, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}, log, nil
}

// spawn starts this program in the background, with its output in a log, and returns what it says once it is
// ready. On an error the child is gone. Paths in args must be absolute.
func spawn(ctx context.Context, logPath string, args ...string) (message string, err error) {
	child, log, err := background(logPath, args...)
	if err != nil {
		return "", err
	}
	defer func() { _ = log.Close() }()
	hear, tell, err := os.Pipe()
	if err != nil {
		return "", err
	}
	defer func() { _ = hear.Close() }()
	child.Env, child.ExtraFiles = append(os.Environ(), parentEnv+"=1"), []*os.File{tell}
	if err := errors.Join(child.Start(), tell.Close()); err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = hear.Close() })()
	var report startReport
	if json.NewDecoder(hear).Decode(&report) == nil && report.Error == "" {
		return report.Ready, nil
	}
	_ = child.Process.Signal(syscall.SIGTERM)
	defer time.AfterFunc(10*time.Second, func() { _ = child.Process.Kill() }).Stop()
	_ = child.Wait()
	return "", errors.New(cmp.Or(report.Error, fmt.Sprintf("`plait %s` did not start: see %s", args[0], logPath)))
}

// process is one that is not this one's child. It cannot be mistaken for a later one with the same id.
type process struct{ pid, fd int }

// findProcess returns a process that may have ended already.
func findProcess(pid int) (process, error) {
	fd, err := unix.PidfdOpen(pid, 0)
	if errors.Is(err, unix.ESRCH) {
		return process{pid, -1}, nil
	}
	return process{pid, fd}, os.NewSyscallError("pidfd_open", err)
}

// end sends the signals, waits until the process has ended, and lets go of it.
func (p process) end(signals ...syscall.Signal) error {
	if p.fd < 0 {
		return nil
	}
	defer func() { _ = unix.Close(p.fd) }()
	for _, signal := range signals {
		if err := unix.PidfdSendSignal(p.fd, signal, nil, 0); err != nil && !errors.Is(err, unix.ESRCH) {
			return fmt.Errorf("cannot stop process %d: %w; run this as the user who started it", p.pid, err)
		}
	}
	if !p.endedWithin(stopTimeout) {
		return fmt.Errorf("process %d is still running after %v: see its log", p.pid, stopTimeout)
	}
	return nil
}

func (p process) endedWithin(limit time.Duration) bool {
	for start := time.Now(); p.fd >= 0 && time.Since(start) < limit; {
		if ended, _ := unix.Poll([]unix.PollFd{{Fd: int32(p.fd), Events: unix.POLLIN}}, 100); ended > 0 {
			return true
		}
	}
	return p.fd < 0
}
