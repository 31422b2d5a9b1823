package wire

import "github.com/plaitfs/plait/internal/wire/pb"

// Op says what a frame asks for.
type Op uint16

// The operations of a strand.
const (
	OpHello Op = 1
	OpRead  Op = 2
	OpWrite Op = 3
	OpSync  Op = 4
)

// Method is a control operation, with the types of its request and its reply.
type Method[Request, Reply any] struct {
	Op         Op
	Privileged bool // refused to a client's key
}

// The operations of a metadata server.
var (
	Attach    = Method[pb.AttachRequest, pb.Empty]{Op: 16}
	Renew     = Method[pb.RenewRequest, pb.Empty]{Op: 17}
	Detach    = Method[pb.DetachRequest, pb.Empty]{Op: 18}
	Change    = Method[pb.ChangeRequest, pb.ChangeReply]{Op: 19}
	Open      = Method[pb.OpenRequest, pb.OpenReply]{Op: 20}
	Lookup    = Method[pb.Name, pb.Attr]{Op: 21}
	GetInode  = Method[pb.InodeRequest, pb.Inode]{Op: 22}
	ReadDir   = Method[pb.ReadDirRequest, pb.ReadDirReply]{Op: 23}
	Cluster   = Method[pb.Empty, pb.ClusterReply]{Op: 24}
	Heartbeat = Method[pb.HeartbeatRequest, pb.HeartbeatReply]{Op: 25, Privileged: true}
)

// The operations of an I/O server.
var (
	Ticket = Method[pb.TicketRequest, pb.TicketReply]{Op: 64}
	Order  = Method[pb.Order, pb.Empty]{Op: 65, Privileged: true}
)

// RootInode is the number of the root directory.
const RootInode = 1

// Limits of control requests.
const (
	MaxName    = 255
	MaxTarget  = 4095
	MaxBatch   = 1024 // changes
	MaxReadDir = 1024 // entries
	MaxSlots   = 128  // strands from one client to one server
)
