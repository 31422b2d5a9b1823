package fuse

import (
	"context"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/plaitfs/plait/client"
)

// fit copies a value out, or only says how long it is.
func fit(dest, value []byte) (uint32, error) {
	if len(value) > len(dest) && len(dest) > 0 {
		return 0, syscall.ERANGE
	}
	copy(dest, value)
	return uint32(len(value)), nil
}

func (fs *fileSystem) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, name string, dest []byte) (size uint32, status fuse.Status) {
	status = fs.call("getxattr", h.Pid, func(ctx context.Context) error {
		value, err := fs.inodes.GetXattr(ctx, fs.inode(h.NodeId), name)
		if err == nil {
			size, err = fit(dest, value)
		} else if _, removed := fs.removed(h.NodeId, err); removed {
			err = syscall.ENODATA
		}
		return err
	})
	return size, status
}

func (fs *fileSystem) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, dest []byte) (size uint32, status fuse.Status) {
	status = fs.call("listxattr", h.Pid, func(ctx context.Context) error {
		names, err := fs.inodes.ListXattrs(ctx, fs.inode(h.NodeId))
		var list []byte
		for _, name := range names {
			if h.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
				list = append(append(list, name...), 0)
			}
		}
		if err == nil {
			size, err = fit(dest, list)
		}
		return err
	})
	return size, status
}

func (fs *fileSystem) setXattr(h *fuse.InHeader, change client.XattrChange) fuse.Status {
	return fs.call("setxattr", h.Pid, func(ctx context.Context) error {
		_, err := fs.inodes.SetXattr(ctx, fs.inode(h.NodeId), change)
		return err
	})
}

func (fs *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return fs.setXattr(&in.InHeader, client.XattrChange{
		Name: name, Value: value, Flags: in.Flags, DropSetGID: in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0,
	})
}

func (fs *fileSystem) RemoveXAttr(_ <-chan struct{}, h *fuse.InHeader, name string) fuse.Status {
	return fs.setXattr(h, client.XattrChange{Name: name, Remove: true})
}
