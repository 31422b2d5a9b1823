package namespace

import (
	"syscall"

	"github.com/plaitfs/plait/internal/kv"
	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire/pb"
	"github.com/plaitfs/plait/server/record"
)

// liveDir passes on a directory that has been read, unless it has been removed.
func liveDir(dir *pb.Inode, err error) (*pb.Inode, error) {
	switch {
	case err != nil:
		return nil, syscall.ENOENT
	case !posix.IsDir(dir):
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
	if err := posix.CheckPlace(name); err != nil {
		return p, err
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
		entry := &record.Entry{Name: p.name, Inode: number, Type: posix.Type(inode), Position: p.entry.GetPosition(), Epoch: t.counters.Epoch}
		if p.entry == nil {
			entry.Position = t.takePosition(p.dir)
		}
		t.put(t.key(keyName, dir).Bytes(p.name), entry)
		t.put(t.positionKey(dir, entry.Position), entry)
	}
	if t.owns(number) {
		t.mark(t.key(keyParent, number, dir).Bytes(p.name))
	}
	posix.Enter(p.dir, inode)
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
	posix.Leave(p.dir, p.inode)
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
func (t *txn) dropLink(at place) {
	inode := at.inode
	if posix.DropLink(inode); inode.Attr.Links == 0 && t.owns(inode.Attr.Inode) {
		inode.Home = at.dir.Attr.Inode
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
	if err != nil {
		return nil, syscall.ENOENT
	}
	if err := posix.AddLink(inode); err != nil {
		return nil, err
	}
	if inode.Attr.Links == 1 && t.owns(change.Inode) {
		t.delete(t.key(keyOrphan, change.Inode))
	}
	t.save(inode)
	t.enter(p, inode)
	return inode, nil
}

func (t *txn) remove(change *pb.Remove) error {
	p, err := t.find(change.GetName())
	if err != nil {
		return err
	}
	if change.Inode != 0 && p.entry.GetInode() != change.Inode {
		return syscall.ENOENT
	}
	if err := posix.Removable(p.inode, change.Directory); err != nil {
		return err
	}
	t.leave(p)
	t.vacate(p)
	t.dropLink(p)
	return nil
}
