package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// WriteReport splits the time in local file systems' write paths, with the longest total first.
type WriteReport struct {
	Writers []Writer `json:"writers"`
	Lost    uint64   `json:"lost"`
}

// Writer is the processes of one name, on one type of file system. Each tally has a duration for each call.
type Writer struct {
	Process    string `json:"process"`
	FileSystem string `json:"file_system"`
	Whole      Tally  `json:"whole"`
	Locking    Tally  `json:"locking"` // the inode, spinning too
	Writing    Tally  `json:"writing"`
	// Rest is the checks and the times, and the sync of a synchronous write.
	Rest time.Duration `json:"rest_ns"`
}

// WriteTrace is a running trace.
type WriteTrace struct{ session *session }

// bracket is a function, and the programs for its entry and its exit.
type bracket struct{ function, begin, end string }

var (
	fileSystems = []string{"ext4", "xfs"}
	// The parts come first, so that no call is seen without them.
	writeParts = []bracket{
		{"down_write", "begin_locking", "end_locking"}, {"down_read", "begin_locking", "end_locking"},
		{"generic_perform_write", "begin_writing", "end_writing"}, {"iomap_file_buffered_write", "begin_writing", "end_writing"},
		{"iomap_dio_rw", "begin_writing", "end_writing"},
	}
)

// Write starts a trace of the write paths of ext4 and XFS.
func Write(filter Filter) (*WriteTrace, error) {
	spec, err := loadWrite()
	if err != nil {
		return nil, err
	}
	bare := spec.Copy()
	clear(bare.Programs)
	s, err := load(bare, filter)
	if err != nil {
		return nil, err
	}
	if err := s.bracketWrites(spec); err != nil {
		s.close()
		return nil, err
	}
	return &WriteTrace{s}, nil
}

func (s *session) bracketWrites(spec *ebpf.CollectionSpec) error {
	if enabled, _ := os.ReadFile("/proc/sys/kernel/ftrace_enabled"); string(enabled) == "0\n" { // kprobes would attach, and never run
		return &MissingError{"ftrace", "run `sysctl kernel.ftrace_enabled=1`"}
	}
	names, err := readSymbols()
	if err != nil {
		return err
	}
	has := func(b bracket) bool {
		return slices.ContainsFunc(names, func(s symbol) bool { return s.name == b.function })
	}
	brackets := slices.DeleteFunc(slices.Clone(writeParts), func(b bracket) bool { return !has(b) })
	parts := len(brackets)
	for _, name := range fileSystems {
		if whole := (bracket{name + "_file_write_iter", "begin_" + name, "end_call"}); has(whole) {
			brackets = append(brackets, whole)
		}
	}
	if len(brackets) == parts {
		return cmp.Or(checkSymbols(), error(&MissingError{"ext4 or XFS", "mount the file system first"}))
	}
	fentryErr := s.bracketAll(spec, brackets, false)
	if fentryErr == nil {
		return nil
	}
	s.detach()
	if err = s.bracketAll(spec, brackets, true); err == nil {
		return nil
	}
	cure := "boot a kernel that allows one, or use `plait trace locks`"
	if paranoid, _ := os.ReadFile("/proc/sys/kernel/perf_event_paranoid"); errors.Is(err, unix.EACCES) && string(paranoid) >= "3" {
		cure = "run it as root, or run `sysctl kernel.perf_event_paranoid=2`" // Debian and Ubuntu have further levels
	}
	return &MissingError{fmt.Sprintf("fentry (%s) or kprobes (%s)", firstLine(fentryErr), firstLine(err)), cure}
}

// bracketAll loads a copy of each program for each function, all with the session's maps.
func (s *session) bracketAll(spec *ebpf.CollectionSpec, brackets []bracket, kprobes bool) error {
	copies := spec.Copy()
	clear(copies.Programs)
	clear(copies.Variables) // which the session has set
	for _, b := range brackets {
		for _, name := range []string{b.begin, b.end} {
			program := spec.Programs[name].Copy()
			if program.AttachTo = b.function; kprobes {
				program.Type, program.AttachType, program.AttachTo = ebpf.Kprobe, ebpf.AttachNone, ""
			}
			copies.Programs[name+b.function] = program
		}
	}
	loaded, err := ebpf.NewCollectionWithOptions(copies, ebpf.CollectionOptions{MapReplacements: s.Maps})
	if err != nil {
		return innermost(err)
	}
	defer loaded.Close()
	for _, b := range brackets {
		for _, name := range []string{b.end, b.begin} {
			program := loaded.DetachProgram(name + b.function)
			s.more = append(s.more, program)
			var attached link.Link
			switch {
			case !kprobes:
				attached, err = link.AttachTracing(link.TracingOptions{Program: program})
			case name == b.end:
				// By default few tasks can be inside at once. Room for more takes tracefs.
				if attached, err = link.Kretprobe(b.function, program, &link.KprobeOptions{RetprobeMaxActive: 4096}); err != nil {
					attached, err = link.Kretprobe(b.function, program, nil)
				}
			default:
				attached, err = link.Kprobe(b.function, program, nil)
			}
			if err != nil {
				return innermost(err)
			}
			s.links = append(s.links, attached)
		}
	}
	return nil
}

func innermost(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}

// Stop ends it.
func (t *WriteTrace) Stop() (WriteReport, error) {
	defer t.session.close()
	lost, stopErr := t.session.stop()
	tallies, err := entries[writeWriter, rawTally](t.session.Maps["tallies"])
	report := WriteReport{Writers: []Writer{}, Lost: lost}
	for key := range tallies {
		if key.Part != 0 {
			continue
		}
		w := Writer{Process: unix.ByteSliceToString(key.Process[:]), FileSystem: fileSystems[key.FileSystem]}
		for _, part := range []*Tally{&w.Whole, &w.Locking, &w.Writing} {
			part.add(tallies[key])
			key.Part++
		}
		w.Rest = w.Whole.Total - w.Locking.Total - w.Writing.Total
		report.Writers = append(report.Writers, w)
	}
	slices.SortFunc(report.Writers, func(a, b Writer) int { return cmp.Compare(b.Whole.Total, a.Whole.Total) })
	return report, errors.Join(stopErr, err)
}
