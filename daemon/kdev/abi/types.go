package abi

import (
	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/lock"
)

// Version is the only version of the ABI that this package speaks.
const Version = 1

// Limits of the ABI.
const (
	MaxStrands = 64
	MaxCopies  = 5
	MaxName    = 255
	MaxText    = 65536
	MaxBody    = 4 << 20
	MinRead    = 69632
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
	OpGetXattr
	OpListXattr
	OpSetXattr
	OpAllocate
	OpSeek
	OpLease
	OpOpen
	OpRefresh
	OpCommit
	OpSync
	OpLock
	OpTestLock
	OpAwaitLock
	OpDial
	OpTurn
	OpReadSmall
	OpWriteSmall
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
	OpStatFS: "statfs", OpOpen: "open", OpRefresh: "refresh", OpCommit: "commit", OpSync: "sync", OpDial: "dial", OpTurn: "turn",
	OpGetXattr: "getxattr", OpListXattr: "listxattr", OpSetXattr: "setxattr", OpAllocate: "allocate", OpSeek: "seek",
	OpLease: "lease", OpLock: "lock", OpTestLock: "testlock", OpAwaitLock: "awaitlock",
	OpReadSmall: "readsmall", OpWriteSmall: "writesmall",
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

// The flags of other operations.
const (
	OpenWrite       = 1
	RefreshOutdated = 1
	CommitGaps      = 1
	ListTrusted     = 1
	XattrRemove     = 1
	XattrDropSGID   = 2
)

// The flags of an Attr.
const (
	AttrSettled = 1 << iota
	AttrBare
	AttrThrough
)

// The types of a Claim.
const (
	ClaimLease = iota + 1
	ClaimHandle
	ClaimLock
	ClaimCall
)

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
	Session            uint64
	Offset             uint64
	Atime, Mtime       Time
	Flags              uint32
	Mode, Umask        uint32
	UID, GID           uint32
	Device             uint32
	TruncateGeneration uint32
	Server, Strand     uint32
	NameSize, TextSize uint32
	Generation         uint32
}

// Reply is struct plait_reply.
type Reply struct {
	Size  uint32
	Error uint32
	ID    uint64
}

// Attr is struct plait_attr.
type Attr struct {
	Inode, Version, Session       uint64
	Size, Blocks                  uint64
	Atime, Mtime, Ctime           Time
	Mode, Links, UID, GID, Device uint32
	TruncateGeneration            uint32
	Lease                         lease.Mode
	Flags                         uint32
}

// Access is struct plait_access.
type Access struct {
	Session, Epoch                 uint64
	Generation, TruncateGeneration uint32
	Grant                          [32]byte
	Width, StripeSize, PlanMs      uint32
	_                              uint32
}

// Route is struct plait_route.
type Route struct {
	Writer  uint32
	Readers [MaxCopies]uint32
	Ends    [8]uint8
}

// Leased is struct plait_leased.
type Leased struct {
	Attr   Attr
	Queued uint32
	_      uint32
	Access Access
}

// Dirent is struct plait_dirent.
type Dirent struct {
	Inode, Next    uint64
	Mode, NameSize uint32
}

// Lock is struct plait_lock.
type Lock struct {
	Inode, Owner uint64
	Start, Last  int64
	Family       lock.Family
	Kind         lock.Kind
	PID          uint32
	_            uint32
}

// Term is struct plait_term.
type Term struct{ Session, Self, Until uint64 }

// Adoption is struct plait_adoption.
type Adoption struct {
	Major, Minor                 uint32
	Fd                           int32
	Incarnation, Strands, Policy uint32
	Term                         Term
}

// Claim is struct plait_claim.
type Claim struct {
	Type, Mode uint32
	ID         uint64
	Lock       Lock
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
	ReadingNanos                               uint64
	Local, Remote                              [16]byte
	RoundTripMicros, Retransmits               uint32
}

// LowerStats is struct plait_lower_stats.
type LowerStats struct {
	Index, Policy, Alive, Names    uint32
	Homes, BytesRead, BytesWritten uint64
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

type recall struct {
	Inode uint64
	Keep  lease.Mode
	_     uint32
}

type claims struct{ Address, Count uint64 }
