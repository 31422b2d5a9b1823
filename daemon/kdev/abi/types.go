package abi

// Version is the only version of the ABI that this package speaks.
const Version = 1

// Limits of the ABI.
const (
	MaxStrands = 64
	MaxName    = 255
	MaxText    = 4095
	MaxBody    = 32768
	MinRead    = 8192
)

// Op is an operation that the module counts. Those before OpRead are also upcalls.
type Op uint32

// The operations.
const (
	OpLookup Op = iota + 1
	OpGetAttr
	OpSetAttr
	OpMake
	OpLink
	OpUnlink
	OpRmdir
	OpRename
	OpReadlink
	OpReadDir
	OpStatFS
	OpOpen
	OpRefresh
	OpCommit
	OpDial
	OpRelease
	OpCancel
	OpRead
	OpWrite
	OpFlush
	OpFsync
	OpLimit
)

var opNames = [OpLimit]string{
	OpLookup: "lookup", OpGetAttr: "getattr", OpSetAttr: "setattr", OpMake: "make", OpLink: "link",
	OpUnlink: "unlink", OpRmdir: "rmdir", OpRename: "rename", OpReadlink: "readlink", OpReadDir: "readdir",
	OpStatFS: "statfs", OpOpen: "open", OpRefresh: "refresh", OpCommit: "commit", OpDial: "dial",
	OpRelease: "release", OpCancel: "cancel", OpRead: "read", OpWrite: "write", OpFlush: "flush", OpFsync: "fsync",
}

func (op Op) String() string {
	if op == 0 || op >= OpLimit {
		return "unknown"
	}
	return opNames[op]
}

// The flags of OpSetAttr.
const (
	SetMode = 1 << iota
	SetUID
	SetGID
	SetSize
	SetAtime
	SetMtime
)

// OpenWrite is the flag of OpOpen.
const OpenWrite = 1

// Time is struct plait_time.
type Time struct {
	Seconds int64
	Nanos   uint32
	_       uint32
}

// Head is struct plait_upcall.
type Head struct {
	Size               uint32
	Op                 Op
	ID                 uint64
	Inode              uint64
	Other              uint64
	Handle             uint64
	Offset             uint64
	Atime, Mtime       Time
	Flags              uint32
	Mode, UID, GID     uint32
	Device             uint32
	TruncateGeneration uint32
	Server, Strand     uint32
	NameSize, TextSize uint32
}

// Reply is struct plait_reply.
type Reply struct {
	Size  uint32
	Error uint32
	ID    uint64
}

// Attr is struct plait_attr.
type Attr struct {
	Inode, Version, Size, Blocks  uint64
	Atime, Mtime, Ctime           Time
	Mode, Links, UID, GID, Device uint32
	TruncateGeneration            uint32
}

// Access is struct plait_access.
type Access struct {
	Session, Epoch                 uint64
	Generation, TruncateGeneration uint32
	Grant                          [32]byte
}

// Opened is struct plait_opened.
type Opened struct {
	Attr              Attr
	Access            Access
	StripeSize, Width uint32
}

// Dirent is struct plait_dirent.
type Dirent struct {
	Inode, Next    uint64
	Mode, NameSize uint32
}

// Usage is struct plait_usage.
type Usage struct {
	TotalBytes, FreeBytes, AvailableBytes, Files, FreeFiles uint64
}

// OpStats is struct plait_op_stats.
type OpStats struct {
	Op                                  Op
	_                                   uint32
	Count, Errors, TotalNanos, MaxNanos uint64
}

// StrandStats is struct plait_strand_stats.
type StrandStats struct {
	Position, Server, Strand, Connected        uint32
	Requests, BytesRead, BytesWritten, Redials uint64
}

type hello struct {
	Version uint32
	_       uint32
	Root    uint64
}

type socket struct {
	Server, Strand uint32
	Fd             int32
	_              uint32
}
