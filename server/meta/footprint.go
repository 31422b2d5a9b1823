package meta

import (
	"cmp"
	"maps"
	"slices"

	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

type name struct {
	dir  uint64
	text string
}

func (n name) message() *pb.Name { return &pb.Name{Dir: n.dir, Name: []byte(n.text)} }

// touch is what a batch does to an inode. Each is more than the one before.
type touch int

const (
	entered touch = iota + 1 // a directory gains or loses a name, which other changes may do beside it
	changed
	made
	cut // I/O servers have a part in it, and the caller's own lease must go too
)

// footprint is all that a batch can alter.
type footprint struct {
	names  []name // sorted
	taken  []name // those whose inodes lose them
	inodes map[uint64]touch
}

func (f *footprint) touch(inode uint64, how touch) {
	if inode != 0 {
		f.inodes[inode] = max(f.inodes[inode], how)
	}
}

func nameOf(n *pb.Name) name { return name{n.GetDir(), string(n.GetName())} }

func (f *footprint) name(n *pb.Name) {
	f.names = append(f.names, nameOf(n))
	f.touch(n.GetDir(), entered)
}

func (f *footprint) take(n *pb.Name) {
	f.name(n)
	f.taken = append(f.taken, nameOf(n))
}

// learn adds what the names stand for.
func (f *footprint) learn(found []*pb.Named) {
	for _, named := range found {
		if slices.Contains(f.taken, nameOf(named.Name)) {
			f.touch(named.Inode, changed)
		}
	}
}

// subject returns an inode to which the most is done, or 0.
func (f *footprint) subject() (subject uint64) {
	for inode, how := range f.inodes {
		if how > f.inodes[subject] {
			subject = inode
		}
	}
	return subject
}

// within reports whether all of it is on one shard.
func (f *footprint) within(shard uint32) bool {
	for inode := range f.inodes {
		if wire.ShardOf(inode) != shard {
			return false
		}
	}
	return true
}

// holds returns what each shard must keep shut, in the order of the gates.
func (f *footprint) holds(spared []uint64) map[uint32]*record.Hold {
	byShard := map[uint32]*record.Hold{}
	of := func(inode uint64) *record.Hold {
		shard := wire.ShardOf(inode)
		if byShard[shard] == nil {
			byShard[shard] = &record.Hold{}
		}
		return byShard[shard]
	}
	for _, n := range f.names {
		of(n.dir).Names = append(of(n.dir).Names, n.message())
	}
	for _, inode := range slices.Sorted(maps.Keys(f.inodes)) {
		how := f.inodes[inode]
		of(inode).Inodes = append(of(inode).Inodes, &record.Claim{Inode: inode, Alone: how > entered, Spared: how != cut && slices.Contains(spared, inode)})
	}
	return byShard
}

func footprintOf(changes []*pb.Change) footprint {
	f := footprint{inodes: map[uint64]touch{}}
	for _, change := range changes {
		switch kind := change.GetKind().(type) {
		case *pb.Change_Make:
			if f.touch(kind.Make.GetInode(), made); !kind.Make.GetNameless() {
				f.name(kind.Make.GetName())
			}
		case *pb.Change_Link:
			f.name(kind.Link.GetName())
			f.touch(kind.Link.GetInode(), changed)
		case *pb.Change_Remove:
			f.take(kind.Remove.GetName())
		case *pb.Change_Rename:
			f.take(kind.Rename.GetFrom())
			f.take(kind.Rename.GetTo())
		case *pb.Change_SetAttr:
			if f.touch(kind.SetAttr.GetInode(), changed); kind.SetAttr != nil && kind.SetAttr.Size != nil {
				f.touch(kind.SetAttr.Inode, cut)
			}
		default:
			f.touch(cmp.Or(change.GetCommit().GetInode(), change.GetSetXattr().GetInode(), change.GetWrite().GetInode(), change.GetUnfold().GetInode()), changed)
			f.touch(cmp.Or(change.GetAllocate().GetInode(), change.GetSetStriping().GetInode()), cut)
		}
	}
	slices.SortFunc(f.names, func(a, b name) int { return cmp.Or(cmp.Compare(a.dir, b.dir), cmp.Compare(a.text, b.text)) })
	f.names = slices.Compact(f.names)
	return f
}
