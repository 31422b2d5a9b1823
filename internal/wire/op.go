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
	Name       string // in metrics
	Op         Op
	Privileged bool // refused to a client's key
	Urgent     bool // other requests may be waiting for it, so they cannot crowd it out
	Unlimited  bool // it may wait for one of its kind, so none is turned away. Its callers are bounded themselves
}

// The operations of a metadata server.
var (
	Attach    = Method[pb.AttachRequest, pb.AttachReply]{Name: "attach", Op: 16}
	Renew     = Method[pb.RenewRequest, pb.RenewReply]{Name: "renew", Op: 17, Urgent: true}
	Detach    = Method[pb.DetachRequest, pb.Empty]{Name: "detach", Op: 18, Urgent: true}
	Change    = Method[pb.ChangeRequest, pb.ChangeReply]{Name: "change", Op: 19}
	Lease     = Method[pb.LeaseRequest, pb.Leased]{Name: "lease", Op: 20}
	Lookup    = Method[pb.LookupRequest, pb.LookupReply]{Name: "lookup", Op: 21}
	Grant     = Method[pb.LeaseRequest, pb.Leased]{Name: "grant", Op: 22, Urgent: true} // a new one, for a lease that is held
	ReadDir   = Method[pb.ReadDirRequest, pb.ReadDirReply]{Name: "read_dir", Op: 23}
	Cluster   = Method[pb.ClusterRequest, pb.ClusterReply]{Name: "cluster", Op: 24, Urgent: true}
	Heartbeat = Method[pb.HeartbeatRequest, pb.HeartbeatReply]{Name: "heartbeat", Op: 25, Privileged: true}
	Recalls   = Method[pb.RecallsRequest, pb.RecallsReply]{Name: "recalls", Op: 26, Urgent: true}
	Commit    = Method[pb.ChangeRequest, pb.ChangeReply]{Name: "commit", Op: 27, Urgent: true} // Change, for commits alone
	Seek      = Method[pb.SeekRequest, pb.SeekReply]{Name: "seek", Op: 28}
	Lock      = Method[pb.LockRequest, pb.LockReply]{Name: "lock", Op: 29, Urgent: true}
	AwaitLock = Method[pb.LockRequest, pb.LockReply]{Name: "await_lock", Op: 30} // Lock, for waits alone
	Layouts   = Method[pb.LayoutsRequest, pb.LayoutsReply]{Name: "layouts", Op: 31, Privileged: true}
	Admin     = Method[pb.AdminRequest, pb.ClusterReply]{Name: "admin", Op: 32, Privileged: true}
	Health    = Method[pb.Empty, pb.HealthReply]{Name: "health", Op: 33}
	Fsck      = Method[pb.FsckRequest, pb.FsckReply]{Name: "fsck", Op: 34, Privileged: true}

	Leases  = Method[pb.LeasesRequest, pb.LeasesReply]{Name: "leases", Op: 74}
	Journal = Method[pb.Journal, pb.Allowance]{Name: "journal", Op: 75, Urgent: true}

	Take      = Method[pb.TakeRequest, pb.TakeReply]{Name: "take", Op: 35, Privileged: true}
	Snapshots = Method[pb.SnapshotsRequest, pb.SnapshotsReply]{Name: "snapshots", Op: 36}
	Delete    = Method[pb.Snapshot, pb.Empty]{Name: "delete", Op: 37, Privileged: true} // by epoch
	Schedule  = Method[pb.Schedule, pb.Empty]{Name: "schedule", Op: 38, Privileged: true}
	Diff      = Method[pb.DiffRequest, pb.DiffReply]{Name: "diff", Op: 39} // of any shard

	Jobs      = Method[pb.JobsRequest, pb.JobsReply]{Name: "jobs", Op: 67}
	AddJob    = Method[pb.Job, pb.JobsReply]{Name: "add_job", Op: 68, Privileged: true}
	RemoveJob = Method[pb.Job, pb.Empty]{Name: "remove_job", Op: 69, Privileged: true} // by id
	Mark      = Method[pb.MarkRequest, pb.Empty]{Name: "mark", Op: 70}
	Turn      = Method[pb.TurnRequest, pb.TurnReply]{Name: "turn", Op: 71}
	Calibrate = Method[pb.Calibration, pb.ClusterReply]{Name: "calibrate", Op: 72, Privileged: true}
	Tiers     = Method[pb.TiersRequest, pb.Residence]{Name: "tiers", Op: 73} // of any shard

	Join   = Method[pb.JoinRequest, pb.JoinReply]{Name: "join", Op: 76} // of any member, on a connection without a key
	Enrol  = Method[pb.EnrolRequest, pb.EnrolReply]{Name: "enrol", Op: 77}
	Token  = Method[pb.Token, pb.TokenReply]{Name: "token", Op: 78, Privileged: true}
	Hosts  = Method[pb.HostsRequest, pb.HostsReply]{Name: "hosts", Op: 79, Privileged: true}
	Revoke = Method[pb.Host, pb.Empty]{Name: "revoke", Op: 80, Privileged: true} // by name

	MetaLoad = Method[pb.Empty, pb.LoadReply]{Name: "meta_load", Op: 81, Privileged: true} // of any shard
)

// The operations of an I/O server.
var (
	Ticket = Method[pb.TicketRequest, pb.TicketReply]{Name: "ticket", Op: 64}
	Order  = Method[pb.Order, pb.OrderReply]{Name: "order", Op: 65, Privileged: true}
	Peek   = Method[pb.PeekRequest, pb.PeekReply]{Name: "peek", Op: 66, Privileged: true}
	Load   = Method[pb.Empty, pb.LoadReply]{Name: "load", Op: 82, Privileged: true}
)

// About is answered by every node.
var About = Method[pb.Empty, pb.About]{Name: "about", Op: 83, Urgent: true}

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
	MaxRevoked = 4096     // hosts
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
