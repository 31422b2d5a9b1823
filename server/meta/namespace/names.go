package namespace

import (
	"bytes"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/layout"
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

// place is a name in a directory, and what stands there, if anything.
type place struct {
	dir   *pb.Inode
	name  []byte
	entry *record.Entry
	inode *pb.Inode
}

func (t *txn) find(name *pb.Name) (p place, err error) {
	p.name = name.GetName()
	if err := checkName(p.name); err != nil {
		return p, err
	}
	if p.dir, err = t.load(name.GetDir()); err != nil {
		return p, syscall.ENOENT
	}
	if !isDir(p.dir) {
		return p, syscall.ENOTDIR
	}
	if p.entry = t.entry(name); p.entry != nil {
		p.inode, err = t.load(p.entry.Inode)
	}
	return p, err
}

func (t *txn) findFree(name *pb.Name) (place, error) {
	p, err := t.find(name)
	if err == nil && p.entry != nil {
		err = syscall.EEXIST
	}
	return p, err
}

// enter names inode at p. A name that is replaced keeps its position, so a listing meets it once.
func (t *txn) enter(p place, inode *pb.Inode) {
	dir := p.dir.Attr.Inode
	entry := &record.Entry{
		Name: p.name, Inode: inode.Attr.Inode, Type: fileType(inode), Position: p.entry.GetPosition(), Epoch: t.counters.Epoch,
	}
	if p.entry == nil {
		entry.Position = p.dir.NextPosition
		p.dir.NextPosition++
	}
	t.put(t.key(keyName, dir).Bytes(p.name), entry)
	t.put(t.key(keyPosition, dir, entry.Position), entry)
	t.mark(t.key(keyParent, entry.Inode, dir).Bytes(p.name))
	if isDir(inode) {
		p.dir.Attr.Links++
	}
	p.dir.Attr.Size++ // a directory's size is its count of entries
	p.dir.Attr.Mtime = t.now
	t.save(p.dir)
}

// leave takes the name at p away.
func (t *txn) leave(p place) {
	dir := p.dir.Attr.Inode
	t.delete(t.key(keyName, dir).Bytes(p.name))
	t.delete(t.key(keyPosition, dir, p.entry.Position))
	t.delete(t.key(keyParent, p.entry.Inode, dir).Bytes(p.name))
	if isDir(p.inode) {
		p.dir.Attr.Links--
	}
	p.dir.Attr.Size--
	p.dir.Attr.Mtime = t.now
	t.save(p.dir)
}

// dropLink counts a name less. A file that has none left stays as an orphan, since a client may hold it open.
func (t *txn) dropLink(inode *pb.Inode) {
	inode.Attr.Links--
	if isDir(inode) || (inode.Attr.Links == 0 && !isRegular(inode)) {
		t.free(inode.Attr.Inode)
		return
	}
	if inode.Attr.Links == 0 {
		t.mark(t.key(keyOrphan, inode.Attr.Inode))
	}
	t.save(inode)
}

func (t *txn) make(session *record.Session, change *pb.Make) (*pb.Inode, error) {
	p, err := t.findFree(change.GetName())
	if err != nil {
		return nil, err
	}
	granted := func(r *pb.InodeRange) bool { return change.Inode-r.First < r.Count }
	if _, free := t.Inode(change.Inode); free == nil || !slices.ContainsFunc(session.Granted, granted) {
		return nil, wire.Outdated
	}
	inode := &pb.Inode{Attr: &pb.Attr{
		Inode: change.Inode, Mode: change.Mode & (syscall.S_IFMT | permissionBits), Links: 1,
		Uid: change.Uid, Gid: change.Gid, Atime: t.now, Mtime: t.now,
	}}
	if err := t.furnish(inode, p.dir, change); err != nil {
		return nil, err
	}
	if p.dir.Attr.Mode&syscall.S_ISGID != 0 {
		inode.Attr.Gid = p.dir.Attr.Gid
		if isDir(inode) {
			inode.Attr.Mode |= syscall.S_ISGID
		}
	}
	t.counters.Inodes++
	t.save(inode)
	t.enter(p, inode)
	return inode, nil
}

// furnish gives a new inode what its type needs.
func (t *txn) furnish(inode, dir *pb.Inode, change *pb.Make) (err error) {
	if len(change.Content) > 0 && fileType(inode) != syscall.S_IFLNK {
		return syscall.EINVAL
	}
	switch fileType(inode) {
	case syscall.S_IFREG:
		inode.Layout, err = layout.Place(change.Inode, dir.Striping, t.servers())
	case syscall.S_IFDIR:
		inode.Attr.Links, inode.NextPosition, inode.Striping = 2, firstPosition, dir.Striping
	case syscall.S_IFLNK:
		inode.Content, inode.Attr.Size = change.Content, int64(len(change.Content))
		switch {
		case len(change.Content) == 0:
			err = syscall.ENOENT
		case len(change.Content) > wire.MaxTarget:
			err = syscall.ENAMETOOLONG
		case bytes.IndexByte(change.Content, 0) >= 0:
			err = syscall.EINVAL
		}
	case syscall.S_IFCHR, syscall.S_IFBLK:
		inode.Attr.Device = change.Device
	case syscall.S_IFIFO, syscall.S_IFSOCK:
	default:
		err = syscall.EINVAL
	}
	return err
}

func (t *txn) link(change *pb.Link) (*pb.Inode, error) {
	p, err := t.findFree(change.GetName())
	if err != nil {
		return nil, err
	}
	inode, err := t.load(change.Inode)
	switch {
	case err != nil || inode.Attr.Links == 0:
		return nil, syscall.ENOENT
	case isDir(inode):
		return nil, syscall.EPERM
	case inode.Attr.Links == maxLinks:
		return nil, syscall.EMLINK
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
	if err := removable(p, change.Directory); err != nil {
		return err
	}
	t.leave(p)
	t.dropLink(p.inode)
	return nil
}
