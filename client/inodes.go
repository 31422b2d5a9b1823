package client

import (
	"context"
	"errors"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// Inodes reaches files by number, as a kernel does. An inode that is gone gives ESTALE.
// No number is ever used twice.
type Inodes struct{ client *Client }

// Inodes returns the client's calls by number.
func (c *Client) Inodes() *Inodes { return &Inodes{c} }

// AttrChange names the attributes to set. The others are nil.
type AttrChange struct {
	Mode, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *time.Time
	// DropPrivileges clears set-id bits and file capabilities, as a write by an ordinary user does.
	DropPrivileges bool
}

// NewInode describes a file of any type that is to be made.
type NewInode struct {
	Mode     uint32 // with the type
	Umask    uint32 // applies unless the directory has a default ACL
	UID, GID uint32
	Device   uint32
	Target   string // of a symbolic link
	Nameless bool   // a regular file that has no name until it is linked, as with O_TMPFILE
}

// OpenOptions says how a file is opened. Every open file can be read.
type OpenOptions struct {
	Write    bool
	Truncate bool
	// WriteThrough has each write wait for the I/O servers, though not for their disks, and has nothing read ahead.
	WriteThrough bool
	// Thread is the id of the opening thread, which picks the strand under TtoS.
	Thread uint32
}

func nameIn(dir uint64, name string) *pb.Name { return &pb.Name{Dir: dir, Name: []byte(name)} }

// Root returns the directory that the client sees as "/".
func (n *Inodes) Root() uint64 { return n.client.root }

// Lookup finds a name in a directory.
func (n *Inodes) Lookup(ctx context.Context, dir uint64, name string) (Attr, error) {
	for gone := uint64(0); ; {
		inode, err := n.client.session.find(ctx, dir, name)
		if err != nil {
			return Attr{}, err
		}
		if inode == 0 || inode == gone {
			return Attr{}, syscall.ENOENT
		}
		n.client.session.lookAhead(ctx, dir, inode)
		if attr, err := n.GetAttr(ctx, inode); !errors.Is(err, syscall.ESTALE) {
			return attr, err
		}
		gone = inode
	}
}

func (n *Inodes) get(ctx context.Context, inode uint64) (*pb.Inode, error) {
	found, _, err := n.client.session.describe(ctx, inode, lease.NeedAny)
	return found, err
}

// GetAttr returns an inode's attributes.
func (n *Inodes) GetAttr(ctx context.Context, inode uint64) (Attr, error) {
	_, attr, err := n.client.session.describe(ctx, inode, lease.NeedAttr)
	return attr, err
}

// Readlink returns the target of a symbolic link.
func (n *Inodes) Readlink(ctx context.Context, inode uint64) (string, error) {
	found, err := n.get(ctx, inode)
	if err == nil && !newAttr(found.Attr).isSymlink() {
		return "", syscall.EINVAL
	}
	return string(found.GetContent()), err
}

func (n *Inodes) change(ctx context.Context, change *pb.Change, need *lease.Need) (Attr, error) {
	done, err := n.client.session.change(ctx, change, need)
	if err != nil {
		return Attr{}, err
	}
	return done.attr, nil
}

// afterCut returns the lease to ask for in place of the one that a change of a file's size recalls.
func (n *Inodes) afterCut(inode uint64) *lease.Need {
	s := n.client.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.held.entries[inode]; e != nil && e.writers > 0 {
		return new(lease.NeedWrite)
	}
	return new(lease.NeedAttr)
}

// settle commits this client's writes to an inode, so that they cannot undo a change of its size or times.
func (n *Inodes) settle(ctx context.Context, inode uint64) error {
	if f := n.client.known(inode); f != nil {
		return f.commit(ctx)
	}
	return nil
}

// SetAttr changes attributes. With a size, it recalls this client's lease too, and returns once the I/O servers
// have cut the file.
func (n *Inodes) SetAttr(ctx context.Context, inode uint64, change AttrChange) (Attr, error) {
	set := &pb.SetAttr{Inode: inode, Mode: change.Mode, Uid: change.UID, Gid: change.GID, Size: change.Size, DropPrivileges: change.DropPrivileges}
	if change.Atime != nil {
		set.Atime = pb.NewTime(*change.Atime)
	}
	if change.Mtime != nil {
		set.Mtime = pb.NewTime(*change.Mtime)
	}
	if change.Mtime != nil {
		if err := n.settle(ctx, inode); err != nil {
			return Attr{}, err
		}
	}
	return n.change(ctx, &pb.Change{Kind: &pb.Change_SetAttr{SetAttr: set}}, n.afterCut(inode))
}

// withNumber makes a change that needs a new inode, again if its number came from a session that has ended.
func (n *Inodes) withNumber(ctx context.Context, dir uint64, need *lease.Need, change func(inode uint64) *pb.Change) (Attr, error) {
	for tries := 0; ; tries++ {
		inode, err := n.client.session.newInode(ctx, dir)
		if err != nil {
			return Attr{}, err
		}
		if attr, err := n.change(ctx, change(inode), need); !errors.Is(err, wire.Outdated) || tries == 2 {
			return attr, err
		}
	}
}

// Make makes a file of any type under a name that is free.
func (n *Inodes) Make(ctx context.Context, dir uint64, name string, what NewInode) (Attr, error) {
	need := lease.NeedAttr
	if what.Mode&syscall.S_IFMT == syscall.S_IFREG {
		need = lease.NeedWrite
	}
	if what.UID, what.GID = n.client.squash(what.UID), n.client.squash(what.GID); what.Nameless {
		name = ""
	}
	return n.withNumber(ctx, dir, &need, func(inode uint64) *pb.Change {
		return &pb.Change{Kind: &pb.Change_Make{Make: &pb.Make{
			Name: nameIn(dir, name), Inode: inode, Mode: what.Mode, Umask: what.Umask, Uid: what.UID, Gid: what.GID,
			Device: what.Device, Content: []byte(what.Target), Nameless: what.Nameless, Small: need == lease.NeedWrite && n.client.config.Journal != "",
		}}}
	})
}

// Create makes a regular file under a name that is free, and opens it.
func (n *Inodes) Create(ctx context.Context, dir uint64, name string, what NewInode, options OpenOptions) (*File, Attr, error) {
	what.Mode, options.Truncate = what.Mode&^syscall.S_IFMT|syscall.S_IFREG, false
	attr, err := n.Make(ctx, dir, name, what)
	if err != nil {
		return nil, Attr{}, err
	}
	return n.Open(ctx, attr.Inode, options)
}

// CreateOrOpen is Create for open(2) without O_EXCL, in which another client may take the name first. A kernel checks
// no permission on a file that it asked to have made, so that client's file is opened only if its mode
// plainly lets the user. Otherwise the error is ESTALE, on which a kernel looks the name up again.
func (n *Inodes) CreateOrOpen(ctx context.Context, dir uint64, name string, what NewInode, options OpenOptions) (*File, Attr, error) {
	const ownerReadWrite = 0o600
	for {
		file, attr, err := n.Create(ctx, dir, name, what, options)
		if !errors.Is(err, syscall.EEXIST) {
			return file, attr, err
		}
		if attr, err = n.Lookup(ctx, dir, name); err == nil {
			if attr.Mode&syscall.S_IFMT != syscall.S_IFREG || attr.UID != what.UID || attr.Mode&ownerReadWrite != ownerReadWrite {
				return nil, Attr{}, syscall.ESTALE
			}
			file, attr, err = n.Open(ctx, attr.Inode, options)
		}
		if !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ESTALE) { // else it is gone again
			return file, attr, err
		}
	}
}

// Open opens a regular file, which then outlives its names. Its size may be behind if several clients are writing it.
func (n *Inodes) Open(ctx context.Context, inode uint64, options OpenOptions) (*File, Attr, error) {
	if options.Truncate {
		truncate := &pb.Change{Kind: &pb.Change_SetAttr{SetAttr: &pb.SetAttr{Inode: inode, Size: new(int64)}}}
		if _, err := n.change(ctx, truncate, new(lease.NeedWrite)); err != nil {
			return nil, Attr{}, err
		}
	}
	use, err := n.Use(ctx, inode, lease.NeedAny)
	if err != nil {
		return nil, Attr{}, err
	}
	defer use.End()
	file, err := n.OpenUnder(use, options)
	return file, use.Attr, err
}

// OpenUnder is Open for a caller that has a lease in use. It neither waits nor truncates.
func (n *Inodes) OpenUnder(use *Use, options OpenOptions) (*File, error) {
	switch {
	case use.Attr.isDir():
		return nil, syscall.EISDIR
	case use.grant == nil:
		return nil, wire.Errorf(syscall.EINVAL, "not a regular file")
	case options.Write && wire.Slot(use.Attr.Inode) != 0:
		return nil, wire.ErrReadOnly
	}
	use.session.mu.Lock()
	defer use.session.mu.Unlock()
	if err := n.client.mayOpen(use.entry.inode, options.Write); err != nil {
		return nil, err
	}
	return n.client.newFile(use.entry, options), nil
}

// Link gives an inode one more name.
func (n *Inodes) Link(ctx context.Context, inode, dir uint64, name string) (Attr, error) {
	return n.change(ctx, &pb.Change{Kind: &pb.Change_Link{Link: &pb.Link{Name: nameIn(dir, name), Inode: inode}}}, nil)
}

// Unlink removes the name of anything but a directory.
func (n *Inodes) Unlink(ctx context.Context, dir uint64, name string) error {
	_, err := n.change(ctx, &pb.Change{Kind: &pb.Change_Remove{Remove: &pb.Remove{Name: nameIn(dir, name)}}}, nil)
	return err
}

// Rmdir removes an empty directory.
func (n *Inodes) Rmdir(ctx context.Context, dir uint64, name string) error {
	_, err := n.change(ctx, &pb.Change{Kind: &pb.Change_Remove{Remove: &pb.Remove{Name: nameIn(dir, name), Directory: true}}}, nil)
	return err
}

// Rename is a call of renameat2(2).
type Rename struct {
	FromDir, ToDir   uint64
	FromName, ToName string
	Flags            uint32
	UID, GID         uint32 // of the whiteout, if one is left
}

// Rename moves, replaces or exchanges names atomically.
func (n *Inodes) Rename(ctx context.Context, r Rename) (err error) {
	rename := &pb.Rename{From: nameIn(r.FromDir, r.FromName), To: nameIn(r.ToDir, r.ToName), Flags: r.Flags}
	change := &pb.Change{Kind: &pb.Change_Rename{Rename: rename}}
	if r.Flags&unix.RENAME_WHITEOUT == 0 {
		_, err = n.change(ctx, change, nil)
		return err
	}
	_, err = n.withNumber(ctx, r.FromDir, nil, func(inode uint64) *pb.Change {
		rename.Whiteout = &pb.Make{Inode: inode, Uid: n.client.squash(r.UID), Gid: n.client.squash(r.GID)}
		return change
	})
	return err
}
