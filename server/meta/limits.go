package meta

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/rpc"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/grant"
	"github.com/plaitfs/plait/server/record"
)

var (
	errReadOnlyKey = wire.Errorf(syscall.EROFS, "this host's key is read-only")
	errLimitedKey  = wire.Errorf(syscall.EACCES, "this host's key is confined or squashed, and that shows the whole file system: use a server's key")
)

// screening is one request of a client whose key has limits.
type screening struct {
	*Server
	ctx     context.Context
	limits  *pb.Limits
	realm   uint32
	session uint64
	late    bool // its changes were deferred, and so have been promised to their callers
	traced  map[uint64]*record.Lineage
	err     error // the first failure to find something out, after which no verdict counts
}

// screen is the one place where limits are enforced. A kind of request that it does not know is refused.
func (s *Server) screen(ctx context.Context, request proto.Message, serve func() (proto.Message, error)) (proto.Message, error) {
	peer, session := rpc.Peer(ctx), sessionOf(request)
	if attach, ok := request.(*pb.AttachRequest); ok {
		attach.Realm = peer.Realm
	}
	if !s.sessions.Visit(session, peer.Realm, workOf(request)) {
		return nil, wire.Expired
	}
	if peer.Limits == nil {
		return serve()
	}
	v := &screening{Server: s, ctx: ctx, limits: peer.Limits, realm: peer.Realm, session: session, traced: map[uint64]*record.Lineage{}}
	if verdict := v.admit(request); v.err != nil || verdict != nil {
		return nil, cmp.Or(v.err, verdict)
	}
	reply, err := serve()
	if err == nil {
		v.veil(reply)
	}
	return reply, cmp.Or(err, v.err)
}

func sessionOf(request proto.Message) uint64 {
	switch r := request.(type) {
	case interface{ GetCaller() *pb.Caller }:
		return r.GetCaller().GetSession()
	case *pb.Journal:
		return r.Session
	case *pb.DetachRequest:
		return r.Session
	}
	return 0
}

// workOf counts a request as load, but for those that only keep a session.
func workOf(request proto.Message) int {
	switch r := request.(type) {
	case *pb.RenewRequest, *pb.RecallsRequest:
		return 0
	case *pb.Journal:
		return len(r.Changes)
	}
	return 1
}

// admit takes out of a request what its caller can do without, and refuses it if more is out of bounds.
func (v *screening) admit(request proto.Message) error {
	switch r := request.(type) {
	case *pb.Empty, *pb.ClusterRequest, *pb.EnrolRequest, *pb.DetachRequest, *pb.RecallsRequest, *pb.JobsRequest:
	case *pb.AttachRequest:
		r.Locks = slices.DeleteFunc(r.Locks, func(l *pb.Lock) bool { return v.reach(l.Inode) != nil })
		r.Standings = slices.DeleteFunc(r.Standings, func(held *pb.Standing) bool {
			return v.reach(held.Inode) != nil || (lease.Mode(held.Lease).Writes() && v.write(held.Inode) != nil)
		})
	case *pb.RenewRequest:
		r.Standings = slices.DeleteFunc(r.Standings, func(held *pb.Standing) bool { return !v.sessions.Stands(v.session, held.Inode) })
	case *pb.LeaseRequest:
		if lease.Need(r.Need).Writes() {
			return v.write(r.Inode)
		}
		return v.need(r.Inode, map[bool]uint32{true: posix.Read}[r.Bytes])
	case *pb.LeasesRequest:
		r.Inodes = slices.DeleteFunc(r.Inodes[:min(len(r.Inodes), wire.MaxLeases+1)], func(inode uint64) bool {
			return (v.limits.ReadOnly && lease.Need(r.Need) == lease.NeedOwn) || v.reach(inode) != nil
		})
		if v.limits.SquashRoot {
			r.Below = 0
		}
	case *pb.LookupRequest:
		return v.need(r.Name.GetDir(), posix.Search)
	case *pb.ReadDirRequest:
		return v.need(r.Dir, posix.Read)
	case *pb.SeekRequest:
		return v.need(r.Inode, posix.Read)
	case *pb.TiersRequest:
		return v.reach(r.Inode)
	case *pb.LockRequest:
		return v.reach(r.Lock.GetInode())
	case *pb.ChangeRequest:
		return v.admitBatch(r)
	case *pb.Journal:
		return v.admitJournal(r)
	case *pb.TurnRequest:
		return v.writeJob(v.job(r.Job))
	case *pb.MarkRequest:
		job, _ := jobNamed(v.allJobs(), r.Name) // the handler says so
		return v.writeJob(job)
	case *pb.SnapshotsRequest:
		if v.limits.Root != 0 {
			return errLimitedKey
		}
	case *pb.DiffRequest:
		if v.partial() {
			return errLimitedKey
		}
	default:
		return errLimitedKey
	}
	return nil
}

// partial reports whether some of the file system is hidden from the client.
func (v *screening) partial() bool { return v.limits.Root != 0 || v.limits.SquashRoot }

func (v *screening) need(inode uint64, rights uint32) error {
	err := v.reach(inode)
	if err == nil && v.limits.SquashRoot && !posix.SquashedMay(v.trace(inode).Inode, rights) {
		return syscall.EACCES
	}
	return err
}

func (v *screening) write(inode uint64) error {
	if v.limits.ReadOnly {
		return errReadOnlyKey
	}
	return v.need(inode, posix.Read|posix.Write)
}

func (v *screening) writeJob(job *pb.Job) error {
	if job == nil {
		return nil
	}
	return v.write(job.Dir)
}

func (v *screening) admitBatch(r *pb.ChangeRequest) error {
	if err := v.checkBatch(r); err != nil {
		return err
	}
	r.Spared = slices.DeleteFunc(r.Spared, func(inode uint64) bool { return v.reach(inode) != nil })
	for _, change := range r.Batch.Changes {
		err := v.admitChange(change)
		if err != nil && v.view().Applied(r.Batch) { // and has changed the verdict itself. It only learns its outcomes
			r.Batch.Changes, r.Need = nil, nil
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (v *screening) admitJournal(r *pb.Journal) error {
	v.late = true
	applied := v.view().Journaled(r.Session)
	r.Changes = slices.DeleteFunc(r.Changes, func(deferred *pb.Deferred) bool { return deferred.Serial <= applied })
	for _, deferred := range r.Changes[:min(len(r.Changes), wire.MaxBatch+1)] {
		if err := v.admitChange(deferred.Change); err != nil {
			return err
		}
	}
	return nil
}

func (v *screening) admitChange(change *pb.Change) error {
	if v.limits.ReadOnly {
		return errReadOnlyKey
	}
	f := footprintOf([]*pb.Change{change})
	if made := change.GetMake(); made != nil {
		f.touch(made.Name.GetDir(), entered)
	}
	for inode, how := range f.inodes {
		if err := v.reach(inode); how == made && errors.Is(err, errOutside) {
			return wire.Outdated // its number came from a session that has ended
		} else if err != nil {
			return err
		}
	}
	if !v.limits.SquashRoot {
		return nil
	}
	return posix.Squash{Inode: func(number uint64) *pb.Inode { return v.trace(number).Inode }, Named: v.named}.Check(change)
}

// veil takes out of a reply what the client may not have.
func (v *screening) veil(reply proto.Message) {
	switch r := reply.(type) {
	case *pb.Leased:
		v.veilLease(r)
	case *pb.LookupReply:
		v.veilLease(r.Dir)
		v.veilLease(r.Found)
	case *pb.LeasesReply:
		for _, leased := range r.Leased {
			v.veilLease(leased)
		}
	case *pb.ChangeReply:
		v.veilLease(r.Leased)
		for _, inode := range r.Touched {
			v.veilInode(inode)
		}
	case *pb.HealthReply:
		for i := 0; v.partial() && i < len(r.Damaged); i++ {
			r.Damaged[i] = []byte("(a file that only a server's key can name)")
		}
	case *pb.SnapshotsReply:
		r.Obstacles = nil
	case *pb.JobsReply:
		r.Jobs = slices.DeleteFunc(r.Jobs, func(state *pb.JobState) bool { return v.need(state.Job.Dir, posix.Read) != nil })
	}
}

func (v *screening) veilInode(inode *pb.Inode) {
	if v.limits.SquashRoot && !posix.SquashedMay(inode, posix.Read) {
		inode.Xattrs = slices.DeleteFunc(inode.Xattrs, func(x *pb.Xattr) bool { return !strings.HasPrefix(string(x.Name), "system.") })
	}
}

// veilLease signs a grant anew: for the client's realm, and for no more than its limits allow.
func (v *screening) veilLease(leased *pb.Leased) {
	inode := leased.GetInode()
	if v.veilInode(inode); len(leased.GetGrant()) == 0 {
		return
	}
	may := func(rights uint32) bool { return !v.limits.SquashRoot || posix.SquashedMay(inode, rights) }
	access := wire.Access{
		Session: v.session, Inode: inode.Attr.Inode, Epoch: leased.Epoch, Grant: [wire.GrantSize]byte(leased.Grant),
		Generation: inode.Layout.Generation, TruncateGeneration: inode.Attr.TruncateGeneration,
	}
	terms, genuine := grant.Verify(v.fileSystem.GrantKey, &access)
	if clear(leased.Grant); genuine && may(posix.Read) {
		terms.Realm, terms.Write = v.realm, terms.Write && !v.limits.ReadOnly && may(posix.Read|posix.Write)
		grant.Sign(v.fileSystem.GrantKey, &access, terms)
		leased.Grant = access.Grant[:]
	}
}
