package client

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/plaitfs/plait/internal/rpc"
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
}

// NewInode describes a file of any type that is to be made.
type NewInode struct {
	Mode     uint32 // with the type
	UID, GID uint32
	Device   uint32
	Target   string // of a symbolic link
}

// OpenOptions says how a file is opened. Every open file can be read.
type OpenOptions struct {
	Write    bool
	Truncate bool
	// WriteThrough has each write wait for the I/O servers, though not for their disks.
	WriteThrough bool
	// Thread is the id of the opening thread, which picks the strand under TtoS.
	Thread uint32
}

// DirEntry is a name in a directory.
type DirEntry struct {
	Name string
	Next uint64 // the position that follows it
	Attr Attr
}

func nameIn(dir uint64, name string) *pb.Name { return &pb.Name{Dir: dir, Name: []byte(name)} }

// Root returns the directory that the client sees as "/".
func (n *Inodes) Root() uint64 { return n.client.root }

// Lookup finds a name in a directory.
func (n *Inodes) Lookup(ctx context.Context, dir uint64, name string) (Attr, error) {
	attr, err := rpc.Call(ctx, n.client.session.link, wire.Lookup, nameIn(dir, name))
	if err != nil {
		return Attr{}, err
	}
	return n.client.attr(attr), nil
}

func (n *Inodes) get(ctx context.Context, inode uint64) (*pb.Inode, error) {
	return rpc.Call(ctx, n.client.session.link, wire.GetInode, &pb.InodeRequest{Inode: inode})
}

// GetAttr returns an inode's attributes.
func (n *Inodes) GetAttr(ctx context.Context, inode uint64) (Attr, error) {
	found, err := n.get(ctx, inode)
	if err != nil {
		return Attr{}, err
	}
	return n.client.attr(found.Attr), nil
}

// Readlink returns the target of a symbolic link.
func (n *Inodes) Readlink(ctx context.Context, inode uint64) (string, error) {
	found, err := n.get(ctx, inode)
	if err == nil && !newAttr(found.Attr).isSymlink() {
		return "", syscall.EINVAL
	}
	return string(found.GetContent()), err
}

// ReadDir returns up to limit entries, and at most 1,024, from a position on. Position 0 is the start,
// with "." and "..". There are none at the end.
func (n *Inodes) ReadDir(ctx context.Context, dir, position uint64, limit int) ([]DirEntry, error) {
	request := &pb.ReadDirRequest{Dir: dir, Position: position, Limit: uint32(min(max(limit, 1), wire.MaxReadDir))}
	reply, err := rpc.Call(ctx, n.client.session.link, wire.ReadDir, request)
	if err != nil {
		return nil, err
	}
	entries := make([]DirEntry, len(reply.Entries))
	for i, entry := range reply.Entries {
		entries[i] = DirEntry{Name: string(entry.Name), Next: entry.Position + 1, Attr: n.client.attr(entry.Attr)}
	}
	return entries, nil
}

func (n *Inodes) change(ctx context.Context, change *pb.Change) (Attr, error) {
	outcome, _, err := n.client.session.change(ctx, change, nil)
	if err != nil {
		return Attr{}, err
	}
	return n.client.attr(outcome.Attr), nil
}

// settle commits this client's writes to an inode, so that they cannot undo a change of its size or times.
func (n *Inodes) settle(ctx context.Context, inode uint64) error {
	if f := n.client.known(inode); f != nil {
		return f.commit(ctx)
	}
	return nil
}

// SetAttr changes attributes. With a size, it returns once the I/O servers have cut the file.
func (n *Inodes) SetAttr(ctx context.Context, inode uint64, change AttrChange) (Attr, error) {
	set := &pb.SetAttr{Inode: inode, Mode: change.Mode, Uid: change.UID, Gid: change.GID, Size: change.Size}
	if change.Atime != nil {
		set.Atime = pb.NewTime(*change.Atime)
	}
	if change.Mtime != nil {
		set.Mtime = pb.NewTime(*change.Mtime)
	}
	if change.Size != nil || change.Mtime != nil {
		if err := n.settle(ctx, inode); err != nil {
			return Attr{}, err
		}
	}
	return n.change(ctx, &pb.Change{Kind: &pb.Change_SetAttr{SetAttr: set}})
}

// withNumber calls try with a change that makes the inode, again if the number came from a session that has expired.
func (n *Inodes) withNumber(ctx context.Context, dir uint64, name string, what NewInode, try func(uint64, *pb.Change) error) error {
	for tries := 0; ; tries++ {
		inode, err := n.client.session.newInode(ctx)
		if err != nil {
			return err
		}
		err = try(inode, &pb.Change{Kind: &pb.Change_Make{Make: &pb.Make{
			Name: nameIn(dir, name), Inode: inode,
			Mode: what.Mode, Uid: what.UID, Gid: what.GID, Device: what.Device, Content: []byte(what.Target),
		}}})
		if !errors.Is(err, wire.Outdated) || tries == 2 {
			return err
		}
	}
}

// Make makes a file of any type under a name that is free.
func (n *Inodes) Make(ctx context.Context, dir uint64, name string, what NewInode) (attr Attr, err error) {
	err = n.withNumber(ctx, dir, name, what, func(_ uint64, change *pb.Change) (err error) {
		attr, err = n.change(ctx, change)
		return err
	})
	return attr, err
}

// Create makes a regular file under a name that is free, and opens it.
func (n *Inodes) Create(ctx context.Context, dir uint64, name string, what NewInode, options OpenOptions) (file *File, attr Attr, err error) {
	what.Mode = what.Mode&^syscall.S_IFMT | syscall.S_IFREG
	err = n.withNumber(ctx, dir, name, what, func(inode uint64, change *pb.Change) (err error) {
		file, attr, err = n.open(ctx, inode, change, options)
		return err
	})
	return file, attr, err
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

// Open opens a regular file, which then outlives its names.
func (n *Inodes) Open(ctx context.Context, inode uint64, options OpenOptions) (*File, Attr, error) {
	if !options.Truncate {
		return n.open(ctx, inode, nil, options)
	}
	if err := n.settle(ctx, inode); err != nil {
		return nil, Attr{}, err
	}
	return n.open(ctx, inode, &pb.Change{Kind: &pb.Change_SetAttr{SetAttr: &pb.SetAttr{Inode: inode, Size: new(int64)}}}, options)
}

// open makes a change first, if there is one, in the same trip.
func (n *Inodes) open(ctx context.Context, inode uint64, first *pb.Change, options OpenOptions) (*File, Attr, error) {
	f := n.client.use(inode)
	var err error
	if first == nil {
		err = f.open(ctx, options.Write)
	} else {
		var reply *pb.OpenReply
		if _, reply, err = n.client.session.change(ctx, first, f.openRequest(options.Write)); err == nil {
			err = f.opened(reply, options.Write)
		}
	}
	if err != nil {
		if ctx.Err() != nil { // the request may still be on its way, and its release must not overtake it
			time.AfterFunc(renewInterval, f.done)
		} else {
			f.done()
		}
		return nil, Attr{}, err
	}
	return newFile(f, options), f.attr(), nil
}

// Link gives an inode one more name.
func (n *Inodes) Link(ctx context.Context, inode, dir uint64, name string) (Attr, error) {
	return n.change(ctx, &pb.Change{Kind: &pb.Change_Link{Link: &pb.Link{Name: nameIn(dir, name), Inode: inode}}})
}

// Unlink removes the name of anything but a directory.
func (n *Inodes) Unlink(ctx context.Context, dir uint64, name string) error {
	_, err := n.change(ctx, &pb.Change{Kind: &pb.Change_Remove{Remove: &pb.Remove{Name: nameIn(dir, name)}}})
	return err
}

// Rmdir removes an empty directory.
func (n *Inodes) Rmdir(ctx context.Context, dir uint64, name string) error {
	_, err := n.change(ctx, &pb.Change{Kind: &pb.Change_Remove{Remove: &pb.Remove{Name: nameIn(dir, name), Directory: true}}})
	return err
}

// Rename is renameat2, with RENAME_NOREPLACE, RENAME_EXCHANGE or no flag.
func (n *Inodes) Rename(ctx context.Context, fromDir uint64, fromName string, toDir uint64, toName string, flags uint32) error {
	rename := &pb.Rename{From: nameIn(fromDir, fromName), To: nameIn(toDir, toName), Flags: flags}
	_, err := n.change(ctx, &pb.Change{Kind: &pb.Change_Rename{Rename: rename}})
	return err
}
