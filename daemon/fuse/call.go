package fuse

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/client"
)

const (
	// A call that takes long has its caller looked at this often.
	watchInterval = 100 * time.Millisecond
	// No signal reaches a process that is closing its files on the way out, so its wait has a limit.
	// Its writes go on in the background.
	exitPatience = 30 * time.Second
)

// running is the calls that are being served.
type running struct {
	sync.Mutex
	calls map[*runningCall]bool
	watch *time.Timer // nil while nothing is watched
}

type runningCall struct {
	thread uint32
	start  time.Time
	cancel context.CancelFunc
}

// call serves one request of a thread, and counts it.
func (fs *fileSystem) call(op string, thread uint32, serve func(context.Context) error) fuse.Status {
	ctx, cancel := fs.limit()
	call, r := &runningCall{thread, time.Now(), cancel}, &fs.running
	r.Lock()
	if r.calls[call] = true; r.watch == nil { // a timer for each call would cost as much as most calls do
		r.watch = time.AfterFunc(watchInterval, fs.watchCalls)
	}
	r.Unlock()
	defer func() {
		r.Lock()
		delete(r.calls, call)
		r.Unlock()
		cancel()
	}()
	err := serve(ctx)
	fs.calls.Record(op, call.start, err != nil)
	return fuse.Status(client.Errno(err))
}

// watchCalls gives up those whose callers are dying.
func (fs *fileSystem) watchCalls() {
	r := &fs.running
	r.Lock()
	calls := slices.Collect(maps.Keys(r.calls))
	r.Unlock()
	for _, call := range calls {
		if took := time.Since(call.start); took > watchInterval/2 {
			if state := stateOf(call.thread); state == killed || (state == exiting && took > exitPatience) || fs.aborted() {
				call.cancel()
			}
		}
	}
	r.Lock()
	defer r.Unlock()
	if len(r.calls) == 0 {
		r.watch = nil
	} else {
		r.watch.Reset(watchInterval)
	}
}

func (fs *fileSystem) limit() (context.Context, context.CancelFunc) {
	if fs.timeout == 0 {
		return context.WithCancel(context.Background())
	}
	return context.WithTimeout(context.Background(), fs.timeout)
}

type threadState int

const (
	alive threadState = iota // or unknown
	exiting
	killed
)

func stateOf(thread uint32) threadState {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", thread))
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	return parseState(stat, status)
}

var pendingPattern = regexp.MustCompile(`(?m)^(?:SigPnd|ShdPnd):\s*([0-9a-f]{16})$`)

// parseState reads a thread's files in /proc, whose fields proc(5) numbers.
func parseState(stat, status []byte) threadState {
	const (
		firstAfterName = 3
		flagsField     = 9
		exitCodeField  = 52
		flagExiting    = 0x4
	)
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) > exitCodeField-firstAfterName {
		flags, _ := strconv.ParseUint(string(fields[flagsField-firstAfterName]), 10, 64)
		code, _ := strconv.ParseUint(string(fields[exitCodeField-firstAfterName]), 10, 32)
		if flags&flagExiting != 0 {
			if unix.WaitStatus(code).Signaled() {
				return killed
			}
			return exiting
		}
	}
	// The kernel turns a signal that will end the process into a SIGKILL for each thread.
	for _, match := range pendingPattern.FindAllSubmatch(status, -1) {
		if pending, _ := strconv.ParseUint(string(match[1]), 16, 64); pending&(1<<(unix.SIGKILL-1)) != 0 {
			return killed
		}
	}
	return alive
}
