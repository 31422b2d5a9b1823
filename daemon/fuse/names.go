package fuse

import (
	"context"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/client"
)

// What an entry with a short name takes in a reply, without its attributes and with them.
const minDirentSize, minDirentPlusSize = 32, 160

// inode converts a node id. The kernel knows the root as node 1, whichever directory is mounted.
func (fs *fileSystem) inode(node uint64) uint64 {
	if node == fuse.FUSE_ROOT_ID {
		return fs.inodes.Root()
	}
	return node
}

// entry serves a request whose answer is a name's inode. Only in a lookup does the kernel see to it that an
// invalidation voids the attributes which it overtakes, so no other gives them a life.
func (fs *fileSystem) entry(
	op string, h *fuse.InHeader, out *fuse.EntryOut, life time.Duration, find func(context.Context) (client.Attr, error),
) fuse.Status {
	return fs.call(op, h.Pid, func(ctx context.Context) error {
		attr, err := find(ctx)
		if err == nil {
			attr, life, _ = fs.cache.offer(attr, life, 0)
			out.NodeId, out.Attr = attr.Inode, convert(attr)
			out.SetAttrTimeout(life)
		}
		return err
	})
}

func (fs *fileSystem) Lookup(_ <-chan struct{}, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	dir := fs.inode(h.NodeId)
	status := fs.entry("lookup", h, out, entryAttrLife, func(ctx context.Context) (client.Attr, error) { return fs.inodes.Lookup(ctx, dir, name) })
	if status.Ok() {
		out.SetEntryTimeout(fs.cache.offerName(dir, name, out.NodeId, true))
	}
	return status
}

func (fs *fileSystem) make(op string, h *fuse.InHeader, name string, what client.NewInode, out *fuse.EntryOut) fuse.Status {
	what.UID, what.GID = h.Uid, h.Gid
	return fs.entry(op, h, out, 0, func(ctx context.Context) (client.Attr, error) {
		return fs.inodes.Make(ctx, fs.inode(h.NodeId), name, what)
	})
}

func (fs *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make("mknod", &in.InHeader, name, client.NewInode{Mode: in.Mode, Umask: in.Umask, Device: in.Rdev}, out)
}

func (fs *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make("mkdir", &in.InHeader, name, client.NewInode{Mode: syscall.S_IFDIR | in.Mode, Umask: in.Umask}, out)
}

func (fs *fileSystem) Symlink(_ <-chan struct{}, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make("symlink", h, name, client.NewInode{Mode: syscall.S_IFLNK | 0o777, Target: target}, out)
}

func (fs *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.entry("link", &in.InHeader, out, 0, func(ctx context.Context) (client.Attr, error) {
		return fs.inodes.Link(ctx, fs.inode(in.Oldnodeid), fs.inode(in.NodeId), name)
	})
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	var target string
	status := fs.call("readlink", h.Pid, func(ctx context.Context) (err error) {
		target, err = fs.inodes.Readlink(ctx, fs.inode(h.NodeId))
		return err
	})
	return []byte(target), status
}

func (fs *fileSystem) Unlink(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.call("unlink", h.Pid, func(ctx context.Context) error { return fs.inodes.Unlink(ctx, fs.inode(h.NodeId), name) })
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.call("rmdir", h.Pid, func(ctx context.Context) error { return fs.inodes.Rmdir(ctx, fs.inode(h.NodeId), name) })
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	return fs.call("rename", in.Pid, func(ctx context.Context) error {
		return fs.inodes.Rename(ctx, client.Rename{
			FromDir: fs.inode(in.NodeId), FromName: from, ToDir: fs.inode(in.Newdir), ToName: to, Flags: in.Flags, UID: in.Uid, GID: in.Gid,
		})
	})
}

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.call("readdir", in.Pid, func(ctx context.Context) error {
		entries, err := fs.inodes.ReadDir(ctx, fs.inode(in.NodeId), in.Offset, int(in.Size/minDirentSize))
		for _, entry := range entries {
			if !out.AddDirEntry(fuse.DirEntry{Name: entry.Name, Mode: entry.Type, Ino: entry.Inode, Off: entry.Next}) {
				break
			}
		}
		return err
	})
}

// ReadDirPlus sends the attributes that are at hand, during a rush of lookups.
func (fs *fileSystem) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return fs.call("readdir", in.Pid, func(ctx context.Context) error {
		dir := fs.inode(in.NodeId)
		entries, err := fs.inodes.ReadDir(ctx, dir, in.Offset, int(in.Size/minDirentPlusSize))
		for _, entry := range entries {
			found := out.AddDirLookupEntry(fuse.DirEntry{Name: entry.Name, Mode: entry.Type, Ino: entry.Inode, Off: entry.Next})
			if found == nil {
				break
			}
			if life := fs.cache.offerName(dir, entry.Name, entry.Inode, false); life > 0 {
				if attr, attrLife, leased := fs.cache.offer(client.Attr{Inode: entry.Inode}, entryAttrLife, 0); leased {
					found.NodeId, found.Attr = attr.Inode, convert(attr)
					found.SetEntryTimeout(life)
					found.SetAttrTimeout(attrLife)
				}
			}
		}
		return err
	})
}

// OpenDir keeps no state: a position means the same to every reader.
func (fs *fileSystem) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	return fuse.OK
}

func (fs *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.call("fsync", in.Pid, func(ctx context.Context) error { return fs.inodes.SyncDir(ctx, fs.inode(in.NodeId)) })
}
