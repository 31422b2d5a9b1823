package bpf

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

// MaxPIDs is how many processes a filter can name.
const MaxPIDs = 64

// Filter names the processes to trace, with all that they start. Without any, the whole machine is traced.
// Naming this process stands for those that it starts, and not for itself.
type Filter []int

// MissingError says what the kernel or this process lacks for a trace.
type MissingError struct{ What, Cure string }

func (e *MissingError) Error() string { return "this trace needs " + e.What + ": " + e.Cure }

// session is a collection of probes in the kernel.
type session struct {
	*ebpf.Collection
	links []link.Link
	more  []*ebpf.Program // that the collection does not hold
}

func checkMachine() error {
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	has := func(capability int) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }
	if !has(unix.CAP_SYS_ADMIN) && (!has(unix.CAP_BPF) || !has(unix.CAP_PERFMON)) {
		return &MissingError{"the capabilities CAP_BPF and CAP_PERFMON", "run it as root"}
	}
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err != nil {
		return &MissingError{"the kernel's types in /sys/kernel/btf", "boot a kernel that has CONFIG_DEBUG_INFO_BTF"}
	}
	_ = rlimit.RemoveMemlock() // which matters only before Linux 5.11
	return nil
}

func load(spec *ebpf.CollectionSpec, filter Filter) (*session, error) {
	if len(filter) > MaxPIDs {
		return nil, fmt.Errorf("%d processes are too many: name up to %d, or their parent", len(filter), MaxPIDs)
	}
	if err := checkMachine(); err != nil {
		return nil, err
	}
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/self/ns/pid", &namespace); err != nil {
		return nil, fmt.Errorf("/proc/self/ns/pid: %w; mount /proc", err)
	}
	for _, pid := range filter {
		spec.Maps["pids"].Contents = append(spec.Maps["pids"].Contents, ebpf.MapKV{Key: uint32(pid), Value: uint8(1)})
	}
	err := errors.Join(spec.Variables["filtering"].Set(uint32(len(filter))), spec.Variables["tracer"].Set(uint32(os.Getpid())),
		spec.Variables["pid_namespace"].Set(uint32(namespace.Ino)))
	if err != nil {
		return nil, err
	}
	loaded, err := ebpf.NewCollection(spec)
	switch {
	case errors.Is(err, unix.ENOSYS):
		return nil, &MissingError{"the bpf system call", "boot a kernel that has CONFIG_BPF_SYSCALL"}
	case errors.Is(err, unix.EPERM):
		return nil, &MissingError{"leave to load BPF programs", "run it as root, outside any container or lockdown"}
	case err != nil:
		return nil, fmt.Errorf("the kernel refuses the probes: %s", firstLine(err))
	}
	return &session{Collection: loaded}, nil
}

func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}

// start loads probes of raw tracepoints and attaches them in that order. Those that end something should come first.
func start(specify func() (*ebpf.CollectionSpec, error), filter Filter, missing *MissingError, programs ...string) (*session, error) {
	spec, err := specify()
	if err != nil {
		return nil, err
	}
	s, err := load(spec, filter)
	if err != nil {
		return nil, err
	}
	for _, name := range programs {
		attached, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: spec.Programs[name].AttachTo, Program: s.Programs[name]})
		if errors.Is(err, unix.ENOENT) {
			err = missing
		}
		if err != nil {
			s.close()
			return nil, err
		}
		s.links = append(s.links, attached)
	}
	return s, nil
}

func (s *session) detach() {
	for _, attached := range slices.Backward(s.links) {
		_ = attached.Close() // it ends with the process at the latest
	}
	s.links = nil
}

// stop returns how many events were not counted: for want of room, or since they came while a probe was running.
func (s *session) stop() (lost uint64, err error) {
	s.detach()
	err = s.Variables["lost"].Get(&lost)
	programs := slices.Clone(s.more)
	for _, program := range s.Programs {
		programs = append(programs, program)
	}
	for _, program := range programs {
		if stats, err := program.Stats(); err == nil {
			lost += stats.RecursionMisses
		}
	}
	return lost, err
}

func (s *session) close() {
	s.detach()
	for _, program := range s.more {
		_ = program.Close()
	}
	s.Close()
}

func entries[Key comparable, Value any](m *ebpf.Map) (map[Key]Value, error) {
	all, iterator := map[Key]Value{}, m.Iterate()
	var key Key
	var value Value
	for iterator.Next(&key, &value) {
		all[key] = value
	}
	return all, iterator.Err()
}
