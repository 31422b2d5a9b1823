package stack

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// named runs work on a node's spot on the names mount. An open file's may have lost its name.
func (fs *fileSystem) named(n *node, work func(spot) error) error {
	at, err := n.keptOn(fs.lowers.names())
	if err == nil && at == nowhere {
		at, err = fs.tree.find(n, fs.lowers.names())
	}
	if err != nil {
		return err
	}
	defer at.close()
	return work(at)
}

// inDir is onNames for a call on a name in a directory.
func (fs *fileSystem) inDir(op string, in *fuse.InHeader, serve func(parent *node, dir spot) error) fuse.Status {
	return fs.onNames(op, in, func(parent *node) error {
		return fs.named(parent, func(dir spot) error { return serve(parent, dir) })
	})
}

func (fs *fileSystem) lookUp(parent *node, dir spot, name string, out *fuse.EntryOut) (*node, error) {
	found, err := dir.beside(unix.Openat(dir.fd, name, pathFlags, 0))
	if err != nil {
		return nil, err
	}
	defer found.close()
	return fs.enter(parent, name, found, out)
}

func (fs *fileSystem) enter(parent *node, name string, found spot, out *fuse.EntryOut) (n *node, err error) {
	var stat syscall.Stat_t
	kept := nowhere
	if err = syscall.Fstat(found.fd, &stat); err == nil && stat.Mode&unix.S_IFMT == unix.S_IFDIR {
		kept, err = found.dup()
	}
	if err != nil {
		return nil, err
	}
	n = fs.tree.enter(parent, name, kept, &stat)
	out.NodeId = n.id
	if out.FromStat(&stat); n.kind == unix.S_IFREG {
		// If its home fails, it can still be removed. If that is stale, another machine has given an open file's number to this one.
		if errors.Is(fs.describe(n, found, &out.Attr), unix.ESTALE) && n.isOpen() {
			fs.tree.disown(n)
			fs.Forget(n.id, 1)
			n = fs.tree.enter(parent, name, nowhere, &stat)
			out.NodeId = n.id
		}
	}
	return n, nil
}

func (fs *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if r := fs.retries.of(in.Pid); r != nil && r.name == name {
		return fs.lookUpAgain(in, r, out)
	}
	return fs.inDir("lookup", in, func(parent *node, dir spot) error {
		_, err := fs.lookUp(parent, dir, name, out)
		return err
	})
}

// Forget must not wait for a lower mount: go-fuse starts no other reader of requests meanwhile.
func (fs *fileSystem) Forget(id, lookups uint64) {
	if n := fs.tree.forget(id, lookups); n != nil {
		fs.unpinning.Go(func() { fs.unpin(n) })
	}
}

func (fs *fileSystem) make(op string, in *fuse.InHeader, name string, out *fuse.EntryOut, create func(dir spot) error) fuse.Status {
	return fs.inDir(op, in, func(parent *node, dir spot) error {
		if err := create(dir); err != nil {
			return err
		}
		_, err := fs.lookUp(parent, dir, name, out)
		return err
	})
}

// masked applies the umask, unless a default ACL takes its place.
func masked(dir spot, mode, umask uint32) uint32 {
	if mode&umask == 0 {
		return mode
	}
	if size, err := unix.Getxattr(dir.path(), "system.posix_acl_default", nil); err == nil && size > 0 {
		return mode
	}
	return mode &^ umask
}

func (fs *fileSystem) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make("mkdir", &in.InHeader, name, out, func(dir spot) error { return unix.Mkdirat(dir.fd, name, masked(dir, in.Mode, in.Umask)) })
}

func (fs *fileSystem) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make("mknod", &in.InHeader, name, out, func(dir spot) error {
		return unix.Mknodat(dir.fd, name, masked(dir, in.Mode, in.Umask), int(in.Rdev))
	})
}

func (fs *fileSystem) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make("symlink", in, name, out, func(dir spot) error { return unix.Symlinkat(target, dir.fd, name) })
}

func (fs *fileSystem) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make("link", &in.InHeader, name, out, func(dir spot) error {
		n := fs.tree.node(in.Oldnodeid)
		defer n.outdate(dir.mount, ofAttributes)
		return fs.named(n, func(at spot) error {
			return unix.Linkat(unix.AT_FDCWD, at.path(), dir.fd, name, unix.AT_SYMLINK_FOLLOW)
		})
	})
}

func (fs *fileSystem) Readlink(_ <-chan struct{}, in *fuse.InHeader) (target []byte, status fuse.Status) {
	status = fs.inDir("readlink", in, func(_ *node, at spot) error {
		target = make([]byte, unix.PathMax)
		size, err := unix.Readlinkat(at.fd, "", target)
		target = target[:max(size, 0)]
		return err
	})
	return target, status
}

func statIn(dir spot, name string) (stat syscall.Stat_t, err error) {
	found, err := dir.beside(unix.Openat(dir.fd, name, pathFlags, 0))
	if err != nil {
		return stat, err
	}
	defer found.close()
	return stat, syscall.Fstat(found.fd, &stat)
}

func (fs *fileSystem) remove(op string, in *fuse.InHeader, name string, flags int) fuse.Status {
	fs.dropRetry(in.Pid) // or NFS would keep the file for its spare
	fs.retries.removing.RLock()
	defer fs.retries.removing.RUnlock()
	return fs.inDir(op, in, func(parent *node, dir spot) error {
		return fs.releases.retry(unix.ENOTEMPTY, func() error {
			stat, err := statIn(dir, name)
			if err != nil {
				return err
			}
			defer fs.holdOpens(&stat, in.Pid)() // not while it waits for a release, which needs these locks
			fs.tree.renaming.RLock()
			defer fs.tree.renaming.RUnlock()
			if err = unix.Unlinkat(dir.fd, name, flags); err == nil {
				fs.tree.unnamed(stat, parent, name)
			}
			return err
		})
	})
}

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove("unlink", in, name, 0)
}

func (fs *fileSystem) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.remove("rmdir", in, name, unix.AT_REMOVEDIR)
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	fs.dropRetry(in.Pid)
	fs.retries.removing.RLock()
	defer fs.retries.removing.RUnlock()
	return fs.inDir("rename", &in.InHeader, func(oldParent *node, from spot) error {
		newParent := fs.tree.node(in.Newdir)
		return fs.named(newParent, func(to spot) error {
			moved, err := statIn(from, oldName)
			replaced, vacant := statIn(to, newName)
			if err == nil && vacant != nil && !errors.Is(vacant, unix.ENOENT) {
				err = vacant
			}
			if vacant == nil {
				defer fs.holdOpens(&replaced, in.Pid)()
			}
			fs.tree.renaming.RLock()
			defer fs.tree.renaming.RUnlock()
			if err == nil {
				err = unix.Renameat2(from.fd, oldName, to.fd, newName, uint(in.Flags))
			}
			switch {
			case err != nil:
				return err
			case in.Flags&unix.RENAME_EXCHANGE != 0:
				fs.tree.moved(&replaced, oldParent, oldName)
			case vacant == nil:
				fs.tree.unnamed(replaced, newParent, newName)
			}
			fs.tree.moved(&moved, newParent, newName)
			return nil
		})
	})
}
