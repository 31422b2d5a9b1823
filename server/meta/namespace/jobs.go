package namespace

import (
	"cmp"
	"math"
	"slices"
	"syscall"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// OwnSession is the one in which a shard's leader makes changes itself, one at a time. It holds nothing, so it never
// begins or ends, and no failover waits for it.
const OwnSession = math.MaxUint64

// OwnBatch returns the next batch of that session.
func (v *View) OwnBatch(change *pb.Change) *pb.Batch {
	next := get[record.Session](v, v.key(keySession, OwnSession)).GetFloor() + 1
	return &pb.Batch{Session: OwnSession, Sequence: next, Floor: next, Changes: []*pb.Change{change}}
}

// handDown returns the striping of what is made in a directory. In a job's own directory that begins a version, and below
// it belongs to one. While a command marks a version, all that the job makes belongs to that.
func (t *txn) handDown(m Map, dir *pb.Inode, kind uint32) *pb.Striping {
	var job *pb.Job
	checkpoint := dir.Striping.GetCheckpoint()
	for _, each := range m.Policy.GetJobs() {
		if each.Dir == dir.Attr.Inode {
			job, checkpoint = each, &pb.Checkpoint{Job: each.Id, Version: t.counters.Clock}
			break
		} else if each.Id == checkpoint.GetJob() {
			job = each
		}
	}
	if job == nil {
		return dir.Striping
	}
	striping := proto.CloneOf(cmp.Or(dir.Striping, &pb.Striping{}))
	if striping.Checkpoint = checkpoint; job.Mark != 0 {
		striping.Checkpoint = &pb.Checkpoint{Job: job.Id, Version: job.Mark, Marked: true}
	}
	if job.CopyAfterDemotion && kind == syscall.S_IFREG {
		striping.Mode = pb.Striping_LAZY
	}
	return striping
}

// InJob reports whether what is made in a directory belongs to a job.
func (v *View) InJob(dir *pb.Inode) bool {
	return slices.ContainsFunc(v.sharedMap().Policy.GetJobs(), func(job *pb.Job) bool {
		return job.Dir == dir.Attr.Inode || job.Id == dir.Striping.GetCheckpoint().GetJob()
	})
}

// Member is a name below a job's directory that belongs to a version.
type Member struct {
	Name       *pb.Name
	Inode      *pb.Inode
	Checkpoint *pb.Checkpoint
}

// maxDepth is as deep as a path can reach.
const maxDepth = 2048

// EachMember visits the names of a job's versions, those in a directory before its own.
//
// A name belongs to the version that its inode was made for, or to its directory's if that is newer: what was moved or linked into
// a version is a part of it. A file or a directory that the job did not make belongs to none, and nor does a further name at the top.
func (w Whole) EachMember(job *pb.Job, visit func(Member)) {
	var walk func(dir uint64, above *pb.Checkpoint, depth int)
	walk = func(dir uint64, above *pb.Checkpoint, depth int) {
		var entries []*record.Entry
		w.Of(dir).scanEntries(dir, math.MaxInt64, func(entry *record.Entry) bool {
			entries = append(entries, entry)
			return true
		})
		for _, entry := range entries {
			inode, checkpoint := w.Inode(entry.Inode), above
			if inode == nil { // its shard is a step behind
				continue
			}
			own := cmp.Or(inode.Layout.GetCheckpoint(), inode.Striping.GetCheckpoint())
			if own.GetJob() != job.Id && (posix.IsDir(inode) || posix.IsRegular(inode)) {
				continue
			}
			if own.GetVersion() > above.GetVersion() && (above != nil || posix.IsDir(inode) || inode.Attr.Links == 1) {
				checkpoint = own
			}
			if posix.IsDir(inode) && depth < maxDepth {
				walk(entry.Inode, checkpoint, depth+1)
			}
			if checkpoint != nil {
				visit(Member{&pb.Name{Dir: dir, Name: entry.Name}, inode, checkpoint})
			}
		}
	}
	walk(job.Dir, nil, 0)
}

// Above reports whether a directory is another, or holds it at some depth.
func (w Whole) Above(dir, other uint64) bool {
	for range maxDepth {
		parent := w.Of(other).parent(other)
		if other == dir || parent == other {
			break
		}
		other = parent
	}
	return other == dir
}
