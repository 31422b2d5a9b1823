package stack

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// describe asks an open file's home, and otherwise the names mount, where the caller has found it.
func (fs *fileSystem) describe(n *node, named spot, out *fuse.Attr) error {
	home, err := n.atHome()
	if err != nil {
		return err
	}
	defer home.close()
	for _, at := range []spot{home, named} {
		if at == nowhere {
			continue
		}
		var stat syscall.Stat_t
		if err = n.freshen(at, ofSize); err == nil {
			err = syscall.Fstat(at.fd, &stat)
		}
		if err == nil {
			out.FromStat(&stat)
		}
		if at != home || !fs.lowers.died(at.mount, err) {
			break
		}
	}
	return err
}

func (fs *fileSystem) getAttr(n *node, out *fuse.AttrOut) error {
	err := fs.named(n, func(at spot) error { return fs.describe(n, at, &out.Attr) })
	if err != nil && n.isOpen() { // it may have no name on a new names mount
		if fs.describe(n, nowhere, &out.Attr) == nil && out.Mode != 0 {
			return nil
		}
	}
	if errors.Is(err, unix.ESTALE) {
		if stat := fs.tree.lastSeen(n); stat != nil {
			out.FromStat(stat)
			return nil
		}
	}
	return err
}

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.onNames("getattr", &in.InHeader, func(n *node) error { return fs.getAttr(n, out) })
}

func (fs *fileSystem) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return fs.onNames("setattr", &in.InHeader, func(n *node) error {
		n.opening.Lock() // or the file could get a home, and be written there, before that has heard of this
		defer n.opening.Unlock()
		at, err := n.atHome()
		if err == nil && at == nowhere {
			at, err = fs.tree.find(n, fs.lowers.names())
		}
		if err != nil {
			return err
		}
		defer at.close()
		if err = n.freshen(at, ofSize); err == nil {
			err = fs.change(n, at, in)
		}
		if n.outdate(at.mount, ofAttributes); at.mount != fs.lowers.names() {
			fs.freshenNames(n)
		}
		if err != nil {
			return err
		}
		return fs.getAttr(n, out)
	})
}

// freshenNames is needed since a lower mount checks permissions by itself, and a node may leave the cache.
func (fs *fileSystem) freshenNames(n *node) {
	_ = fs.named(n, func(at spot) error { return n.freshen(at, ofSize) }) // it stays marked otherwise
}

func (fs *fileSystem) change(n *node, at spot, in *fuse.SetAttrIn) (err error) {
	uid, setsUID := in.GetUID()
	gid, setsGID := in.GetGID()
	_, resizes := in.GetSize()
	// Beside other changes a mode only drops set-id bits, which the lower mount works out anew.
	switch mode, setsMode := in.GetMode(); {
	case setsUID || setsGID || in.Valid&^(fuse.FATTR_FH|fuse.FATTR_LOCKOWNER|fuse.FATTR_CTIME) == 0:
		err = unix.Fchownat(at.fd, "", int(int32(uid)), int(int32(gid)), unix.AT_EMPTY_PATH)
	case resizes:
		return fs.truncate(n, at, in)
	case setsMode:
		err = changeMode(caller{uid: int(in.Caller.Uid)}, at, mode)
	}
	if err != nil || in.Valid&(fuse.FATTR_ATIME|fuse.FATTR_MTIME) == 0 {
		return err
	}
	return unix.UtimesNanoAt(at.fd, "", []unix.Timespec{
		timeOf(in.Valid, fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec),
		timeOf(in.Valid, fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec),
	}, unix.AT_EMPTY_PATH)
}

func timeOf(valid, given, now uint32, seconds uint64, nanos uint32) unix.Timespec {
	switch {
	case valid&now != 0:
		return unix.Timespec{Nsec: unix.UTIME_NOW}
	case valid&given == 0:
		return unix.Timespec{Nsec: unix.UTIME_OMIT}
	}
	return unix.Timespec{Sec: int64(seconds), Nsec: int64(nanos)}
}

// changeMode lets a writer who is not the owner drop set-id bits, as the kernel asks before the write.
func changeMode(who caller, at spot, mode uint32) error {
	const setID = unix.S_ISUID | unix.S_ISGID
	change := func() error { return unix.Chmod(at.path(), mode) }
	var stat unix.Stat_t
	err := change()
	if errors.Is(err, unix.EPERM) && unix.Fstat(at.fd, &stat) == nil && mode&^stat.Mode == 0 && stat.Mode&^(unix.S_IFMT|setID|mode) == 0 {
		return who.asRoot(change)
	}
	return err
}

func (fs *fileSystem) truncate(n *node, at spot, in *fuse.SetAttrIn) error {
	n.moveIn()
	defer n.moveOut(at.mount)
	if err := n.freshen(at, ofSize); err != nil {
		return err
	}
	if number, ok := in.GetFh(); ok && fs.handle(number).writable() {
		return unix.Ftruncate(fs.handle(number).home.fd, int64(in.Size))
	}
	if !at.onNFS {
		return unix.Truncate(at.path(), int64(in.Size))
	}
	// This may be an O_TRUNC, which must move the times. NFS does nothing for a path whose size stays.
	file, err := at.reopen(unix.O_WRONLY)
	if err != nil {
		return err
	}
	defer file.close()
	return unix.Ftruncate(file.fd, int64(in.Size))
}

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (size uint32, status fuse.Status) {
	status = fs.inDir("getxattr", in, func(_ *node, at spot) error {
		length, err := unix.Getxattr(at.path(), name, dest)
		size = uint32(max(length, 0))
		if errors.Is(err, unix.EOPNOTSUPP) && strings.HasPrefix(name, "system.posix_acl_") {
			return unix.ENODATA // the kernel asks for each permission check
		}
		return err
	})
	if status == fuse.Status(unix.ESTALE) && name == accessACL {
		return fs.lostACL(in, dest)
	}
	return size, status
}

func (fs *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (size uint32, status fuse.Status) {
	status = fs.inDir("listxattr", in, func(_ *node, at spot) error {
		length, err := unix.Listxattr(at.path(), dest)
		if err == nil && len(dest) > 0 && in.Uid != 0 { // the daemon may see what its caller may not
			names := strings.SplitAfter(string(dest[:length]), "\x00")
			length = copy(dest, strings.Join(slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, "trusted.") }), ""))
		}
		size = uint32(max(length, 0))
		return err
	})
	return size, status
}

func (fs *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.inDir("setxattr", &in.InHeader, func(n *node, at spot) error {
		defer n.outdate(at.mount, ofAttributes)
		return unix.Setxattr(at.path(), name, value, int(in.Flags))
	})
}

func (fs *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return fs.inDir("removexattr", in, func(n *node, at spot) error {
		defer n.outdate(at.mount, ofAttributes)
		return unix.Removexattr(at.path(), name)
	})
}
