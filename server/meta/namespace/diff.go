package namespace

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

const (
	comparedAtOnce = 16384   // inodes
	diffBytes      = 1 << 20 // of paths, after which a reply takes no more inodes
	namesCompared  = 256     // of one inode
	maxDiffPath    = 4096    // the end of a longer one is kept
)

// Diff compares the shard's inodes, from one on. It finds their paths in every shard that the store has.
func (v *View) Diff(r *pb.DiffRequest) *pb.DiffReply {
	d := differ{before: v.At(r.Before), after: v.At(r.After), reply: &pb.DiffReply{}}
	defer func() { v.note(cmp.Or(d.before.err, d.after.err)) }()
	earlier, later := d.before.inodesFrom(r.From), d.after.inodesFrom(r.From)
	end := uint64(math.MaxUint64) // up to which both pages are complete
	for _, page := range []map[uint64]*pb.Inode{earlier, later} {
		if len(page) == comparedAtOnce {
			end = min(end, slices.Max(slices.Collect(maps.Keys(page)))+1)
		}
	}
	for _, number := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(earlier)), maps.Keys(later))))) {
		if number >= end || d.bytes > diffBytes {
			d.reply.Next = number
			return d.reply
		}
		if before, after := earlier[number], later[number]; before.GetEpoch() != after.GetEpoch() {
			d.compare(number, before, after)
		}
	}
	if end != math.MaxUint64 {
		d.reply.Next = end
	}
	return d.reply
}

func (v *View) inodesFrom(start uint64) map[uint64]*pb.Inode {
	page := map[uint64]*pb.Inode{}
	scanVersions(v, v.key(keyInode), kv.Key{}.Uint(start), func(_ kv.Key, inode *pb.Inode) bool {
		inode.Layout, page[inode.Attr.Inode] = nil, inode
		return len(page) < comparedAtOnce
	})
	return page
}

type differ struct {
	before, after *View
	reply         *pb.DiffReply
	bytes         int
}

func (d *differ) compare(number uint64, before, after *pb.Inode) {
	had, has := d.before.names(number, namesCompared), d.after.names(number, namesCompared)
	without := func(names, others []*pb.Name) []*pb.Name {
		return slices.DeleteFunc(slices.Clone(names), func(name *pb.Name) bool {
			return slices.ContainsFunc(others, func(other *pb.Name) bool { return proto.Equal(name, other) })
		})
	}
	lost, gained := without(had, has), without(has, had)
	add := func(kind pb.Difference_Kind, path, former []byte) {
		d.bytes += len(path) + len(former)
		d.reply.Differences = append(d.reply.Differences, &pb.Difference{Kind: kind, Path: path, FormerPath: former, Type: posix.Type(cmp.Or(after, before))})
	}
	for i := range max(len(lost), len(gained)) {
		switch {
		case i >= len(lost):
			add(pb.Difference_ADDED, d.after.pathOf(gained[i]), nil)
		case i >= len(gained):
			add(pb.Difference_REMOVED, d.before.pathOf(lost[i]), nil)
		default:
			add(pb.Difference_RENAMED, d.after.pathOf(gained[i]), d.before.pathOf(lost[i]))
		}
	}
	if before.GetAttr().GetLinks() == 0 || after.GetAttr().GetLinks() == 0 || !modified(before, after, len(lost)+len(gained) > 0) {
		return
	}
	if number == wire.RootInode {
		add(pb.Difference_MODIFIED, []byte("/"), nil)
	}
	for _, name := range has {
		add(pb.Difference_MODIFIED, d.after.pathOf(name), nil)
	}
}

// modified does not count what the changes of a directory's names, or of an inode's own, do to it. Otherwise it goes by ctime
// too, since mtime can be set back.
func modified(before, after *pb.Inode, renamed bool) bool {
	a, b := before.Attr, after.Attr
	if a.Mode != b.Mode || a.Uid != b.Uid || a.Gid != b.Gid || !slices.EqualFunc(before.Xattrs, after.Xattrs, func(x, y *pb.Xattr) bool { return proto.Equal(x, y) }) {
		return true
	}
	return !posix.IsDir(after) && (a.Size != b.Size || before.MtimeSetAt != after.MtimeSetAt || !proto.Equal(a.Mtime, b.Mtime) || (!renamed && !proto.Equal(a.Ctime, b.Ctime)))
}

func (v *View) pathOf(name *pb.Name) []byte {
	path := slices.Concat(v.Path(name.Dir), []byte("/"), name.Name)
	return path[max(len(path)-maxDiffPath, 0):]
}
