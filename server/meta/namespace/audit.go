package namespace

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"google.golang.org/protobuf/proto"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
	"github.com/plaitfs/plait/server/record"
)

// Finding is something amiss, and the next step to put it right, if there is one.
type Finding struct {
	Inode uint64
	Text  string
	Mend  *record.Mend // a shelter has no directory yet
}

// Whole reads all shards, as of one instant.
type Whole struct{ views []*View }

// NewWhole returns a reader of the shards in from.
func NewWhole(from pebble.Reader, shards uint32) Whole {
	views := make([]*View, shards)
	for s := range views {
		views[s] = Shard(s).View(from)
	}
	return Whole{views}
}

// Shards returns a view of each.
func (w Whole) Shards() []*View { return w.views }

// Of returns the view of an inode's shard, or else one in which it is not found.
func (w Whole) Of(inode uint64) *View { return w.views[min(int(ShardOf(inode)), len(w.views)-1)] }

// Inode returns one, or nil.
func (w Whole) Inode(number uint64) *pb.Inode {
	inode, _ := w.Of(number).Inode(number)
	return inode
}

// Err is as for a View.
func (w Whole) Err() (err error) {
	for _, view := range w.views {
		err = errors.Join(err, view.err)
	}
	return err
}

// audit takes the names in directories for the truth, and holds all else against them.
type audit struct {
	Whole
	ctx     context.Context
	totals  *pb.FsckReply
	found   func(Finding)
	busy    map[uint64]bool       // in a crossing that only some shards have applied
	unknown map[uint64][]*pb.Name // the names that inodes do not know of
	parents map[uint64]uint64     // of directories
}

// Audit checks names against inodes and their counts, and adds to the totals.
func (w Whole) Audit(ctx context.Context, totals *pb.FsckReply, found func(Finding)) error {
	a := &audit{w, ctx, totals, found, map[uint64]bool{}, map[uint64][]*pb.Name{}, map[uint64]uint64{}}
	for _, v := range w.views {
		for _, crossing := range v.Crossings() {
			totals.Pending++
			a.busy[crossing.Facts.GetMade()] = true
			for _, inode := range crossing.Facts.GetInodes() {
				a.busy[inode.Attr.GetInode()] = true
			}
		}
		totals.Pending += uint64(len(v.Holds()) + len(v.Truncating(-1)) + len(v.Reserving(-1)) + len(v.Owing()) + len(v.Purging()))
	}
	for _, v := range w.views {
		a.checkNames(v)
	}
	for _, v := range w.views {
		a.checkInodes(v)
		a.checkPast(v)
	}
	a.findLoops()
	return errors.Join(w.Err(), ctx.Err())
}

func (a *audit) drop(name *pb.Name, inode uint64, format string, args ...any) {
	a.found(Finding{name.Dir, fmt.Sprintf("the name %q ", name.Name) + fmt.Sprintf(format, args...),
		&record.Mend{Inode: name.Dir, Kind: &record.Mend_Drop{Drop: &pb.Named{Name: name, Inode: inode}}}})
}

func (a *audit) checkNames(v *View) {
	var dir *pb.Inode
	v.note(kv.Scan(v.from, v.key(keyName), nil, func(rest kv.Key, entry *record.Entry) bool {
		a.totals.Names++
		name := &pb.Name{Dir: rest.FirstUint(), Name: slices.Clone(rest[8:])}
		if dir.GetAttr().GetInode() != name.Dir {
			dir = a.Inode(name.Dir)
		}
		switch inode, owner := a.Inode(entry.Inode), a.Of(entry.Inode); {
		case a.busy[entry.Inode]:
		case !posix.IsDir(dir):
			a.drop(name, entry.Inode, "is in a directory that does not exist")
		case inode == nil || entry.Inode == wire.RootInode:
			a.drop(name, entry.Inode, "stands for inode %d, which does not exist", entry.Inode)
		case posix.Type(inode) != entry.Type:
			a.drop(name, entry.Inode, "has another type than its inode, %d", entry.Inode)
		case get[record.Mark](owner, owner.key(keyParent, entry.Inode, name.Dir).Bytes(name.Name)) == nil:
			a.unknown[entry.Inode] = append(a.unknown[entry.Inode], name)
		}
		return a.ctx.Err() == nil
	}))
}

func (a *audit) checkInodes(v *View) {
	count := int64(0)
	v.note(kv.Scan(v.from, v.key(keyInode), nil, func(_ kv.Key, inode *pb.Inode) bool {
		if inode.Ghost {
			return a.ctx.Err() == nil
		}
		if count++; !a.busy[inode.Attr.Inode] {
			a.checkInode(v, inode)
		}
		return a.ctx.Err() == nil
	}))
	a.totals.Inodes += uint64(count)
	if excess := int64(v.Counters().GetInodes()) - count; excess != 0 && a.ctx.Err() == nil {
		a.found(Finding{0, fmt.Sprintf("shard %d counts %d inodes, and has %d", v.shard, count+excess, count),
			&record.Mend{Inode: v.shard.base(), Kind: &record.Mend_Inodes{Inodes: -excess}}})
	}
}

func (a *audit) checkInode(v *View, inode *pb.Inode) {
	attr, number := inode.Attr, inode.Attr.Inode
	known := v.names(number, -1)
	names := slices.DeleteFunc(slices.Clone(known), func(name *pb.Name) bool { return a.Of(name.Dir).entry(name).GetInode() != number })
	informed := len(names) == len(known) && len(a.unknown[number]) == 0
	names = append(names, a.unknown[number]...)
	named, orphan := len(names) > 0 || number == wire.RootInode, get[record.Mark](v, v.key(keyOrphan, number)) != nil
	links, content := uint32(len(names)), contents{listed: true, size: attr.Size}
	if posix.IsDir(inode) {
		if content = v.contentsOf(inode); named {
			links = 2 + content.directories
		}
		if len(names) > 0 {
			a.parents[number] = names[0].Dir
		}
	}
	recount := func(format string, args ...any) {
		a.found(Finding{number, fmt.Sprintf(format, args...),
			&record.Mend{Inode: number, Kind: &record.Mend_Recount{Recount: &record.Recount{Version: attr.Version, Names: names}}}})
	}
	switch {
	case !named && (attr.Links > 0 || !orphan || (posix.IsDir(inode) && content.size > 0)):
		a.found(Finding{number, "it has no name", &record.Mend{Kind: &record.Mend_Shelter{Shelter: &pb.DirEntry{Inode: number, Type: posix.Type(inode)}}}})
	case posix.IsDir(inode) && len(names) > 1:
		a.drop(names[1], number, "is a second one for the directory %d", number)
	case attr.Links != links:
		recount("it counts %d links, and has %d", attr.Links, links)
	case attr.Size != content.size:
		recount("it counts %d names, and holds %d", attr.Size, content.size)
	case !content.listed:
		recount("its listing differs from its names")
	case !informed || (named && orphan):
		recount("it is wrong about where its names are")
	}
}

// contents sums up the names in a directory.
type contents struct {
	size        int64
	directories uint32
	listed      bool // a listing gives just those
}

func (v *View) contentsOf(dir *pb.Inode) (c contents) {
	v.note(kv.Scan(v.from, v.key(keyName, dir.Attr.Inode), nil, func(_ kv.Key, entry *record.Entry) bool {
		if c.size++; entry.Type == syscall.S_IFDIR {
			c.directories++
		}
		return true
	}))
	listed, alike := int64(0), true
	v.scanEntries(dir.Attr.Inode, max(dir.NextPosition-1, firstPosition), func(entry *record.Entry) bool {
		listed++
		alike = proto.Equal(entry, v.entry(&pb.Name{Dir: dir.Attr.Inode, Name: entry.Name}))
		return alike
	})
	c.listed = alike && listed == c.size
	return c
}

// checkPast holds each old name against the snapshots at both ends of its life, and each old file against its layout.
func (a *audit) checkPast(v *View) {
	epochs := a.views[0].Epochs()
	v.note(kv.Scan(v.from, v.key(keyPast).Byte(keyName), nil, func(rest kv.Key, past *record.Past) bool {
		entry, holders := decode[record.Entry](v, past), epoch.Between(epochs, past.Born, deathIn(rest))
		if len(holders) == 0 || holders[len(holders)-1] >= epochs.Floor {
			return a.ctx.Err() == nil
		}
		for _, asOf := range []uint32{holders[0], holders[len(holders)-1]} {
			owner := a.Of(entry.Inode)
			if _, err := owner.InSnapshot(entry.Inode, asOf); err != nil {
				a.found(Finding{Inode: rest.FirstUint(), Text: fmt.Sprintf("in the snapshot %q, the name %q stands for inode %d, which it lacks: delete the snapshot",
					a.views[0].Snapshot(asOf).GetName(), entry.Name, entry.Inode)})
				break
			}
		}
		return a.ctx.Err() == nil
	}))
}

// findLoops walks up from each directory, as far as no earlier walk has been.
func (a *audit) findLoops() {
	walks := make(map[uint64]uint64, len(a.parents))
	for start := range a.parents {
		at := start
		for ; walks[at] == 0 && a.parents[at] != 0; at = a.parents[at] {
			walks[at] = start
		}
		if walks[at] != start {
			continue
		}
		for _, name := range append(a.Of(at).names(at, -1), a.unknown[at]...) {
			if name.Dir == a.parents[at] {
				a.drop(name, at, "makes the directory %d lie below itself", at)
			}
		}
	}
}
