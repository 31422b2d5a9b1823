package stack

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// caller is whose call it is. The zero value is root.
type caller struct {
	uid, gid int
	groups   []int
}

func callerOf(in *fuse.InHeader) caller {
	who := caller{uid: int(in.Uid), gid: int(in.Gid)}
	if who.uid != 0 {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", in.Pid)) // one that is out of sight gets no further groups
		who.groups = parseGroups(string(status))
	}
	return who
}

func parseGroups(status string) (groups []int) {
	_, rest, _ := strings.Cut(status, "\nGroups:")
	line, _, _ := strings.Cut(rest, "\n")
	for field := range strings.FieldsSeq(line) {
		if group, err := strconv.ParseUint(field, 10, 32); err == nil {
			groups = append(groups, int(group))
		}
	}
	return groups
}

// does runs work on a thread that has the caller's identity. Calls do not nest.
func (c caller) does(work func() error) error {
	if c.uid == 0 && c.gid == 0 {
		return work()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer caller{}.become() //nolint:errcheck // dropping groups needs no more than setting them did
	if err := c.become(); err != nil {
		return err
	}
	return work()
}

// become changes this thread alone.
func (c caller) become() error {
	_, _ = unix.Setfsgid(c.gid), unix.Setfsuid(c.uid) // which report no failure
	return unix.Setgroups(c.groups)
}

// asRoot is for what the kernel has allowed and a lower mount would refuse the caller, inside whose does it runs.
func (c caller) asRoot(work func() error) error {
	if c.uid == 0 {
		return work()
	}
	_ = unix.Setfsuid(0)
	defer func() { _ = unix.Setfsuid(c.uid) }()
	return work()
}
