// Package history records what clients were told, and decides whether one file system could have told them so.
// It does no I/O.
package history

import (
	"fmt"
	"syscall"
	"time"
)

// Span is a stretch of the monotonic clock, which all processes of a machine share.
type Span struct{ Begin, End time.Duration }

func (s Span) overlaps(other Span) bool { return s.Begin <= other.End && other.Begin <= s.End }

func (s Span) String() string {
	return fmt.Sprintf("%9.4f to %9.4f", s.Begin.Seconds(), s.End.Seconds())
}

// Kind is a kind of call.
type Kind string

// The calls on a file's contents.
const (
	Open     Kind = "open"
	Read     Kind = "read"
	Write    Kind = "write"
	Truncate Kind = "truncate"
	Sync     Kind = "fsync"
	Close    Kind = "close"
)

// The calls on names.
const (
	Create  Kind = "create"  // makes Inode at To, with O_EXCL
	Link    Kind = "link"    // gives Inode the name To
	Replace Kind = "replace" // renames Inode to To, from a name that nobody else uses
	Move    Kind = "move"    // renames From to To, with RENAME_NOREPLACE
	Unlink  Kind = "unlink"  // removes From
	Stat    Kind = "stat"    // finds Inode at From
)

// Version tells the writes to a cell apart. A hole, or a cell past the end of its file, has version 0.
type Version uint32

// What a read may find in place of a version.
const (
	Torn    Version = 1<<32 - 1 - iota // parts of several
	Foreign                            // bytes that nobody wrote there
)

func (v Version) String() string {
	switch v {
	case Torn:
		return "torn"
	case Foreign:
		return "foreign"
	}
	return fmt.Sprint("v", uint32(v))
}

// Call is one call of a client. A client makes one at a time on each path.
type Call struct {
	Span
	Client string
	Kind   Kind
	Path   string // of the file, or of the directory that holds the names
	Errno  syscall.Errno

	// Cells are the versions read or written, from cell First on. A truncation writes zeros.
	First int
	Cells []Version
	// Short says that a read met the end of the file.
	Short bool
	// Cached says that the descriptor uses the page cache.
	Cached bool

	From, To int
	Inode    uint64
}

func (c *Call) onNames() bool {
	switch c.Kind {
	case Create, Link, Replace, Move, Unlink, Stat:
		return true
	}
	return false
}

func (c *Call) changesCells() bool { return c.Kind == Write || c.Kind == Truncate }

// Failed reports whether the call gave no answer. To a call on names, "exists" and "does not exist" are answers.
func (c *Call) Failed() bool {
	return c.Errno != 0 && (!c.onNames() || c.Errno != syscall.ENOENT && c.Errno != syscall.EEXIST)
}

func (c *Call) String() string {
	text := fmt.Sprintf("%v  %s: %s %s", c.Span, c.Client, c.Kind, c.Path)
	switch {
	case c.onNames():
		text += fmt.Sprintf(" from %d to %d, inode %d", c.From, c.To, c.Inode)
	case c.Cells != nil:
		text += fmt.Sprintf(" cells %d to %d", c.First, c.First+len(c.Cells)-1)
	}
	if c.Cached {
		text += ", cached"
	}
	if c.Short {
		text += ", short"
	}
	if c.Errno != 0 {
		text += ": " + c.Errno.Error()
	}
	return text
}

// Fault is something that was done to the cluster, with what it excuses.
type Fault struct {
	Span
	What string
	// DropsWrites says that an I/O server lost what it had not synced, and FailsSyncs that it could not tell.
	DropsWrites, FailsSyncs bool
	FillsDisk               bool
}

// History is all that happened in a while.
type History struct {
	Calls  []*Call
	Faults []Fault
}

// Text has a line for each call.
func (h *History) Text() (text []byte) {
	for _, c := range h.Calls {
		if text = fmt.Append(text, c); c.Cells != nil {
			text = fmt.Append(text, " = ", c.Cells)
		}
		text = append(text, '\n')
	}
	return text
}

// firstFault returns when the earliest such fault that overlaps a span began.
func (h *History) firstFault(within Span, such func(Fault) bool) (begin time.Duration, found bool) {
	for _, f := range h.Faults {
		if such(f) && f.overlaps(within) && (!found || f.Begin < begin) {
			begin, found = f.Begin, true
		}
	}
	return begin, found
}
