package test

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An agent is another process, which makes the system calls that it is sent, one at a time. It can own
// locks, be signalled and be killed. It also holds descriptors through an outage: one of ours would be
// flushed at each exec, and so would hold up the very command that is to end the outage.
type agent struct {
	*process
	thread  int
	calls   *gob.Encoder
	results chan callResult
	last    uintptr // the number of the latest call
}

// agentCall is a system call. An argument is an int, or a []byte that is passed by its address.
type agentCall struct {
	Number uintptr
	Args   []any
}

// callResult has the call's last buffer, as the kernel left it.
type callResult struct {
	Value  int
	Errno  syscall.Errno
	Buffer []byte
}

func (r callResult) err() error {
	if r.Errno == 0 {
		return nil
	}
	return r.Errno
}

// interruptSignal makes an agent's interruptible call fail with EINTR.
const interruptSignal = unix.SIGUSR1

// runAgent is the agent's side.
func runAgent() error {
	runtime.LockOSThread()
	if err := forbidRestart(interruptSignal); err != nil {
		return err
	}
	calls, results := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)
	for {
		var call agentCall
		if err := calls.Decode(&call); err != nil {
			return err
		}
		var result callResult
		var args [6]uintptr
		for i, arg := range call.Args {
			switch arg := arg.(type) {
			case int:
				args[i] = uintptr(arg)
			case []byte:
				args[i], result.Buffer = uintptr(unsafe.Pointer(unsafe.SliceData(arg))), arg
			}
		}
		value, _, errno := unix.Syscall6(call.Number, args[0], args[1], args[2], args[3], args[4], args[5])
		runtime.KeepAlive(call)
		result.Value, result.Errno = int(value), errno
		if err := results.Encode(result); err != nil {
			return err
		}
	}
}

// forbidRestart catches a signal without SA_RESTART, which Go sets for all of its handlers.
func forbidRestart(sig syscall.Signal) error {
	const saRestart, maskSize = 0x10000000, 8
	signal.Notify(make(chan os.Signal, 1), sig)
	var action struct{ handler, flags, restorer, mask uint64 }
	_, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), 0, uintptr(unsafe.Pointer(&action)), maskSize, 0, 0)
	if errno == 0 {
		action.flags &^= saRestart
		_, _, errno = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(&action)), 0, maskSize, 0, 0)
	}
	return callResult{Errno: errno}.err()
}

func startAgent(t *testing.T) *agent {
	t.Helper()
	p := &process{Cmd: selfAs("agent")}
	p.Stdout, p.Stderr = nil, &p.stderr
	in, inErr := p.StdinPipe()
	out, outErr := p.StdoutPipe()
	must(t, errors.Join(inErr, outErr, p.Start()))
	g := &agent{process: p, calls: gob.NewEncoder(in), results: make(chan callResult, 1)}
	go g.collect(out)
	t.Cleanup(func() { g.kill(t) })
	g.thread = g.does(t, unix.SYS_GETTID).Value
	return g
}

// collect closes results once the agent has ended and its descriptors are closed.
func (g *agent) collect(out io.Reader) {
	defer close(g.results)
	for results := gob.NewDecoder(out); ; {
		var result callResult
		if results.Decode(&result) != nil {
			_ = g.Wait() // it was killed
			return
		}
		g.results <- result
	}
}

// begin starts a call. A string is a path.
func (g *agent) begin(t *testing.T, number uintptr, args ...any) {
	t.Helper()
	for i, arg := range args {
		if path, ok := arg.(string); ok {
			args[i] = []byte(path + "\x00")
		}
	}
	g.last = number
	must(t, g.calls.Encode(agentCall{number, args}))
}

// end waits for the call that was begun.
func (g *agent) end(t *testing.T) callResult {
	t.Helper()
	select {
	case result, alive := <-g.results:
		if !alive {
			t.Fatalf("the agent ended in system call %d: %v\n%s", g.last, g.ProcessState, &g.stderr)
		}
		return result
	case <-time.After(patience):
		t.Fatalf("system call %d still waits after %v", g.last, patience)
		return callResult{}
	}
}

func (g *agent) tries(t *testing.T, number uintptr, args ...any) error {
	t.Helper()
	g.begin(t, number, args...)
	return g.end(t).err()
}

func (g *agent) does(t *testing.T, number uintptr, args ...any) callResult {
	t.Helper()
	g.begin(t, number, args...)
	result := g.end(t)
	if result.Errno != 0 {
		t.Fatalf("system call %d: %v", number, result.Errno)
	}
	return result
}

// waits checks that the call that was begun has gone to sleep, and does not end for now.
func (g *agent) waits(t *testing.T) {
	t.Helper()
	eventually(t, "the call sleeps", func() bool {
		now := readText(t, fmt.Sprintf("/proc/%d/task/%d/syscall", g.Process.Pid, g.thread))
		return len(g.results) > 0 || strings.HasPrefix(now, fmt.Sprint(g.last, " "))
	})
	select {
	case result := <-g.results:
		t.Fatalf("system call %d did not wait: %v", g.last, result.err())
	case <-time.After(time.Duration(sizes{150, 50, 1000, 1000}.pick()) * time.Millisecond):
	}
}

func (g *agent) interrupt(t *testing.T) {
	t.Helper()
	must(t, unix.Tgkill(g.Process.Pid, g.thread, interruptSignal))
}

func (g *agent) kill(t *testing.T) {
	t.Helper()
	_ = g.Process.Kill() // it may have been killed before
	for limit, alive := time.After(patience/2), true; alive; {
		select {
		case _, alive = <-g.results:
		case <-limit:
			t.Fatalf("the agent outlives SIGKILL, after system call %d", g.last)
		}
	}
}

func (g *agent) open(t *testing.T, path string, flags int) (fd int) {
	t.Helper()
	return g.does(t, unix.SYS_OPENAT, unix.AT_FDCWD, path, flags, 0o644).Value
}

func (g *agent) beginMkdir(t *testing.T, path string) {
	t.Helper()
	g.begin(t, unix.SYS_MKDIRAT, unix.AT_FDCWD, path, 0o755)
}

func (g *agent) beginWrite(t *testing.T, fd int, text string, offset int) {
	t.Helper()
	g.begin(t, unix.SYS_PWRITE64, fd, []byte(text), len(text), offset)
}

func (g *agent) write(t *testing.T, fd int, text string, offset int) {
	t.Helper()
	g.beginWrite(t, fd, text, offset)
	result := g.end(t)
	must(t, result.err())
	wantEqual(t, "bytes written", result.Value, len(text))
}

// beginRead starts a read of a file's first page.
func (g *agent) beginRead(t *testing.T, fd int) {
	t.Helper()
	g.begin(t, unix.SYS_PREAD64, fd, make([]byte, 4096), 4096, 0)
}

func (g *agent) read(t *testing.T, fd int) string {
	t.Helper()
	g.beginRead(t, fd)
	result := g.end(t)
	must(t, result.err())
	return string(result.Buffer[:result.Value])
}

func (g *agent) beginFcntl(t *testing.T, fd, cmd int, lock unix.Flock_t) {
	t.Helper()
	g.begin(t, unix.SYS_FCNTL, fd, cmd, unsafe.Slice((*byte)(unsafe.Pointer(&lock)), unsafe.Sizeof(lock)))
}
