package namespace

import (
	"fmt"
	"syscall"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/layout"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// Shelter is the directory in the root that takes what has no name.
const Shelter = "lost+found"

// NameOf returns the name that a mend makes or takes away, or nil.
func NameOf(mend *record.Mend) *pb.Name {
	switch kind := mend.GetKind().(type) {
	case *record.Mend_MakeShelter:
		return &pb.Name{Dir: wire.RootInode, Name: []byte(Shelter)}
	case *record.Mend_Shelter:
		return &pb.Name{Dir: mend.Inode, Name: fmt.Append(nil, "#", kind.Shelter.GetInode())}
	}
	return mend.GetDrop().GetName()
}

// mend changes one shard alone. What it leaves amiss on another, the next audit finds.
func (t *txn) mend(mend *record.Mend) (shelter uint64, err error) {
	inode, err := t.load(mend.GetInode())
	switch kind := mend.GetKind().(type) {
	case *record.Mend_Inodes:
		t.counters.Inodes += uint64(kind.Inodes)
	case *record.Mend_MakeShelter:
		return t.makeShelter(mend)
	case *record.Mend_Drop:
		t.dropName(inode, kind.Drop)
	case *record.Mend_Recount:
		if err == nil && inode.Attr.Version == kind.Recount.GetVersion() {
			t.recount(inode, kind.Recount.GetNames())
		}
	case *record.Mend_Shelter:
		p, err := t.findFree(NameOf(mend))
		if err != nil {
			return 0, fmt.Errorf("cannot name inode %d in /%s: %w", kind.Shelter.GetInode(), Shelter, err)
		}
		t.enter(p, &pb.Inode{Attr: &pb.Attr{Inode: kind.Shelter.GetInode(), Mode: kind.Shelter.GetType()}})
	case *record.Mend_Adopt:
		if _, malformed := layout.StripesOf(kind.Adopt); err != nil && malformed == nil {
			t.adopt(mend, kind.Adopt)
		}
	case *record.Mend_Disown:
		if inode.GetLayout() != nil {
			t.put(t.key(keyNews, uint64(kind.Disown), mend.Inode), &pb.Layout{Generation: inode.Layout.Generation})
		}
	}
	return 0, nil
}

// newPrivate returns an inode that has been counted.
func (t *txn) newPrivate(number uint64, mode uint32, owner *record.Mend) *pb.Inode {
	t.counters.Inodes++
	return &pb.Inode{Attr: &pb.Attr{Inode: number, Mode: mode, Links: 1, Uid: owner.Uid, Gid: owner.Gid, Atime: t.now, Mtime: t.now}}
}

func (t *txn) makeShelter(mend *record.Mend) (uint64, error) {
	p, err := t.locate(NameOf(mend))
	switch {
	case err != nil:
		return 0, err
	case p.entry.GetType() == syscall.S_IFDIR:
		return p.entry.Inode, nil
	case p.entry != nil:
		return 0, wire.Errorf(syscall.ENOTDIR, "/%s is not a directory: rename it", Shelter)
	}
	dir := t.newPrivate(t.counters.NextInode, syscall.S_IFDIR|0o700, mend)
	t.counters.NextInode++
	dir.Attr.Links, dir.NextPosition = 2, firstPosition
	t.save(dir)
	t.enter(p, dir)
	return dir.Attr.Inode, nil
}

// adopt leaves the size to be learned from the I/O servers, as after a restore.
func (t *txn) adopt(mend *record.Mend, placed *pb.Layout) {
	number := mend.Inode
	inode := t.newPrivate(number, syscall.S_IFREG|0o600, mend)
	placed.Doubtful, t.counters.NextInode = true, max(t.counters.NextInode, number+1)
	t.setLayout(inode, placed)
	t.save(inode)
}

// dropName takes a directory that is nil if it does not exist.
func (t *txn) dropName(dir *pb.Inode, named *pb.Named) {
	name := named.GetName()
	entry := t.entry(name)
	if entry == nil || entry.Inode != named.Inode {
		return
	}
	if t.dropEntry(name.Dir, name.Name, entry); posix.IsDir(dir) {
		t.vacate(place{dir: dir, entry: entry})
		content := t.contentsOf(dir)
		dir.Attr.Size, dir.Attr.Links = content.size, min(dir.Attr.Links, 2+content.directories)
		t.save(dir)
	}
}

func (t *txn) recount(inode *pb.Inode, names []*pb.Name) {
	number := inode.Attr.Inode
	for _, name := range t.names(number, -1) {
		t.dropParent(number, name.Dir, name.Name)
	}
	for _, name := range names {
		t.mark(t.key(keyParent, number, name.Dir).Bytes(name.Name))
	}
	named := len(names) > 0 || number == wire.RootInode
	if inode.Attr.Links = uint32(len(names)); named {
		inode.Linkable = false
		t.delete(t.key(keyOrphan, number))
	}
	if posix.IsDir(inode) {
		content := t.contentsOf(inode)
		if inode.Attr.Size = content.size; named {
			inode.Attr.Links = 2 + content.directories
		}
		if !content.listed {
			t.relist(inode)
		}
	}
	t.save(inode)
}

// relist gives every name of a directory a new position.
func (t *txn) relist(dir *pb.Inode) {
	number := dir.Attr.Inode
	for _, kind := range []byte{keyPosition, keyPage} {
		t.note(t.batch.DeleteRange(t.key(kind, number), t.key(kind, number).End(), nil))
	}
	dir.NextPosition = firstPosition + (pageOf(max(dir.NextPosition, firstPosition))+1)*pageSize
	t.note(kv.Scan(t.from, t.key(keyName, number), nil, func(name kv.Key, entry *record.Entry) bool {
		t.dropEntry(number, name, entry)
		entry.Name, entry.Position, entry.Epoch = name, t.takePosition(dir), t.counters.Epoch
		t.put(t.key(keyName, number).Bytes(name), entry)
		t.put(t.positionKey(number, entry.Position), entry)
		return true
	}))
}
