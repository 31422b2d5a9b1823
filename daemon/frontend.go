package daemon

import (
	"log/slog"
	"time"

	"github.com/plaitfs/plait/client"
)

// Mount describes a mount for a front end to make.
type Mount struct {
	Source  string  // HOST[,HOST..]:/PATH, as the mount table shows it
	Dir     string  // absolute
	Flags   uintptr // MS_RDONLY, MS_NOSUID and the like
	Strands int     // to each I/O server
	Policy  client.Policy
	Timeout time.Duration // after which a call that waits for a server fails; 0 for never
	Log     *slog.Logger
}

// FrontEnd is a live mount that passes a kernel's calls to a client.
type FrontEnd interface {
	// Wait returns once the file system is unmounted, by anyone, and no call is being served.
	Wait() error
	// Unmount asks the kernel to unmount. It fails if the mount is in use.
	Unmount() error
	// Activity reports what the mount has done since it was made.
	Activity() (Activity, error)
}

// Activity is what a front end counts.
type Activity struct {
	// Calls are the operations that reached the file system, by name.
	Calls map[string]OpStats `json:"calls"`
	// Upcalls are the operations that the kernel passed to the daemon, by name.
	Upcalls map[string]OpStats `json:"upcalls"`
	// UpcallDataBytes is the file data that went through the daemon.
	UpcallDataBytes uint64               `json:"upcall_data_bytes"`
	Strands         []client.StrandStats `json:"strands"`
	// Lowers are those of a horizontal mount.
	Lowers []LowerStats `json:"lower_mounts,omitempty"`
}

// LowerStats describes a lower mount.
type LowerStats struct {
	Index int  `json:"index"`
	Alive bool `json:"alive"`
	Names bool `json:"has_names"`
	Homes int  `json:"homes"` // of open files
	// BytesRead and BytesWritten leave out mappings of the lower files, and what FUSE passes through.
	BytesRead    uint64 `json:"bytes_read"`
	BytesWritten uint64 `json:"bytes_written"`
	// Rate is in bytes a second. It is for whoever compares two readings to fill in.
	Rate uint64 `json:"rate"`
}
