package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// LockReport sums up the waits for kernel locks in three ways, each with the longest total first.
type LockReport struct {
	Kinds   []Waits `json:"kinds"`
	Callers []Waits `json:"callers"`
	Files   []Waits `json:"files"` // of their inodes' locks
	Stacks  []Stack `json:"stacks"`
	Lost    uint64  `json:"lost"`
}

// Waits are those for one kind of lock, and perhaps of one caller or file.
type Waits struct {
	Kind   string `json:"kind"`
	Caller string `json:"caller,omitempty"`
	File   string `json:"file,omitempty"`
	Tally
}

// Stack is a path through the kernel that has waited.
type Stack struct {
	Frames []string      `json:"frames"` // outermost first, and last the lock
	Total  time.Duration `json:"total_ns"`
}

// LockTrace is a running trace.
type LockTrace struct{ session *session }

// Locks starts a trace of the waits for kernel locks.
func Locks(filter Filter) (*LockTrace, error) {
	if err := cmp.Or(checkMachine(), checkSymbols()); err != nil {
		return nil, err
	}
	s, err := start(loadLocks, filter, &MissingError{"the tracepoint lock:contention_begin", "boot Linux 5.19 or later"}, "end_wait", "begin_wait")
	return &LockTrace{s}, err
}

// Stop ends it.
func (t *LockTrace) Stop() (report LockReport, err error) {
	defer t.session.close()
	lost, stopErr := t.session.stop()
	tallies, tallyErr := entries[locksSite, rawTally](t.session.Maps["tallies"])
	stacks, stackErr := entries[uint64, locksStack](t.session.Maps["stacks"])
	paths, pathErr := entries[locksFileId, locksFilePath](t.session.Maps["paths"])
	names, symbolErr := readSymbols()
	mounts, mountErr := mountinfo.GetMounts(nil)
	if err := errors.Join(stopErr, tallyErr, stackErr, pathErr, symbolErr, mountErr); err != nil {
		return report, err
	}
	kinds, callers, files, totals := groups{}, groups{}, groups{}, map[string]time.Duration{}
	for site, tally := range tallies {
		stack, id := stacks[site.Stack], locksFileId{Inode: site.File.Inode, Device: site.File.Device, Generation: site.File.Generation}
		kind, frames := kindOf(site.Flags, id.Inode != 0), framesOf(stack.Frames[:], names)
		kinds.add(group{kind: kind}, tally)
		callers.add(group{kind: kind, caller: frames[len(frames)-1]}, tally)
		if frames = append(frames, kind); id.Inode != 0 {
			file := nameOf(id, paths[id], mounts)
			files.add(group{kind: kind, file: file}, tally)
			frames = append(frames, file)
		}
		totals[strings.Join(frames, "\x00")] += time.Duration(tally.Nanos)
	}
	report = LockReport{Kinds: kinds.sorted(), Callers: callers.sorted(), Files: files.sorted(), Stacks: []Stack{}, Lost: lost}
	for _, frames := range slices.Sorted(maps.Keys(totals)) {
		report.Stacks = append(report.Stacks, Stack{strings.Split(frames, "\x00"), totals[frames]})
	}
	return report, nil
}

type group struct{ kind, caller, file string }

type groups map[group]*Tally

func (g groups) add(key group, tally rawTally) {
	if g[key] == nil {
		g[key] = &Tally{}
	}
	g[key].add(tally)
}

func (g groups) sorted() []Waits {
	all := []Waits{}
	for key, tally := range g {
		all = append(all, Waits{Kind: key.kind, Caller: key.caller, File: key.file, Tally: *tally})
	}
	slices.SortFunc(all, func(a, b Waits) int { return cmp.Compare(b.Total, a.Total) })
	return all
}

// kindOf reads the flags of lock:contention_begin.
func kindOf(flags uint64, ofInode bool) string {
	const spins, reads, writes, realTime, perCPU, mutex = 1, 2, 4, 8, 16, 32
	kind := cmp.Or(map[uint64]string{spins: "rwlock", realTime: "rt rwlock", perCPU: "percpu rwsem"}[flags&^(reads|writes)], "rwsem")
	if ofInode {
		kind = "inode lock"
	}
	switch {
	case flags&reads != 0:
		return kind + ", shared"
	case flags&writes != 0:
		return kind + ", exclusive"
	}
	return cmp.Or(map[uint64]string{spins: "spinlock", realTime: "rt mutex", mutex: "mutex"}[flags], "semaphore")
}

// machinery matches the functions of tracing, and of the locks themselves.
var machinery = regexp.MustCompile(`^_*(bpf_|traceiter_|trace_contention|(native_|pv_)?queued_(spin|read|write)_lock|raw_(spin|read|write)_|` +
	`mutex_lock|ww_mutex_|rt_mutex_|rt_(spin|read|write)_|rwbase_|rwsem_|percpu_down_|down($|_))`)

// framesOf returns at least one, with the lock's caller last.
func framesOf(addresses []uint64, names symbols) (frames []string) {
	for _, address := range addresses {
		if address == 0 {
			break
		}
		if name := names.caller(address); len(frames) > 0 || !machinery.MatchString(name) {
			frames = append(frames, name)
		}
	}
	if slices.Reverse(frames); len(frames) == 0 {
		return []string{"unknown"}
	}
	return frames
}

// nameOf gives a path through this namespace's mounts if there is one, and says what it knows otherwise.
func nameOf(id locksFileId, found locksFilePath, mounts []*mountinfo.Info) string {
	major, minor := int(id.Device>>20), int(id.Device&(1<<20-1))
	inside := ""
	for _, raw := range found.Names {
		inside = path.Join(unix.ByteSliceToString(raw[:]), inside)
	}
	if inside == "" {
		return fmt.Sprintf("inode %d on device %d:%d", id.Inode, major, minor)
	}
	if !path.IsAbs(inside) {
		return fmt.Sprintf(".../%s on device %d:%d", inside, major, minor)
	}
	for _, m := range mounts {
		if rest, ok := strings.CutPrefix(inside+"/", strings.TrimSuffix(m.Root, "/")+"/"); ok && m.Major == major && m.Minor == minor {
			return path.Join(m.Mountpoint, rest)
		}
	}
	return fmt.Sprintf("%s on device %d:%d", inside, major, minor)
}
