package client

import (
	"context"
	"slices"
	"syscall"

	"github.com/plaitfs/plait/internal/lease"
	"github.com/plaitfs/plait/internal/wire/pb"
)

// XattrChange sets or removes an extended attribute. POSIX ACLs are those that Linux keeps them in.
type XattrChange struct {
	Name   string
	Value  []byte
	Flags  uint32 // as for setxattr(2)
	Remove bool
	// DropSetGID says that the user who sets an access ACL is outside the file's group.
	DropSetGID bool
}

// GetXattr returns the value of an extended attribute, or fails with ENODATA.
func (n *Inodes) GetXattr(ctx context.Context, inode uint64, name string) ([]byte, error) {
	found, _, err := n.client.session.describe(ctx, inode, lease.NeedAny)
	if err != nil {
		return nil, err
	}
	for _, xattr := range found.Xattrs {
		if string(xattr.Name) == name {
			return slices.Clone(xattr.Value), nil
		}
	}
	return nil, syscall.ENODATA
}

// ListXattrs returns the names of an inode's extended attributes.
func (n *Inodes) ListXattrs(ctx context.Context, inode uint64) (names []string, err error) {
	found, _, err := n.client.session.describe(ctx, inode, lease.NeedAny)
	for _, xattr := range found.GetXattrs() {
		names = append(names, string(xattr.Name))
	}
	return names, err
}

// SetXattr returns the attributes, since an ACL sets the mode too.
func (n *Inodes) SetXattr(ctx context.Context, inode uint64, change XattrChange) (Attr, error) {
	return n.change(ctx, &pb.Change{Kind: &pb.Change_SetXattr{SetXattr: &pb.SetXattr{
		Inode: inode, Name: []byte(change.Name), Value: slices.Clone(change.Value), Flags: change.Flags, Remove: change.Remove, DropSetGid: change.DropSetGID,
	}}}, nil)
}
