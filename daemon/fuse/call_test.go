package fuse

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func procStat(name string, flags, exitCode int) []byte {
	return fmt.Appendf(nil, "1 (%s) D 1 1 1 0 -1 %d%s %d\n", name, flags, strings.Repeat(" 0", 42), exitCode)
}

func TestOnlyADyingCallerIsAbandoned(t *testing.T) {
	const status = "SigPnd:\t%016x\nShdPnd:\t%016x\nSigBlk:\t0000000000000100\n"
	for name, c := range map[string]struct {
		stat           []byte
		thread, shared int
		want           threadState
	}{
		"at work":                  {procStat("a", 0, 0), 0, 0, alive},
		"preempted by Go":          {procStat("a", 0, 0), 1 << 22, 0, alive},
		"with a handled SIGTERM":   {procStat("a", 0, 0), 0, 1 << 14, alive},
		"with a fatal signal":      {procStat("a", 0, 0), 1 << 8, 1 << 14, killed},
		"exiting with a status":    {procStat("a", 4, 1<<8), 0, 0, exiting},
		"exiting by a signal":      {procStat("a", 4, 15), 0, 0, killed},
		"with a misleading name":   {procStat(") D 1 1 1 0 -1 4 (", 0, 9), 0, 0, alive},
		"in another PID namespace": {nil, 0, 0, alive},
	} {
		if got := parseState(c.stat, fmt.Appendf(nil, status, c.thread, c.shared)); got != c.want {
			t.Errorf("a thread %s is in state %d, want %d", name, got, c.want)
		}
	}
	if got := stateOf(uint32(os.Getpid())); got != alive {
		t.Errorf("this process is in state %d", got)
	}
}

func FuzzANameCannotChangeAThreadsState(f *testing.F) {
	f.Add(") R 4 4 4 4 4 4", []byte("Name:\tx\n"))
	f.Fuzz(func(t *testing.T, name string, status []byte) {
		parseState([]byte(name), status)
		if got := parseState(procStat(name, 4, 0), status); got != exiting {
			t.Errorf("state %d", got)
		}
	})
}
