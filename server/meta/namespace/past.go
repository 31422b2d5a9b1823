package namespace

import (
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/epoch"
)

// What clients see of snapshots, by the numbers that inodes have there.

// EpochOf returns that of the snapshot which such a number is in, or 0 if there is none.
func (v *View) EpochOf(number uint64) uint32 {
	if asOf := epoch.InSlot(v.Epochs(), wire.Slot(number)); asOf < v.Counters().GetEpoch() {
		return asOf
	}
	return 0
}

// InSnapshot returns a live inode's version, with the layout that its data has now.
func (v *View) InSnapshot(live uint64, asOf uint32) (*pb.Inode, error) {
	then := v.At(asOf)
	inode, err := then.Inode(live)
	if v.note(then.err); err != nil {
		return nil, err
	}
	if posix.IsRegular(inode) && inode.Layout == nil && !inode.Small {
		now, err := v.Inode(live)
		if err != nil {
			return nil, err
		}
		inode.Layout = now.Layout
	}
	inode.Attr.Inode = wire.InSnapshot(live, asOf)
	return inode, nil
}

// Seen returns any inode that a client can name, and the epoch of its snapshot if it is in one.
func (v *View) Seen(number uint64) (inode *pb.Inode, asOf uint32, err error) {
	switch {
	case wire.Slot(number) == 0:
		inode, err = v.Extant(number)
		return inode, 0, err
	case number == wire.SnapshotsInode:
		return v.SnapshotsDir(), 0, nil
	}
	if asOf = v.EpochOf(number); asOf == 0 {
		return nil, 0, syscall.ESTALE
	}
	inode, err = v.InSnapshot(wire.Live(number), asOf)
	return inode, asOf, err
}

// Lookup is Entry for any directory that a client can name.
func (v *View) Lookup(name *pb.Name) (uint64, error) {
	switch dir := name.GetDir(); {
	case wire.Slot(dir) == 0:
		return v.Entry(name)
	case dir == wire.SnapshotsInode:
		if snapshot := v.SnapshotNamed(name.Name); snapshot != nil {
			return wire.InSnapshot(wire.RootInode, snapshot.Epoch), nil
		}
		return 0, posix.CheckName(name.Name)
	}
	then := v.At(v.EpochOf(name.Dir))
	if then.asOf == 0 {
		return 0, syscall.ENOENT
	}
	inode, err := then.Entry(&pb.Name{Dir: wire.Live(name.Dir), Name: name.Name})
	if v.note(then.err); inode != 0 {
		inode = wire.InSnapshot(inode, then.asOf)
	}
	return inode, err
}

// List is ReadDir, likewise.
func (v *View) List(request *pb.ReadDirRequest) (*pb.ReadDirReply, error) {
	switch {
	case wire.Slot(request.Dir) == 0:
		return v.ReadDir(request)
	case request.Dir == wire.SnapshotsInode:
		return v.listSnapshots(request), nil
	}
	then := v.At(v.EpochOf(request.Dir))
	if then.asOf == 0 {
		return nil, syscall.ENOENT
	}
	reply, err := then.ReadDir(&pb.ReadDirRequest{Dir: wire.Live(request.Dir), Position: request.Position, Limit: request.Limit})
	v.note(then.err)
	for _, entry := range reply.GetEntries() {
		if entry.Inode = wire.InSnapshot(entry.Inode, then.asOf); entry.Inode == request.Dir && string(entry.Name) == ".." {
			entry.Inode = wire.SnapshotsInode
		}
	}
	return reply, err
}

// listSnapshots takes their epochs for positions.
func (v *View) listSnapshots(request *pb.ReadDirRequest) *pb.ReadDirReply {
	entries := []*pb.DirEntry{
		{Name: []byte("."), Next: 1, Inode: wire.SnapshotsInode, Type: syscall.S_IFDIR},
		{Name: []byte(".."), Next: firstPosition, Inode: wire.RootInode, Type: syscall.S_IFDIR},
	}
	whole, _ := v.Snapshots()
	for _, snapshot := range whole {
		entries = append(entries, &pb.DirEntry{
			Name: snapshot.Name, Next: firstPosition + uint64(snapshot.Epoch), Inode: wire.InSnapshot(wire.RootInode, snapshot.Epoch), Type: syscall.S_IFDIR,
		})
	}
	entries = slices.DeleteFunc(entries, func(entry *pb.DirEntry) bool { return entry.Next <= request.Position })
	limit := min(int(max(request.Limit, 1)), len(entries))
	return &pb.ReadDirReply{Entries: entries[:limit], End: limit == len(entries)}
}

// AnyPath is Path, or else one in the latest snapshot that has the inode. It reads every shard that the store has.
func (v *View) AnyPath(number uint64) []byte {
	if path := v.Path(number); path != nil {
		return path
	}
	if !ShardOf(number).View(v.from).hasPast(number) {
		return nil
	}
	whole, _ := Shard(0).View(v.from).Snapshots()
	for _, snapshot := range slices.Backward(whole) {
		if path := v.At(snapshot.Epoch).Path(number); path != nil {
			return slices.Concat([]byte("/"+wire.SnapshotsName+"/"), snapshot.Name, path)
		}
	}
	return nil
}
