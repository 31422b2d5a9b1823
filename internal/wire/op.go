package wire

import (
	"math"

	"github.com/plaitfs/plait/internal/wire/pb"
)

// Op says what a frame asks for.
type Op uint16

// The operations of a strand.
const (
	OpHello Op = 1
	OpRead  Op = 2
	OpWrite Op = 3
	OpSync  Op = 4
	OpCheck Op = 5 // between servers: is this still the generation?
)

// Method is a control operation, with the types of its request and its reply.
type Method[Request, Reply any] struct {
	Op         Op
	Privileged bool // refused to a client's key
	Urgent     bool // other requests may be waiting for it, so they cannot crowd it out
	Unlimited  bool // it may wait for one of its kind, so none is turned away. Its callers are bounded themselves
}

// The operations of a metadata server.
var (
	Attach    = Method[pb.AttachRequest, pb.AttachReply]{Op: 16}
	Renew     = Method[pb.RenewRequest, pb.RenewReply]{Op: 17, Urgent: true}
	Detach    = Method[pb.DetachRequest, pb.Empty]{Op: 18, Urgent: true}
	Change    = Method[pb.ChangeRequest, pb.ChangeReply]{Op: 19}
	Lease     = Method[pb.LeaseRequest, pb.Leased]{Op: 20}
	Lookup    = Method[pb.LookupRequest, pb.LookupReply]{Op: 21}
	Grant     = Method[pb.LeaseRequest, pb.Leased]{Op: 22, Urgent: true} // a new one, for a lease that is held
	ReadDir   = Method[pb.ReadDirRequest, pb.ReadDirReply]{Op: 23}
	Cluster   = Method[pb.ClusterRequest, pb.ClusterReply]{Op: 24, Urgent: true}
	Heartbeat = Method[pb.HeartbeatRequest, pb.HeartbeatReply]{Op: 25, Privileged: true}
	Recalls   = Method[pb.RecallsRequest, pb.RecallsReply]{Op: 26, Urgent: true}
	Commit    = Method[pb.ChangeRequest, pb.ChangeReply]{Op: 27, Urgent: true} // Change, for commits alone
	Seek      = Method[pb.SeekRequest, pb.SeekReply]{Op: 28}
	Lock      = Method[pb.LockRequest, pb.LockReply]{Op: 29, Urgent: true}
	AwaitLock = Method[pb.LockRequest, pb.LockReply]{Op: 30} // Lock, for waits alone
	Layouts   = Method[pb.LayoutsRequest, pb.LayoutsReply]{Op: 31, Privileged: true}
	Admin     = Method[pb.AdminRequest, pb.ClusterReply]{Op: 32, Privileged: true}
	Health    = Method[pb.Empty, pb.HealthReply]{Op: 33}
	Fsck      = Method[pb.FsckRequest, pb.FsckReply]{Op: 34, Privileged: true}

	Leases  = Method[pb.LeasesRequest, pb.LeasesReply]{Op: 74}
	Journal = Method[pb.Journal, pb.Allowance]{Op: 75, Urgent: true}

	Take      = Method[pb.TakeRequest, pb.TakeReply]{Op: 35, Privileged: true}
	Snapshots = Method[pb.SnapshotsRequest, pb.SnapshotsReply]{Op: 36}
	Delete    = Method[pb.Snapshot, pb.Empty]{Op: 37, Privileged: true} // by epoch
	Schedule  = Method[pb.Schedule, pb.Empty]{Op: 38, Privileged: true}
	Diff      = Method[pb.DiffRequest, pb.DiffReply]{Op: 39} // of any shard

	Jobs      = Method[pb.JobsRequest, pb.JobsReply]{Op: 67}
	AddJob    = Method[pb.Job, pb.JobsReply]{Op: 68, Privileged: true}
	RemoveJob = Method[pb.Job, pb.Empty]{Op: 69, Privileged: true} // by id
	Mark      = Method[pb.MarkRequest, pb.Empty]{Op: 70}
	Turn      = Method[pb.TurnRequest, pb.TurnReply]{Op: 71}
	Calibrate = Method[pb.Calibration, pb.ClusterReply]{Op: 72, Privileged: true}
	Tiers     = Method[pb.TiersRequest, pb.Residence]{Op: 73} // of any shard
)

// The operations of an I/O server.
var (
	Ticket = Method[pb.TicketRequest, pb.TicketReply]{Op: 64}
	Order  = Method[pb.Order, pb.OrderReply]{Op: 65, Privileged: true}
	Peek   = Method[pb.PeekRequest, pb.PeekReply]{Op: 66, Privileged: true}
)

// RootInode is the number of the root directory.
const RootInode = 1

// ShardShift is where in an inode's number its shard begins.
const ShardShift = 48

// ShardOf returns the shard that keeps an inode, and the names in it if it is a directory.
func ShardOf(inode uint64) uint32 { return uint32(Live(inode) >> ShardShift) }

// Unpin is the pin of a striping that has new directories spread over the shards again.
const Unpin = math.MaxUint32

// Buckets is how many directories an I/O server spreads its files over.
const Buckets = 256

// MaxShards is the most that a cluster can have.
const MaxShards = 64

// Limits of control requests.
const (
	MaxName    = 255
	MaxTarget  = 4095
	MaxBatch   = 1024     // changes
	MaxReadDir = 1024     // entries
	MaxLeases  = 1024     // in one request
	MaxSmall   = 64 << 10 // bytes that a file keeps with its inode
	MaxSlots   = 128      // strands from one client to one server

	MaxXattrName  = 255
	MaxXattrValue = 64 << 10
	MaxXattrList  = 64 << 10  // the names of one inode, each with a terminator
	MaxXattrs     = 128 << 10 // the names and values of one inode
)

// Limits of jobs.
const (
	MaxJobs    = 1024
	MaxJobName = 64
	MaxKeep    = 100 // versions
)
