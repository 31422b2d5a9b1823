package client

import (
	"slices"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/posix"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// draft is a change as its shard will make it, versions and all, on copies of inodes that the client owns.
type draft struct {
	held   *holdings
	at     time.Time
	now    *pb.Time
	inodes []*pb.Inode
	names  []*pb.Named
}

func (s *session) newDraft() *draft {
	now := time.Now()
	return &draft{held: &s.held, at: now, now: pb.NewTime(now)}
}

// load returns nil for 0.
func (d *draft) load(number uint64) *pb.Inode {
	if i := slices.IndexFunc(d.inodes, func(inode *pb.Inode) bool { return inode.Attr.Inode == number }); i >= 0 {
		return d.inodes[i]
	}
	if number == 0 {
		return nil
	}
	inode := posix.Copy(d.held.entries[number].inode)
	d.inodes = append(d.inodes, inode)
	return inode
}

// save keeps ctime from going back, whichever clock set it last.
func (d *draft) save(inode *pb.Inode) {
	inode.Attr.Ctime, inode.Attr.Version = posix.Later(inode.Attr.Ctime, d.now), inode.Attr.Version+1
}

// find returns a directory, and what stands at a name in it.
func (d *draft) find(name *pb.Name) (dir, inode *pb.Inode, err error) {
	if err := posix.CheckPlace(name); err != nil {
		return nil, nil, err
	}
	if dir = d.load(name.Dir); !posix.IsDir(dir) || dir.Attr.Links == 0 {
		return nil, nil, syscall.ENOENT
	}
	return dir, d.load(d.held.entries[name.Dir].dir.names[string(name.Name)]), nil
}

func (d *draft) findFree(name *pb.Name) (dir *pb.Inode, err error) {
	dir, inode, err := d.find(name)
	if inode != nil {
		err = syscall.EEXIST
	}
	return dir, err
}

func (d *draft) enter(dir *pb.Inode, name *pb.Name, inode *pb.Inode) {
	posix.Enter(dir, inode)
	dir.Attr.Mtime, d.names = d.now, append(d.names, &pb.Named{Name: name, Inode: inode.Attr.Inode})
	d.save(dir)
	d.save(inode)
}

func (d *draft) leave(dir *pb.Inode, name *pb.Name, inode *pb.Inode) {
	posix.Leave(dir, inode)
	dir.Attr.Mtime, d.names = d.now, append(d.names, &pb.Named{Name: name})
	d.save(dir)
}

func (d *draft) unlink(dir *pb.Inode, name *pb.Name, inode *pb.Inode, directory bool) error {
	if err := posix.Removable(inode, directory); err != nil {
		return err
	}
	d.leave(dir, name, inode)
	posix.DropLink(inode)
	d.save(inode)
	return nil
}

func (d *draft) apply(change *pb.Change) (err error) {
	switch kind := change.Kind.(type) {
	case *pb.Change_Make:
		return d.make(kind.Make)
	case *pb.Change_Link:
		return d.link(kind.Link)
	case *pb.Change_Remove:
		dir, inode, err := d.find(kind.Remove.Name)
		if err != nil {
			return err
		}
		return d.unlink(dir, kind.Remove.Name, inode, kind.Remove.Directory)
	case *pb.Change_Rename:
		return d.rename(kind.Rename)
	}
	inode := d.load(resultOf(change))
	switch {
	case inode == nil || inode.Attr.Links == 0: // which its shard may be about to free
		return syscall.ESTALE
	case change.GetSetAttr() != nil:
		posix.SetAttr(inode, change.GetSetAttr())
	default:
		err = posix.SetXattr(inode, change.GetSetXattr())
	}
	d.save(inode)
	return err
}

func (d *draft) make(change *pb.Make) error {
	dir, err := d.findFree(change.Name)
	if err != nil {
		return err
	}
	inode, err := posix.New(dir, change, d.now)
	if err != nil {
		return err
	}
	inode.Striping, d.inodes = dir.Striping, append(d.inodes, inode)
	d.enter(dir, change.Name, inode)
	return nil
}

func (d *draft) link(change *pb.Link) error {
	dir, err := d.findFree(change.Name)
	inode := d.load(change.Inode)
	if err != nil || inode == nil {
		return syscall.ENOENT
	}
	if err := posix.AddLink(inode); err != nil {
		return err
	}
	d.enter(dir, change.Name, inode)
	return nil
}

// rename leaves it to the shards to give a directory another parent, since only they know what lies above.
func (d *draft) rename(change *pb.Rename) error {
	from, moved, fromErr := d.find(change.From)
	to, replaced, toErr := d.find(change.To)
	switch {
	case fromErr != nil || toErr != nil || moved == nil || moved == replaced:
		return syscall.EINVAL
	case from != to && posix.IsDir(moved), replaced != nil && change.Flags != 0:
		return syscall.EINVAL
	case replaced != nil:
		if err := d.unlink(to, change.To, replaced, posix.IsDir(moved)); err != nil {
			return err
		}
	}
	d.leave(from, change.From, moved)
	d.enter(to, change.To, moved)
	return nil
}
