package namespace

import (
	"bytes"
	"syscall"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

const (
	permissionBits = 0o7777
	maxLinks       = 1<<31 - 1
)

func checkName(name []byte) error {
	switch {
	case len(name) > wire.MaxName:
		return syscall.ENAMETOOLONG
	case len(name) == 0 || bytes.ContainsAny(name, "/\x00") || string(name) == "." || string(name) == "..":
		return syscall.EINVAL
	}
	return nil
}

// liveDir passes on a directory that has been read, unless it has been removed.
func liveDir(dir *pb.Inode, err error) (*pb.Inode, error) {
	switch {
	case err != nil:
		return nil, syscall.ENOENT
	case !isDir(dir):
		return nil, syscall.ENOTDIR
	case dir.Attr.Links == 0:
		return nil, syscall.ENOENT
	}
	return dir, nil
}

// place is a name in a directory, and what stands there, if anything.
type place struct {
	dir   *pb.Inode
	name  []byte
	entry *record.Entry
	inode *pb.Inode
}

// locate leaves out the inode that stands at the place.
func (t *txn) locate(name *pb.Name) (p place, err error) {
	p.name = name.GetName()
	if err := checkName(p.name); err != nil {
		return p, err
	}
	if name.GetDir() == wire.RootInode && string(p.name) == wire.SnapshotsName {
		return p, wire.ErrReadOnly
	}
	if p.dir, err = liveDir(t.load(name.GetDir())); err == nil {
		p.entry = t.entryAt(name)
	}
	return p, err
}

func (t *txn) find(name *pb.Name) (place, error) {
	p, err := t.locate(name)
	if p.entry != nil {
		p.inode, err = t.load(p.entry.Inode)
	}
	return p, err
}

func (t *txn) findFree(name *pb.Name) (place, error) {
	p, err := t.locate(name)
	if p.entry != nil {
		err = syscall.EEXIST
	}
	return p, err
}

// enter names inode at p. A name that is replaced keeps its position, so a listing meets it once.
func (t *txn) enter(p place, inode *pb.Inode) {
	dir, number := p.dir.Attr.Inode, inode.Attr.Inode
	if t.owns(dir) {
		entry := &record.Entry{Name: p.name, Inode: number, Type: fileType(inode), Position: p.entry.GetPosition(), Epoch: t.counters.Epoch}
		if p.entry == nil {
			entry.Position = t.takePosition(p.dir)
		}
		t.put(t.key(keyName, dir).Bytes(p.name), entry)
		t.put(t.positionKey(dir, entry.Position), entry)
	}
	if t.owns(number) {
		t.mark(t.key(keyParent, number, dir).Bytes(p.name))
	}
	if isDir(inode) {
		p.dir.Attr.Links++
	}
	p.dir.Attr.Size++ // a directory's size is its count of entries
	t.setMtime(p.dir, t.now)
	t.save(p.dir)
}

// leave takes the name at p away. The caller then enters it again, or vacates its position.
func (t *txn) leave(p place) {
	dir := p.dir.Attr.Inode
	if t.owns(dir) {
		t.dropEntry(dir, p.name, p.entry)
	}
	if t.owns(p.entry.Inode) {
		t.dropParent(p.entry.Inode, dir, p.name)
	}
	if isDir(p.inode) {
		p.dir.Attr.Links--
	}
	p.dir.Attr.Size--
	t.setMtime(p.dir, t.now)
	t.save(p.dir)
}

func (t *txn) dropEntry(dir uint64, name []byte, entry *record.Entry) {
	for _, key := range []kv.Key{t.key(keyName, dir).Bytes(name), t.positionKey(dir, entry.Position)} {
		t.preserve(key, entry)
		t.delete(key)
	}
}

func (t *txn) dropParent(inode, dir uint64, name []byte) {
	key := t.key(keyParent, inode, dir).Bytes(name)
	if t.counters.LastKept != 0 {
		t.preserve(key, get[record.Mark](t.View, key))
	}
	t.delete(key)
}

// dropLink counts a name less. An inode that has none left stays as an orphan, since a client may hold it open.
func (t *txn) dropLink(inode *pb.Inode) {
	inode.Attr.Links--
	if isDir(inode) {
		inode.Attr.Links = 0
	}
	if inode.Attr.Links == 0 && t.owns(inode.Attr.Inode) {
		t.mark(t.key(keyOrphan, inode.Attr.Inode))
	}
	t.save(inode)
}

func (t *txn) link(change *pb.Link) (*pb.Inode, error) {
	p, err := t.findFree(change.GetName())
	if err != nil {
		return nil, err
	}
	inode, err := t.load(change.Inode)
	switch {
	case err != nil || (inode.Attr.Links == 0 && !inode.Linkable):
		return nil, syscall.ENOENT
	case isDir(inode):
		return nil, syscall.EPERM
	case inode.Attr.Links == maxLinks:
		return nil, syscall.EMLINK
	}
	if inode.Linkable && t.owns(change.Inode) {
		inode.Linkable = false
		t.delete(t.key(keyOrphan, change.Inode))
	}
	inode.Attr.Links++
	t.save(inode)
	t.enter(p, inode)
	return inode, nil
}

// removable says why a caller who expects a directory, or anything else, cannot remove what is at p.
func removable(p place, directory bool) error {
	switch {
	case p.entry == nil:
		return syscall.ENOENT
	case directory && !isDir(p.inode):
		return syscall.ENOTDIR
	case !directory && isDir(p.inode):
		return syscall.EISDIR
	case directory && p.inode.Attr.Size > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

func (t *txn) remove(change *pb.Remove) error {
	p, err := t.find(change.GetName())
	if err != nil {
		return err
	}
	if change.Inode != 0 && p.entry.GetInode() != change.Inode {
		return syscall.ENOENT
	}
	if err := removable(p, change.Directory); err != nil {
		return err
	}
	t.leave(p)
	t.vacate(p)
	t.dropLink(p.inode)
	return nil
}
